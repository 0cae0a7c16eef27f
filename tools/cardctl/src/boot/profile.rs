// SPDX-License-Identifier: GPL-2.0-only

//! Records what a boot reads, and fetches that ahead at later boots.

use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::{Digest, Disk, IoTimeout, Selector};

use super::helper::{has, report_ready, Helper};
use crate::attach::{KeyFiles, Request};
use crate::driver::{counter, device_path, server_of, Driver};
use crate::error::{Error, Result};
use crate::profile::Profile;
use crate::record::{self, Tracer};
use crate::spec::Local;
use crate::{files, input, notes, output};

/// `card-root.service` makes this when the boot has ended.
const BOOTED: &str = "booted";
const RECORDED: &str = "boot.profile";
/// How long the boot waits for the profile itself, and then for its first read.
const PATIENCE: Duration = Duration::from_secs(5);

/// Starts to read the blocks of the revision's profile, if it has one and a policy would keep them.
pub fn fetch_ahead(driver: &Driver, disk: &Disk, key_files: &KeyFiles) -> Result<Option<Helper>> {
    let hash = disk.seal().and_then(|seal| seal.profile);
    let Some(hash) = hash.filter(|_| disk.named_policy().or(disk.own_policy()).is_some()) else {
        return Ok(None);
    };
    // More would push the first blocks out before the boot has come to them.
    let profile = download(driver, disk, hash, key_files)?.first(disk.raw.cache_blocks);
    if profile.runs().is_empty() {
        return Ok(None);
    }
    let reads = || driver.disk(disk.raw.index).map(|it| counter(&it, "reads"));
    let (before, began) = (reads()?, Instant::now());
    let arguments = ["warm", &device_path(disk.raw.index), "--profile", "-"];
    let helper = Helper::feed(&arguments.map(str::to_owned), &profile.to_string())?;
    // It has to open the device before /dev moves.
    while reads() == Ok(before) && began.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(10));
    }
    Ok(Some(helper))
}

/// A profile is served as a small revision without a number.
fn download(driver: &Driver, disk: &Disk, hash: Digest, key_files: &KeyFiles) -> Result<Profile> {
    let chosen = key_files.choose(&disk.name, false)?;
    let others = disk.source.servers.iter().map(|server| server.address);
    let mut servers = Vec::from_iter(others);
    servers.sort_by_key(|&server| server != server_of(disk));
    let request = Request {
        servers: &servers,
        name: &disk.name,
        revision: Selector::Digest(hash),
        keys: &chosen.keys,
        own_keys: chosen.own,
        local: Local {
            cache: Some(0),
            io_timeout: Some(IoTimeout::After(PATIENCE)),
        },
        write: false,
        autoclear: true,
        whole_file: false,
    };
    let attached = driver.disk(request.send(driver)?)?;
    let device = device_path(attached.raw.index);
    let text = input::open(device.as_ref());
    let profile = text.and_then(|text| Profile::parse(device.as_ref(), text));
    // Failing that, it goes when this process does.
    let _ = driver.remove(&attached, false);
    profile
}

/// Records for `time`, or else until the boot has ended.
pub fn record(disk: &Disk, folder: &File, time: Option<Duration>) -> Result<()> {
    let proc = File::open("/proc").map_err(Error::file("open", "/proc".as_ref()))?;
    let (tracer, began) = (Tracer::start(disk)?, Instant::now());
    report_ready()?;
    let profile = record::follow(tracer, || {
        let is_over = time.map_or_else(|| has(folder, BOOTED), |time| began.elapsed() >= time);
        // The tracer's files and the profile's folder have moved to the root of the first process.
        if is_over {
            let entered = rustix::process::fchdir(&proc);
            let _ = entered.and_then(|()| rustix::process::chroot("1/root"));
        }
        is_over
    })?;
    let path = Path::new(notes::FOLDER).join(RECORDED);
    files::write_whole(&path, &profile.to_string(), true).map_err(Error::file("write", &path))?;
    let size = output::blocks(profile.blocks());
    output::note(format!(
        "recorded {size} of this boot in {}",
        path.display()
    ));
    Ok(())
}
