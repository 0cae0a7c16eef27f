// SPDX-License-Identifier: GPL-2.0-only

//! A shard's parts of this node's summary, and its copies of its peers'.
//!
//! A summary is built anew from the index in each *round*, a few entries at a time, and its parts
//! are freed as they are sent. So it needs no counters, and whatever goes wrong the next round mends.

use super::bloom::{self, Key, Part, LINE_BLOCKS, PART_BLOCKS};
use super::{share_of, Index};
use crate::limits::{BLOCKS_PER_SUMMARY_PART, MAX_SUMMARY_LINES, MIN_SUMMARY_PARTS};
use crate::limits::{SUMMARY_LINE_BYTES, SUMMARY_PERIOD, SUMMARY_STALE_SHARE};
use crate::policy::PolicyId;
use crate::wire::Summary;
use crate::{BlockNo, Host, Instant, NodeId, Sizes, Wait};

/// The places that a copy may have in its table.
const WAYS: usize = 8;

pub(crate) struct Summaries<H: Host> {
    pub(crate) own: Own<H>,
    pub(crate) copies: Copies<H>,
}

impl<H: Host> Summaries<H> {
    /// For any shard of a cache of `cache_blocks`. All must have the same number of parts.
    pub(crate) fn new(host: &H, cache_blocks: u64, sizes: Sizes) -> Option<Self> {
        let (blocks, members) = (share_of(cache_blocks, 0, sizes.shards)?, sizes.members);
        let parts = blocks.div_ceil(PART_BLOCKS).max(1) as usize;
        let places = MIN_SUMMARY_PARTS + blocks as usize / BLOCKS_PER_SUMMARY_PART;
        Some(Self {
            own: Own {
                parts: host.new_array(parts, Wait::Allowed, || Some(None))?,
                bytes: 0,
                round: Round::Over,
                lines: 1,
                begun_at: Instant(0),
                listed: 0,
                added: 0,
                is_wanted: true,
            },
            copies: Copies {
                places: host.new_array(places, Wait::Allowed, || Some(None))?,
                bytes: 0,
                parts_of: host.new_array(members, Wait::Allowed, || Some(0))?,
                holders: host.new_array(members, Wait::Allowed, || Some(NodeId::ORIGIN))?,
            },
        })
    }

    /// The bytes that the filters take.
    pub(crate) fn bytes(&self) -> usize {
        self.own.bytes + self.copies.bytes
    }

    /// Frees all filters.
    pub(crate) fn forget(&mut self) {
        if self.bytes() > 0 {
            self.own.parts.fill_with(|| None);
            self.copies.places.fill_with(|| None);
            (self.own.bytes, self.copies.bytes) = (0, 0);
        }
        (self.own.round, self.own.is_wanted) = (Round::Over, true);
    }
}

#[derive(Clone, Copy)]
enum Round {
    Over,
    /// The index's entries from this one on are yet to be entered.
    Building {
        entry: u32,
    },
    /// This line is next.
    Sending {
        part: u32,
        line: u8,
    },
}

/// The shard's parts of this node's summary.
pub(crate) struct Own<H: Host> {
    /// Each is present from its first block until it has been sent.
    parts: H::Array<Option<Part<H>>>,
    bytes: usize,
    round: Round,
    /// The lines in each part, in this round.
    lines: u8,
    begun_at: Instant,
    /// The blocks that were cached then, and those that have been put in the cache since.
    listed: u32,
    added: u32,
    /// Whether a member may have none of it.
    pub(crate) is_wanted: bool,
}

impl<H: Host> Own<H> {
    /// Counts `added` new blocks, and begins a round if one is due. Returns whether one is on.
    pub(crate) fn is_under_way(&mut self, added: u32, cached: u32, now: Instant) -> bool {
        self.added = self.added.saturating_add(added);
        if !matches!(self.round, Round::Over) {
            return true;
        }
        let removed = self
            .listed
            .saturating_add(self.added)
            .saturating_sub(cached);
        let changed = self.added.max(removed);
        let is_stale = changed >= cached.div_ceil(SUMMARY_STALE_SHARE)
            || now >= self.begun_at + SUMMARY_PERIOD;
        if !(self.is_wanted || (changed > 0 && is_stale)) {
            return false;
        }
        let blocks = cached.checked_div(self.parts.len() as u32).unwrap_or(0);
        self.lines = blocks
            .div_ceil(LINE_BLOCKS)
            .clamp(1, MAX_SUMMARY_LINES.into()) as u8;
        (self.begun_at, self.listed, self.added) = (now, cached, 0);
        (self.round, self.is_wanted) = (Round::Building { entry: 0 }, false);
        true
    }

    /// Enters the blocks of up to `entries` more entries of the `nth` of `shards` shards.
    pub(crate) fn build(
        &mut self,
        host: &H,
        index: &Index<H>,
        (nth, shards): (u32, u32),
        entries: u32,
    ) {
        let Round::Building { entry } = self.round else {
            return;
        };
        let end = entry.saturating_add(entries).min(index.allocated());
        let (parts, lines) = (self.parts.len() as u32, self.lines);
        let blocks = (entry..end).filter_map(|entry| index.nth_block(entry));
        for block in blocks.filter(|&block| index.find_cached(block).is_some()) {
            let part = bloom::part_of(block.stripe(), shards * parts).wrapping_sub(nth * parts);
            let Some(place) = self.parts.get_mut(part as usize) else {
                continue;
            };
            if place.is_none() {
                *place = Part::new(host, lines).inspect(|part| self.bytes += part.bytes());
            }
            place
                .iter_mut()
                .for_each(|part| part.insert(Key::of(block)));
        }
        self.round = match end < index.allocated() {
            true => Round::Building { entry: end },
            false => Round::Sending { part: 0, line: 0 },
        };
    }

    /// Takes the next line to send, once all is built.
    pub(crate) fn next_line(
        &mut self,
        policy: PolicyId,
        (nth, shards): (u32, u32),
    ) -> Option<Summary> {
        let Round::Sending { part, line } = self.round else {
            return None;
        };
        let (parts, lines) = (self.parts.len() as u32, self.lines);
        let place = self.parts.get_mut(part as usize)?;
        let bits = place.as_ref().and_then(|it| it.0.get(usize::from(line)));
        let summary = Summary {
            policy,
            parts: shards * parts,
            part: nth * parts + part,
            lines,
            line,
            bits: bits.copied().unwrap_or([0; SUMMARY_LINE_BYTES]),
        };
        self.round = if line + 1 < lines {
            Round::Sending {
                part,
                line: line + 1,
            }
        } else {
            self.bytes -= place.take().map_or(0, |it| it.bytes());
            match part + 1 {
                part if part < parts => Round::Sending { part, line: 0 },
                _ => Round::Over,
            }
        };
        Some(summary)
    }
}

/// One part of a peer's summary.
struct Filed<H: Host> {
    name: (NodeId, u32),
    filter: Part<H>,
    heard_at: Instant,
}

/// The parts of its peers' summaries that concern the shard, as far as they fit.
pub(crate) struct Copies<H: Host> {
    /// A hash table by member and part. The copy that has been silent longest makes way.
    places: H::Array<Option<Filed<H>>>,
    bytes: usize,
    /// The parts in each member's summary, by [`NodeId::index`].
    parts_of: H::Array<u32>,
    /// Room for the answer of [`Copies::holders`].
    holders: H::Array<NodeId>,
}

impl<H: Host> Copies<H> {
    fn ways(&self, (member, part): (NodeId, u32)) -> core::ops::Range<usize> {
        let hash = bloom::mix(u64::from(member.0) << 32 | u64::from(part));
        let first = bloom::scale(hash as u32, (self.places.len() - WAYS) as u32) as usize;
        first..first + WAYS
    }

    /// Files a line of the summary of `from`, unless memory is short.
    pub(crate) fn store(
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
            let filed = place.as_ref();
            (
                filed.is_none_or(|it| it.name != name),
                filed.map(|it| it.heard_at),
            )
        })?;
        let fits = |it: &Filed<H>| it.name == name && it.filter.0.len() == summary.lines.into();
        if !place.as_ref().is_some_and(fits) {
            self.bytes -= place.take().map_or(0, |it| it.filter.bytes());
            let filter = Part::new(host, summary.lines)?;
            self.bytes += filter.bytes();
            *place = Some(Filed {
                name,
                filter,
                heard_at: now,
            });
        }
        let filed = place.as_mut()?;
        filed.heard_at = now;
        *filed.filter.0.get_mut(usize::from(summary.line))? = summary.bits;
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
            let is_listed = self
                .filter(member, block)
                .is_some_and(|it| it.contains(key));
            if let (true, Some(place)) = (is_listed, self.holders.get_mut(count)) {
                *place = member;
                count += 1;
            }
        }
        self.holders.get(..count).unwrap_or_default()
    }
}
