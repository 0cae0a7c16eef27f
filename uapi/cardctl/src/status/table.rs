// SPDX-License-Identifier: GPL-2.0-only

//! The status for people: what the disks are, how their caches do, and what needs attention.

use std::io::{self, Write};

use tabwriter::TabWriter;

use super::{DiskReport, NodeReport, Report};
use crate::explain::member;
use crate::output::{blocks, escape, size};
use crate::values::ANY_ADDRESS;

const DISK_HEADINGS: &str = "DEVICE\tNAME\tROLE\tSTATE\tSIZE\tMODE\tSOURCE";
const CACHE_HEADINGS: &str = "DEVICE\tPOLICY\tMEMBERS\tCACHED\tLIMIT\tLOCAL\tPEER\tORIGIN\tDISK";

pub fn render(report: &Report) -> io::Result<String> {
    let mut text = Vec::new();
    let mut out = TabWriter::new(&mut text);
    let disks = &report.disks;
    if disks.is_empty() {
        writeln!(out, "No disks are exported or attached.")?;
    } else {
        writeln!(out, "{DISK_HEADINGS}")?;
        for disk in disks {
            writeln!(out, "{}", disk_row(disk).join("\t"))?;
        }
        writeln!(out, "\n{CACHE_HEADINGS}")?;
        for disk in disks {
            writeln!(out, "{}", cache_row(disk).join("\t"))?;
        }
        writeln!(out)?;
    }
    for disk in disks {
        for remark in remarks(disk) {
            writeln!(out, "{}: {remark}", disk.device)?;
        }
    }
    write!(out, "{}", node_lines(&report.node))?;
    out.flush()?;
    Ok(String::from_utf8_lossy(&text).into_owned())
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
        (suspected > 0).then(|| format!("members avoided as slow or unreachable: {suspected}")),
        (errors > 0).then(|| format!("failed requests: {errors}")),
    ];
    remarks.into_iter().flatten()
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
