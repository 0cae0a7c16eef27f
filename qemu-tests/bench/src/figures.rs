// SPDX-License-Identifier: GPL-2.0-only

//! Measurements, the ratios between them, and their targets. The JSON has these fields.

use serde::{Deserialize, Serialize};

/// One run. An I/O is a request, or a MiB of a scan.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Run {
    pub ios: u64,
    pub seconds: f64,
    /// Of all guests together.
    pub cpu_seconds: f64,
    /// The 99th percentile of a read's latency, if the job times each.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p99_us: Option<f64>,
}

impl Run {
    fn rate(&self) -> f64 {
        self.ios as f64 / self.seconds
    }

    fn cpu_us_per_io(&self) -> f64 {
        self.cpu_seconds * 1e6 / self.ios as f64
    }
}

/// A contestant's runs of one job, one for each round.
#[derive(Clone, Serialize, Deserialize)]
pub struct Series {
    pub contestant: String,
    pub job: String,
    pub runs: Vec<Run>,
}

impl Series {
    pub fn new(contestant: &str, job: &str) -> Self {
        Self {
            contestant: contestant.into(),
            job: job.into(),
            runs: Vec::new(),
        }
    }

    /// The median of its I/Os a second.
    pub fn rate(&self) -> f64 {
        Spread::of(self.runs.iter().map(Run::rate)).median
    }

    pub fn cpu_us_per_io(&self) -> f64 {
        Spread::of(self.runs.iter().map(Run::cpu_us_per_io)).median
    }

    /// The median of its 99th percentiles, if the job times each read.
    pub fn p99_us(&self) -> Option<f64> {
        let each: Option<Vec<_>> = self.runs.iter().map(|run| run.p99_us).collect();
        Some(Spread::of(each?).median)
    }

    pub fn ios(&self) -> u64 {
        self.runs.iter().map(|run| run.ios).sum()
    }

    /// Whichever of the two has the higher median rate.
    pub fn or_better<'a>(&'a self, other: &'a Self) -> &'a Self {
        if other.rate() > self.rate() {
            other
        } else {
            self
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    /// # Panics
    ///
    /// If there are no values.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            median: (values[last / 2] + values[last.div_ceil(2)]) / 2.0,
            min: values[0],
            max: values[last],
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

/// What a row's figure is. The first five are ratios.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Rate,
    Time,
    Cpu,
    Tail,
    DiskReads,
    Images,
    Percent,
    Bytes,
    Seconds,
}

/// A line of the table.
#[derive(Serialize, Deserialize)]
pub struct Row {
    /// The case that it comes from, once it is in a record.
    #[serde(default)]
    pub case: String,
    pub title: String,
    pub measure: Measure,
    pub figure: Spread,
    /// The contestant that a ratio is to.
    pub against: Option<String>,
    pub target: Option<Target>,
    /// Whether the median meets the target.
    pub met: Option<bool>,
}

impl Row {
    pub fn new(title: impl Into<String>, measure: Measure, figure: Spread) -> Self {
        Self {
            case: String::new(),
            title: title.into(),
            measure,
            figure,
            against: None,
            target: None,
            met: None,
        }
    }

    /// The ratio of two contestants' rates. Like the other ratios, it is taken round by round.
    pub fn rate(title: impl Into<String>, ours: &Series, theirs: &Series) -> Self {
        Self::ratio(title, Measure::Rate, Run::rate, [ours, theirs])
    }

    /// The ratio of their times for one I/O.
    pub fn time(title: impl Into<String>, ours: &Series, theirs: &Series) -> Self {
        Self::ratio(
            title,
            Measure::Time,
            |run| run.rate().recip(),
            [ours, theirs],
        )
    }

    /// The ratio of their CPU times for one I/O.
    pub fn cpu(title: impl Into<String>, ours: &Series, theirs: &Series) -> Self {
        Self::ratio(title, Measure::Cpu, Run::cpu_us_per_io, [ours, theirs])
    }

    /// The ratio of their 99th percentiles, if both ran a job that times each read.
    pub fn tail(title: impl Into<String>, ours: &Series, theirs: &Series) -> Option<Self> {
        let timed = ours.p99_us().and(theirs.p99_us()).is_some();
        let p99 = |run: &Run| run.p99_us.unwrap_or_default();
        timed.then(|| Self::ratio(title, Measure::Tail, p99, [ours, theirs]))
    }

    fn ratio(
        title: impl Into<String>,
        measure: Measure,
        value: fn(&Run) -> f64,
        [ours, theirs]: [&Series; 2],
    ) -> Self {
        let rounds = ours.runs.iter().zip(&theirs.runs);
        let ratios = rounds.map(|(ours, theirs)| value(ours) / value(theirs));
        Self {
            against: Some(theirs.contestant.clone()),
            ..Self::new(title, measure, Spread::of(ratios))
        }
    }

    pub fn at_least(self, bound: f64) -> Self {
        Self {
            target: Some(Target::AtLeast(bound)),
            met: Some(self.figure.median >= bound),
            ..self
        }
    }

    pub fn at_most(self, bound: f64) -> Self {
        Self {
            target: Some(Target::AtMost(bound)),
            met: Some(self.figure.median <= bound),
            ..self
        }
    }
}

/// What a case found.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    pub rows: Vec<Row>,
    pub series: Vec<Series>,
    /// The trials that chose nbd's settings, named by connections and request size.
    pub search: Vec<Series>,
    pub notes: Vec<String>,
}

/// A case's findings, with the conditions that they hold for.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub case: String,
    pub machine: String,
    pub emulated: bool,
    #[serde(flatten)]
    pub findings: Findings,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(name: &str, rates: &[u64]) -> Series {
        let run = |&ios| Run {
            ios,
            seconds: 1.0,
            cpu_seconds: 1.0,
            p99_us: None,
        };
        Series {
            runs: rates.iter().map(run).collect(),
            ..Series::new(name, "job")
        }
    }

    #[test]
    fn the_median_of_an_even_count_is_between_the_middle_two() {
        assert_eq!(
            Spread::of([4.0, 1.0, 9.0, 2.0]),
            Spread {
                median: 3.0,
                min: 1.0,
                max: 9.0
            }
        );
        assert_eq!(Spread::of([4.0, 1.0, 9.0]).median, 4.0);
    }

    #[test]
    fn ratios_pair_the_runs_of_a_round_and_are_to_the_better_peer() {
        let ours = series("ours", &[100, 400, 30]);
        let (erratic, steady) = (
            series("erratic", &[900, 10, 10]),
            series("steady", &[50, 100, 60]),
        );
        let row = Row::rate("", &ours, erratic.or_better(&steady));
        assert_eq!(row.against.as_deref(), Some("steady"));
        assert_eq!(
            row.figure,
            Spread {
                median: 2.0,
                min: 0.5,
                max: 4.0
            }
        );
        assert_eq!(row.at_least(2.1).met, Some(false));
        assert_eq!(Row::time("", &ours, &steady).at_most(0.6).met, Some(true));
    }
}
