// SPDX-License-Identifier: GPL-2.0-only

//! A card device on one node.

use std::fmt;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Context;
use qemu_tests::{wait_until, Counters, DiskStatus, Node, Result};

use super::{Job, PATIENCE};

/// Until the driver has seen the real-time clock tick, it may take a tick for a pause. It then gives
/// the lease up, and keeps nothing that it reads before the next one.
const FIRST_TICK: Duration = Duration::from_millis(1300);

/// It displays as its path.
#[derive(Clone)]
pub struct Device<'a> {
    pub node: Node<'a>,
    name: String,
    path: String,
    since: Instant,
}

impl fmt::Display for Device<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)
    }
}

impl<'a> Device<'a> {
    /// Runs `cardctl export NAME ARGUMENTS`, and returns the disk node's own device.
    pub fn export(node: Node<'a>, name: &str, arguments: &str) -> Result<Self> {
        Ok(Self {
            node,
            name: name.into(),
            path: node.sh(&format!("cardctl export {name} {arguments}"))?,
            since: Instant::now(),
        })
    }

    /// Runs `cardctl attach SOURCE OPTIONS`.
    pub fn attach(node: Node<'a>, source: &str, options: &str) -> Result<Self> {
        let unpinned = source.split('@').next().unwrap_or_default();
        Ok(Self {
            node,
            name: unpinned.rsplit(':').next().unwrap_or_default().into(),
            path: node.sh(&format!("cardctl attach '{source}' {options}"))?,
            since: Instant::now(),
        })
    }

    /// The device of a disk that the node has already.
    pub fn find(node: Node<'a>, name: &str) -> Result<Self> {
        Ok(Self {
            node,
            name: name.into(),
            path: node.disk(name)?.device,
            since: Instant::now(),
        })
    }

    pub fn detach(&self) -> Result<()> {
        self.sh(&format!("cardctl detach {self}")).map(drop)
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        self.node.sh(script)
    }

    /// Starts a background job on the device's node.
    pub fn start(&self, script: &str) -> Result<Job<'a>> {
        Job::start(self.node, script)
    }

    pub fn status(&self) -> Result<DiskStatus> {
        // Revisions of one image share its name.
        let disks = self.node.status()?.disks.into_iter();
        let named = disks.filter(|disk| disk.name == self.name);
        let disk = named.min_by_key(|disk| disk.device != self.path);
        disk.with_context(|| format!("{} has no disk named {:?}", self.node, self.name))
    }

    pub fn counters(&self) -> Result<Counters> {
        Ok(self.status()?.counters)
    }

    /// Waits until the status meets `condition`, and returns how long that took.
    pub fn until(&self, what: &str, condition: impl Fn(&DiskStatus) -> bool) -> Result<Duration> {
        let mut last = None;
        wait_until(&format!("{what} on {}", self.node), PATIENCE, || {
            Ok(condition(last.insert(self.status()?)))
        })
        .with_context(|| format!("with the status {last:?}"))
    }

    /// Waits until a client of a writable export has a lease that it will keep.
    fn settle(&self) -> Result<()> {
        let DiskStatus { role, access, .. } = self.status()?;
        if role == "attach" && access.is_some_and(|it| it != "read-only") {
            sleep(FIRST_TICK.saturating_sub(self.since.elapsed()));
            self.until("a lease", |disk| disk.leased)?;
        }
        Ok(())
    }

    /// Waits until a counter has grown by `amount`.
    pub fn advances(&self, amount: u64, counter: impl Fn(&Counters) -> u64) -> Result<()> {
        let goal = counter(&self.counters()?) + amount;
        self.until("progress", |disk| counter(&disk.counters) >= goal)
            .map(drop)
    }

    /// A file in the device's folder in sysfs.
    pub fn sysfs(&self, file: &str) -> Result<String> {
        self.sh(&format!(
            "cat /sys/block/{}/{file}",
            &self.path["/dev/".len()..]
        ))
    }

    /// The command that prints these bytes, past the page cache and one stripe at a time.
    pub fn reading(&self, bytes: Range<u64>) -> String {
        format!(
            "dd if={self} iflag=direct bs=256K skip={}B count={}B status=none",
            bytes.start,
            bytes.end - bytes.start
        )
    }

    /// The command that fills these bytes from `file`, past the page cache and with no flush.
    pub fn writing(&self, file: &str, bytes: Range<u64>) -> String {
        // dd would send a short last block through the page cache, and then flush.
        format!(
            "dd if={file} of={self} iflag=fullblock oflag=direct conv=nocreat status=none \
             count=1 bs={} seek={}B",
            bytes.end - bytes.start,
            bytes.start
        )
    }

    /// What `md5sum` says of these bytes.
    pub fn digest(&self, bytes: Range<u64>) -> Result<String> {
        self.sh(&format!("{} | md5sum", self.reading(bytes)))
    }
}

/// The blocks that a node has read, from wherever.
pub fn reads(counters: &Counters) -> u64 {
    counters.local_hits + counters.peer_hits + counters.origin_reads
}

/// Waits until each device runs `policy`, and knows that the others, and no more, do too.
pub fn cooperate(devices: &[&Device], policy: &str) -> Result<()> {
    cooperate_among(devices.len() as u64, devices, policy)
}

/// Like [`cooperate`], where the devices are only some of `all` members.
pub fn cooperate_among(all: u64, devices: &[&Device], policy: &str) -> Result<()> {
    let name = policy.split(' ').next().unwrap_or_default();
    for device in devices {
        device.until(&format!("{all} members with {name}"), |disk| {
            let agreed = name == "none" || disk.cooperating == all;
            disk.policy == name && disk.members == all && agreed && disk.suspected == 0
        })?;
    }
    devices.iter().try_for_each(|device| device.settle())
}
