// SPDX-License-Identifier: GPL-2.0-only

//! One turn at a shard's lock: calling the policy, checking its answers, and acting on them.

use super::advisor::{Occasion, Wishes};
use super::{Parked, Reason, Shard};
use crate::limits::{
    BLOCK_BYTES, HINT_BACKLOG_BYTES, LEAN_BACKLOG_BYTES, MAX_HOPS, PRESSURE_SPAN, STRIPE_BLOCKS,
};
use crate::policy::{Answer, Audience, Context, Queue, Request, Table, Word, MAX_NOTICES};
use crate::wire::{Fetch, Head, Notice, Offer};
use crate::{
    BlockNo, Blocks, Counter, Disk, Extent, Host, Instant, Link, Lock, NodeId, Pages, PayloadKind,
    Stamp, Stripe,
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

/// What a hook is called about, as far as that changes its context.
#[derive(Clone, Copy)]
enum Concern {
    Search,
    Eviction(Displaced),
    Other,
}

/// A locked shard, and the policy's messages that are yet to be sent.
pub(crate) struct Turn<'a, H: Host> {
    disk: &'a Disk<H>,
    pub(crate) shard: &'a mut Shard<H>,
    pub(crate) now: Instant,
    /// The length of the chain of messages that led to this turn.
    hops: u8,
    /// The length of the local read that this turn starts, if any.
    pub(crate) read_blocks: u8,
    /// The blocks that policies are told are on their way.
    pub(crate) coming: Blocks,
    /// When this node last asked for any of them.
    pub(crate) asked_at: Instant,
    /// What the last hook has left to go with its answer.
    pub(crate) wishes: Wishes,
    /// The blocks that this turn has put in the cache.
    kept: u32,
    notices: [Gather<(NodeId, Word)>; MAX_NOTICES],
    offer: Gather<(NodeId, Word)>,
    /// Absent until needed, so that most turns neither clear nor drop a list.
    offered: Option<Pages<H::Page>>,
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
        self.turn_at(shard, hops, self.host.now(), f)
    }

    /// Like [`Disk::turn_on`], for a caller that has read the clock since its request began.
    pub(crate) fn turn_at<R>(
        &self,
        shard: &mut Shard<H>,
        hops: u8,
        now: Instant,
        f: impl FnOnce(&mut Turn<'_, H>) -> R,
    ) -> R {
        self.list_members(shard);
        let mut turn = Turn {
            disk: self,
            shard,
            now,
            hops,
            read_blocks: 0,
            coming: Blocks::default(),
            asked_at: Instant(0),
            wishes: Wishes::default(),
            kept: 0,
            notices: [const { Gather::new() }; MAX_NOTICES],
            offer: Gather::new(),
            offered: None,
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
                    .take_while(|_| turn.evict(Displaced::MayBeOffered, None))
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

    /// Whether a copy with `stamp` may be read, kept and passed on.
    pub(crate) fn is_fresh(&mut self, stripe: Stripe, stamp: Stamp) -> bool {
        self.leased() && self.shard.is_fresh(&self.disk.host, stripe, stamp)
    }

    /// Records a wait for the blocks of `fetch`. Returns whether there are any, and room for it.
    pub(crate) fn park(&mut self, fetch: Fetch, reason: Reason) -> bool {
        !fetch.blocks.is_empty()
            && self.shard.parking.add(Parked {
                fetch,
                reason,
                since: self.now,
            })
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
        self.consult_on(block, Concern::Other, hook)
    }

    /// Like [`Turn::consult`], and tells the hook whose summaries list the block.
    pub(crate) fn search<R>(
        &mut self,
        block: BlockNo,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<R> {
        self.consult_on(block, Concern::Search, hook)
    }

    fn consult_on<R>(
        &mut self,
        block: BlockNo,
        concern: Concern,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<R> {
        let (me, pressed) = (self.shard.view.me, self.is_pressed());
        let Shard {
            advisor,
            index,
            summaries,
            ..
        } = &mut *self.shard;
        let holders = match (concern, advisor.needs().summaries) {
            (Concern::Search, Some(_)) => summaries.copies.holders(block, advisor.informants(me)),
            _ => &[],
        };
        let occasion = Occasion {
            me,
            now: self.now,
            read_blocks: self.read_blocks,
            coming: self.coming.contains(block),
            asked_at: self.asked_at,
            pressed,
            may_offer: matches!(concern, Concern::Eviction(Displaced::MayBeOffered)),
            holders,
        };
        let (answer, wishes, notices) =
            advisor.consult(&self.disk.host, index, block, occasion, hook)?;
        self.wishes = wishes;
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

    /// Returns the block's page, and counts that as a use.
    pub(crate) fn hit(&mut self, block: BlockNo) -> Option<&H::Page> {
        let id = self.shard.index.find_cached(block)?;
        if self.shard.advisor.needs().ranks() {
            self.ask(block, Request::Hit);
        } else {
            self.shard.index.move_page(id, Queue::PLAIN);
        }
        self.shard.index.page(id)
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

    /// Caches a fresh copy of `block` as the last hook wishes, unless there is one.
    pub(crate) fn keep(
        &mut self,
        block: BlockNo,
        displaced: Displaced,
        page: impl FnOnce() -> Option<H::Page>,
    ) -> bool {
        let Wishes { queue, victim, .. } = self.wishes;
        let queue = queue.unwrap_or(Queue::PLAIN);
        if let Some(id) = self.shard.index.find_cached(block) {
            self.shard.index.move_page(id, queue);
            return false;
        }
        if self.shard.index.is_full() {
            self.evict(displaced, victim);
        }
        let index = &mut self.shard.index;
        let kept = !index.is_full()
            && page().is_some_and(|page| index.insert(&self.disk.host, block, page, queue));
        if !kept {
            // The policy believes that the block is cached.
            self.consult(block, |table, cx| (table.handle_eviction)(cx));
        }
        self.kept += u32::from(kept);
        kept
    }

    /// Evicts one block. Returns whether there was one.
    pub(super) fn evict(&mut self, displaced: Displaced, choice: Option<Queue>) -> bool {
        let index = &mut self.shard.index;
        let Some((block, page)) = index
            .victim(self.shard.advisor.needs().queues, choice)
            .and_then(|block| Some((block, index.take_page(block)?)))
        else {
            return false;
        };
        self.disk.host.count(Counter::Evicted, 1);
        let concern = Concern::Eviction(displaced);
        let answer = self.consult_on(block, concern, |table, cx| (table.handle_eviction)(cx));
        if let (Some(Answer::Forward(peer, word)), Displaced::MayBeOffered) = (answer, displaced) {
            self.offer(block, page, peer, word);
        }
        true
    }

    /// Queues a fresh copy of `block` for `peer`.
    pub(crate) fn offer(&mut self, block: BlockNo, page: H::Page, peer: NodeId, word: Word) {
        let full = self.offer.add((peer, word), block);
        self.send_offer(full);
        self.offered.get_or_insert_with(Pages::default).push(page);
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

    /// Sends `head` to each member of `audience` that keeps up. Returns how many those are.
    pub(crate) fn send_to_all(&self, audience: Audience, head: &Head) -> u16 {
        let members = self.shard.advisor.audience(self.shard.view.me, audience);
        let links = members.filter_map(|member| self.hint_link(member));
        links.fold(0, |sent, link| {
            link.send(head);
            sent + 1
        })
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
            let pages = self.offered.get_or_insert_with(Pages::default);
            let len = pages.len() * BLOCK_BYTES;
            link.send_with(&head, pages, len, PayloadKind::Other);
            self.disk.host.count(Counter::OffersSent, blocks.len());
        }
        self.offered.iter_mut().for_each(Pages::clear);
    }

    fn finish(&mut self) {
        for nth in 0..MAX_NOTICES {
            let last = self.notices[nth].take();
            self.send_notice(last);
        }
        let last = self.offer.take();
        self.send_offer(last);
        if self.kept > 0 && self.shard.advisor.needs().summaries.is_some() {
            // A summary sets nothing off, so it is no part of a chain.
            self.hops = 0;
            self.disk.summarize(self, self.kept);
        }
    }
}
