// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl status`: gathers the report, whose fields are those of the JSON.

mod table;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};

use card_uapi::bindings::{CARD_DISK_LEASED, CARD_DISK_WRITABLE, CARD_DISK_WRITE_BACK};
use card_uapi::{Access, Disk, IoTimeout, Node, State};
use serde::{Serialize, Serializer};

use crate::driver::{device_path, Driver};
use crate::error::{Error, Result};
use crate::sysfs::BlockDevice;
use crate::values::SECTOR_BYTES;
use crate::{explain, output};

#[derive(Serialize)]
struct Report {
    disks: Vec<DiskReport>,
    node: NodeReport,
}

#[derive(Serialize)]
struct DiskReport {
    name: String,
    device: String,
    role: &'static str,
    state: &'static str,
    reason: Option<String>,
    server: IpAddr,
    port: u16,
    backing: Option<String>,
    identity: String,
    size_bytes: u64,
    access: &'static str,
    writable: bool,
    write_back: bool,
    writer: Option<IpAddr>,
    policy: String,
    named_policy: Option<String>,
    node_id: u32,
    epoch: u64,
    members: u32,
    cooperating: u32,
    suspected: u32,
    leased: bool,
    lease_ms: u32,
    io_timeout_ms: Option<u128>,
    cached_blocks: u64,
    cache_blocks: u64,
    index_bytes: u64,
    counters: Counts,
}

#[derive(Serialize)]
struct NodeReport {
    api_version: u32,
    protocol_version: u32,
    port: u32,
    policies: Vec<String>,
    wrong_keys: u64,
    wrong_versions: u64,
    bad_frames: u64,
    strangers_dropped: u64,
}

/// A JSON object that keeps the driver's order.
struct Counts(Vec<(&'static str, u64)>);

impl Serialize for Counts {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().copied())
    }
}

pub fn run(json: bool) -> Result<()> {
    let driver = Driver::open()?;
    let disks = driver.disks()?;
    let describe = |disk| DiskReport::new(disk, backing_path(disk));
    let report = Report {
        disks: disks.iter().map(describe).collect(),
        node: NodeReport::new(&driver.node()?),
    };
    let text = if json {
        serde_json::to_string_pretty(&report).map_err(Into::into)
    } else {
        table::render(&report)
    };
    output::print(text.map_err(|error| Error::os(&error))?)
}

/// An export's image file or block device.
fn backing_path(disk: &Disk) -> Option<String> {
    let number = disk
        .is_export()
        .then_some((disk.raw.major, disk.raw.minor))?;
    let device = BlockDevice::find(number).ok()?;
    let path = device.loop_file().unwrap_or_else(|| device.path());
    Some(path.display().to_string())
}

impl DiskReport {
    fn new(disk: &Disk, backing: Option<String>) -> Self {
        let raw = &disk.raw;
        let server = SocketAddr::new(raw.server.into(), raw.port as u16);
        let explain = |cause| explain::cause(cause, Some(server)).to_string();
        Self {
            name: disk.name.to_string(),
            device: device_path(raw.index),
            role: if disk.is_export() { "export" } else { "attach" },
            state: match disk.state() {
                State::Connected => "connected",
                State::Reconnecting => "reconnecting",
                State::Refused => "refused",
            },
            reason: disk.cause().map(explain),
            server: server.ip(),
            port: server.port(),
            backing,
            identity: hex::encode(raw.identity),
            size_bytes: raw.sectors.saturating_mul(SECTOR_BYTES),
            access: match disk.access() {
                Access::ReadOnly => "read-only",
                Access::OneWriter => "read-write",
                Access::SharedWrite => "shared-write",
            },
            writable: disk.has(CARD_DISK_WRITABLE),
            write_back: disk.has(CARD_DISK_WRITE_BACK),
            writer: disk.writer(),
            policy: disk.policy().map_or("none".into(), |name| name.to_string()),
            named_policy: disk.named_policy().map(|name| name.to_string()),
            node_id: raw.node_id,
            epoch: raw.epoch,
            members: raw.members,
            cooperating: raw.cooperating,
            suspected: raw.suspected,
            leased: disk.has(CARD_DISK_LEASED),
            lease_ms: raw.lease_ms,
            io_timeout_ms: match disk.io_timeout() {
                IoTimeout::Never => None,
                IoTimeout::After(time) => Some(time.as_millis()),
            },
            cached_blocks: raw.cached_blocks,
            cache_blocks: raw.cache_blocks,
            index_bytes: raw.index_bytes,
            counters: Counts(disk.counters().collect()),
        }
    }
}

impl NodeReport {
    fn new(node: &Node) -> Self {
        let raw = &node.raw;
        Self {
            api_version: raw.api_version,
            protocol_version: raw.protocol_version,
            port: raw.port,
            policies: node.policies().iter().map(ToString::to_string).collect(),
            wrong_keys: raw.wrong_keys,
            wrong_versions: raw.wrong_versions,
            bad_frames: raw.bad_frames,
            strangers_dropped: raw.strangers_dropped,
        }
    }
}
