// SPDX-License-Identifier: GPL-2.0-only

//! The disk node's view of its members' caches: what they hold, and what they save it.

use card_uapi::Usage;
use serde::Serialize;

use super::{DiskReport, Peer};
use crate::output::{self, blocks};

const HEADINGS: &str = "DEVICE\tNAME\tID\tADDRESS\tREVISION\tCACHED\tREAD\tLOCAL\tPEER\tORIGIN";

/// Each is null unless the member has reported to this node.
#[derive(Serialize)]
pub struct UsageReport {
    cached_blocks: Option<u64>,
    local_hits: Option<u64>,
    peer_hits: Option<u64>,
    origin_reads: Option<u64>,
    /// The share of its reads that did not need the disk node.
    hit_rate: Option<f64>,
    #[serde(skip)]
    usage: Option<Usage>,
}

/// A member may report any numbers, so they are not added as integers.
fn reads(usage: &Usage) -> f64 {
    usage.local_hits as f64 + usage.peer_hits as f64 + usage.origin_reads as f64
}

fn share(blocks: u64, usage: &Usage) -> Option<f64> {
    (reads(usage) > 0.0).then(|| blocks as f64 / reads(usage))
}

impl UsageReport {
    pub fn new(usage: Option<Usage>) -> Self {
        let hits = |it: Usage| share(it.local_hits.saturating_add(it.peer_hits), &it);
        Self {
            cached_blocks: usage.map(|it| it.cached_blocks),
            local_hits: usage.map(|it| it.local_hits),
            peer_hits: usage.map(|it| it.peer_hits),
            origin_reads: usage.map(|it| it.origin_reads),
            hit_rate: usage.and_then(hits),
            usage,
        }
    }
}

fn row(disk: &DiskReport, peer: &Peer) -> Option<[String; 10]> {
    let usage = peer.usage.usage?;
    let percent =
        |count| share(count, &usage).map_or("-".into(), |it| format!("{:.0}%", 100.0 * it));
    Some([
        disk.device.clone(),
        disk.name.clone(),
        peer.node_id.to_string(),
        peer.address.to_string(),
        peer.revision.map_or("-".into(), |it| it.to_string()),
        blocks(usage.cached_blocks),
        blocks(reads(&usage) as u64),
        percent(usage.local_hits),
        percent(usage.peer_hits),
        percent(usage.origin_reads),
    ])
}

/// What follows the table of members. On a client this is empty.
pub fn render(disks: &[DiskReport]) -> String {
    let rows = disks
        .iter()
        .flat_map(|disk| disk.peers.iter().filter_map(|peer| row(disk, peer)));
    let rows = Vec::from_iter(rows);
    if rows.is_empty() {
        return String::new();
    }
    let mut text = format!("\n\n{}\n", output::table(HEADINGS, rows));
    for disk in disks {
        if let Some(saved) = disk.saved_blocks {
            let (device, saved) = (&disk.device, blocks(saved));
            text += &format!("\n{device}: traffic that the clients' caches have saved: {saved}");
        }
    }
    text
}
