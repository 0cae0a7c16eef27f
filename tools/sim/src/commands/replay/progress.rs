// SPDX-License-Identifier: GPL-2.0-only

//! Shows on standard error how far the runs have come: a bar on a terminal, and else a rare line.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use indicatif::{HumanDuration, ProgressBar};

use crate::commands::output::complain;
use crate::commands::progress_bar;

/// The time between two lines. A shorter run prints none.
const PERIOD: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    work: u64,
    /// The periods that have had their line.
    periods: AtomicU64,
}

impl Progress {
    pub fn new(work: u64) -> Self {
        Self {
            bar: progress_bar(Some(work), "replaying {wide_bar} {percent}% {eta}"),
            work,
            periods: AtomicU64::new(0),
        }
    }

    pub fn add(&self, work: u64) {
        self.bar.inc(work);
        if let Some(line) = self
            .line(self.bar.elapsed())
            .filter(|_| self.bar.is_hidden())
        {
            complain(format_args!("card-sim: {line}"));
        }
    }

    /// The line that is due, if any.
    fn line(&self, elapsed: Duration) -> Option<String> {
        let (periods, done) = (elapsed.as_secs() / PERIOD.as_secs(), self.bar.position());
        let is_due = done > 0 && self.periods.fetch_max(periods, Ordering::Relaxed) < periods;
        is_due.then(|| {
            let share = (done as f64 / self.work as f64).min(1.0);
            let left = HumanDuration(elapsed.mul_f64(1.0 / share - 1.0));
            format!("replayed {:.0}%, about {left} to go", share * 100.0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_gets_one_line_in_a_period() {
        let progress = Progress::new(400);
        progress.bar.inc(100);
        let lines = [9, 10, 19, 20].map(|secs| progress.line(Duration::from_secs(secs)));
        assert_eq!(
            lines.each_ref().map(Option::is_some),
            [false, true, false, true]
        );
        assert_eq!(
            lines[1].as_deref(),
            Some("replayed 25%, about 30 seconds to go")
        );
    }
}
