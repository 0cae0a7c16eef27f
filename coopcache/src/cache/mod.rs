// SPDX-License-Identifier: GPL-2.0-only

//! The cache, in shards. A shard has all that the I/O path needs for its stripes under one lock.

mod advisor;
mod bloom;
mod classes;
mod fence;
mod index;
mod parking;
mod size;
mod summaries;
mod turn;

pub use classes::{ClassMap, ClassRun};
pub(crate) use parking::{Parked, Reason};
pub(crate) use size::share_of;
pub(crate) use summaries::Summaries;
pub(crate) use turn::{Displaced, Gather, Turn};

use crate::{Host, Instant, NodeId, Rule, Stamp, Stripe};
use {advisor::Advisor, fence::Fence, index::Index, parking::Parking};

/// A shard's copy of the session's state, so that the I/O path need not lock the session.
pub(crate) struct View<H: Host> {
    /// The link to the disk node, while this node is a member.
    pub(crate) link: Option<H::Link>,
    /// Which of the session's links that is.
    pub(crate) attempt: u64,
    pub(crate) me: NodeId,
    /// The incarnation, and an invalidation up to which this shard has carried out all.
    pub(crate) stamp: Stamp,
    pub(crate) lease_until: Instant,
    /// Whether requests fail at once.
    pub(crate) offline: bool,
    /// Whether flushes fail.
    pub(crate) writes_lost: bool,
}

impl<H: Host> View<H> {
    pub(crate) fn leased(&self, host: &H, now: Instant) -> bool {
        now < self.lease_until || !host.obeys(Rule::LeaseGuardsCache)
    }
}

pub(crate) struct Shard<H: Host> {
    /// Its place among the disk's shards.
    pub(crate) nth: usize,
    /// Until then, the node counts as short of memory.
    pressed_until: Instant,
    pub(crate) view: View<H>,
    pub(crate) index: Index<H>,
    pub(crate) fence: Fence<H>,
    pub(crate) advisor: Advisor<H>,
    pub(crate) parking: Parking<H>,
    pub(crate) summaries: Summaries<H>,
}

impl<H: Host> Shard<H> {
    pub(crate) fn new(
        host: &H,
        nth: usize,
        blocks: u32,
        members: usize,
        summaries: Summaries<H>,
    ) -> Option<Self> {
        Some(Self {
            nth,
            pressed_until: Instant(0),
            view: View {
                link: None,
                attempt: 0,
                me: NodeId::ORIGIN,
                stamp: Stamp::default(),
                lease_until: Instant(0),
                offline: false,
                writes_lost: false,
            },
            index: Index::new(host, blocks)?,
            fence: Fence::new(host)?,
            advisor: Advisor::new(host, members)?,
            parking: Parking::new(host)?,
            summaries,
        })
    }

    /// Whether, for all that this node has heard, a copy with `stamp` is what the disk holds.
    fn is_fresh(&mut self, host: &H, stripe: Stripe, stamp: Stamp) -> bool {
        let ours = self.view.stamp;
        (stamp.incarnation == ours.incarnation || !host.obeys(Rule::StampNamesIncarnation))
            && (self.fence.is_current(stripe, stamp.seq) || !host.obeys(Rule::StampBeatsFence))
            && !self.fence.is_being_written(stripe)
    }

    /// Drops all pages and all that the policy knows.
    pub(crate) fn empty(&mut self) {
        self.index.clear();
        self.advisor.forget();
        self.summaries.own.is_wanted = true;
    }
}
