// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl warm`: reads a disk past the page cache, and leaves the rest to its policy.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use card_uapi::Disk;
use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::OFlags;

use crate::driver::{counter, device_path, Driver};
use crate::error::{strerror, Error, Kind, Result};
use crate::output::{self, blocks, size};
use crate::parallel;
use crate::target::{self, Role};
use crate::values::{self, Target, BLOCK_BYTES};

const CHUNK_BYTES: u64 = 1 << 20;
const READERS: usize = 4;

/// Load a disk, or a range of it, into the cluster's cache
///
/// This node reads the blocks, and the disk's policy decides which members keep them. What does
/// not fit pushes earlier blocks out. A disk without a policy caches nothing, and is refused.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl warm data
  cardctl warm data --offset 1G --length 512M")]
pub struct Args {
    /// The disk's name, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
    disk: Target,

    /// Where to start
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, default_value = "0")]
    offset: u64,

    /// How much to load [default: up to the end]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    length: Option<u64>,
}

pub fn run(args: &Args) -> Result<()> {
    target::act("warm", &args.disk, Role::Any, |driver, disk| {
        warm(driver, disk, args)
    })
}

fn warm(driver: &Driver, before: &Disk, args: &Args) -> Result<()> {
    if before.policy().is_none() {
        return Err(Error::new(
            Kind::Software,
            "it has no policy, so no node would keep its blocks",
            format!(
                "run `cardctl set {} --policy adaptive` on its disk node",
                before.name
            ),
        ));
    }
    let range = range(args.offset, args.length, before.bytes())?;
    let (started, bytes) = (Instant::now(), range.end - range.start);
    read(before, &[range])?;

    let after = driver.disk(before.raw.index)?;
    let gained = |name| blocks(counter(&after, name).saturating_sub(counter(before, name)));
    output::print(format!(
        "Read {} in {:.1}s: {} from this node's cache, {} from peers, {} from the disk node. \
         This node caches {} of at most {}.",
        size(bytes),
        started.elapsed().as_secs_f64(),
        gained("local_hits"),
        gained("peer_hits"),
        gained("origin_reads"),
        blocks(after.raw.cached_blocks),
        blocks(after.raw.cache_blocks),
    ))
}

/// The whole blocks that hold the bytes asked for.
fn range(offset: u64, length: Option<u64>, disk_bytes: u64) -> Result<Range<u64>> {
    let end = length.map_or(disk_bytes, |length| offset.saturating_add(length));
    if offset >= end || end > disk_bytes {
        return Err(Error::new(
            Kind::Usage,
            format!("the range is empty, or goes past the disk's {disk_bytes} bytes"),
            "check --offset and --length",
        ));
    }
    Ok(offset - offset % BLOCK_BYTES..end.next_multiple_of(BLOCK_BYTES).min(disk_bytes))
}

/// Reads these bytes, which start and end on sectors, with a progress bar on a terminal.
pub fn read(disk: &Disk, ranges: &[Range<u64>]) -> Result<()> {
    let direct = OFlags::DIRECT.bits() as i32;
    let device = File::options()
        .read(true)
        .custom_flags(direct)
        .open(device_path(disk.raw.index));
    let device = device.map_err(|error| Error::os(&error))?;
    let bar = ProgressBar::new(ranges.iter().map(|range| range.end - range.start).sum());
    let style =
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));

    let chunks = ranges.iter().flat_map(|range| {
        let starts = range.clone().step_by(CHUNK_BYTES as usize);
        starts.map(|start| (start, CHUNK_BYTES.min(range.end - start)))
    });
    // The first failure takes the rest away from all readers.
    let chunks = Mutex::new(Some(chunks));
    let chunks = || chunks.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || chunks().as_mut()?.next();
    let reader = |_: &()| {
        let mut memory = vec![0; (CHUNK_BYTES + BLOCK_BYTES) as usize];
        let aligned = memory.as_ptr().align_offset(BLOCK_BYTES as usize);
        while let Some((start, length)) = next() {
            if let Err(error) =
                device.read_exact_at(&mut memory[aligned..][..length as usize], start)
            {
                *chunks() = None;
                return Err(unreadable(start, &error));
            }
            bar.inc(length);
        }
        Ok(())
    };
    let outcomes = parallel::map(&[(); READERS], reader);
    bar.finish_and_clear();
    outcomes.into_iter().collect()
}

fn unreadable(start: u64, error: &io::Error) -> Error {
    Error::new(
        Kind::Other,
        format!("the read at byte {start} failed ({})", strerror(error)),
        "see `cardctl status` and dmesg, then go on with --offset",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_grows_to_whole_blocks_within_the_disk() {
        let range = |offset, length| range(offset, length, 8704).ok();
        assert_eq!(range(0, None), Some(0..8704));
        assert_eq!(range(4097, Some(1)), Some(4096..8192));
        assert_eq!(range(8191, Some(2)), Some(4096..8704));
        for (offset, length) in [
            (8704, None),
            (0, Some(0)),
            (1, Some(8704)),
            (1, Some(u64::MAX)),
        ] {
            assert_eq!(range(offset, length), None);
        }
    }
}
