// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl warm`: reads a disk, its files or a profile's blocks past the page cache, and leaves
//! the rest to its policy.

mod paths;
mod reader;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use card_uapi::Disk;

use crate::driver::{counter, Driver};
use crate::error::{Error, Kind, Result};
use crate::input;
use crate::naming::{self, Target};
use crate::output::{self, blocks, size};
use crate::profile::Profile;
use crate::target::{self, Role};
use crate::values::{self, BLOCK_BYTES};
use paths::Root;
pub use reader::Plan;

/// Load a disk, files on it or a profile's blocks into the cluster's cache
///
/// This node reads the blocks, and the disk's policy decides which members keep them. What does
/// not fit pushes earlier blocks out. A disk without a policy caches nothing, and is refused.
///
/// Files are read in the disk's order. Within a folder, symbolic links and other file systems are
/// left out. A profile comes from `cardctl record`, and is read in the recorded order.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl warm data
  cardctl warm data --offset 1G --length 512M
  cardctl warm /mnt/data/models /mnt/data/index.db
  cardctl warm data --profile start.profile")]
pub struct Args {
    /// The disk's name or its /dev/cardN, or files and folders on mounted card disks
    #[arg(value_name = "NAME|DEVICE|PATH", required = true)]
    disk_or_paths: Vec<PathBuf>,

    /// Where in the disk to start
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, default_value = "0")]
    offset: u64,

    /// How much of the disk to load [default: up to the end]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    length: Option<u64>,

    /// Load the blocks that this profile lists; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["offset", "length"])]
    profile: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let needs_disk = args.offset != 0 || args.length.is_some() || args.profile.is_some();
    let disk = match &args.disk_or_paths[..] {
        [word] => as_disk(word, needs_disk)?,
        _ => None,
    };
    match disk {
        Some(disk) => warm_disk(&disk, args),
        None if needs_disk => Err(Error::new(
            Kind::Usage,
            "--offset, --length and --profile apply to one disk, not to files",
            "give the disk's name or its /dev/cardN, or leave the option out",
        )),
        None => warm_paths(&args.disk_or_paths),
    }
}

/// The disk that a lone argument means, if it does not mean a file or a folder.
fn as_disk(word: &Path, needs_disk: bool) -> Result<Option<Target>> {
    let is_path = fs::metadata(word).is_ok_and(|found| found.is_file() || found.is_dir());
    match naming::target(&word.to_string_lossy()) {
        // A name is a disk's first. It is a file's only if that could be warmed.
        Ok(name @ (Target::Name(_) | Target::Revision(_))) if is_path && !needs_disk => {
            let selected = target::find(&Driver::open()?, &name, Role::Any);
            match (selected, Root::find(word)) {
                (Err(error), Ok(_)) if error.kind == Kind::NotFound => Ok(None),
                (Err(error), Err(path)) if error.kind == Kind::NotFound => {
                    let cause = format!("{}, and as for ./{name}, {}", error.cause, path.cause);
                    Err(Error { cause, ..error }.during(format!("warm {name}")))
                }
                _ => Ok(Some(name)),
            }
        }
        Ok(name @ (Target::Name(_) | Target::Revision(_))) => Ok(Some(name)),
        _ if is_path => Ok(None),
        Ok(device) => {
            Ok((needs_disk || word.starts_with("/dev") || word.exists()).then_some(device))
        }
        Err(remedy) => {
            let cause = format!("{} is neither a disk's name nor a file", word.display());
            Err(Error::new(Kind::Usage, cause, remedy))
        }
    }
}

fn warm_disk(target: &Target, args: &Args) -> Result<()> {
    let parse = |path| Profile::parse(path, input::open(path)?);
    let profile = args.profile.as_deref().map(parse).transpose()?;
    warm(target, |disk_bytes| {
        Ok(Plan::of(match &profile {
            Some(profile) => fit(profile, disk_bytes)?,
            None => vec![range(args.offset, args.length, disk_bytes)?],
        }))
    })
}

/// Checks all paths, and then warms one disk after another.
fn warm_paths(paths: &[PathBuf]) -> Result<()> {
    let mut disks = BTreeMap::<_, Vec<_>>::new();
    for path in paths {
        let root = Root::find(path);
        let root = root.map_err(|error| error.during(format!("warm {}", path.display())))?;
        disks
            .entry(root.volume.disk.clone())
            .or_default()
            .push(root);
    }
    disks.into_iter().try_for_each(|(disk, roots)| {
        warm(&Target::Device(disk), |bytes| paths::plan(&roots, bytes))
    })
}

/// Reads what `plan` chooses, given the disk's size in bytes.
fn warm(target: &Target, plan: impl FnOnce(u64) -> Result<Plan>) -> Result<()> {
    target::act("warm", target, Role::Any, |driver, disk| {
        if disk.policy().is_none() {
            return Err(Error::new(
                Kind::Software,
                "it has no policy, so no node would keep its blocks",
                format!(
                    "run `cardctl set {} --policy adaptive` on its disk node",
                    disk.name
                ),
            ));
        }
        let started = Instant::now();
        let plan = plan(disk.bytes())?;
        plan.read(disk)?;
        report(driver, disk, plan.bytes(), started)
    })
}

fn report(driver: &Driver, before: &Disk, bytes: u64, started: Instant) -> Result<()> {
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

/// The bytes of a profile's runs. One from a larger disk is of use as far as it fits.
fn fit(profile: &Profile, disk_bytes: u64) -> Result<Vec<Range<u64>>> {
    const REMEDY: &str = "check that it was recorded on this disk";
    let ranges = within(profile.runs().iter().cloned(), disk_bytes);
    let lengths = ranges.iter().map(|range| range.end - range.start);
    let inside: u64 = lengths.map(|bytes| bytes.div_ceil(BLOCK_BYTES)).sum();
    let beyond = profile.blocks() - inside;
    if beyond > 0 && inside == 0 {
        let cause = format!("the whole profile lies past the disk's {disk_bytes} bytes");
        return Err(Error::new(Kind::Usage, cause, REMEDY));
    }
    if beyond > 0 {
        output::note(format!(
            "warning: left out {} of the profile, which lies past the disk's end; {REMEDY}",
            blocks(beyond)
        ));
    }
    Ok(ranges)
}

/// The bytes of these runs of blocks, less those past the disk's end.
fn within(runs: impl IntoIterator<Item = Range<u64>>, disk_bytes: u64) -> Vec<Range<u64>> {
    let byte = |block: u64| block.saturating_mul(BLOCK_BYTES).min(disk_bytes);
    let ranges = runs.into_iter().map(|run| byte(run.start)..byte(run.end));
    ranges.filter(|range| !range.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_keeps_its_order_and_is_cut_to_the_disk() {
        let text = "card-profile 1\n9 1\n2 3\n1 1";
        let profile = Profile::parse(Path::new(""), text.as_bytes()).unwrap();
        assert_eq!(fit(&profile, 8704), Ok(vec![8192..8704, 4096..8192]));
        assert!(fit(&profile, 4096).is_err());
        assert_eq!(fit(&Profile::default(), 4096), Ok(vec![]));
    }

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
