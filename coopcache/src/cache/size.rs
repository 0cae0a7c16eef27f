// SPDX-License-Identifier: GPL-2.0-only

//! Changing the size of a cache that is in use.

use super::{Displaced, Index, Shard, Summaries};
use crate::limits::STRIPE_BLOCKS;
use crate::{Disk, Host, Lock, Wait};

/// The part of a cache of `blocks` that falls to the `nth` of its shards.
pub(crate) fn share_of(blocks: u64, nth: usize, shards: usize) -> Option<u32> {
    let share = (blocks + nth as u64).checked_div(shards as u64)?;
    share.try_into().ok()
}

impl<H: Host> Disk<H> {
    /// Gives each shard its share of `blocks`. If memory runs out, nothing has changed.
    pub(crate) fn resize_cache(&self, blocks: u64) -> Option<()> {
        let shards = self.shards.len();
        let mut numbers = 0..shards;
        let mut spares = self.host.new_array(shards, Wait::Allowed, || {
            let index = Index::new(&self.host, share_of(blocks, numbers.next()?, shards)?)?;
            Some((
                index,
                Summaries::new(&self.host, blocks, self.config.sizes)?,
            ))
        })?;
        for (shard, (spare, summaries)) in self.shards.iter().zip(spares.iter_mut()) {
            while !shard.with(|shard| self.approach(shard, spare)) {}
            // Peers send their summaries anew when they hear of the new size.
            shard.with(|shard| core::mem::swap(&mut shard.summaries, summaries));
        }
        Some(())
    }

    /// Evicts a few blocks that `spare` has no room for. After the last, returns true and refits.
    ///
    /// The limit follows the evictions down, so that readers can't fill the room meanwhile.
    fn approach(&self, shard: &mut Shard<H>, spare: &mut Index<H>) -> bool {
        let limit = spare.limit();
        self.turn_on(shard, 0, |turn| {
            let excess = turn.shard.index.cached().saturating_sub(limit);
            for _ in 0..excess.min(STRIPE_BLOCKS as u32) {
                turn.evict(Displaced::MayBeOffered, None);
            }
        });
        let fits = shard.index.cached() <= limit;
        if fits {
            shard.index.refit(spare);
        } else {
            shard.index.lower_limit(limit);
        }
        fits
    }
}
