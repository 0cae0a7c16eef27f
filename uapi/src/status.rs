// SPDX-License-Identifier: GPL-2.0-only

//! What the driver tells of the node and its disks.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use coopcache::limits::SECTOR_BYTES;

use crate::bindings::{self as c, card_node, card_status};
use crate::{Cause, DiskSource, ExportName, Features, IoTimeout, PolicyName, Prefix, Seal};

/// The names of a disk's counters, in the order of `enum card_counter`.
pub const COUNTER_NAMES: [&str; 31] = [
    "local_hits",
    "peer_hits",
    "origin_reads",
    "disk_reads",
    "served_in_softirq",
    "served_in_thread",
    "sent_copied",
    "writes",
    "disk_writes",
    "disk_flushes",
    "invalidated",
    "evicted",
    "offers_sent",
    "offers_kept",
    "forwarded",
    "fallback_policy",
    "fallback_peer",
    "fallback_stale",
    "unwanted",
    "deferred",
    "reconnects",
    "io_errors",
    "declined",
    "read_ahead",
    "read_ahead_unused",
    "checked",
    "corrupt",
    "failovers",
    "found",
    "inherited",
    "saved",
];

/// Who may write to an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Access {
    /// Nobody.
    ReadOnly = c::CARD_ACCESS_READ_ONLY,
    /// One member at a time.
    OneWriter = c::CARD_ACCESS_ONE_WRITER,
    /// Any member that asks.
    SharedWrite = c::CARD_ACCESS_SHARED_WRITE,
}

/// How a node stands with a disk's export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It is a member.
    Connected,
    /// It tries to join, and requests wait.
    Reconnecting,
    /// The disk node has refused it, or the driver has failed the disk. Requests fail.
    Refused,
}

/// A disk that the node exports or attaches.
#[derive(Clone, Debug)]
pub struct Disk {
    /// The export's name.
    pub name: ExportName,
    /// The driver's reply, for the fields that are plain numbers.
    pub raw: card_status,
    /// Its revision and its servers. An older driver leaves this empty.
    pub source: DiskSource,
}

impl Disk {
    /// Reads the driver's reply, if it names a disk.
    pub fn decode(raw: card_status) -> Option<Self> {
        let (name, source) = (ExportName::from_padded(&raw.name)?, DiskSource::default());
        Some(Self { name, raw, source })
    }

    /// Whether one of the `CARD_DISK_*` flags is set.
    pub fn has(&self, flag: u32) -> bool {
        self.raw.flags & flag != 0
    }

    /// Whether this node is the disk node.
    pub fn is_export(&self) -> bool {
        self.has(c::CARD_DISK_EXPORTED)
    }

    /// Which revision of a sealed image it is, if it is one.
    pub fn seal(&self) -> Option<Seal> {
        self.source.seal
    }

    /// Whether each block is checked against the revision's digest.
    pub fn is_checked(&self) -> bool {
        self.has(c::CARD_DISK_CHECKED)
    }

    /// Whether the device is a revision's whole file, with its tree.
    pub fn is_whole_file(&self) -> bool {
        self.has(c::CARD_DISK_WHOLE_FILE)
    }

    /// Whether the attachment or the export has keys of its own.
    pub fn has_own_keys(&self) -> bool {
        self.has(c::CARD_DISK_OWN_KEYS)
    }

    /// Its size.
    pub fn bytes(&self) -> u64 {
        self.raw.sectors.saturating_mul(SECTOR_BYTES as u64)
    }

    /// How the node stands with the export.
    pub fn state(&self) -> State {
        if self.has(c::CARD_DISK_REFUSED) {
            State::Refused
        } else if self.has(c::CARD_DISK_JOINED) {
            State::Connected
        } else {
            State::Reconnecting
        }
    }

    /// Why the node is not a member, once a try to join has failed.
    pub fn cause(&self) -> Option<Cause> {
        Cause::decode(&self.raw.failure).filter(|_| self.state() != State::Connected)
    }

    /// Who may write to the export.
    pub fn access(&self) -> Access {
        match self.raw.access {
            c::CARD_ACCESS_ONE_WRITER => Access::OneWriter,
            c::CARD_ACCESS_SHARED_WRITE => Access::SharedWrite,
            _ => Access::ReadOnly,
        }
    }

    /// The policy in force.
    pub fn policy(&self) -> Option<PolicyName> {
        PolicyName::from_padded(&self.raw.policy)
    }

    /// The policy that the export names.
    pub fn named_policy(&self) -> Option<PolicyName> {
        PolicyName::from_padded(&self.raw.named_policy)
    }

    /// The policy that this attachment names, in place of the export's.
    pub fn own_policy(&self) -> Option<PolicyName> {
        PolicyName::from_padded(&self.raw.own_policy)
    }

    /// Where an export may be attached from. If this is empty, anywhere.
    pub fn allowed(&self) -> Vec<Prefix> {
        Prefix::decode_all(&self.raw.allowed)
    }

    /// Whether the driver detaches the disk once nobody has it open.
    pub fn autoclear(&self) -> bool {
        self.has(c::CARD_DISK_AUTOCLEAR)
    }

    /// The address of the export's one writer. Only the disk node knows it.
    pub fn writer(&self) -> Option<IpAddr> {
        self.has(c::CARD_DISK_HAS_WRITER)
            .then(|| self.raw.writer.into())
    }

    /// The most blocks that the cache may hold now, under the node's budget.
    pub fn quota_blocks(&self) -> u64 {
        match self.has(c::CARD_DISK_CAPPED | c::CARD_DISK_UNCAPPED) {
            true => self.raw.quota_blocks.into(),
            false => self.raw.cache_blocks,
        }
    }

    /// The fail-I/O timer.
    pub fn io_timeout(&self) -> IoTimeout {
        match self.raw.io_timeout_ms {
            c::CARD_TIMEOUT_NEVER => IoTimeout::Never,
            ms => IoTimeout::After(Duration::from_millis(ms.into())),
        }
    }

    /// The most bytes a second that this node sends to its peers. Zero means that it is drained.
    pub fn serve_limit(&self) -> Option<u64> {
        self.has(c::CARD_DISK_SERVE_LIMIT)
            .then_some(self.raw.serve_limit)
    }

    /// How many connections are to bring blocks from each member, if a number has been chosen.
    pub fn connections(&self) -> Option<u32> {
        Some(self.raw.connections).filter(|&count| count != 0)
    }

    /// How many an attachment has to its disk node now, unless the driver is too old to tell.
    pub fn open_connections(&self) -> Option<u32> {
        self.has(c::CARD_DISK_CONNECTIONS)
            .then_some(self.raw.open_connections)
    }

    /// Each counter's name and value.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        COUNTER_NAMES.into_iter().zip(self.raw.counters)
    }
}

/// What is common to a node's disks.
#[derive(Clone, Debug)]
pub struct Node {
    /// The driver's reply, for the fields that are plain numbers.
    pub raw: card_node,
}

impl Node {
    /// Whether the driver has one of the `CARD_FEATURE_*` bits.
    pub fn has(&self, feature: u32) -> bool {
        self.raw.features & feature != 0
    }

    /// Where the node listens while it has disks. The address `::` stands for all.
    pub fn listener(&self) -> SocketAddr {
        SocketAddr::new(self.raw.address.into(), self.raw.port as u16)
    }

    /// The blocks that all caches together may hold, unless the driver is too old to have a budget.
    pub fn budget_blocks(&self) -> Option<u64> {
        (self.raw.features & c::CARD_FEATURE_BUDGET != 0).then_some(self.raw.budget_blocks)
    }

    /// The same, if it is not the default.
    pub fn chosen_budget_blocks(&self) -> Option<u64> {
        (self.raw.flags & c::CARD_NODE_BUDGET_CHOSEN != 0).then_some(self.raw.budget_blocks)
    }

    /// The features of the driver's control interface.
    pub fn features(&self) -> Features {
        Features::control(self.raw.features)
    }

    /// The features that the node offers to other nodes.
    pub fn wire_features(&self) -> Features {
        Features::wire(self.raw.wire_features)
    }

    /// The policies that are loaded, oldest first.
    pub fn policies(&self) -> Vec<PolicyName> {
        let names = self.raw.policies.iter();
        let loaded = names.take(self.raw.policy_count as usize);
        loaded.filter_map(PolicyName::from_padded).collect()
    }
}
