// SPDX-License-Identifier: GPL-2.0-only

//! A member that leaves passes on the blocks that only it holds.
//!
//! It first drains, so that its blocks get other homes. It then names each block to the member that
//! the others will ask for it, and that *heir* fetches those that it lacks. The disk node inherits
//! nothing, since it has the disk.
//!
//! A policy may count on its node being a member. So the heirs are found by asking it in the name
//! of a client that stays, with the members that this one is going to see.

use crate::cache::{Batcher, LockedShard};
use crate::limits::BEQUEST_BLOCKS;
use crate::policy::{PolicyId, Source};
use crate::wire::{Bequest, Head};
use crate::{BlockNo, Blocks, Disk, Features, Host, Link, Lock, NodeId, Stripe};

/// How far a member has come with passing its blocks on.
#[derive(Default)]
pub struct Farewell {
    /// The next entry to offer.
    shard: usize,
    entry: u32,
    /// The round trips to the heirs that are to come before the next step.
    round_trips: u8,
}

impl<H: Host> Disk<H> {
    /// Takes the next step of passing the cache on. Returns whether more steps remain.
    ///
    /// The host calls this every few milliseconds, for as long as it cares to wait, and then shuts
    /// the disk down.
    pub fn bequeath(&self, farewell: &mut Farewell) -> bool {
        if !self.start_leaving() {
            return false;
        }
        // A probe follows the offers, so its answer follows the heir's fetches. A second one follows
        // the blocks, so the heir has those before it hears that this node is gone.
        let is_ready = self.with_peers(|peers, host| {
            let is_quiet = peers.is_seen_drained() && peers.is_quiet();
            if is_quiet && farewell.round_trips > 0 {
                farewell.round_trips -= 1;
                peers.probe_all(host);
                return false;
            }
            is_quiet
        });
        if !is_ready {
            return true;
        }
        let Some(shard) = self.shards.get(farewell.shard) else {
            return false;
        };
        let first = farewell.entry;
        (farewell.shard, farewell.entry) = match self.lock_shard(shard, |it| it.offer_from(first)) {
            Some(next) => (farewell.shard, next),
            None => (farewell.shard + 1, 0),
        };
        farewell.round_trips = 1 + u8::from(farewell.shard == self.shards.len());
        true
    }

    /// Drains this node, unless it has nothing to pass on or nobody to pass it to.
    fn start_leaving(&self) -> bool {
        self.session.with(|session| {
            let policy = self.with_shard(Stripe(0), |shard| shard.policy.id());
            let is_of_use = !self.is_origin()
                && policy != PolicyId::NONE
                && session.report.serve_limit != Some(0)
                && session.link_with(Features::BEQUESTS).is_some()
                && self.with_peers(|peers, _| peers.has_heir(policy))
                && self.cached_blocks() > 0;
            if is_of_use && !core::mem::replace(&mut session.is_leaving, true) {
                session.renew(self.host.now());
            }
            is_of_use
        })
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Offers some cached blocks, from entry `first` on. Returns the next entry, if any are left.
    fn offer_from(&mut self, first: u32) -> Option<u32> {
        let (me, stand_ins) = (self.session.me, self.stand_ins());
        let (stand_in, disk) = (stand_ins[0]?, self.disk);
        disk.with_peers(|peers, _| {
            let others = peers.members().filter(|&(id, ..)| id != me);
            self.policy.set_members(stand_in, others);
        });
        let end = first.saturating_add(BEQUEST_BLOCKS);
        let mut batcher = Batcher::new();
        for entry in first..end.min(self.index.allocated()) {
            let block = self.index.nth_block(entry);
            let Some(block) = block.filter(|&it| self.index.page_of(it).is_some()) else {
                continue;
            };
            if let Some(heir) = self.heir_of(block, stand_ins) {
                (batcher.add(heir, block)).and_then(|batch| self.send_bequest(batch));
            }
        }
        batcher.take().and_then(|batch| self.send_bequest(batch));
        disk.with_peers(|peers, _| self.policy.set_members(me, peers.members()));
        (end < self.index.allocated()).then_some(end)
    }

    /// Two other clients that run the policy, from this node's group as far as that has any.
    fn stand_ins(&self) -> [Option<NodeId>; 2] {
        let me = self.session.me;
        let clients = |is_near: bool| {
            (self.policy.members().iter().copied()).filter(move |&id| {
                ![me, NodeId::ORIGIN].contains(&id) && self.policy.are_near(id, me) == is_near
            })
        };
        let mut all = clients(true).chain(clients(false));
        let first = all.next();
        [
            first,
            all.next()
                .filter(|&it| first.is_some_and(|first| self.policy.are_near(first, it))),
        ]
    }

    /// A policy never names its own node, so it takes a second client to learn of the first's share.
    fn heir_of(&mut self, block: BlockNo, [first, second]: [Option<NodeId>; 2]) -> Option<NodeId> {
        let mut asked_by = |client| match self.hook_lookup_as(client, block)?.source {
            Source::Member(member) => Some(member),
            Source::Disk => None,
        };
        asked_by(first?).or_else(|| second.map_or(first, asked_by))
    }

    fn send_bequest(&self, (heir, blocks): (NodeId, Blocks)) -> Option<()> {
        let inherits = heir != NodeId::ORIGIN
            && (self.disk).with_peers(|peers, _| peers.shares(heir, Features::BEQUESTS));
        let link = inherits.then(|| self.checked_link_to(heir).ok())??;
        link.send(&Head::of(Bequest { blocks }));
        Some(())
    }
}
