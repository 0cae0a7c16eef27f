// SPDX-License-Identifier: GPL-2.0-only

//! The cache, in shards. A shard has all that the I/O path needs for its stripes under one lock.

mod classes;
mod evict;
mod fence;
mod hints;
mod hooks;
mod index;
mod locked;
mod policy_state;

pub use classes::{ClassMap, ClassRun};
pub(crate) use locked::{Batcher, LockedShard};
pub(crate) use {
    classes::Classes, evict::Displaced, hooks::HookOutput, index::Index, index::Unused,
};

use crate::optional::{Outstanding, Parking, Polls, Summaries};
use crate::{wire::Cell, Counter, Host, Instant, NodeId, Sector, Stamp};
use {fence::Fence, policy_state::PolicyState};

/// The part of a cache of `blocks` that falls to the `nth` of its shards.
pub(crate) fn share_of(blocks: u64, nth: usize, shards: usize) -> Option<u32> {
    let share = (blocks + nth as u64).checked_div(shards as u64)?;
    share.try_into().ok()
}

/// A shard's copy of the session's state, so that the I/O path need not lock the session.
pub(crate) struct SessionCopy<H: Host> {
    /// The link to the disk node, while this node is a member.
    pub(crate) link: Option<H::Link>,
    /// Which of the session's links that is.
    pub(crate) attempt: u64,
    pub(crate) me: NodeId,
    pub(crate) cell: Cell,
    /// The incarnation, and an invalidation up to which this shard has carried out all.
    pub(crate) stamp: Stamp,
    pub(crate) lease_until: Instant,
    /// Whether requests fail at once.
    pub(crate) offline: bool,
    /// Whether flushes fail.
    pub(crate) writes_lost: bool,
    /// Whether the blocks sent to peers are metered.
    pub(crate) has_serve_limit: bool,
    /// Whether the session has [`Features::FLOW_CONTROL`](crate::Features::FLOW_CONTROL).
    pub(crate) has_flow_control: bool,
    /// Whether the disk node wants to hear of each copy that is passed on.
    pub(crate) reports_passing: bool,
    /// The end of the disk.
    pub(crate) end: Sector,
    /// How many servers the node may get the disk from.
    pub(crate) servers: u8,
    /// From when a node without a link searches its peers. That is never, unless the image is sealed.
    pub(crate) outage_from: Instant,
    /// Until when the node keeps the peers of its last session that have not joined this one.
    pub(crate) grace_until: Instant,
}

impl<H: Host> SessionCopy<H> {
    pub(crate) fn is_sealed(&self) -> bool {
        self.outage_from != Instant::NEVER
    }
}

pub(crate) struct Shard<H: Host> {
    /// Its place among the disk's shards.
    pub(crate) nth: usize,
    /// Until then, the node counts as short of memory.
    pressed_until: Instant,
    pub(crate) session: SessionCopy<H>,
    pub(crate) index: Index<H>,
    pub(crate) fence: Fence<H>,
    pub(crate) policy: PolicyState<H>,
    pub(crate) outstanding: Outstanding<H>,
    pub(crate) parking: Parking<H>,
    pub(crate) polls: Polls<H>,
    pub(crate) summaries: Option<Summaries<H>>,
}

impl<H: Host> Shard<H> {
    pub(crate) fn new(host: &H, nth: usize, blocks: u32, members: usize) -> Option<Self> {
        Some(Self {
            nth,
            pressed_until: Instant(0),
            session: SessionCopy {
                link: None,
                attempt: 0,
                me: NodeId::ORIGIN,
                cell: Cell::ONLY,
                stamp: Stamp::default(),
                lease_until: Instant(0),
                offline: false,
                writes_lost: false,
                has_serve_limit: false,
                has_flow_control: false,
                reports_passing: false,
                end: Sector(0),
                servers: 1,
                outage_from: Instant::NEVER,
                grace_until: Instant(0),
            },
            index: Index::new(host, blocks)?,
            fence: Fence::new(host)?,
            policy: PolicyState::new(host, members)?,
            outstanding: Outstanding::EMPTY,
            parking: Parking::EMPTY,
            polls: Polls::EMPTY,
            summaries: None,
        })
    }

    /// Drops all pages and all that the policy knows.
    pub(crate) fn empty(&mut self, host: &H) {
        host.count(Counter::ReadAheadUnused, self.index.unused_blocks());
        self.index.clear();
        self.policy.forget();
        self.outdate_summary();
    }
}
