// SPDX-License-Identifier: GPL-2.0-only

//! The best case of Dahlin et al. 1994, §3: every client's memory counts twice.
//!
//! Each client has all of it as a private LRU cache. All of it is also one global LRU cache, which
//! takes what the server evicts. So no algorithm that evicts by recency has more local hits, or
//! many fewer disk reads.

use coopcache::BlockNo;

use super::lru::Lru;
use super::{Caches, Setup, Source, ORIGIN};

struct BestCase {
    /// By node.
    private: Vec<Lru>,
    global: Lru,
}

pub(in crate::replay) fn best_case(setup: &Setup) -> Box<dyn Caches> {
    Box::new(BestCase {
        private: Vec::from_iter((0..=setup.nodes).map(|node| Lru::new(setup.cache_of(node)))),
        global: Lru::new(setup.cache_blocks * setup.nodes as u64),
    })
}

impl BestCase {
    /// The client that is charged with a block of the global cache.
    fn holder(&self, block: BlockNo) -> usize {
        1 + block.stripe().0 as usize % (self.private.len() - 1)
    }
}

impl Caches for BestCase {
    fn hit(&mut self, node: usize, block: BlockNo) -> bool {
        self.private[node].hit(block)
    }

    fn find(&mut self, block: BlockNo) -> Source {
        if self.private[ORIGIN].hit(block) {
            Source::Server
        } else if self.global.hit(block) {
            Source::Client(self.holder(block))
        } else {
            Source::Disk
        }
    }

    fn keep(&mut self, node: usize, block: BlockNo, source: Source) -> Option<(usize, usize)> {
        self.private[node].insert(block);
        let evicted = (source == Source::Disk).then(|| self.private[ORIGIN].insert(block))??;
        self.global.insert(evicted);
        Some((ORIGIN, self.holder(evicted)))
    }

    fn invalidate(&mut self, block: BlockNo) {
        self.global.remove(block);
        self.private
            .iter_mut()
            .for_each(|cache| cache.remove(block));
    }
}
