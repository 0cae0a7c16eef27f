// SPDX-License-Identifier: GPL-2.0-only

//! One turn at a shard's lock: calling the policy, checking its answers, and acting on them.

use super::Shard;
use crate::limits::{
    BLOCK_BYTES, HINT_BACKLOG_BYTES, LEAN_BACKLOG_BYTES, MAX_HOPS, PRESSURE_SPAN, STRIPE_BLOCKS,
};
use crate::policy::{Answer, Context, Request, Table, Word, MAX_NOTICES};
use crate::wire::{Head, Notice, Offer};
use crate::{
    BlockNo, Blocks, Cargo, Counter, Disk, Extent, Host, Instant, Link, Lock, NodeId, Pages, Stripe,
};

/// Gathers ascending blocks of one stripe that have the same `K`, for one message.
pub(crate) struct Gather<K>(Option<(K, Blocks)>);

impl<K: PartialEq> Gather<K> {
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

/// What may become of a block that makes way for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Displaced {
    MayBeOffered,
    IsDropped,
}

/// A locked shard, and the policy's messages that are yet to be sent.
pub(crate) struct Turn<'a, H: Host> {
    disk: &'a Disk<H>,
    pub(crate) shard: &'a mut Shard<H>,
    pub(crate) now: Instant,
    /// The length of the chain of messages that led to this turn.
    hops: u8,
    notices: [Gather<(NodeId, Word)>; MAX_NOTICES],
    offer: Gather<(NodeId, Word)>,
    offered: Pages<H::Page>,
}

impl<H: Host> Disk<H> {
    /// Runs `f` on the shard of `stripe`, for a message that has taken `hops` hops.
    pub(crate) fn turn<R>(
        &self,
        stripe: Stripe,
        hops: u8,
        f: impl FnOnce(&mut Turn<'_, H>) -> R,
    ) -> R {
        self.with_shard(stripe, |shard| self.turn_on(shard, hops, f))
    }

    pub(crate) fn turn_on<R>(
        &self,
        shard: &mut Shard<H>,
        hops: u8,
        f: impl FnOnce(&mut Turn<'_, H>) -> R,
    ) -> R {
        let mut turn = Turn {
            disk: self,
            shard,
            now: self.host.now(),
            hops,
            notices: [const { Gather::new() }; MAX_NOTICES],
            offer: Gather::new(),
            offered: Pages::default(),
        };
        let result = f(&mut turn);
        turn.finish();
        result
    }

    /// The blocks in the cache.
    pub fn cached_blocks(&self) -> u64 {
        let mut blocks = 0;
        self.each_shard(|shard| blocks += u64::from(shard.index.cached()));
        blocks
    }

    /// Whether the cache holds `block`. Asking does not count as a use.
    pub fn is_cached(&self, block: BlockNo) -> bool {
        self.with_shard(block.stripe(), |shard| shard.index.page_of(block).is_some())
    }

    /// Evicts up to `blocks` blocks, each time from the fullest shard. Returns how many.
    pub fn shrink(&self, blocks: u64) -> u64 {
        let mut evicted = 0;
        while evicted < blocks {
            let fullest = self
                .shards
                .iter()
                .max_by_key(|shard| shard.with(|shard| shard.index.cached()));
            let batch = (blocks - evicted).min(STRIPE_BLOCKS);
            let evict = |turn: &mut Turn<'_, H>| {
                turn.shard.pressed_until = turn.now + PRESSURE_SPAN;
                (0..batch)
                    .take_while(|_| turn.evict(Displaced::MayBeOffered))
                    .count()
            };
            match fullest.map(|shard| shard.with(|shard| self.turn_on(shard, 0, evict))) {
                None | Some(0) => break,
                Some(count) => evicted += count as u64,
            }
        }
        evicted
    }
}

impl<H: Host> Turn<'_, H> {
    pub(crate) fn leased(&self) -> bool {
        self.shard.view.leased(&self.disk.host, self.now)
    }

    fn is_pressed(&self) -> bool {
        self.now < self.shard.pressed_until
    }

    /// Calls a hook and queues its notices. `None` without a policy.
    pub(crate) fn consult<R>(
        &mut self,
        block: BlockNo,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<R> {
        let has_room = self.shard.index.has_room() && !self.is_pressed();
        let Shard {
            advisor,
            index,
            view,
            ..
        } = &mut *self.shard;
        let (answer, notices) =
            advisor.consult(&self.disk.host, index, view.me, has_room, block, hook)?;
        for (nth, notice) in notices.into_iter().enumerate() {
            let full = notice.and_then(|notice| self.notices[nth].add(notice, block));
            self.send_notice(full);
        }
        Some(answer)
    }

    /// Calls the `handle_request` hook.
    pub(crate) fn ask(&mut self, block: BlockNo, request: Request) -> Option<Answer> {
        self.consult(block, |table, cx| (table.handle_request)(cx, request))
    }

    /// The link to a member that the policy has named, or the counter that says why there is none.
    pub(crate) fn link_to(&self, peer: NodeId) -> Result<H::Link, Counter> {
        let Shard { advisor, view, .. } = &*self.shard;
        if self.hops >= MAX_HOPS
            || peer == view.me
            || advisor.members().binary_search(&peer).is_err()
        {
            return Err(Counter::FallbackPolicy);
        }
        self.route(peer).ok_or(Counter::FallbackPeer)
    }

    /// The link to any member that is not suspected.
    pub(crate) fn route(&self, peer: NodeId) -> Option<H::Link> {
        if peer == NodeId::ORIGIN {
            self.shard.view.link.clone()
        } else {
            self.disk
                .with_peers(|peers, host| peers.link_to(host, peer, self.now))
        }
    }

    /// Caches a fresh copy of `block`, unless there is one.
    pub(crate) fn keep(
        &mut self,
        block: BlockNo,
        displaced: Displaced,
        page: impl FnOnce() -> Option<H::Page>,
    ) -> bool {
        if self.shard.index.use_page(block).is_some() {
            return false;
        }
        if self.shard.index.is_full() {
            self.evict(displaced);
        }
        let index = &mut self.shard.index;
        let kept = !index.is_full()
            && page().is_some_and(|page| index.insert(&self.disk.host, block, page));
        if !kept {
            // The policy believes that the block is cached.
            self.consult(block, |table, cx| (table.handle_eviction)(cx));
        }
        kept
    }

    /// Evicts one block. Returns whether there was one.
    fn evict(&mut self, displaced: Displaced) -> bool {
        let index = &mut self.shard.index;
        let Some((block, page)) = index
            .victim()
            .and_then(|block| Some((block, index.take_page(block)?)))
        else {
            return false;
        };
        self.disk.host.count(Counter::Evicted, 1);
        let answer = self.consult(block, |table, cx| (table.handle_eviction)(cx));
        if let (Some(Answer::Forward(peer, word)), Displaced::MayBeOffered) = (answer, displaced) {
            self.offer(block, page, peer, word);
        }
        true
    }

    /// Queues a fresh copy of `block` for `peer`.
    pub(crate) fn offer(&mut self, block: BlockNo, page: H::Page, peer: NodeId, word: Word) {
        let full = self.offer.add((peer, word), block);
        self.send_offer(full);
        self.offered.push(page);
    }

    /// Drops this shard's copies of the blocks that `extent` touches.
    pub(crate) fn invalidate(&mut self, extent: Extent) {
        let blocks = extent.blocks();
        let entries = self.shard.index.allocated();
        let disk = self.disk;
        // Look up each block, or look at each entry: whichever are fewer.
        if blocks.end - blocks.start <= (u64::from(entries) + 1) * disk.shards.len() as u64 {
            let nth = self.shard.nth;
            let stripes = extent
                .stripes()
                .map(Stripe)
                .filter(|&stripe| disk.shard_of(stripe) == nth);
            let blocks = stripes.flat_map(|stripe| extent.blocks_in(stripe).iter());
            blocks.for_each(|block| self.invalidate_block(block));
            return;
        }
        for nth in 0..entries {
            if let Some(block) = self
                .shard
                .index
                .nth_block(nth)
                .filter(|block| blocks.contains(&block.0))
            {
                self.invalidate_block(block);
            }
        }
    }

    fn invalidate_block(&mut self, block: BlockNo) {
        if self.shard.index.find(block).is_none() {
            return;
        }
        if self.shard.index.take_page(block).is_some() {
            self.disk.host.count(Counter::Invalidated, 1);
        }
        self.consult(block, |table, cx| (table.keep_consistency)(cx));
    }

    /// The link for a message that nobody waits for, unless it is congested.
    fn hint_link(&self, peer: NodeId) -> Option<H::Link> {
        let limit = if self.is_pressed() {
            LEAN_BACKLOG_BYTES
        } else {
            HINT_BACKLOG_BYTES
        };
        self.link_to(peer)
            .ok()
            .filter(|link| link.backlog() < limit)
    }

    fn send_notice(&self, batch: Option<((NodeId, Word), Blocks)>) {
        let Some(((peer, word), blocks)) = batch else {
            return;
        };
        if let Some(link) = self.hint_link(peer) {
            let (policy, hops) = (self.shard.advisor.id(), self.hops + 1);
            link.send(&Head::of(Notice {
                blocks,
                policy,
                hops,
                word,
            }));
        }
    }

    fn send_offer(&mut self, batch: Option<((NodeId, Word), Blocks)>) {
        let Some(((peer, word), blocks)) = batch else {
            return;
        };
        if let Some(link) = self.hint_link(peer).filter(|_| self.leased()) {
            let (policy, hops) = (self.shard.advisor.id(), self.hops + 1);
            let head = Head::of(Offer {
                blocks,
                stamp: self.shard.view.stamp,
                policy,
                hops,
                word,
            });
            let len = self.offered.len() * BLOCK_BYTES;
            link.send_with(&head, &mut self.offered, len, Cargo::Other);
            self.disk.host.count(Counter::OffersSent, blocks.len());
        }
        self.offered.clear();
    }

    fn finish(&mut self) {
        for nth in 0..MAX_NOTICES {
            let last = self.notices[nth].take();
            self.send_notice(last);
        }
        let last = self.offer.take();
        self.send_offer(last);
    }
}
