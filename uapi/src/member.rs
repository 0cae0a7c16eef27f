// SPDX-License-Identifier: GPL-2.0-only

//! A disk's members, as one node sees them.

use std::net::SocketAddr;
use std::time::Duration;

use crate::bindings::{self as c, card_member};
use crate::{Features, PolicyName};

/// Tells keys apart without giving them away.
pub type Fingerprint = [u8; c::CARD_FINGERPRINT_SIZE as usize];

/// What a member's cache holds, and where its reads came from since it joined, in blocks of 4 KiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// What its cache holds now.
    pub cached_blocks: u64,
    /// Read from that cache.
    pub local_hits: u64,
    /// Read from other members.
    pub peer_hits: u64,
    /// Read from the disk node.
    pub origin_reads: u64,
}

/// One member of a disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Its number. The disk node's is 0.
    pub id: u32,
    /// Where it listens.
    pub address: SocketAddr,
    /// The policy that it runs.
    pub policy: Option<PolicyName>,
    /// The limit of its cache, in blocks of 4 KiB.
    pub cache_blocks: u64,
    /// Whether it is the node that was asked.
    pub is_self: bool,
    /// Whether it is the disk node.
    pub is_disk_node: bool,
    /// Whether this node avoids it, because a probe was lost or late.
    pub suspected: bool,
    /// Whether it is suspected, or steadily much slower than the disk node.
    pub lagging: bool,
    /// The last round trip that this node has measured. A peer is probed only while it is in use.
    pub round_trip: Option<Duration>,
    /// Whether it has lost its link while its lease still runs. Only the disk node knows.
    pub lost: bool,
    /// Whether it may write now. Only the disk node knows.
    pub writer: bool,
    /// What is left of its lease. Only the disk node of a writable export knows.
    pub lease: Option<Duration>,
    /// The features that it offers on the wire, if this node knows them.
    pub wire_features: Option<Features>,
    /// The fingerprint of the key that it dials with, if this node knows it.
    pub key: Option<Fingerprint>,
    /// That of a second key, which it only accepts.
    pub second_key: Option<Fingerprint>,
    /// The most bytes a second that it sends to its peers, if it is known to have a limit.
    pub serve_limit: Option<u64>,
    /// What it has last reported of its cache. Only the disk node knows.
    pub usage: Option<Usage>,
    /// Whether it has proved the export's own key, not the cluster's. Only the disk node knows.
    pub own_keys: bool,
}

impl Member {
    /// Reads the driver's reply.
    pub fn decode(raw: &card_member) -> Self {
        let has = |flag| raw.flags & flag != 0;
        Self {
            id: raw.id,
            address: SocketAddr::new(raw.address.into(), raw.port as u16),
            policy: PolicyName::from_padded(&raw.policy),
            cache_blocks: raw.cache_blocks,
            is_self: has(c::CARD_MEMBER_SELF),
            is_disk_node: has(c::CARD_MEMBER_DISK_NODE),
            suspected: has(c::CARD_MEMBER_SUSPECTED),
            lagging: has(c::CARD_MEMBER_LAGGING),
            round_trip: (raw.round_trip_us != 0)
                .then(|| Duration::from_micros(raw.round_trip_us.into())),
            lost: has(c::CARD_MEMBER_LOST),
            writer: has(c::CARD_MEMBER_WRITER),
            lease: has(c::CARD_MEMBER_HAS_LEASE)
                .then(|| Duration::from_millis(raw.lease_ms.into())),
            wire_features: has(c::CARD_MEMBER_HAS_FEATURES)
                .then(|| Features::wire(raw.wire_features)),
            key: has(c::CARD_MEMBER_HAS_REPORT).then_some(raw.dial_key),
            second_key: (raw.also_key != raw.dial_key).then_some(raw.also_key),
            serve_limit: has(c::CARD_MEMBER_SERVE_LIMIT).then_some(raw.serve_limit),
            usage: has(c::CARD_MEMBER_HAS_USAGE).then_some(Usage {
                cached_blocks: raw.cached_blocks.into(),
                local_hits: raw.local_hits,
                peer_hits: raw.peer_hits,
                origin_reads: raw.origin_reads,
            }),
            own_keys: has(c::CARD_MEMBER_OWN_KEYS),
        }
    }
}
