// SPDX-License-Identifier: GPL-2.0-only

//! What one cache as large as the whole cluster's would miss.
//!
//! Both counts take one pass, and memory that does not grow with the trace's length.

use std::collections::BTreeSet;

use anyhow::Result;
use hashlink::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};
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
    /// Counts the misses when each request is made `copies` times in a row.
    pub fn of(trace: &Trace, copies: usize, cache_blocks: u64, progress: Progress) -> Result<Self> {
        let capacity = usize::try_from(cache_blocks).unwrap_or(usize::MAX);
        let mut lru = LruCache::with_hasher(capacity, FxBuildHasher);
        let mut belady = Belady::new(cache_blocks);
        let mut bounds = Self {
            cache_blocks,
            references: 0,
            pooled_lru_misses: 0,
            belady_misses: 0,
        };
        for request in trace.requests(progress) {
            let blocks = request?.extent().blocks();
            for block in std::iter::repeat_n(blocks, copies).flatten() {
                bounds.references += 1;
                bounds.pooled_lru_misses += u64::from(lru.insert(block, ()).is_none());
                bounds.belady_misses += u64::from(!belady.hits(block, bounds.references));
            }
        }
        Ok(bounds)
    }
}

/// Counts Belady's misses without looking ahead.
///
/// A hit means that the block held a frame ever since its last use, while one frame served the
/// references in between. So the most hits are the most such spans that fit the other frames. That
/// is interval scheduling: take the spans as they end, each into the frame that it fits best.
struct Belady {
    last_use: FxHashMap<u64, u64>,
    /// For each frame that has held a span, the last reference within it.
    taken_until: BTreeSet<u64>,
    unused_frames: u64,
}

impl Belady {
    fn new(frames: u64) -> Self {
        Self {
            last_use: FxHashMap::default(),
            taken_until: BTreeSet::new(),
            unused_frames: frames.saturating_sub(1),
        }
    }

    fn hits(&mut self, block: u64, now: u64) -> bool {
        let Some(last) = self.last_use.insert(block, now) else {
            return false;
        };
        if last + 1 == now {
            return true;
        }
        match self.taken_until.range(..=last).next_back() {
            Some(&until) => _ = self.taken_until.remove(&until),
            None if self.unused_frames > 0 => self.unused_frames -= 1,
            None => return false,
        }
        self.taken_until.insert(now - 1);
        true
    }
}
