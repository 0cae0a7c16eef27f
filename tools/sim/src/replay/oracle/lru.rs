// SPDX-License-Identifier: GPL-2.0-only

//! One cache that evicts the block whose last use is the oldest.

use coopcache::BlockNo;
use hashlink::LinkedHashSet;
use rustc_hash::FxBuildHasher;

pub(super) struct Lru {
    /// From the oldest use to the newest.
    blocks: LinkedHashSet<BlockNo, FxBuildHasher>,
    capacity: u64,
}

impl Lru {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            blocks: LinkedHashSet::default(),
            capacity,
        }
    }

    /// Whether it holds the block, which counts as a use.
    pub(super) fn hit(&mut self, block: BlockNo) -> bool {
        self.blocks.to_back(&block)
    }

    /// Returns the block that has made way.
    pub(super) fn insert(&mut self, block: BlockNo) -> Option<BlockNo> {
        self.blocks.insert(block);
        (self.blocks.len() as u64 > self.capacity).then(|| self.blocks.pop_front())?
    }

    pub(super) fn remove(&mut self, block: BlockNo) {
        self.blocks.remove(&block);
    }
}
