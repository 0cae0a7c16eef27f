// SPDX-License-Identifier: GPL-2.0-only

//! A shard's copies of its peers' summaries.

use super::bloom::{self, Key, Part};
use crate::limits::{BLOCKS_PER_SUMMARY_PART, MIN_SUMMARY_PARTS};
use crate::{wire::Summary, BlockNo, Host, Instant, NodeId, Wait};

/// The places that a copy may have in its table.
const WAYS: usize = 8;

/// One part of a peer's summary.
struct Stored<H: Host> {
    name: (NodeId, u32),
    filter: Part<H>,
    heard_at: Instant,
}

/// The parts of its peers' summaries that concern the shard, as far as they fit.
pub(crate) struct Copies<H: Host> {
    /// A hash table by member and part. The copy that has been silent longest makes way.
    places: H::Array<Option<Stored<H>>>,
    pub(super) bytes: usize,
    /// The parts in each member's summary, by [`NodeId::index`].
    parts_of: H::Array<u32>,
    /// Room for the answer of [`Copies::holders`].
    holders: H::Array<NodeId>,
}

impl<H: Host> Copies<H> {
    /// For a shard that holds up to `blocks`.
    pub(super) fn new(host: &H, blocks: u32, members: usize) -> Option<Self> {
        let places = MIN_SUMMARY_PARTS + blocks as usize / BLOCKS_PER_SUMMARY_PART;
        Some(Self {
            places: host.new_array(places, Wait::Allowed, || Some(None))?,
            bytes: 0,
            parts_of: host.new_array(members, Wait::Allowed, || Some(0))?,
            holders: host.new_array(members, Wait::Allowed, || Some(NodeId::ORIGIN))?,
        })
    }

    fn ways(&self, (member, part): (NodeId, u32)) -> core::ops::Range<usize> {
        let hash = bloom::mix(u64::from(member.0) << 32 | u64::from(part));
        let first = bloom::scale(hash as u32, (self.places.len() - WAYS) as u32) as usize;
        first..first + WAYS
    }

    /// Stores a line of the summary of `from`, unless memory is short.
    pub(super) fn store(
        &mut self,
        host: &H,
        from: NodeId,
        summary: &Summary,
        now: Instant,
    ) -> Option<()> {
        *self.parts_of.get_mut(from.index())? = summary.parts;
        let name = (from, summary.part);
        let ways = self.ways(name);
        let place = self.places.get_mut(ways)?.iter_mut().min_by_key(|place| {
            let is_other = place.as_ref().is_none_or(|it| it.name != name);
            (is_other, place.as_ref().map(|it| it.heard_at))
        })?;
        let fits = |it: &Stored<H>| it.name == name && it.filter.0.len() == summary.lines.into();
        if !place.as_ref().is_some_and(fits) {
            self.bytes -= place.take().map_or(0, |it| it.filter.bytes());
            let filter = Part::new(host, summary.lines)?;
            self.bytes += filter.bytes();
            *place = Some(Stored {
                name,
                filter,
                heard_at: now,
            });
        }
        let stored = place.as_mut()?;
        stored.heard_at = now;
        *stored.filter.0.get_mut(usize::from(summary.line))? = summary.bits;
        Some(())
    }

    fn filter(&self, member: NodeId, block: BlockNo) -> Option<&Part<H>> {
        let parts = *self.parts_of.get(member.index())?;
        let name = (member, bloom::part_of(block.stripe(), parts));
        let mut copies = self.places.get(self.ways(name))?.iter().flatten();
        copies.find(|it| it.name == name).map(|it| &it.filter)
    }

    /// Those of `members` whose summaries list `block`.
    #[inline(never)]
    pub(crate) fn holders(
        &mut self,
        block: BlockNo,
        members: impl Iterator<Item = NodeId>,
    ) -> &[NodeId] {
        let (key, mut count) = (Key::of(block), 0);
        for member in members {
            let listing = self.filter(member, block).filter(|it| it.contains(key));
            if let (true, Some(place)) = (listing.is_some(), self.holders.get_mut(count)) {
                *place = member;
                count += 1;
            }
        }
        self.holders.get(..count).unwrap_or_default()
    }
}
