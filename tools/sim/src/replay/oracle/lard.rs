// SPDX-License-Identifier: GPL-2.0-only

//! An ideal locality-aware request distribution, the yardstick of Cuenca-Acuna and Nguyen.
//!
//! Each request reaches the node that holds its blocks, at no cost. So no block is cached twice,
//! all memory is one LRU cache, and every hit is local.

use coopcache::BlockNo;

use super::lru::Lru;
use super::{Caches, Setup, Source};

struct Pool(Lru);

pub(in crate::replay) fn ideal_distribution(setup: &Setup) -> Box<dyn Caches> {
    Box::new(Pool(Lru::new(setup.pooled_blocks())))
}

impl Caches for Pool {
    fn hit(&mut self, _: usize, block: BlockNo) -> bool {
        self.0.hit(block)
    }

    fn find(&mut self, _: BlockNo) -> Source {
        Source::Disk
    }

    fn keep(&mut self, _: usize, block: BlockNo, _: Source) -> Option<(usize, usize)> {
        self.0.insert(block);
        None
    }

    fn invalidate(&mut self, block: BlockNo) {
        self.0.remove(block);
    }
}
