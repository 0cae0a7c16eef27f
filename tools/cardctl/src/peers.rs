// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl peers`.

#[cfg(test)]
mod tests;
mod usage;

use std::net::{IpAddr, SocketAddr};

use card_uapi::bindings::{CARD_FEATURE_MEMBER_FEATURES, CARD_WIRE_MEMBER_FEATURES};
use card_uapi::bindings::{CARD_FEATURE_MEMBER_REPORTS, CARD_WIRE_MEMBER_REPORTS};
use card_uapi::{Disk, Features, Member, Node, State};
use serde::Serialize;

use crate::args::Global;
use crate::driver::{counter, device_path, revision_of, server_of, with_revision, Driver};
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Target};
use crate::{features, key, output, target};
use usage::UsageReport;

/// Show the members of this node's disks, with their policy, health, key and features
///
/// The disk node also shows each member's revision, cache use and hit rates, and the traffic saved.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl peers
  cardctl peers data --json
  cardctl peers --outdated
  cardctl peers --other-key")]
pub struct Args {
    /// Only this disk, all revisions of this image, or NAME@REV
    #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
    disk: Option<Target>,

    /// Show only the members that lack a feature which this node has
    #[arg(long)]
    outdated: bool,

    /// Show only the members that dial with another key than this node, or are too old to tell
    #[arg(long, conflicts_with = "outdated")]
    other_key: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    disks: Vec<DiskReport>,
}

#[derive(Serialize)]
struct DiskReport {
    name: String,
    device: String,
    revision: Option<u32>,
    hash: Option<String>,
    saved_blocks: Option<u64>,
    peers: Vec<Peer>,
}

#[derive(Serialize)]
struct Peer {
    node_id: u32,
    address: IpAddr,
    port: u16,
    policy: String,
    health: &'static str,
    is_self: bool,
    is_disk_node: bool,
    writer: bool,
    cache_blocks: u64,
    round_trip_us: Option<u64>,
    lease_ms: Option<u64>,
    features: Option<Vec<String>>,
    key: Option<String>,
    second_key: Option<String>,
    serve_limit: Option<u64>,
    own_keys: bool,
    revision: Option<u32>,
    #[serde(flatten)]
    usage: UsageReport,
}

impl Peer {
    fn new(member: Member, disk: &Disk) -> Self {
        let connected = disk.state() == State::Connected;
        Self {
            node_id: member.id,
            address: member.address.ip(),
            port: member.address.port(),
            health: match member {
                Member {
                    is_disk_node: true, ..
                } if !connected => "lost",
                Member { is_self: false, .. } if !connected => "unknown",
                Member { lost: true, .. } => "lost",
                Member {
                    suspected: true, ..
                } => "suspected",
                Member { lagging: true, .. } => "slow",
                _ => "ok",
            },
            is_self: member.is_self,
            is_disk_node: member.is_disk_node,
            writer: member.writer,
            cache_blocks: member.cache_blocks,
            round_trip_us: member.round_trip.map(|time| time.as_micros() as u64),
            lease_ms: member.lease.map(|time| time.as_millis() as u64),
            policy: output::policy(member.policy),
            features: member.wire_features.map(Features::names),
            key: member.key.map(hex::encode),
            second_key: member.second_key.map(hex::encode),
            serve_limit: member.serve_limit,
            own_keys: member.own_keys,
            revision: revision_of(disk),
            usage: UsageReport::new(member.usage),
        }
    }

    fn row(&self, disk: &DiskReport) -> [String; 12] {
        let roles = [
            (self.is_disk_node, "disk"),
            (self.is_self, "self"),
            (self.writer, "writer"),
            (self.own_keys, "own-key"),
        ];
        let roles: Vec<_> = roles
            .into_iter()
            .filter_map(|(has, role)| has.then_some(role))
            .collect();
        [
            disk.device.clone(),
            with_revision(&disk.name, disk.revision),
            self.node_id.to_string(),
            SocketAddr::new(self.address, self.port).to_string(),
            if roles.is_empty() {
                "peer".into()
            } else {
                roles.join(",")
            },
            self.policy.clone(),
            output::blocks(self.cache_blocks),
            self.round_trip_us.map_or("-".into(), output::latency),
            self.health.into(),
            match self.serve_limit {
                None => "-".into(),
                Some(0) => "drained".into(),
                Some(rate) => output::size(rate) + "/s",
            },
            match (&self.key, &self.second_key) {
                (Some(key), Some(second)) => format!("{key}+{second}"),
                (key, _) => key.clone().unwrap_or("-".into()),
            },
            match self.features.as_deref() {
                None => "-".into(),
                Some([]) => "none".into(),
                Some(names) => names.join(","),
            },
        ]
    }
}

impl DiskReport {
    fn new(disk: &Disk, members: Vec<Member>) -> Self {
        let has_usage = members.iter().any(|member| member.usage.is_some());
        let saved = Some(counter(disk, "saved")).filter(|&it| it > 0 || has_usage);
        let peers = members.into_iter().map(|member| Peer::new(member, disk));
        Self {
            name: disk.name.to_string(),
            device: device_path(disk.raw.index),
            revision: revision_of(disk),
            hash: disk.seal().map(|seal| seal.digest.to_string()),
            saved_blocks: saved.filter(|_| disk.is_export()),
            peers: peers.collect(),
        }
    }
}

impl Report {
    fn table(&self) -> String {
        let disks = self.disks.iter();
        output::table(
            "DEVICE\tNAME\tID\tADDRESS\tROLE\tPOLICY\tCACHE\tRTT\tHEALTH\tLIMIT\tKEY\tFEATURES",
            disks.flat_map(|disk| disk.peers.iter().map(|peer| peer.row(disk))),
        ) + &usage::render(&self.disks)
    }
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let driver = Driver::open()?;
    let node = driver.node()?;
    if args.outdated {
        features::require(&node, CARD_FEATURE_MEMBER_FEATURES)
            .map_err(|error| error.during("tell which members are outdated"))?;
    }
    if args.other_key {
        features::require(&node, CARD_FEATURE_MEMBER_REPORTS)
            .map_err(|error| error.during("tell the members' keys"))?;
    }
    let mut report = Report { disks: Vec::new() };
    for disk in target::one_or_all(&driver, args.disk.as_ref())? {
        let mut members = driver.members(&disk)?;
        if args.outdated {
            members = outdated(&node, &disk, members)?;
        } else if args.other_key {
            let own_key = match members.iter().any(|member| member.own_keys) {
                true => key::own::read(&disk.name, &global.key_path()?)?,
                false => None,
            };
            let own_key = own_key.map(|file| key::fingerprint(&file.current));
            members = with_other_key(&disk, members, own_key.as_deref())?;
        }
        report.disks.push(DiskReport::new(&disk, members));
    }
    if args.json {
        return output::json(&report);
    }
    output::print(report.table())
}

/// Whether the member is known to lack a feature that `node` offers.
pub fn is_outdated(member: &Member, node: &Node) -> bool {
    let lacks_one = |offered: Features| offered.lacks(node.raw.wire_features).is_some();
    member.wire_features.is_some_and(lacks_one)
}

/// Whether the member dials with another key than this node, if both of those are known.
///
/// The driver does not tell an export's own key, so it can't say this of that key's holders.
pub fn has_other_key(member: &Member, members: &[Member]) -> Option<bool> {
    let own = members.iter().find(|it| it.is_self && !member.own_keys)?;
    Some(member.key? != own.key?)
}

fn outdated(node: &Node, disk: &Disk, mut members: Vec<Member>) -> Result<Vec<Member>> {
    let action = format!("tell which members of {} are outdated", disk.name);
    check_list(disk, &members, CARD_WIRE_MEMBER_FEATURES).map_err(|error| error.during(action))?;
    members.retain(|member| is_outdated(member, node));
    Ok(members)
}

/// Holders of the export's own key are compared with `own_key`, the fingerprint of its file.
fn with_other_key(disk: &Disk, members: Vec<Member>, own_key: Option<&str>) -> Result<Vec<Member>> {
    let action = format!("tell the keys of the members of {}", disk.name);
    check_list(disk, &members, CARD_WIRE_MEMBER_REPORTS).map_err(|error| error.during(action))?;
    let may_differ = |member: &&Member| match member.key {
        Some(key) if member.own_keys => own_key != Some(&hex::encode(key)),
        _ => has_other_key(member, &members) != Some(false),
    };
    Ok(members.iter().filter(may_differ).cloned().collect())
}

/// Fails if a choice from the list, for which the disk node needs `feature`, may leave a member out.
fn check_list(disk: &Disk, members: &[Member], feature: u32) -> Result<()> {
    let disk_node = members.iter().find(|member| member.is_disk_node);
    let offered = disk_node.and_then(|member| member.wire_features);
    if let Some(missing) = offered.and_then(|offered| offered.lacks(feature)) {
        let host = format!("the disk node {}", server_of(disk).ip());
        return Err(features::too_old(&host, missing));
    }
    let all_known = members.iter().all(|member| member.wire_features.is_some());
    if disk.state() != State::Connected || !all_known {
        let cause = "this node has no current list of them from the disk node";
        let remedy = "see `cardctl status`, or run this on the disk node";
        return Err(Error::new(Kind::Unreachable, cause, remedy));
    }
    Ok(())
}
