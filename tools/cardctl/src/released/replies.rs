// SPDX-License-Identifier: GPL-2.0-only

//! The driver's replies from which the released reports were made.
//!
//! Together they give each optional field both of its forms, and each state its word.

use std::net::IpAddr;
use std::time::Duration;

use card_uapi::bindings::*;
use card_uapi::{Disk, DiskSource, Member, Node, Revision, Traffic};

pub fn padded<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|i| text.as_bytes().get(i).copied().unwrap_or(0))
}

pub fn address(text: &str) -> card_address {
    text.parse::<IpAddr>().unwrap().into()
}

pub fn node() -> Node {
    let mut raw = card_node {
        api_version: 1,
        protocol_version: 1,
        address: address("192.0.2.1"),
        port: 7440,
        key_count: 2,
        policy_count: 2,
        wrong_keys: 3,
        wrong_versions: 4,
        bad_frames: 5,
        strangers_dropped: 6,
        ..Default::default()
    };
    raw.policies[..2].copy_from_slice(&[padded("hdc"), padded("hscc")]);
    Node { raw }
}

/// An export, an attachment that has been refused, and one that is reconnecting.
pub fn disks() -> [Disk; 3] {
    let mut export = card_status {
        name: padded("data"),
        flags: CARD_DISK_EXPORTED
            | CARD_DISK_JOINED
            | CARD_DISK_WRITABLE
            | CARD_DISK_LEASED
            | CARD_DISK_WRITE_BACK
            | CARD_DISK_HAS_WRITER,
        policy: padded("hscc"),
        named_policy: padded("hscc"),
        identity: std::array::from_fn(|i| i as u8),
        server: address("127.0.0.1"),
        writer: address("192.0.2.7"),
        port: 7440,
        access: CARD_ACCESS_ONE_WRITER,
        members: 5,
        cooperating: 4,
        suspected: 1,
        lease_ms: 4000,
        io_timeout_ms: 60_000,
        epoch: 9,
        sectors: 3 << 20,
        cached_blocks: 256,
        cache_blocks: 16384,
        index_bytes: 40_960,
        class_runs: 7,
        counters: std::array::from_fn(|i| 100 + i as u64),
        ..Default::default()
    };
    export.allowed.count = 1;
    export.allowed.prefixes[0] = card_prefix {
        address: address("192.0.2.0"),
        length: 24,
    };
    let refused = card_status {
        index: 12,
        name: padded("root"),
        flags: CARD_DISK_REFUSED | CARD_DISK_AUTOCLEAR,
        own_policy: padded("hdc"),
        server: address("2001:db8::1"),
        port: 7441,
        node_id: 3,
        failure: card_failure {
            cause: CARD_CAUSE_READ_ONLY,
            ..Default::default()
        },
        io_timeout_ms: CARD_TIMEOUT_NEVER,
        ..Default::default()
    };
    let reconnecting = card_status {
        index: 13,
        flags: 0,
        access: CARD_ACCESS_SHARED_WRITE,
        failure: card_failure::default(),
        ..refused
    };
    [export, refused, reconnecting].map(|raw| Disk::decode(raw).unwrap())
}

/// An attached revision of `root` that has moved to its second server. No release report has it.
pub fn revision(number: u32, current: u32) -> Disk {
    let mut source = card_source {
        revision: number,
        current,
        server_count: 2,
        digest: [number as u8; 32],
        ..Default::default()
    };
    for (server, text) in source.servers.iter_mut().zip(["192.0.2.1", "192.0.2.2"]) {
        (server.address, server.port) = (address(text), 7440);
    }
    source.servers[0].failure.cause = CARD_CAUSE_UNKNOWN_REVISION;
    let raw = card_status {
        index: 20 + number,
        name: padded("root"),
        flags: CARD_DISK_JOINED | CARD_DISK_SEALED,
        server: source.servers[1].address,
        port: 7440,
        sectors: 2048,
        ..Default::default()
    };
    Disk {
        source: DiskSource::decode(&source),
        ..Disk::decode(raw).unwrap()
    }
}

/// A catalogue: `root` with a profile and two revisions, of which the second is current.
pub fn catalogue() -> [Revision; 3] {
    [0, 1, 2].map(|number| {
        let current = u32::from(number == 2) * CARD_REVISION_CURRENT;
        let raw = card_revision {
            name: padded("root"),
            digest: [number as u8; 32],
            sectors: 2048,
            number,
            flags: CARD_REVISION_SERVED | current,
            members: 3,
            ..Default::default()
        };
        Revision::decode(&raw).unwrap()
    })
}

/// The disk node, and then a member in each state of health.
pub fn members() -> Vec<Member> {
    let flags = [
        CARD_MEMBER_DISK_NODE,
        CARD_MEMBER_SELF | CARD_MEMBER_WRITER | CARD_MEMBER_HAS_LEASE,
        CARD_MEMBER_LAGGING,
        CARD_MEMBER_LAGGING | CARD_MEMBER_SUSPECTED,
        CARD_MEMBER_LOST,
    ];
    let member = |(id, flags)| {
        Member::decode(&card_member {
            id,
            flags,
            address: address(&format!("192.0.2.{}", 10 + id)),
            port: 7440,
            policy: padded(if id < 4 { "hscc" } else { "" }),
            cache_blocks: 16384,
            round_trip_us: 100 * id,
            lease_ms: 2500,
            ..Default::default()
        })
    };
    (0..).zip(flags).map(member).collect()
}

pub fn traffic() -> Traffic {
    let mut traffic = Traffic {
        bytes_sent: 1000,
        bytes_received: 2000,
        ..Traffic::default()
    };
    (traffic.reads.untimed, traffic.reads.buckets[3]) = (5, 2);
    (traffic.reads.total, traffic.writes.total) =
        (Duration::from_micros(12), Duration::from_millis(1));
    traffic.writes.buckets[10] = 1;
    traffic
}
