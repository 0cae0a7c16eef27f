// SPDX-License-Identifier: GPL-2.0-only

//! Running contestants in turn, round after round.

use std::time::Duration;

use anyhow::{ensure, Result};
use qemu_tests::Node;

use crate::figures::{Run, Series};
use crate::fio::{self, Job, Work};
use crate::meter::now;
use crate::rig::{Device, Rig, ECHO_PORT};

/// The length of the first round, which is not counted: QEMU translates code on first use.
const WARM_UP: Duration = Duration::from_millis(250);
/// What an entry that must not read a block twice may read in one round.
pub const FRESH_MIB: u64 = 16;

/// A contestant and what it is to do.
#[derive(Clone)]
pub struct Entry {
    contestant: String,
    node: usize,
    /// Without one, the entry is the bare request and reply.
    job: Option<(Job, String)>,
    fresh: bool,
    size_mib: Option<u64>,
    setting: Option<String>,
}

impl Entry {
    pub fn new(contestant: &str, job: Job, device: &Device) -> Self {
        Self {
            contestant: contestant.into(),
            node: device.node,
            job: Some((job, device.path.clone())),
            fresh: false,
            size_mib: None,
            setting: None,
        }
    }

    /// A bare request from node1 and reply from node0. It needs [`Rig::start_echo`].
    pub fn bare() -> Self {
        Self {
            contestant: "bare TCP".into(),
            node: 1,
            job: None,
            fresh: false,
            size_mib: None,
            setting: None,
        }
    }

    /// Reads no block twice: each round has its own [`FRESH_MIB`] of the device.
    pub fn fresh(self) -> Self {
        Self {
            fresh: true,
            ..self
        }
    }

    /// Keeps to the device's first `mib`.
    pub fn within(self, mib: u64) -> Self {
        Self {
            size_mib: Some(mib),
            ..self
        }
    }

    /// Runs `script` on node0 and node1 first.
    pub fn after(self, script: &str) -> Self {
        Self {
            setting: Some(script.into()),
            ..self
        }
    }

    /// Starting fio takes long, so neighbours share one process where they can.
    fn shares_fio_with(&self, other: &Self) -> bool {
        self.job.is_some()
            && other.job.is_some()
            && (self.node, &self.setting) == (other.node, &other.setting)
    }
}

/// An entry's part in one round.
struct Turn<'a> {
    index: usize,
    entry: &'a Entry,
    round: u64,
    span: Duration,
}

impl Turn<'_> {
    fn fio_options(&self) -> Option<String> {
        let (job, device) = self.entry.job.as_ref()?;
        let mut options = job.options();
        options += &format!("filename={device}\nruntime={}ms\n", self.span.as_millis());
        if self.entry.fresh {
            options = options.replace("time_based\n", "");
            options += &format!("offset={}m\nsize={FRESH_MIB}m\n", self.round * FRESH_MIB);
        }
        options.extend(self.entry.size_mib.map(|mib| format!("size={mib}m\n")));
        Some(options)
    }
}

/// The order of `count` contestants in a round. It turns round each time, so that a host that
/// drifts favours nobody.
pub fn order(count: usize, round: u64) -> impl Iterator<Item = usize> {
    (0..count).map(move |place| match round % 2 {
        0 => place,
        _ => count - 1 - place,
    })
}

impl Rig<'_> {
    /// Races the entries for as long as the command line says.
    pub fn race<const N: usize>(&self, entries: [Entry; N]) -> Result<[Series; N]> {
        let series = self.race_for(&entries, self.effort.runs, self.effort.seconds)?;
        Ok(std::array::from_fn(|index| series[index].clone()))
    }

    /// Returns each entry's `rounds` runs, of at most `span` each.
    pub fn race_for(&self, entries: &[Entry], rounds: u64, span: Duration) -> Result<Vec<Series>> {
        let turns: Vec<_> = (0..=rounds)
            .flat_map(|round| {
                order(entries.len(), round).map(move |index| Turn {
                    index,
                    entry: &entries[index],
                    round,
                    span: if round == 0 { WARM_UP } else { span },
                })
            })
            .collect();
        let mut series: Vec<_> = entries
            .iter()
            .map(|entry| {
                let job = entry
                    .job
                    .as_ref()
                    .map_or("request and 4 KiB reply", |(job, _)| job.title);
                Series::new(&entry.contestant, job)
            })
            .collect();
        for batch in turns.chunk_by(|a, b| a.entry.shares_fio_with(b.entry)) {
            for (turn, run) in batch.iter().zip(self.run(batch)?) {
                series[turn.index]
                    .runs
                    .extend((turn.round > 0).then_some(run));
            }
        }
        Ok(series)
    }

    fn run(&self, batch: &[Turn]) -> Result<Vec<Run>> {
        let Turn { entry, span, .. } = batch[0];
        let node = self.node(entry.node);
        if let Some(script) = &entry.setting {
            self.on(0..2, script)?;
        }
        let jobs: Option<Vec<_>> = batch.iter().map(Turn::fio_options).collect();
        self.metered(node, || match jobs {
            Some(jobs) => fio::run(node, &jobs),
            None => {
                let ask = format!("card-echo ask node0:{ECHO_PORT} {}", span.as_millis());
                Ok(vec![serde_json::from_str::<Work>(&node.sh(&ask)?)?])
            }
        })
    }

    /// Runs a job that ends by itself, on a device or file of `node`. fio's own start does not count.
    pub fn run_once(&self, node: usize, job: Job, path: &str) -> Result<Run> {
        let (node, options) = (
            self.node(node),
            format!("{}filename={path}\n", job.options()),
        );
        Ok(self.metered(node, || fio::run(node, &[options]))?[0])
    }

    /// Adds the CPU time to each piece of work that `node` reports.
    fn metered(&self, node: Node, work: impl FnOnce() -> Result<Vec<Work>>) -> Result<Vec<Run>> {
        let clock_lag = clock_lag(node)?;
        let (work, timeline) = self.meter.record(work)?;
        let runs = work.iter().map(|work| {
            ensure!(work.ios > 0 && work.took_ms > 0, "{node}: a job did no I/O");
            let (began, seconds) = (work.began_ms as f64 / 1e3, work.took_ms as f64 / 1e3);
            Ok(Run {
                ios: work.ios,
                seconds,
                cpu_seconds: timeline.seconds_within(began + clock_lag, seconds)?,
                p99_us: work.p99_us,
            })
        });
        runs.collect()
    }
}

/// How many seconds the guest's clock is behind the host's. The answer's journey adds to each
/// estimate, so the least is the best.
pub fn clock_lag(node: Node) -> Result<f64> {
    (0..2).try_fold(f64::INFINITY, |least, _| {
        let guest: f64 = node.sh("echo $EPOCHREALTIME")?.parse()?;
        Ok(least.min(now() - guest))
    })
}
