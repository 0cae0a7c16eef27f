// SPDX-License-Identifier: GPL-2.0-only

//! Swapping summaries of the caches, for a policy that asks for them.
//!
//! The work on a round is done in steps: one with each block that is cached, so that it keeps pace
//! with any load, and one each tick, so that it ends when there is none.

use crate::cache::{Shard, Turn};
use crate::wire::{Head, Summary};
use crate::{Disk, Host, Lock, NodeId};

/// A step's work, in index entries: for each block that has been cached, and at most.
const WORK_PER_BLOCK: u32 = 64;
const MAX_WORK: u32 = 4096;
/// The work of sending one frame.
const FRAME_WORK: u32 = 8;

impl<H: Host> Disk<H> {
    pub(crate) fn tick_summary(&self, shard: &mut Shard<H>) {
        if shard.advisor.needs().summaries.is_some() {
            self.turn_on(shard, 0, |turn| self.take_step(turn, 0, MAX_WORK));
        }
    }

    /// The turn has put `added` blocks in the cache.
    pub(crate) fn summarize(&self, turn: &mut Turn<'_, H>, added: u32) {
        self.take_step(
            turn,
            added,
            MAX_WORK.min(added.saturating_mul(WORK_PER_BLOCK)),
        );
    }

    #[inline(never)]
    fn take_step(&self, turn: &mut Turn<'_, H>, added: u32, mut work: u32) {
        let place = (turn.shard.nth as u32, self.shards.len() as u32);
        let Shard {
            advisor,
            index,
            summaries,
            view,
            ..
        } = &mut *turn.shard;
        let (Some(audience), policy) = (advisor.needs().summaries, advisor.id()) else {
            return;
        };
        let has_readers =
            view.me != NodeId::ORIGIN && advisor.audience(view.me, audience).next().is_some();
        if !(has_readers && summaries.own.is_under_way(added, index.cached(), turn.now)) {
            return;
        }
        summaries.own.build(&self.host, index, place, work);
        while work > 0 {
            let Some(line) = turn.shard.summaries.own.next_line(policy, place) else {
                break;
            };
            let sent = turn.send_to_all(audience, &Head::of(line));
            work = work.saturating_sub(FRAME_WORK * u32::from(sent.max(1)));
        }
    }

    /// Files the line with each shard that has stripes in its part.
    pub(crate) fn take_summary(&self, from: NodeId, summary: &Summary) {
        let (part, shards) = (u64::from(summary.part), self.shards.len() as u64);
        let shard_at = |point: u64| point.checked_div(summary.parts.into()).unwrap_or(0) as usize;
        let (first, last) = (shard_at(part * shards), shard_at((part + 1) * shards - 1));
        let now = self.host.now();
        for shard in self.shards.iter().take(last + 1).skip(first) {
            shard.with(|shard| {
                if shard.advisor.speaks(summary.policy) && shard.advisor.needs().summaries.is_some()
                {
                    shard.summaries.copies.store(&self.host, from, summary, now);
                }
            });
        }
    }
}
