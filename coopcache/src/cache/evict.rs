// SPDX-License-Identifier: GPL-2.0-only

//! How blocks enter the cache, and how they leave it: by eviction or by invalidation.

use super::{HookOutput, Index, LockedShard};
use crate::limits::{PRESSURE_SPAN, STRIPE_BLOCKS};
use crate::policy::{Answer, Queue};
use crate::{BlockNo, Counter, Extent, Host, Instant, Stamp, Stripe};

/// What may become of a block that makes way for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Displaced {
    MayBeOffered,
    IsDropped,
}

impl<H: Host> LockedShard<'_, H> {
    /// Caches a fresh copy of `block` where the hook's `output` says. Returns whether it is new.
    ///
    /// `page` gives the copy. If memory is short, it gets the page of an evicted block to put it in.
    pub(crate) fn keep(
        &mut self,
        block: BlockNo,
        stamp: Stamp,
        output: HookOutput,
        displaced: Displaced,
        page: impl Fn(Option<H::Page>) -> Option<H::Page>,
    ) -> bool {
        let (host, queue) = (self.host(), output.queue.unwrap_or(Queue::PLAIN));
        if let Some(id) = self.index.find_cached(block) {
            self.index.move_page(id, queue);
            return false;
        }
        if self.index.is_full() {
            self.evict(displaced, output.victim, Some(self.now));
        }
        let is_current = stamp.incarnation == self.session.stamp.incarnation
            && self.fence.is_current(block.stripe(), stamp.seq);
        let kept = self.check_lease()
            && host.check(is_current, "a copy was cached after its invalidation")
            && !self.index.is_full()
            && page(None)
                .or_else(|| page(Some(self.evict_for_page(output.victim)?)))
                .is_some_and(|page| self.index.insert(host, block, page, queue));
        if !kept {
            // The policy believes that the block is cached.
            self.hook_eviction(block, false);
        }
        self.kept += u32::from(kept);
        kept
    }

    /// Evicts one block: an unused one that has not come just `now`, or else one from the queue
    /// `choice` if that has any. Fails if the shard is empty, and else returns the page unless it was offered.
    fn evict(
        &mut self,
        displaced: Displaced,
        choice: Option<Queue>,
        now: Option<Instant>,
    ) -> Option<Option<H::Page>> {
        let unused = self.index.unused_victim(now);
        let block = unused.or_else(|| self.index.victim(self.policy.needs().queues, choice))?;
        let page = self.take_page(block)?;
        self.host().count(Counter::Evicted, 1);
        let may_offer = displaced == Displaced::MayBeOffered && unused.is_none();
        match self.hook_eviction(block, may_offer) {
            Some(Answer::Forward(peer, word)) if may_offer => self.offer(block, page, peer, word),
            _ => return Some(Some(page)),
        }
        Some(None)
    }

    /// The allocator may be behind with reclaim, and the new block is worth more than the coldest.
    #[cold]
    fn evict_for_page(&mut self, choice: Option<Queue>) -> Option<H::Page> {
        let page = self.evict(Displaced::IsDropped, choice, Some(self.now))??;
        self.host().reuse_page(page)
    }

    /// Evicts the oldest block that has been read ahead and not used. There must be one.
    pub(crate) fn evict_unused(&mut self) {
        self.evict(Displaced::IsDropped, None, None);
    }

    /// Drops a block that has been read ahead and now used, and that the policy does not want.
    pub(crate) fn drop_used(&mut self, block: BlockNo) {
        self.index.take_page(block);
        self.hook_eviction(block, false);
    }

    fn take_page(&mut self, block: BlockNo) -> Option<H::Page> {
        let before = self.index.unused_blocks();
        let page = self.index.take_page(block);
        let unused = before - self.index.unused_blocks();
        self.host().count(Counter::ReadAheadUnused, unused);
        page
    }

    /// Evicts up to `blocks` blocks, but few enough for one hold of the lock. Returns how many.
    fn evict_some(&mut self, blocks: u64) -> u64 {
        let batch = 0..blocks.min(STRIPE_BLOCKS);
        let evicted =
            batch.map_while(|_| self.evict(Displaced::MayBeOffered, None, Some(self.now)));
        evicted.count() as u64
    }

    /// Like [`LockedShard::evict_some`], because the node is short of memory.
    pub(crate) fn reclaim(&mut self, blocks: u64) -> u64 {
        self.pressed_until = self.now + PRESSURE_SPAN;
        self.evict_some(blocks)
    }

    /// Evicts some blocks that are over `quota`. Returns whether the rest fit.
    pub(crate) fn evict_towards(&mut self, quota: u32) -> bool {
        self.evict_some(self.index.cached().saturating_sub(quota).into());
        self.index.set_quota(quota);
        self.index.cached() <= quota
    }

    /// Evicts some blocks that `spare` has no room for. After the last, refits and returns true.
    ///
    /// The limit follows the evictions down, so that readers can't fill the room meanwhile.
    pub(crate) fn resize_towards(&mut self, spare: &mut Index<H>) -> bool {
        let limit = spare.limit();
        self.evict_some(self.index.cached().saturating_sub(limit).into());
        let fits = self.index.cached() <= limit;
        if fits {
            self.index.refit(spare);
        } else {
            self.index.lower_limit(limit);
        }
        fits
    }

    /// Drops this shard's copies of the blocks that `extent` touches.
    pub(crate) fn invalidate(&mut self, extent: Extent) {
        let (disk, nth) = (self.disk, self.nth);
        let (blocks, entries) = (extent.blocks(), self.index.allocated());
        // Look up each block, or look at each entry: whichever are fewer.
        if blocks.end - blocks.start <= (u64::from(entries) + 1) * disk.shards.len() as u64 {
            let stripes = extent.stripes().map(Stripe);
            let ours = stripes.filter(|&stripe| disk.shard_of(stripe) == nth);
            let blocks = ours.flat_map(|stripe| extent.blocks_in(stripe).iter());
            blocks.for_each(|block| self.invalidate_block(block));
        } else {
            for entry in 0..entries {
                let block = self.index.nth_block(entry);
                if let Some(block) = block.filter(|block| blocks.contains(&block.0)) {
                    self.invalidate_block(block);
                }
            }
        }
        // The check covers the first stripe, which is all of a write.
        let survives = self
            .index
            .holds_any(extent.blocks_in(extent.start.block().stripe()));
        disk.host
            .check(!survives, "a copy outlived its invalidation");
    }

    pub(crate) fn invalidate_block(&mut self, block: BlockNo) {
        if self.index.find(block).is_some() {
            let was_cached = self.take_page(block).is_some();
            self.host().count(Counter::Invalidated, was_cached.into());
            self.hook_consistency(block);
        }
    }
}
