// SPDX-License-Identifier: GPL-2.0-only

//! Summaries: members send one another Bloom filters of their caches.
//!
//! A shard builds and sends its part in small steps: one with each block that is cached, so that it
//! keeps pace with any load, and one each tick, so that it finishes when there is no load.

mod bloom;
mod copies;
mod own;

use crate::cache::{share_of, LockedShard, Shard};
use crate::wire::{Head, Summary};
use crate::{Disk, Host, Lock, NodeId, Wait};
use {copies::Copies, own::Own};

/// A step's work, in index entries: for each block that has been cached, and at most.
const WORK_PER_BLOCK: u32 = 64;
const MAX_WORK: u32 = 4096;
/// The work of sending one frame.
const FRAME_WORK: u32 = 8;

/// A shard's parts of this node's summary, and its copies of its peers'.
pub(crate) struct Summaries<H: Host> {
    own: Own<H>,
    pub(crate) copies: Copies<H>,
}

impl<H: Host> Summaries<H> {
    /// Makes those of every shard, for a cache of `blocks`. All have the same number of parts.
    pub(crate) fn for_shards(disk: &Disk<H>, blocks: u64) -> Option<H::Array<Option<Self>>> {
        let (host, sizes) = (&disk.host, disk.config.sizes);
        let share = share_of(blocks, 0, sizes.shards)?;
        host.new_array(sizes.shards, Wait::Allowed, || {
            let (own, copies) = (
                Own::new(host, share)?,
                Copies::new(host, share, sizes.peers())?,
            );
            Some(Some(Self { own, copies }))
        })
    }

    /// Stores a line of a peer's summary in each shard that has stripes in the line's part.
    pub(crate) fn on_summary(disk: &Disk<H>, from: NodeId, summary: &Summary) {
        let (part, shards) = (u64::from(summary.part), disk.shards.len() as u64);
        let shard_at = |point: u64| point.checked_div(summary.parts.into()).unwrap_or(0) as usize;
        let (first, last) = (shard_at(part * shards), shard_at((part + 1) * shards - 1));
        let now = disk.host.now();
        for shard in disk.shards.iter().take(last + 1).skip(first) {
            shard.with(|shard| {
                let ours = shard
                    .summaries
                    .as_mut()
                    .filter(|_| shard.policy.is(summary.policy))?;
                ours.copies.store(&disk.host, from, summary, now)
            });
        }
    }

    /// The bytes that the filters take.
    pub(crate) fn bytes(&self) -> usize {
        self.own.bytes + self.copies.bytes
    }
}

impl<H: Host> Shard<H> {
    /// Has the summary sent anew, because some member may lack it.
    pub(crate) fn outdate_summary(&mut self) {
        self.summaries
            .iter_mut()
            .for_each(|it| it.own.is_wanted = true);
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Takes a step after `added` blocks have been cached, or with zero, the step of a tick.
    #[inline(never)]
    pub(crate) fn advance_summary(&mut self, added: u32) -> Option<()> {
        let mut work = match added {
            0 => MAX_WORK,
            _ => MAX_WORK.min(added.saturating_mul(WORK_PER_BLOCK)),
        };
        // A summary sets off no other message, so it is no part of a chain.
        self.hops = 0;
        let (host, now, me) = (self.host(), self.now, self.session.me);
        let (audience, policy) = (self.policy.needs().summaries?, self.policy.id());
        let place = (self.nth as u32, self.disk.shards.len() as u32);
        let has_readers =
            me != NodeId::ORIGIN && self.policy.audience(me, audience).next().is_some();
        let shard: &mut Shard<H> = self;
        let own = &mut shard.summaries.as_mut().filter(|_| has_readers)?.own;
        own.is_under_way(added, shard.index.cached(), now)
            .then_some(())?;
        own.build(host, &shard.index, place, work);
        while work > 0 {
            let line = self.summaries.as_mut()?.own.next_line(policy, place)?;
            let sent = self.send_to_all(audience, &Head::of(line));
            work = work.saturating_sub(FRAME_WORK * u32::from(sent.max(1)));
        }
        Some(())
    }
}
