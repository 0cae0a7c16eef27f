// SPDX-License-Identifier: GPL-2.0-only

//! A shard while its lock is held: whether its blocks may be used, and how it reaches other members.

use core::ops::{Deref, DerefMut};

use super::{hints::Hints, hooks::HookInput, index::EntryId, Shard};
use crate::limits::MAX_HOPS;
use crate::policy::{PolicyEvent, Queue};
use crate::wire::{Head, Passed};
use crate::{
    BlockNo, Blocks, Counter, Disk, Features, Host, Instant, Link, NodeId, Rule, Stamp, Stripe,
};

/// A locked shard, and the policy's messages that will be sent before the lock is dropped.
pub(crate) struct LockedShard<'a, H: Host> {
    pub(crate) disk: &'a Disk<H>,
    shard: &'a mut Shard<H>,
    pub(crate) now: Instant,
    /// The length of the chain of messages that led here.
    pub(crate) hops: u8,
    pub(crate) input: HookInput,
    /// The blocks that have been put in the cache.
    pub(super) kept: u32,
    /// The blocks that had been read ahead, and that a read of this node's own has now asked for.
    pub(crate) used_ahead: u32,
    pub(super) hints: Hints<H>,
}

impl<H: Host> Shard<H> {
    /// Runs `f`, which may call the policy, and then sends the policy's messages.
    pub(crate) fn run<R>(
        &mut self,
        disk: &Disk<H>,
        now: Instant,
        f: impl FnOnce(&mut LockedShard<'_, H>) -> R,
    ) -> R {
        // The list waits until it is used, so that a thousand members joining cost one pass.
        if core::mem::take(&mut self.policy.outdated) {
            disk.with_peers(|peers, _| self.policy.set_members(self.session.me, peers.members()));
            self.outdate_summary();
        }
        let mut shard = LockedShard {
            disk,
            shard: self,
            now,
            hops: 0,
            input: HookInput::default(),
            kept: 0,
            used_ahead: 0,
            hints: Hints::new(),
        };
        let result = f(&mut shard);
        shard.send_hints();
        if shard.kept > 0 && shard.summaries.is_some() {
            shard.advance_summary(shard.kept);
        }
        result
    }
}

impl<'a, H: Host> LockedShard<'a, H> {
    pub(crate) fn host(&self) -> &'a H {
        &self.disk.host
    }

    /// Whether the cache may be used.
    pub(crate) fn leased(&self) -> bool {
        let (host, until) = (self.host(), self.session.lease_until);
        (self.now < until || !host.obeys(Rule::LeaseGuardsCache)) && !host.has_bug()
    }

    /// Checks that the caller, which is about to use the cache, has made sure of the lease.
    pub(crate) fn check_lease(&self) -> bool {
        let is_leased = self.now < self.session.lease_until;
        self.host()
            .check(is_leased, "the cache was used without a lease")
    }

    /// Whether a copy with `stamp` is what the disk holds, so that it may be cached and passed on.
    pub(crate) fn is_fresh(&self, stripe: Stripe, stamp: Stamp) -> bool {
        let (host, ours) = (self.host(), self.session.stamp);
        self.leased()
            && (stamp.incarnation == ours.incarnation || !host.obeys(Rule::StampNamesIncarnation))
            && (self.fence.is_current(stripe, stamp.seq) || !host.obeys(Rule::StampBeatsFence))
            && !self.fence.is_being_written(stripe)
    }

    /// Tells the disk node, if it wants to know, that `peer` gets copies of `blocks` from here.
    ///
    /// The shard is locked, so this goes ahead of acknowledging their invalidation.
    pub(crate) fn report_passing(&self, blocks: Blocks, peer: NodeId) {
        let session = &self.session;
        let is_wanted = session.reports_passing && self.host().obeys(Rule::PassesAreReported);
        if let Some(link) = session.link.as_ref().filter(|_| is_wanted) {
            let to = session.cell.id_of(peer, session.me).0;
            link.send(&Head::of(Passed { blocks, to }));
        }
    }

    /// Returns the block's page, and counts that as a use.
    pub(crate) fn hit(&mut self, block: BlockNo) -> Option<&H::Page> {
        let id = self.touch(block).filter(|_| self.check_lease())?;
        self.index.page(id)
    }

    /// Counts a use of the block, if it is cached.
    pub(crate) fn touch(&mut self, block: BlockNo) -> Option<EntryId> {
        let id = self.index.find_cached(block)?;
        self.touch_entry(block, id);
        Some(id)
    }

    /// Does so for a block that has the entry `id`.
    pub(crate) fn touch_entry(&mut self, block: BlockNo, id: EntryId) {
        if self.policy.needs().ranks() {
            self.hook_request(block, PolicyEvent::Hit);
        } else {
            self.index.move_page(id, Queue::PLAIN);
        }
    }

    /// Whether a message may go to `peer`, which the policy has named.
    pub(crate) fn may_reach(&self, peer: NodeId) -> bool {
        self.hops < MAX_HOPS && peer != self.session.me && self.policy.is_run_by(peer)
    }

    /// Whether this node and `peer` both have flow control.
    pub(crate) fn has_flow_control(&self, peer: NodeId) -> bool {
        self.session.has_flow_control
            && (peer == NodeId::ORIGIN
                || (self.disk).with_peers(|all, _| all.shares(peer, Features::FLOW_CONTROL)))
    }

    /// Whether this node has rejoined so lately that some of its peers may not have.
    pub(crate) fn may_have_stragglers(&self) -> bool {
        self.now < self.session.grace_until && self.session.link.is_some()
    }

    /// Whether `peer` is one of those. Its cache is good, but its server may never answer it.
    pub(crate) fn is_straggler(&self, peer: NodeId) -> bool {
        self.may_have_stragglers()
            && peer != NodeId::ORIGIN
            && (self.disk).with_peers(|all, _| all.has_yet_to_rejoin(peer))
    }

    /// The link to a member that the policy has named, or the counter that says why there is none.
    pub(crate) fn checked_link_to(&self, peer: NodeId) -> Result<H::Link, Counter> {
        if !self.may_reach(peer) {
            return Err(Counter::FallbackPolicy);
        }
        self.link_to(peer).ok_or(Counter::FallbackPeer)
    }

    /// The partner from which this node's cell is to get `stripe`. Only a parking policy can wait.
    pub(crate) fn partner_for(&self, stripe: Stripe) -> Option<NodeId> {
        let may_ask = self.session.cell.has_others() && self.policy.needs().parking;
        may_ask
            .then(|| (self.disk).with_peers(|all, _| all.partner_for(stripe, self.policy.id())))?
    }

    /// The link to any member that is not suspected.
    pub(crate) fn link_to(&self, peer: NodeId) -> Option<H::Link> {
        match peer {
            NodeId::ORIGIN => self.session.link.clone(),
            _ => self
                .disk
                .with_peers(|peers, host| peers.link_to(host, peer, self.now)),
        }
    }
}

impl<H: Host> Deref for LockedShard<'_, H> {
    type Target = Shard<H>;

    fn deref(&self) -> &Shard<H> {
        self.shard
    }
}

impl<H: Host> DerefMut for LockedShard<'_, H> {
    fn deref_mut(&mut self) -> &mut Shard<H> {
        self.shard
    }
}

/// Collects ascending blocks of one stripe that have the same `K`, for one message.
pub(crate) struct Batcher<K>(Option<(K, Blocks)>);

impl<K: PartialEq> Batcher<K> {
    pub(crate) const fn new() -> Self {
        Self(None)
    }

    /// Adds `block`. If it has to start a new batch, returns the one before.
    pub(crate) fn add(&mut self, key: K, block: BlockNo) -> Option<(K, Blocks)> {
        let new = Blocks::of(block);
        match &mut self.0 {
            Some((ours, blocks))
                if *ours == key && blocks.stripe == new.stripe && blocks.mask < new.mask =>
            {
                blocks.insert(block);
                None
            }
            batch => batch.replace((key, new)),
        }
    }

    /// Returns the last batch.
    pub(crate) fn take(&mut self) -> Option<(K, Blocks)> {
        self.0.take()
    }
}
