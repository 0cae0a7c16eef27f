// SPDX-License-Identifier: GPL-2.0-only

//! The status for people: what the disks are, how their caches do, and what needs attention.

use super::{DiskReport, NodeReport, Report};
use crate::explain::member;
use crate::output::{blocks, escape, size, table};
use crate::values::ANY_ADDRESS;

const DISK_HEADINGS: &str = "DEVICE\tNAME\tROLE\tSTATE\tSIZE\tMODE\tSOURCE";
const CACHE_HEADINGS: &str = "DEVICE\tPOLICY\tMEMBERS\tCACHED\tLIMIT\tLOCAL\tPEER\tORIGIN\tDISK";

pub fn render(report: &Report) -> String {
    let disks = &report.disks;
    let mut text = if disks.is_empty() {
        "No disks are exported or attached.\n".to_owned()
    } else {
        format!(
            "{}\n\n{}\n\n",
            table(DISK_HEADINGS, disks.iter().map(disk_row)),
            table(CACHE_HEADINGS, disks.iter().map(cache_row))
        )
    };
    for disk in disks {
        text.extend(remarks(disk).map(|remark| format!("{}: {remark}\n", disk.device)));
    }
    text + &node_lines(&report.node)
}

fn disk_row(disk: &DiskReport) -> [String; 7] {
    let mode = if disk.writable {
        disk.access
    } else {
        "read-only"
    };
    let source = disk.backing.as_deref();
    [
        disk.device.clone(),
        disk.name.clone(),
        disk.role.into(),
        disk.state.into(),
        size(disk.size_bytes),
        mode.into(),
        source.map_or_else(|| disk.server.to_string(), escape),
    ]
}

fn cache_row(disk: &DiskReport) -> [String; 9] {
    [
        disk.device.clone(),
        disk.policy.clone(),
        disk.members.to_string(),
        blocks(disk.cached_blocks),
        blocks(disk.cache_blocks),
        blocks(count(disk, "local_hits")),
        blocks(count(disk, "peer_hits")),
        blocks(count(disk, "origin_reads")),
        blocks(count(disk, "disk_reads")),
    ]
}

fn count(disk: &DiskReport, counter: &str) -> u64 {
    let found = disk.counters.0.iter().find(|(name, _)| *name == counter);
    found.map_or(0, |&(_, value)| value)
}

fn remarks(disk: &DiskReport) -> impl Iterator<Item = String> {
    let named = disk.own_policy.as_ref().or(disk.named_policy.as_ref());
    let missing = named.filter(|&p| *p != disk.policy);
    let (suspected, errors) = (disk.suspected, count(disk, "io_errors"));
    let remarks = [
        disk.reason.clone(),
        missing.map(|name| format!("its policy is not loaded; run `modprobe card_{name}`")),
        disk.writer
            .map(|writer| format!("the writer is {}", member(writer))),
        (!disk.allow.is_empty()).then(|| format!("only for {}", disk.allow.join(", "))),
        disk.serve_limit.map(|rate| match rate {
            0 => "drained: it serves no peers".to_owned(),
            _ => format!("it serves its peers at most {}/s", size(rate)),
        }),
        connections(disk),
        (suspected > 0).then(|| format!("members avoided as slow or unreachable: {suspected}")),
        (errors > 0).then(|| format!("failed requests: {errors}")),
    ];
    remarks.into_iter().flatten()
}

/// A single connection that nobody has asked for is not worth a line.
fn connections(disk: &DiskReport) -> Option<String> {
    let count = match (disk.open_connections?, disk.connections) {
        (open, Some(chosen)) => format!("{open} of {chosen}"),
        (open @ 2.., None) => format!("{open} (auto)"),
        (_, None) => return None,
    };
    Some(format!("connections to the disk node: {count}"))
}

fn node_lines(node: &NodeReport) -> String {
    let policies = match &node.policies[..] {
        [] => "none".to_owned(),
        names => names.join(", "),
    };
    let place = match node.address {
        ANY_ADDRESS => String::new(),
        address => format!(" of {address}"),
    };
    let mut text = format!("Port {}{place}. Policies loaded: {policies}.", node.port);
    if node.keys > 1 {
        text += "\nA key rotation is under way: see `cardctl key`.";
    }
    let closed = [
        (node.wrong_keys, "a wrong key"),
        (node.wrong_versions, "another protocol version"),
        (node.bad_frames, "a bad frame"),
        (node.strangers_dropped, "not proving the key in time"),
    ];
    for (count, why) in closed.into_iter().filter(|&(count, _)| count > 0) {
        text += &format!("\nConnections closed for {why}: {count}");
    }
    text
}
