// SPDX-License-Identifier: GPL-2.0-only

//! Trying again until another node, or a disk, is there.

use std::thread;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::{output, values};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// How long to go on trying. The default is to try once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    For(Duration),
    Forever,
}

impl Default for Wait {
    fn default() -> Self {
        Self::For(Duration::ZERO)
    }
}

impl Wait {
    pub fn parse(text: &str) -> values::Parsed<Self> {
        if text.trim().eq_ignore_ascii_case("forever") {
            return Ok(Self::Forever);
        }
        let time = values::time(text).map(Self::For);
        time.ok_or_else(|| "write a time like 30s or 5m, or forever".into())
    }

    /// What is left of it, if it began at `start`.
    pub fn since(self, start: Instant) -> Self {
        match self {
            Self::For(time) => Self::For(time.saturating_sub(start.elapsed())),
            Self::Forever => self,
        }
    }

    /// Repeats `attempt` while it fails for a cause that may pass. Says each new cause once.
    pub fn retry<T>(self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
        let mut said = Vec::new();
        loop {
            let error = match attempt() {
                Err(error) if error.may_pass => error,
                outcome => return outcome,
            };
            let rest = match self.since(start) {
                Self::For(Duration::ZERO) => return Err(error),
                Self::For(left) => left.min(pause),
                Self::Forever => pause,
            };
            if !said.contains(&error.cause) {
                output::note(format!("{}; waiting", error.cause));
                said.push(error.cause);
            }
            thread::sleep(rest);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::{Error, Kind};

    /// Fails `failures` times. Returns whether it succeeded in the end, and the number of tries.
    fn run(wait: &str, failures: u32, may_pass: bool) -> (bool, u32) {
        let mut tries = 0;
        let outcome = Wait::parse(wait).unwrap().retry(|| {
            tries += 1;
            let error = Error::new(Kind::Unreachable, "away", "wait").passing(may_pass);
            (tries > failures).then_some(()).ok_or(error)
        });
        (outcome.is_ok(), tries)
    }

    #[test]
    fn only_what_may_pass_is_waited_for_and_only_so_long() {
        assert_eq!(run("forever", 2, true), (true, 3));
        assert_eq!(run("forever", 2, false), (false, 1));
        assert_eq!(run("0", 2, true), (false, 1));
        assert!(matches!(run("200ms", 9, true), (false, 1..=2)));
    }
}
