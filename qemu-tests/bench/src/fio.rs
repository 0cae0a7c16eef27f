// SPDX-License-Identifier: GPL-2.0-only

//! The jobs in `jobs/`, and running several of them in one fio process.

use anyhow::{ensure, Context, Result};
use qemu_tests::Node;
use serde::Deserialize;

const READS: &str = include_str!("../jobs/read.fio");
const COUNTED: &str = include_str!("../jobs/counted.fio");
const WRITES: &str = include_str!("../jobs/write.fio");

/// A section of a job file.
#[derive(Clone, Copy, PartialEq)]
pub struct Job {
    file: &'static str,
    section: &'static str,
    pub title: &'static str,
}

pub const READ_1: Job = Job::new(READS, "read-4k-depth-1", "4 KiB read, depth 1");
/// [`READ_1`] with a reading of the clock for each I/O.
pub const READ_TIMED: Job = Job::new(READS, "read-4k-timed", "4 KiB read, depth 1");
pub const READ_32: Job = Job::new(READS, "read-4k-depth-32", "4 KiB read, depth 32");
pub const READ_128: Job = Job::new(READS, "read-4k-depth-128", "4 KiB read, depth 128");
pub const READ_320: Job = Job::new(READS, "read-4k-depth-320", "4 KiB read, depth 320");
pub const READ_LARGE: Job = Job::new(READS, "read-1m-depth-4", "1 MiB read, depth 4");
pub const WRITE_32: Job = Job::new(WRITES, "write-4k-depth-32", "4 KiB write, depth 32");
pub const MAPPED: Job = Job::new(COUNTED, "mapped", "mmap in order");
pub const START_UP: Job = Job::new(COUNTED, "start-up", "scattered start-up");
pub const RANDOM_SMALL: Job = Job::new(COUNTED, "random-4k", "random 4 KiB reads");
pub const RANDOM_LARGE: Job = Job::new(COUNTED, "random-1m", "random 1 MiB reads");

impl Job {
    const fn new(file: &'static str, section: &'static str, title: &'static str) -> Self {
        Self {
            file,
            section,
            title,
        }
    }

    /// The job's options, the global ones first.
    pub fn options(&self) -> String {
        ["global", self.section]
            .iter()
            .flat_map(|section| {
                let heading = format!("[{section}]");
                let lines = self.file.lines().skip_while(move |line| *line != heading);
                lines.skip(1).take_while(|line| !line.starts_with('['))
            })
            .flat_map(|line| [line, "\n"])
            .collect()
    }

    /// The size of each of its I/Os.
    pub fn request_kib(&self) -> Result<u64> {
        let options = self.options();
        let size = options.lines().find_map(|line| line.strip_prefix("bs="));
        let size = size.with_context(|| format!("the job {} lacks bs", self.section))?;
        Ok(match size.strip_suffix('m') {
            Some(mib) => mib.parse::<u64>()? << 10,
            None => size.trim_end_matches('k').parse()?,
        })
    }
}

/// What a job did, and when by the guest's clock.
#[derive(Deserialize)]
pub struct Work {
    pub began_ms: u64,
    pub took_ms: u64,
    pub ios: u64,
    #[serde(default)]
    pub p99_us: Option<f64>,
    /// The longest read, if the job times each.
    #[serde(default)]
    pub longest_ns: u64,
}

#[derive(Deserialize)]
struct Output {
    jobs: Vec<JobOutput>,
}

#[derive(Deserialize)]
struct JobOutput {
    job_start: u64,
    read: Direction,
    write: Direction,
}

#[derive(Deserialize)]
struct Direction {
    total_ios: u64,
    runtime: u64,
    lat_ns: Latency,
}

#[derive(Deserialize)]
struct Latency {
    max: u64,
    percentile: Option<Percentiles>,
}

#[derive(Deserialize)]
struct Percentiles {
    #[serde(rename = "99.000000")]
    p99: f64,
}

/// Runs jobs, each given by its options, one after another.
pub fn run(node: Node, jobs: &[String]) -> Result<Vec<Work>> {
    let file = jobs.iter().flat_map(|options| ["[job]\n", options]);
    let json = node.within(None).sh(&format!(
        "fio --output-format=json --output=/tmp/fio.json - >&2 <<'END'\n{}END\ncat /tmp/fio.json",
        file.collect::<String>()
    ))?;
    let output: Output =
        serde_json::from_str(&json).with_context(|| format!("{node}: fio said {json}"))?;
    ensure!(
        output.jobs.len() == jobs.len(),
        "{node}: fio left a job out"
    );
    let work = output.jobs.iter().map(|job| Work {
        began_ms: job.job_start,
        took_ms: job.read.runtime.max(job.write.runtime),
        ios: job.read.total_ios + job.write.total_ios,
        p99_us: job.read.lat_ns.percentile.as_ref().map(|ns| ns.p99 / 1e3),
        longest_ns: job.read.lat_ns.max,
    });
    Ok(work.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_job_has_the_global_options_and_only_its_own() {
        for job in [
            READ_1, READ_TIMED, READ_32, READ_128, READ_320, READ_LARGE, WRITE_32,
        ] {
            let options = job.options();
            let depths: Vec<_> = options
                .lines()
                .filter_map(|line| line.strip_prefix("iodepth="))
                .collect();
            assert_eq!(depths, [job.title.rsplit(' ').next().unwrap()]);
            assert!(options.contains("direct=1\n"));
        }
    }

    #[test]
    fn counted_jobs_give_no_hints_and_have_no_time_limit() -> Result<()> {
        for (job, kib) in [
            (MAPPED, 1024),
            (START_UP, 16),
            (RANDOM_SMALL, 4),
            (RANDOM_LARGE, 1024),
        ] {
            let options = job.options();
            assert_eq!(job.request_kib()?, kib);
            assert!(options.contains("fadvise_hint=0\n") && !options.contains("runtime"));
        }
        Ok(())
    }
}
