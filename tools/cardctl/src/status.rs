// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl status`: gathers the report, whose fields are those of the JSON.

mod images;
mod table;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use card_uapi::bindings::{CARD_DISK_LEASED, CARD_DISK_WRITABLE, CARD_DISK_WRITE_BACK};
use card_uapi::{Disk, IoTimeout, Node, Server, State};
use serde::{Serialize, Serializer};

use crate::driver::{device_path, revision_of, role_of, server_of, Driver};
use crate::error::Result;
use crate::notes::Note;
use crate::values::access_word;
use crate::{backing, boot, explain, output};
pub use images::ImageReport;

/// Show this node's disks and images
#[derive(Debug, Default, clap::Args)]
#[command(after_help = "Examples:
  cardctl status
  cardctl status --json")]
pub struct Args {
    /// Print every field and counter as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    disks: Vec<DiskReport>,
    images: Vec<ImageReport>,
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
    own_policy: Option<String>,
    allow: Vec<String>,
    autoclear: bool,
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
    quota_blocks: u64,
    index_bytes: u64,
    class_runs: u64,
    serve_limit: Option<u64>,
    connections: Option<u32>,
    open_connections: Option<u32>,
    revision: Option<u32>,
    hash: Option<String>,
    current_revision: Option<u32>,
    profile: Option<String>,
    checked: bool,
    whole_file: bool,
    own_keys: bool,
    root: bool,
    owner: Option<String>,
    servers: Vec<ServerReport>,
    counters: Counts,
}

#[derive(Serialize)]
pub struct ServerReport {
    pub address: IpAddr,
    port: u16,
    pub in_use: bool,
    /// Why the last try failed. A server that has not been needed has not been tried.
    pub reason: Option<String>,
}

#[derive(Serialize)]
struct NodeReport {
    api_version: u32,
    protocol_version: u32,
    address: IpAddr,
    port: u32,
    keys: u32,
    policies: Vec<String>,
    budget_blocks: Option<u64>,
    wrong_keys: u64,
    wrong_versions: u64,
    bad_frames: u64,
    strangers_dropped: u64,
    features: Vec<String>,
    wire_features: Vec<String>,
}

/// A JSON object that keeps the driver's order.
struct Counts(Vec<(&'static str, u64)>);

impl Serialize for Counts {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().copied())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let driver = Driver::open()?;
    let disks = driver.disks()?;
    let path = |disk: &Disk| {
        let path = backing::path_of(disk).filter(|_| disk.seal().is_none());
        path.map(|path| path.display().to_string())
    };
    let report = Report {
        disks: disks
            .iter()
            .map(|disk| DiskReport::new(disk, path(disk)))
            .collect(),
        images: ImageReport::all(&driver.revisions()?),
        node: NodeReport::new(&driver.node()?),
    };
    if args.json {
        return output::json(&report);
    }
    output::print(table::render(&report))
}

impl DiskReport {
    fn new(disk: &Disk, backing: Option<String>) -> Self {
        let raw = &disk.raw;
        let server = server_of(disk);
        let explain = |cause| explain::cause_of(disk, cause, server).to_string();
        let seal = disk.seal();
        Self {
            name: disk.name.to_string(),
            device: device_path(raw.index),
            role: role_of(disk),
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
            size_bytes: disk.bytes(),
            access: access_word(disk.access()),
            writable: disk.has(CARD_DISK_WRITABLE),
            write_back: disk.has(CARD_DISK_WRITE_BACK),
            writer: disk.writer(),
            policy: output::policy(disk.policy()),
            named_policy: disk.named_policy().map(|name| name.to_string()),
            own_policy: disk.own_policy().map(|name| name.to_string()),
            allow: disk.allowed().iter().map(ToString::to_string).collect(),
            autoclear: disk.autoclear(),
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
            quota_blocks: disk.quota_blocks(),
            index_bytes: raw.index_bytes,
            class_runs: raw.class_runs,
            serve_limit: disk.serve_limit(),
            connections: disk.connections(),
            open_connections: disk.open_connections(),
            revision: revision_of(disk),
            hash: seal.map(|seal| seal.digest.to_string()),
            current_revision: seal.map(|seal| seal.current).filter(|&it| it != 0),
            profile: seal.and_then(|seal| seal.profile).map(|it| it.to_string()),
            checked: disk.is_checked(),
            whole_file: disk.is_whole_file(),
            own_keys: disk.has_own_keys(),
            root: boot::is_root(disk),
            owner: Note::of(raw.index).owner,
            servers: ServerReport::all(disk),
            counters: Counts(disk.counters().collect()),
        }
    }
}

impl ServerReport {
    /// Those of an attachment, in the order in which it tries them.
    pub fn all(disk: &Disk) -> Vec<Self> {
        let report = |&Server { address, failure }: &Server| {
            let in_use = address == server_of(disk) && disk.state() == State::Connected;
            let explain = |cause| explain::cause_of(disk, cause, address).to_string();
            Self {
                address: address.ip(),
                port: address.port(),
                in_use,
                reason: failure.filter(|_| !in_use).map(explain),
            }
        };
        let servers = disk.source.servers.iter().filter(|_| !disk.is_export());
        servers.map(report).collect()
    }
}

impl NodeReport {
    fn new(node: &Node) -> Self {
        let raw = &node.raw;
        Self {
            api_version: raw.api_version,
            protocol_version: raw.protocol_version,
            address: node.listener().ip(),
            port: raw.port,
            keys: raw.key_count,
            policies: node.policies().iter().map(ToString::to_string).collect(),
            budget_blocks: node.budget_blocks(),
            wrong_keys: raw.wrong_keys,
            wrong_versions: raw.wrong_versions,
            bad_frames: raw.bad_frames,
            strangers_dropped: raw.strangers_dropped,
            features: node.features().names(),
            wire_features: node.wire_features().names(),
        }
    }
}
