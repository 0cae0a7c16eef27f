// SPDX-License-Identifier: GPL-2.0-only

//! Decides how far a node may depart from LRU.
//!
//! Keeping a block that LRU would drop, or a second copy of one, is a bet. The ledger settles each
//! use against the shadow cache (`shadow.rs`): a hit that LRU would have missed adds to the *lead*,
//! and a miss that LRU would have hit takes from it. The stakes follow the lead, so they grow
//! quickly where bets pay. Without a lead the node is an LRU cache, until a small allowance on
//! LRU's own misses has paid its debt and lets it try again.
//!
//! A bet pays only a cache's worth of misses later, which would waste the first passes of a loop.
//! So the node also gets a limited advance while the workload shows *promise*.

use coopcache::policy::Context;

use super::shadow::{per_block, scale, CACHE};

const FULL: i32 = CACHE as i32;

/// The allowance is one miss for this many of LRU's.
const ALLOWANCE: u16 = 128;
/// Old wins and losses count only up to these limits, so that a change of workload shows soon.
const MOST_LEAD: i32 = 2 * FULL;
const MOST_DEBT: i32 = 2 * FULL;
/// Most blocks that go early are never missed, so each block of the lead lets this many go.
const STAKES: i32 = 64;

/// The promise stays within this distance of zero.
const MOST_PROMISE: i32 = FULL / 4;
/// Each block of promise lets this many go early.
const ADVANCE: i32 = 8;

/// An earlier use of a block.
#[derive(Clone, Copy)]
pub(super) struct Reuse {
    /// How deep the block has been in the shadow cache.
    pub(super) depth: u32,
    pub(super) protected: bool,
}

impl Reuse {
    pub(super) fn is_lru_hit(self) -> bool {
        self.depth <= CACHE.into()
    }
}

/// One shard's account, in the units of a depth.
#[derive(Clone, Copy)]
pub(super) struct Ledger {
    pub(super) lead: i16,
    pub(super) promise: i16,
}

impl Ledger {
    /// Settles the use of a master. `is_full` says whether the shadow cache is evicting.
    pub(super) fn settle(
        &mut self,
        cx: &Context<'_>,
        reuse: Option<Reuse>,
        hit: bool,
        is_full: bool,
    ) {
        let (step, promise) = (i32::from(per_block(cx, CACHE)), i32::from(self.promise));
        let lru_hit = reuse.is_some_and(Reuse::is_lru_hit);
        let allowance = if lru_hit {
            0
        } else {
            per_block(cx, CACHE / ALLOWANCE)
        };
        let gain = step * (i32::from(hit) - i32::from(lru_hit)) + i32::from(allowance);
        self.lead = (i32::from(self.lead) + gain).clamp(-MOST_DEBT, MOST_LEAD) as i16;

        let change = match reuse {
            // Protection could save this block, or does.
            Some(_) if !lru_hit => step,
            Some(it) if it.protected && it.depth > u32::from(CACHE / 2) => step,
            // A short probation would lose this one.
            Some(it) if !it.protected && it.depth > u32::from(CACHE / 4) => -3 * step,
            // New blocks may mean that the old ones are done with.
            None if is_full && promise > step => -step,
            _ => 0,
        };
        self.promise = (promise + change).clamp(-MOST_PROMISE, MOST_PROMISE) as i16;
    }

    /// Whether no block has yet come back after long enough to say anything about the workload.
    pub(super) fn is_blank(self) -> bool {
        self.promise == 0
    }

    pub(super) fn is_promising(self) -> bool {
        i32::from(self.promise) > MOST_PROMISE / 2
    }

    /// Whether a master may be evicted at `depth`, while older ones stay.
    pub(super) fn may_evict_at(self, depth: u32) -> bool {
        let leeway = i32::from(self.lead) * STAKES + i32::from(self.promise.max(0)) * ADVANCE;
        i64::from(depth) + i64::from(leeway.max(0)) >= FULL.into()
    }

    /// The blocks that copies may take from masters. A few are always allowed, for relays.
    pub(super) fn room_for_copies(self, cx: &Context<'_>) -> u32 {
        let part = i32::from(self.lead).clamp(FULL / 256, FULL);
        scale(cx.capacity, part as u32, CACHE) as u32
    }
}
