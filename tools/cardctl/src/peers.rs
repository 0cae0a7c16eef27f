// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl peers`.

use std::net::{IpAddr, SocketAddr};

use card_uapi::{Disk, Member, State};
use serde::Serialize;

use crate::driver::{device_path, Driver};
use crate::error::Result;
use crate::values::{self, Target};
use crate::{output, target};

/// Show the members of this node's disks, with their policy and health
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl peers
  cardctl peers data --json")]
pub struct Args {
    /// Only this disk
    #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
    disk: Option<Target>,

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
        }
    }

    fn row(&self, disk: &DiskReport) -> [String; 9] {
        let roles = [
            (self.is_disk_node, "disk"),
            (self.is_self, "self"),
            (self.writer, "writer"),
        ];
        let roles: Vec<_> = roles
            .into_iter()
            .filter_map(|(has, role)| has.then_some(role))
            .collect();
        [
            disk.device.clone(),
            disk.name.clone(),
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
        ]
    }
}

pub fn run(args: &Args) -> Result<()> {
    let driver = Driver::open()?;
    let mut disks = Vec::new();
    for disk in target::one_or_all(&driver, args.disk.as_ref())? {
        let members = driver.members(&disk)?.into_iter();
        disks.push(DiskReport {
            name: disk.name.to_string(),
            device: device_path(disk.raw.index),
            peers: members.map(|member| Peer::new(member, &disk)).collect(),
        });
    }
    if args.json {
        return output::json(&Report { disks });
    }
    let rows = disks
        .iter()
        .flat_map(|disk| disk.peers.iter().map(|peer| peer.row(disk)));
    output::print(output::table(
        "DEVICE\tNAME\tID\tADDRESS\tROLE\tPOLICY\tCACHE\tRTT\tHEALTH",
        rows,
    ))
}
