// SPDX-License-Identifier: GPL-2.0-only

//! The status for people: what the disks are, how their caches do, and what needs attention.

use std::cmp::Ordering;

use super::{DiskReport, ImageReport, NodeReport, Report, ServerReport};
use crate::driver::with_revision;
use crate::explain::member;
use crate::output::{blocks, escape, size, table};
use crate::values::ANY_ADDRESS;

const DISK_HEADINGS: &str = "DEVICE\tNAME\tROLE\tSTATE\tSIZE\tMODE\tSOURCE";
const CACHE_HEADINGS: &str = "DEVICE\tPOLICY\tMEMBERS\tCACHED\tLIMIT\tLOCAL\tPEER\tORIGIN\tDISK";
const IMAGE_HEADINGS: &str = "IMAGE\tCURRENT\tREVISIONS\tSIZE\tMEMBERS\tHASH";

pub fn render(report: &Report) -> String {
    let disks = &report.disks;
    let mut text = match (&disks[..], &report.images[..]) {
        ([], []) => "No disks are exported or attached.\n".to_owned(),
        ([], _) => String::new(),
        _ => format!(
            "{}\n\n{}\n\n",
            table(DISK_HEADINGS, disks.iter().map(disk_row)),
            table(CACHE_HEADINGS, disks.iter().map(cache_row))
        ),
    };
    if !report.images.is_empty() {
        text += &(table(IMAGE_HEADINGS, report.images.iter().map(image_row)) + "\n\n");
    }
    for ImageReport { name, .. } in report.images.iter().filter(|image| !image.served) {
        text += &format!("{name}: the image is not served; run `cardctl apply`\n");
    }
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
    let is_stored = disk.hash.is_some() && disk.role == "export";
    let source = disk.backing.as_deref().or(is_stored.then_some("store"));
    [
        disk.device.clone(),
        with_revision(&disk.name, disk.revision),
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

fn image_row(image: &ImageReport) -> [String; 6] {
    [
        image.name.clone(),
        image.current.map_or("-".into(), |it| it.to_string()),
        image.revisions.to_string(),
        image.size_bytes.map_or("-".into(), size),
        image.members.to_string(),
        image.hash.clone().unwrap_or("-".into()),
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
    let (corrupt, saved) = (count(disk, "corrupt"), count(disk, "saved"));
    let remarks = [
        disk.reason.clone(),
        disk.root.then(|| "this system runs on it".to_owned()),
        revision(disk),
        current_revision(disk),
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
        (corrupt > 0).then(|| format!("corrupt blocks, whose sources dmesg names: {corrupt}")),
        (saved > 0).then(|| {
            format!(
                "traffic that the clients' caches have saved: {}",
                blocks(saved)
            )
        }),
        disk.own_keys.then(|| "it has a key of its own".to_owned()),
    ];
    remarks.into_iter().flatten().chain(servers(disk))
}

fn revision(disk: &DiskReport) -> Option<String> {
    let hash = disk.hash.as_ref()?;
    let which = (disk.revision).map_or("a profile".into(), |it| format!("revision {it}"));
    let how = match disk.checked {
        true => "every block is checked",
        false if disk.whole_file => "attached with its hash tree, to be copied",
        false => "blocks are not checked",
    };
    Some(format!("{which}, {hash}; {how}"))
}

fn current_revision(disk: &DiskReport) -> Option<String> {
    let current = disk.current_revision?;
    match current.cmp(&disk.revision?) {
        Ordering::Greater => Some(format!("a newer revision, {current}, is current")),
        Ordering::Less => Some(format!("an earlier revision, {current}, is current")),
        Ordering::Equal => None,
    }
}

/// A single server is in the first table, and its failure is the disk's reason.
fn servers(disk: &DiskReport) -> Vec<String> {
    if disk.servers.len() < 2 {
        return Vec::new();
    }
    let line = |server: &ServerReport| {
        let state = match &server.reason {
            Some(reason) => format!("is not in use: {reason}"),
            None if server.in_use => "is in use".to_owned(),
            None if disk.hash.is_some() => "stands by".to_owned(),
            None => "is not used, since only a published image moves".to_owned(),
        };
        format!("the server {} {state}", server.address)
    };
    let moves = count(disk, "failovers");
    let moves = (moves > 0).then(|| format!("moves to another server: {moves}"));
    disk.servers.iter().map(line).chain(moves).collect()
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
