// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl top`.

use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::{Disk, Latency, State, Traffic};
use serde::Serialize;

use crate::driver::{counter, device_path, revision_of, with_revision, Driver};
use crate::error::{Error, Result};
use crate::naming::{self, Target};
use crate::output::{self, size};
use crate::sysfs::BlockDevice;
use crate::target;
use crate::values::{self, BLOCK_BYTES};

const HEADINGS: &str = "DEVICE\tNAME\tREAD/s\tLOCAL\tPEER\tORIGIN\tP50\tP99\tWRITE/s\tW-P99\tIN/s\tOUT/s\tCACHED\tMEMBERS";
/// Moves to the top left corner, and clears the screen from there.
const CLEAR: &str = "\x1b[H\x1b[J";

/// Watch hit rates, traffic and latency
///
/// On a terminal the table is redrawn until Ctrl-C. Elsewhere, or with --count, each interval adds
/// plain lines. LOCAL, PEER and ORIGIN split this node's reads by who supplied them. P50 and P99
/// are the reads' latencies and W-P99 the writes', rounded up to a power of two microseconds.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl top
  cardctl top data --interval 5s --count 12 --json")]
pub struct Args {
    /// Only this disk, all revisions of this image, or NAME@REV
    #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
    disk: Option<Target>,

    /// Stop after this many intervals
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<NonZeroU64>,

    /// The time between two samples
    #[arg(long, short = 'd', value_name = "TIME", value_parser = values::interval, default_value = "1s")]
    interval: Duration,

    /// Print one line of JSON for each interval
    #[arg(long)]
    json: bool,
}

/// A disk at one moment.
struct Sample {
    disk: Disk,
    traffic: Traffic,
    /// Tells the disk from an earlier one that had its index.
    sequence: Option<u64>,
}

/// What happened in one interval.
#[derive(Serialize)]
struct Report {
    seconds: f64,
    disks: Vec<Activity>,
}

#[derive(Serialize)]
struct Activity {
    name: String,
    device: String,
    revision: Option<u32>,
    connected: bool,
    members: u32,
    cached_blocks: u64,
    local_hits: u64,
    peer_hits: u64,
    origin_reads: u64,
    writes: u64,
    checked: u64,
    corrupt: u64,
    failovers: u64,
    found: u64,
    inherited: u64,
    saved: u64,
    bytes_received: u64,
    bytes_sent: u64,
    read_p50_us: Option<u64>,
    read_p99_us: Option<u64>,
    write_p99_us: Option<u64>,
}

pub fn run(args: &Args) -> Result<()> {
    let live = io::stdout().is_terminal()
        && args.count.is_none()
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    let (mut then, mut before) = (Instant::now(), sample(args)?);
    for round in 0..args.count.map_or(u64::MAX, NonZeroU64::get) {
        thread::sleep(args.interval);
        let (now, after) = (Instant::now(), sample(args)?);
        let report = Report {
            seconds: (now - then).as_secs_f64(),
            disks: after
                .iter()
                .filter_map(|sample| sample.since(&before))
                .collect(),
        };
        (then, before) = (now, after);

        let table = output::table(
            HEADINGS,
            report.disks.iter().map(|disk| disk.row(report.seconds)),
        );
        let text = match round {
            _ if args.json => {
                serde_json::to_string(&report).map_err(|error| Error::os(&error.into()))?
            }
            _ if live => format!("{CLEAR}{table}"),
            0 => table,
            _ => format!("\n{table}"),
        };
        if !output::offer(text)? {
            break;
        }
    }
    Ok(())
}

/// The driver is open for a moment only, so that it can be unloaded meanwhile.
fn sample(args: &Args) -> Result<Vec<Sample>> {
    let driver = Driver::open()?;
    let disks = driver.with_traffic(target::one_or_all(&driver, args.disk.as_ref())?)?;
    let sample = |(disk, traffic): (Disk, Traffic)| {
        let sequence = BlockDevice::card(disk.raw.index).sequence();
        Sample {
            disk,
            traffic,
            sequence,
        }
    };
    Ok(disks.into_iter().map(sample).collect())
}

impl Sample {
    /// A disk that is new has to wait for the next interval.
    fn since(&self, earlier: &[Self]) -> Option<Activity> {
        let identity = |sample: &Self| (sample.disk.raw.index, sample.sequence);
        let then = earlier
            .iter()
            .find(|then| identity(then) == identity(self))?;
        let gained = |name| counter(&self.disk, name).saturating_sub(counter(&then.disk, name));
        let (disk, now, then) = (&self.disk, &self.traffic, &then.traffic);
        Some(Activity {
            name: disk.name.to_string(),
            device: device_path(disk.raw.index),
            revision: revision_of(disk),
            connected: disk.state() == State::Connected,
            members: disk.raw.members,
            cached_blocks: disk.raw.cached_blocks,
            local_hits: gained("local_hits"),
            peer_hits: gained("peer_hits"),
            origin_reads: gained("origin_reads"),
            writes: gained("writes"),
            checked: gained("checked"),
            corrupt: gained("corrupt"),
            failovers: gained("failovers"),
            found: gained("found"),
            inherited: gained("inherited"),
            saved: gained("saved"),
            bytes_received: now.bytes_received.saturating_sub(then.bytes_received),
            bytes_sent: now.bytes_sent.saturating_sub(then.bytes_sent),
            read_p50_us: percentile(50, &now.reads, &then.reads),
            read_p99_us: percentile(99, &now.reads, &then.reads),
            write_p99_us: percentile(99, &now.writes, &then.writes),
        })
    }
}

/// The end of the bucket, in microseconds, that holds this share of the requests since `then`.
fn percentile(percent: u64, now: &Latency, then: &Latency) -> Option<u64> {
    let rank = (now.count().saturating_sub(then.count()) * percent).div_ceil(100);
    let mut below = now.untimed.saturating_sub(then.untimed);
    let bucket = now
        .buckets
        .iter()
        .zip(then.buckets)
        .position(|(now, then)| {
            below += now.saturating_sub(then);
            below >= rank
        });
    bucket.filter(|_| rank > 0).map(|bucket| 1 << bucket)
}

impl Activity {
    fn row(&self, seconds: f64) -> [String; 14] {
        let reads = self.local_hits + self.peer_hits + self.origin_reads;
        let rate = |bytes: u64| size((bytes as f64 / seconds) as u64);
        let share = |blocks: u64| match reads {
            0 => "-".to_owned(),
            _ => format!("{:.0}%", 100.0 * blocks as f64 / reads as f64),
        };
        let time = |micros: Option<u64>| micros.map_or("-".into(), output::latency);
        [
            self.device.clone(),
            with_revision(&self.name, self.revision),
            rate(reads * BLOCK_BYTES),
            share(self.local_hits),
            share(self.peer_hits),
            share(self.origin_reads),
            time(self.read_p50_us),
            time(self.read_p99_us),
            rate(self.writes * BLOCK_BYTES),
            time(self.write_p99_us),
            rate(self.bytes_received),
            rate(self.bytes_sent),
            output::blocks(self.cached_blocks),
            if self.connected {
                self.members.to_string()
            } else {
                "offline".into()
            },
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::released::{self, replies};

    #[test]
    fn percentiles_are_of_the_interval_alone() {
        let mut then = Latency::default();
        then.buckets[20] = 1000;
        let mut now = then;
        assert_eq!(percentile(50, &now, &then), None);
        (now.untimed, now.buckets[7], now.buckets[10]) = (50, 49, 1);
        let percentiles = [50, 51, 99, 100].map(|percent| percentile(percent, &now, &then));
        assert_eq!(percentiles, [1, 128, 128, 1024].map(Some));
    }

    #[test]
    fn the_released_json_stays() {
        let sample = |disk, traffic| Sample {
            disk,
            traffic,
            sequence: None,
        };
        let before = replies::disks().map(|mut disk| {
            disk.raw.counters.fill(0);
            sample(disk, Traffic::default())
        });
        let [busy, idle, _] = replies::disks();
        let after = [
            sample(busy, replies::traffic()),
            sample(idle, Traffic::default()),
        ];
        let disks = after.map(|sample| sample.since(&before).unwrap()).into();
        released::assert_json(
            "top.json",
            &Report {
                seconds: 1.5,
                disks,
            },
        );
    }
}
