// SPDX-License-Identifier: GPL-2.0-only

//! Building and sending a shard's parts of this node's summary.
//!
//! Each *round* builds the summary anew from the index, a few entries at a time, and frees its
//! parts as they are sent. So it needs no counters, and the next round mends whatever went wrong.

use super::bloom::{self, Key, Part, LINE_BLOCKS, PART_BLOCKS};
use crate::limits::{MAX_SUMMARY_LINES, SUMMARY_LINE_BYTES, SUMMARY_PERIOD, SUMMARY_STALE_SHARE};
use crate::{cache::Index, policy::PolicyId, wire::Summary, Host, Instant, Wait};

/// A shard's number, and how many shards there are.
type Place = (u32, u32);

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
pub(super) struct Own<H: Host> {
    /// Each is present from its first block until it has been sent.
    parts: H::Array<Option<Part<H>>>,
    pub(super) bytes: usize,
    round: Round,
    /// The lines in each part, in this round.
    lines: u8,
    begun_at: Instant,
    /// The blocks that were cached then, and those that have been put in the cache since.
    listed: u32,
    added: u32,
    /// Whether a member may have none of it.
    pub(super) is_wanted: bool,
}

impl<H: Host> Own<H> {
    /// For a shard that holds up to `blocks`.
    pub(super) fn new(host: &H, blocks: u32) -> Option<Self> {
        let parts = blocks.div_ceil(PART_BLOCKS).max(1) as usize;
        Some(Self {
            parts: host.new_array(parts, Wait::Allowed, || Some(None))?,
            bytes: 0,
            round: Round::Over,
            lines: 1,
            begun_at: Instant(0),
            listed: 0,
            added: 0,
            is_wanted: true,
        })
    }

    /// Counts `added` new blocks, and begins a round if one is due. Returns whether one is on.
    pub(super) fn is_under_way(&mut self, added: u32, cached: u32, now: Instant) -> bool {
        self.added = self.added.saturating_add(added);
        if !matches!(self.round, Round::Over) {
            return true;
        }
        let passed_through = self.listed.saturating_add(self.added);
        let changed = self.added.max(passed_through.saturating_sub(cached));
        let is_stale = changed >= cached.div_ceil(SUMMARY_STALE_SHARE)
            || now >= self.begun_at + SUMMARY_PERIOD;
        if !(self.is_wanted || (changed > 0 && is_stale)) {
            return false;
        }
        let blocks = cached.checked_div(self.parts.len() as u32).unwrap_or(0);
        let lines = blocks.div_ceil(LINE_BLOCKS);
        self.lines = lines.clamp(1, MAX_SUMMARY_LINES.into()) as u8;
        (self.begun_at, self.listed, self.added) = (now, cached, 0);
        (self.round, self.is_wanted) = (Round::Building { entry: 0 }, false);
        true
    }

    /// Enters the blocks of up to `entries` more entries of the `nth` of `shards` shards.
    pub(super) fn build(&mut self, host: &H, index: &Index<H>, (nth, shards): Place, entries: u32) {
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
    pub(super) fn next_line(&mut self, policy: PolicyId, (nth, shards): Place) -> Option<Summary> {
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
        let line = line + 1;
        self.round = if line < lines {
            Round::Sending { part, line }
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
