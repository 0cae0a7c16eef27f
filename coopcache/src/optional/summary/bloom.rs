// SPDX-License-Identifier: GPL-2.0-only

//! The Bloom filter that summarises a cache. Every node must agree on all of this.
//!
//! A filter is split into parts by the stripe's hash, as the cache is into shards, so that each
//! shard can build its own parts and need store only those of its peers that concern it. A part is
//! split into lines by the block's hash, and all of a block's bits are in one line.

use crate::limits::{MAX_SUMMARY_LINES, SUMMARY_BITS_PER_BLOCK, SUMMARY_LINE_BYTES};
use crate::{BlockNo, Host, Stripe, Wait};

pub(super) type Line = [u8; SUMMARY_LINE_BYTES];

const LINE_BITS: u32 = SUMMARY_LINE_BYTES as u32 * u8::BITS;
/// The blocks that a line is meant for.
pub(super) const LINE_BLOCKS: u32 = LINE_BITS / SUMMARY_BITS_PER_BLOCK;
/// The blocks that the longest part is meant for.
pub(super) const PART_BLOCKS: u32 = LINE_BLOCKS * MAX_SUMMARY_LINES as u32;
/// The bits that stand for one block.
const PROBES: u32 = 6;

/// Scales `hash` down to below `count`.
pub(super) fn scale(hash: u32, count: u32) -> u32 {
    ((u64::from(hash) * u64::from(count)) >> 32) as u32
}

/// Which of `parts` parts is for `stripe`.
pub(super) fn part_of(stripe: Stripe, parts: u32) -> u32 {
    scale(stripe.hash(), parts)
}

/// SplitMix64's output function.
pub(super) fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Where a block is in any part.
#[derive(Clone, Copy)]
pub(super) struct Key {
    line: u32,
    bits: u64,
}

impl Key {
    pub(super) fn of(block: BlockNo) -> Self {
        let hash = mix(block.0);
        Self {
            line: hash as u32,
            bits: mix(hash),
        }
    }

    /// Each bit's byte in the line, and its mask.
    fn bits(self) -> impl Iterator<Item = (usize, u8)> {
        (0..PROBES).map(move |nth| {
            let bit = (self.bits >> (nth * LINE_BITS.ilog2())) as u32 % LINE_BITS;
            ((bit / u8::BITS) as usize, 1 << (bit % u8::BITS))
        })
    }
}

/// One part of a filter.
pub(super) struct Part<H: Host>(pub(super) H::Array<Line>);

impl<H: Host> Part<H> {
    /// An empty part of at most [`MAX_SUMMARY_LINES`], unless memory is short.
    pub(super) fn new(host: &H, lines: u8) -> Option<Self> {
        let empty = || Some([0; SUMMARY_LINE_BYTES]);
        host.new_array(lines.into(), Wait::Never, empty).map(Self)
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.len() * SUMMARY_LINE_BYTES
    }

    fn line_of(&self, key: Key) -> usize {
        scale(key.line, self.0.len() as u32) as usize
    }

    pub(super) fn insert(&mut self, key: Key) {
        let nth = self.line_of(key);
        if let Some(line) = self.0.get_mut(nth) {
            key.bits().for_each(|(byte, mask)| line[byte] |= mask);
        }
    }

    pub(super) fn contains(&self, key: Key) -> bool {
        let line = self.0.get(self.line_of(key));
        line.is_some_and(|line| key.bits().all(|(byte, mask)| line[byte] & mask != 0))
    }
}
