// SPDX-License-Identifier: GPL-2.0-only

//! The guests' CPU time, read on the host so that measuring it disturbs no guest.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{anyhow, ensure, Context, Result};

/// The unit of times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

/// The host's time, in seconds since 1970.
pub fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// The `stat` files of a cluster's QEMU processes.
pub struct Meter(Vec<PathBuf>);

impl Meter {
    /// Finds the QEMUs that work in `dir`, of which there must be `nodes`.
    pub fn find(dir: &Path, nodes: usize) -> Result<Self> {
        let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino()));
        let dir = identity(dir)?;
        let processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
        let files: Vec<_> = processes
            .filter(|process| {
                fs::read(process.join("comm")).is_ok_and(|name| name.starts_with(b"qemu-system"))
                    && identity(&process.join("cwd")).is_ok_and(|cwd| cwd == dir)
            })
            .map(|process| process.join("stat"))
            .collect();
        ensure!(
            files.len() == nodes,
            "/proc shows {} of the {nodes} guests",
            files.len()
        );
        Ok(Self(files))
    }

    /// The CPU time that all guests have used so far.
    pub fn seconds(&self) -> Result<f64> {
        let mut ticks = 0;
        for file in &self.0 {
            let stat = fs::read_to_string(file).context("a guest has gone off")?;
            let after_name = stat.rsplit(") ").next().unwrap_or_default();
            for user_or_system in after_name.split(' ').skip(11).take(2) {
                ticks += user_or_system.parse::<u64>()?;
            }
        }
        Ok(ticks as f64 / TICKS_PER_SECOND)
    }

    /// Samples the CPU time while `work` runs.
    pub fn record<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Timeline)> {
        std::thread::scope(|scope| {
            let (working, done) = mpsc::channel::<()>();
            let sampler = scope.spawn(move || -> Result<_> {
                let mut samples = vec![(now(), self.seconds()?)];
                loop {
                    let woken = done.recv_timeout(SAMPLE_INTERVAL);
                    samples.push((now(), self.seconds()?));
                    if woken != Err(RecvTimeoutError::Timeout) {
                        return Ok(Timeline(samples));
                    }
                }
            });
            let outcome = work();
            drop(working);
            let timeline = sampler
                .join()
                .map_err(|_| anyhow!("the sampler panicked"))?;
            Ok((outcome?, timeline?))
        })
    }
}

/// The host's time and the CPU time used by then, in order.
pub struct Timeline(Vec<(f64, f64)>);

impl Timeline {
    /// The CPU time of a steady job. Its first and last tenth are taken to be like the rest, since
    /// a guest's clock is known only roughly and the job's neighbours must not count.
    pub fn seconds_within(&self, began: f64, took: f64) -> Result<f64> {
        Ok((self.at(began + 0.9 * took)? - self.at(began + 0.1 * took)?) / 0.8)
    }

    fn at(&self, time: f64) -> Result<f64> {
        let mut pairs = self.0.iter().zip(self.0.iter().skip(1));
        let ((from, before), (to, after)) = pairs
            .find(|((from, _), (to, _))| (*from..*to).contains(&time))
            .context("a guest's clock or the host's has jumped")?;
        Ok(before + (after - before) * (time - from) / (to - from))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_charged_for_its_own_span_only() {
        let timeline = Timeline(vec![(0.0, 0.0), (1.0, 2.0), (3.0, 3.0), (4.0, 5.0)]);
        assert!((timeline.seconds_within(1.1, 2.0).unwrap() - 1.0).abs() < 1e-9);
        assert!(timeline.seconds_within(3.0, 2.0).is_err());
    }
}
