// SPDX-License-Identifier: GPL-2.0-only

//! What one cache as large as the whole cluster's would miss.
//!
//! Time is the number of a reference. Whether one hits depends only on when its block was last
//! used, so one pass gives both counts, with a word for each block and two bits for each reference.

use anyhow::Result;
use coopcache::Stripe;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{Progress, Trace};

/// The misses of one cache that starts empty. Reads and writes count alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Bounds {
    /// The cache's size.
    pub cache_blocks: u64,
    /// One for each block that a request overlaps.
    pub references: u64,
    /// When it evicts the block whose last use is the oldest.
    pub pooled_lru_misses: u64,
    /// When it evicts the block whose next use is the furthest off.
    pub belady_misses: u64,
}

impl Bounds {
    /// Counts the misses of at least one block of cache, with each request made `copies` times.
    pub fn of(trace: &Trace, copies: usize, cache_blocks: u64, progress: Progress) -> Result<Self> {
        Self::after(0, trace, copies, cache_blocks, progress)
    }

    /// The same, but the first `warm_up` requests only fill the cache.
    pub fn after(
        warm_up: u64,
        trace: &Trace,
        copies: usize,
        cache_blocks: u64,
        progress: Progress,
    ) -> Result<Self> {
        // The blocks of the footprint are numbered without gaps.
        let mut count = 0;
        let stripes: FxHashMap<_, _> = (trace.footprint())
            .map(|blocks| {
                count += blocks.len() as usize;
                (
                    blocks.stripe.0,
                    (count - blocks.len() as usize, blocks.mask),
                )
            })
            .collect();
        let mut last_uses = vec![NEVER; count];

        let (mut lru, mut belady) = (Lru::new(cache_blocks), Belady::new(cache_blocks));
        let (mut now, mut lru_hits, mut belady_hits) = (NEVER, 0, 0);
        let mut began = now;
        for (row, request) in (0..).zip(trace.requests(progress)) {
            if row == warm_up {
                (began, lru_hits, belady_hits) = (now, 0, 0);
            }
            let extent = request?.extent();
            for stripe in std::iter::repeat_n(extent.stripes(), copies).flatten() {
                let (run, (first, mask)) = (extent.blocks_in(Stripe(stripe)), stripes[&stripe]);
                let below = mask & ((1 << run.mask.trailing_zeros()) - 1);
                let first = first + below.count_ones() as usize;
                for last_use in &mut last_uses[first..][..run.len() as usize] {
                    now += 1;
                    let last = std::mem::replace(last_use, now);
                    lru_hits += u64::from(lru.hits(last, now));
                    belady_hits += u64::from(belady.hits(last, now));
                }
            }
        }
        let references = now - began;
        Ok(Self {
            cache_blocks,
            references,
            pooled_lru_misses: references - lru_hits,
            belady_misses: references - belady_hits,
        })
    }
}

/// The time before the first reference.
const NEVER: u64 = 0;

struct Lru {
    /// The last use of each cached block.
    cached: Times,
    /// None of them is before this.
    oldest: u64,
    unused_frames: u64,
}

impl Lru {
    fn new(frames: u64) -> Self {
        Self {
            cached: Times::default(),
            oldest: NEVER,
            unused_frames: frames,
        }
    }

    fn hits(&mut self, last: u64, now: u64) -> bool {
        self.cached.insert(now);
        let hit = self.cached.remove(last);
        match self.unused_frames {
            _ if hit => {}
            0 => {
                while !self.cached.remove(self.oldest) {
                    self.oldest += 1;
                }
            }
            _ => self.unused_frames -= 1,
        }
        hit
    }
}

/// Counts Belady's hits without looking ahead.
///
/// A hit means that the block held a frame ever since its last use, while one frame served the
/// references in between. So the most hits are the most such spans that fit the other frames. That
/// is interval scheduling: take the spans as they end, each into the frame that it fits best.
struct Belady {
    /// For each frame that has held a span, the last reference within it.
    taken_until: Times,
    unused_frames: u64,
}

impl Belady {
    fn new(frames: u64) -> Self {
        Self {
            taken_until: Times::default(),
            unused_frames: frames.saturating_sub(1),
        }
    }

    fn hits(&mut self, last: u64, now: u64) -> bool {
        if last == NEVER || last + 1 == now {
            return last != NEVER;
        }
        match self.taken_until.latest_up_to(last) {
            Some(until) => _ = self.taken_until.remove(until),
            None if self.unused_frames > 0 => self.unused_frames -= 1,
            None => return false,
        }
        self.taken_until.insert(now - 1);
        true
    }
}

/// A set of times as a bitmap.
#[derive(Default)]
struct Times {
    words: Vec<u64>,
    /// The numbers of the words that are not zero, once there is more than one word.
    filled: Option<Box<Self>>,
}

impl Times {
    fn insert(&mut self, time: u64) {
        let nth = (time / 64) as usize;
        if nth >= self.words.len() {
            self.words.resize(nth + 1, 0);
            if nth > 0 && self.filled.is_none() {
                self.filled = Some(Box::new(Self {
                    words: vec![u64::from(self.words[0] != 0)],
                    filled: None,
                }));
            }
        }
        if let (0, Some(filled)) = (self.words[nth], &mut self.filled) {
            filled.insert(time / 64);
        }
        self.words[nth] |= 1 << (time % 64);
    }

    /// Returns whether `time` was in the set.
    fn remove(&mut self, time: u64) -> bool {
        let bit = 1 << (time % 64);
        let word = self.words.get_mut((time / 64) as usize);
        let Some(word) = word.filter(|word| **word & bit != 0) else {
            return false;
        };
        *word ^= bit;
        if let (0, Some(filled)) = (*word, &mut self.filled) {
            filled.remove(time / 64);
        }
        true
    }

    fn latest_up_to(&self, time: u64) -> Option<u64> {
        let time = time.min((self.words.len() as u64 * 64).checked_sub(1)?);
        let (mut nth, mask) = (time / 64, u64::MAX >> (63 - time % 64));
        let mut word = self.words[nth as usize] & mask;
        if word == 0 {
            nth = self.filled.as_ref()?.latest_up_to(nth.checked_sub(1)?)?;
            word = self.words[nth as usize];
        }
        Some(nth * 64 + u64::from(word.ilog2()))
    }
}
