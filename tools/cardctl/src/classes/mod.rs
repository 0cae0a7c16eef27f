// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl classes`: tells the driver which files are cached in which way.

mod map;
mod propose;
mod rules;
mod survey;
mod treatment;

use std::ops::Range;
use std::path::{Path, PathBuf};

use card_uapi::Disk;
use clap::builder::PossibleValuesParser;

use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Target};
use crate::target::{self, Role};
use crate::values::{self, BLOCK_BYTES};
use crate::warm::Plan;
use crate::{input, output};
use map::Map;
use propose::Census;
use rules::PRESETS;
use survey::Folder;

/// The policy of ours that heeds classes.
const POLICY: &str = "rdac";

/// Cache each class of files in its own way, under the policy rdac
///
/// A class file has a line for each class: its name, its files (size=FROM..BELOW, path=PATTERN) and
/// its treatment (cooperate or direct, save or drop, exclusive or discard-cache, replicated). A file
/// belongs to the first class that takes it. Each node has its own map of a disk's blocks, and one
/// that is out of date costs speed only.
#[derive(Debug, clap::Args)]
#[command(
    arg_required_else_help = false,
    after_help = "Examples:
  cardctl classes load /srv/www webstone
  cardctl classes propose /var/log/nginx/access.log --cache 8G
  cardctl classes map /srv/www site.classes
  cardctl classes load-map www site.map
  cardctl classes clear www"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Map a mounted folder's files to blocks, and give the map to its disk
    Load(Files),
    /// Print that map instead, to load it on other nodes
    Map(Files),
    /// Give a disk a map that was printed before
    LoadMap {
        /// The disk's name, or its /dev/cardN
        #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
        disk: Target,
        /// The map, or - for standard input
        file: PathBuf,
    },
    /// Take a disk's map away
    Clear {
        /// The disk's name, or its /dev/cardN
        #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
        disk: Target,
    },
    /// Print a class file that suits a web server's logs
    Propose {
        /// Logs in Common or Combined Log Format, plain or gzipped, or - for standard input
        #[arg(value_name = "LOG", required = true)]
        logs: Vec<PathBuf>,
        /// Each node's cache, of which replicated files may take a quarter
        #[arg(long, value_name = "SIZE", value_parser = values::cache_size, default_value = "1G")]
        cache: u64,
    },
    /// Print a preset's class file
    Preset {
        #[arg(value_parser = PossibleValuesParser::new(PRESETS.map(|(name, _)| name)))]
        name: String,
    },
}

#[derive(Debug, clap::Args)]
struct Files {
    /// The folder whose files are sorted into classes; patterns start here
    folder: PathBuf,
    /// A class file, or a preset: webstone, webstone-discard or webstone-tail
    classes: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    match &args.action {
        Action::Load(files) => {
            let (classes, folder) = (rules::read(&files.classes)?, Folder::find(&files.folder)?);
            let target = Target::Device(folder.volume.disk.clone());
            act(&target, |driver, disk| {
                let (map, shares) = folder.survey(&classes)?;
                load(driver, disk, &map)?;
                let rows = classes.iter().zip(shares).map(|(class, share)| {
                    [
                        class.name.clone(),
                        share.files.to_string(),
                        output::blocks(share.blocks),
                        class.treatment.to_string(),
                    ]
                });
                output::print(output::table("CLASS\tFILES\tSIZE\tTREATMENT", rows))
            })
        }
        Action::Map(files) => {
            let classes = rules::read(&files.classes)?;
            output::print(Folder::find(&files.folder)?.survey(&classes)?.0)
        }
        Action::LoadMap { disk, file } => {
            let map = Map::parse(file, input::open(file)?)?;
            act(disk, |driver, disk| load(driver, disk, &map))
        }
        Action::Clear { disk } => act(disk, |driver, disk| load(driver, disk, &Map::default())),
        Action::Propose { logs, cache } => propose(logs, *cache),
        Action::Preset { name } => {
            let mut presets = PRESETS.iter().filter(|preset| preset.0 == name);
            presets.try_for_each(|(_, text)| output::print(text.trim_end()))
        }
    }
}

fn act(target: &Target, action: impl FnOnce(&Driver, &Disk) -> Result<()>) -> Result<()> {
    target::act("set the classes of", target, Role::Any, action)
}

fn load(driver: &Driver, disk: &Disk, map: &Map) -> Result<()> {
    let disk_bytes = disk.bytes();
    if map.end() > disk_bytes.div_ceil(BLOCK_BYTES) {
        let cause = "the map goes past the disk's end";
        return Err(Error::new(Kind::Usage, cause, "make it from this disk"));
    }
    let loaded = driver.control.set_classes(disk, &map.0);
    loaded.map_err(|error| Error::os(&error))?;
    if disk.policy().is_some_and(|name| name.as_str() == POLICY) {
        return Plan::of(replicas(map, disk.raw.cache_blocks, disk_bytes)).read(disk);
    }
    if !map.0.is_empty() {
        output::note(format!(
            "the map is loaded, but it takes the policy {POLICY}; \
             run `cardctl set {} --policy {POLICY}` on the disk node",
            disk.name
        ));
    }
    Ok(())
}

/// The bytes of as many replicated blocks as fit the cache.
fn replicas(map: &Map, cache_blocks: u64, disk_bytes: u64) -> Vec<Range<u64>> {
    let all: u64 = map.replicated().map(|run| run.end - run.start).sum();
    if all > cache_blocks {
        output::note(format!(
            "the replicated files take {}, and this node caches only {}; \
             replicate fewer, or raise --cache",
            output::blocks(all),
            output::blocks(cache_blocks)
        ));
    }
    let mut room = cache_blocks;
    let fitting = map.replicated().map_while(|run| {
        let blocks = Some(room.min(run.end - run.start)).filter(|&blocks| blocks > 0)?;
        room -= blocks;
        Some(run.start * BLOCK_BYTES..disk_bytes.min((run.start + blocks) * BLOCK_BYTES))
    });
    fitting.collect()
}

fn propose(logs: &[PathBuf], cache_bytes: u64) -> Result<()> {
    let mut census = Census::default();
    for log in logs.iter().map(Path::new) {
        census.read(log, input::open(log)?)?;
    }
    let proposal = census.propose(cache_bytes).ok_or_else(|| {
        let cause = "the logs have no GET with status 200 and a size";
        Error::new(Kind::Usage, cause, "give a log of the site's static files")
    })?;
    if census.skipped > 0 {
        let skipped = census.skipped;
        output::note(format!(
            "left out {skipped} line(s) that are not log entries"
        ));
    }
    output::print(proposal)
}
