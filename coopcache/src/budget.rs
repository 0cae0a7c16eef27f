// SPDX-License-Identifier: GPL-2.0-only

//! Divides a node's cache budget among its disks, according to their use.
//!
//! Each disk gets a quota. While the budget has room, no disk loses a block to another. Once it is
//! full, each disk is due a part in proportion to its recent reads, and what a disk does not need
//! goes to the others.

use crate::limits::{MAX_SHARDS, STRIPE_BLOCKS};
use crate::{Disk, Host, Lock};

/// Each tick forgets one part in this many of a disk's reads, and so half of them in nine seconds.
const DECAY: u64 = 128;
/// One part in this many of all reads counts for every disk alike, so that a scan of one disk
/// leaves the others something.
const COMMON_SHARE: u64 = 4;
/// The disks together keep one part in this many of the budget free, so that an idle one can start.
const SPARE_SHARE: u64 = 64;
/// The most blocks that one shard evicts in a tick. A larger cut in its quota takes several.
const MAX_EVICTIONS: u64 = 8192;

/// One disk's, or one shard's, part of a number of blocks.
#[derive(Clone, Copy, Debug, Default)]
struct Part {
    weight: u64,
    /// The blocks that it could use before the next tick.
    demand: u32,
    limit: u32,
    quota: u32,
}

/// Gives the parts their demands as far as `total` and their weights allow, and then the rest of it.
fn divide<T>(total: u64, all: &mut [T], part_of: fn(&mut T) -> &mut Part) {
    all.iter_mut().for_each(|it| part_of(it).quota = 0);
    let mut left = total;
    let ceilings: [fn(&Part) -> u32; 2] = [|it| it.demand.min(it.limit), |it| it.limit];
    for ceiling in ceilings {
        // Each round fills a part or hands out all but the remainders, so there are few.
        while left > 0 {
            let open = all.iter_mut().map(part_of);
            let open = open.filter(|it| it.quota < ceiling(it));
            let weights = open.fold(0, |sum: u64, it| sum.saturating_add(it.weight.max(1)));
            if weights == 0 {
                break;
            }
            let round = left;
            for part in all.iter_mut().map(part_of) {
                let due = round.saturating_mul(part.weight.max(1)).div_ceil(weights);
                let given = due.min(left).min((ceiling(part) - part.quota).into());
                part.quota += given as u32;
                left -= given;
            }
        }
    }
}

/// What the budget keeps about one disk from tick to tick.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    part: Part,
    /// The disk's totals at the last tick.
    reads: u64,
    fills: u64,
    recent_reads: u64,
    cached: u32,
}

impl Account {
    /// Records a tick's figures: the blocks that the disk has ever read or served, those that it
    /// has ever evicted, those that it caches, and the most that it may cache.
    pub fn update(&mut self, reads: u64, evicted: u64, cached: u32, limit: u32) {
        let fills = evicted.saturating_add(cached.into());
        // These bounds keep a weight times any budget within 64 bits.
        let new_reads = reads.saturating_sub(self.reads).min(1 << 20);
        let new_fills = fills.saturating_sub(self.fills).min(1 << 20) as u32;
        self.recent_reads = self.recent_reads * (DECAY - 1) / DECAY + new_reads;
        (self.reads, self.fills, self.cached) = (reads, fills, cached);
        (self.part.demand, self.part.limit) = (cached.saturating_add(2 * new_fills), limit);
    }

    /// The blocks that the disk may cache, as of the last [`Account::divide`].
    pub fn quota(&self) -> u32 {
        self.part.quota
    }

    /// Whether the disk caches more than that.
    pub fn is_overdrawn(&self) -> bool {
        self.cached > self.part.quota
    }

    /// Divides `budget` blocks among `accounts`. One that was never updated gets none.
    pub fn divide(budget: u64, accounts: &mut [Self]) {
        let disks = accounts
            .iter()
            .filter(|it| it.part.limit > 0)
            .count()
            .max(1) as u64;
        let all_reads: u64 = accounts.iter().map(|it| it.recent_reads).sum();
        let spare = u32::try_from(budget / SPARE_SHARE / disks).unwrap_or(u32::MAX);
        for account in accounts.iter_mut() {
            account.part.weight = account.recent_reads + all_reads / COMMON_SHARE / disks;
            account.part.demand = account.part.demand.saturating_add(spare);
        }
        divide(budget, accounts, |account| &mut account.part);
    }
}

impl<H: Host> Disk<H> {
    /// Lets the cache hold `blocks` at most, whatever its size, and evicts through the policy.
    pub fn set_quota(&self, blocks: u32) {
        let mut parts = [Part::default(); MAX_SHARDS];
        for (part, shard) in parts.iter_mut().zip(self.shards.iter()) {
            shard.with(|shard| {
                let index = &shard.index;
                let growth = if index.is_full() { STRIPE_BLOCKS } else { 0 };
                (part.demand, part.limit) = (index.cached() + growth as u32, index.limit());
            });
        }
        divide(blocks.into(), &mut parts[..self.shards.len()], |part| part);
        for (part, shard) in parts.iter().zip(self.shards.iter()) {
            // A shard that may have all its blocks is left alone by a later resize too.
            let quota = if part.quota < part.limit {
                part.quota
            } else {
                u32::MAX
            };
            for _ in 0..MAX_EVICTIONS / STRIPE_BLOCKS {
                if self.lock_shard(shard, |shard| shard.evict_towards(quota)) {
                    break;
                }
            }
        }
    }
}
