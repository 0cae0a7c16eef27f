// SPDX-License-Identifier: GPL-2.0-only

//! What a disk is made from.

use core::net::SocketAddr;
use core::time::Duration;

use crate::limits::{
    MAX_CELLS, MAX_HOLDER_RECORDS, MAX_JOBS, MAX_MEMBERS, MAX_PEERS, MAX_SEATS, MAX_SERVERS,
    MAX_SHARDS, MAX_SLOTS,
};
use crate::{ExportName, PolicyName, Selector};

/// The settings of a [`Disk`](crate::Disk).
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The export's name.
    pub name: ExportName,
    /// Where the disk node listens. The disk node joins its own export, so it gives its own address.
    pub server: SocketAddr,
    /// Where else an attachment may get the disk from, in the order in which to try.
    pub mirrors: [Option<SocketAddr>; MAX_SERVERS - 1],
    /// The revision to attach. An export that gives a digest is that revision of a sealed image, and
    /// must have its [`Terms::sealed`].
    pub revision: Selector,
    /// Whether an attachment that gives a digest checks each block against it.
    pub is_checked: bool,
    /// The port on which this node listens for other members.
    pub port: u16,
    /// What this node does for the disk.
    pub role: Role,
    /// A fresh random number, from which the member's name, its tags and the incarnation come.
    pub seed: u64,
    /// The most blocks that the cache holds at first.
    pub cache_blocks: u64,
    /// How long a request may take before it fails. With `None` it waits for ever.
    pub io_timeout: Option<Duration>,
    /// The lengths of the disk's tables.
    pub sizes: Sizes,
}

/// What a node does for a disk.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// It has the disk and serves it to others.
    Export(Terms),
    /// It uses another node's disk.
    Attach {
        /// Whether it asks to write.
        write: bool,
    },
}

/// The lengths of a disk's tables. Each is clamped to its bound in [`limits`](crate::limits).
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// The requests that the local block device may have in flight.
    pub slots: usize,
    /// The separately locked parts of the cache.
    pub shards: usize,
    /// The members that the node keeps track of.
    pub members: usize,
    /// The clients that an export puts in one cell.
    pub seats: u16,
    /// The disk operations that an export holds.
    pub jobs: usize,
    /// The records of who holds which blocks that an export keeps.
    pub holder_records: u32,
}

impl Sizes {
    pub(crate) fn clamped(self) -> Self {
        let seats = self.seats.clamp(1, MAX_SEATS);
        let most_members = MAX_MEMBERS.min(1 + usize::from(seats) * MAX_CELLS);
        Self {
            slots: self.slots.clamp(1, MAX_SLOTS),
            shards: self.shards.clamp(1, MAX_SHARDS),
            members: self.members.clamp(1, most_members),
            seats,
            jobs: self.jobs.clamp(1, MAX_JOBS),
            holder_records: self.holder_records.clamp(1, MAX_HOLDER_RECORDS),
        }
    }

    /// The ids that a member may hear of. In small cells, the partners take one more than all members.
    pub(crate) fn peers(self) -> usize {
        MAX_PEERS.min(self.members + 1)
    }
}

/// What the disk node tells each member about an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What tells this disk from another of the same name. It outlasts reboots.
    pub identity: [u8; 16],
    /// Who may write.
    pub access: Access,
    /// How long a member may use its cache after the disk node last vouched for it.
    pub lease: Duration,
    /// The policy named for the disk.
    pub policy: Option<PolicyName>,
    /// The shape of the disk.
    pub geometry: Geometry,
}

impl Terms {
    /// Whether a member that joined on these terms can go on under `other`.
    pub(crate) fn same_disk(&self, other: &Self) -> bool {
        let key = |terms: &Self| {
            let Geometry {
                logical_block_bytes,
                write_back,
                ..
            } = terms.geometry;
            (
                terms.identity,
                terms.access,
                terms.lease,
                logical_block_bytes,
                write_back,
            )
        };
        key(self) == key(other)
    }
}

/// Who may write to an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nobody.
    ReadOnly,
    /// One member at a time.
    OneWriter,
    /// Any member that asks.
    SharedWrite,
}

/// The shape and the abilities of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The size in units of 512 bytes.
    pub sectors: u64,
    /// The smallest unit of I/O: 512, 1024, 2048 or 4096.
    pub logical_block_bytes: u32,
    /// The smallest unit that is written without reading first.
    pub physical_block_bytes: u32,
    /// How far to read ahead.
    pub read_ahead_sectors: u32,
    /// The unit of discards, or zero if the disk has none.
    pub discard_bytes: u32,
    /// Whether seeks are slow.
    pub rotational: bool,
    /// Whether a write may be acknowledged from the disk's volatile cache.
    ///
    /// Without this, every write goes to the disk with FUA, and a flush has nothing to do.
    pub write_back: bool,
}
