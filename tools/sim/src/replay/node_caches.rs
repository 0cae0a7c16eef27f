// SPDX-License-Identifier: GPL-2.0-only

//! The clients that have no cache, or one of another size than the rest.

use anyhow::{ensure, Result};
use coopcache::limits::MAX_CACHE_BLOCKS;
use serde::Serialize;

/// Each stand-in of a scaled run takes one.
const MAX_RANGES: usize = super::scale::STAND_INS;

/// A range of clients whose caches have one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct NodeCache {
    /// The number of the first, from 1.
    pub first: usize,
    /// That of the last.
    pub last: usize,
    /// The size of each one's cache, which may be 0.
    pub cache_blocks: u64,
}

/// A few such ranges, which don't overlap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct NodeCaches([Option<NodeCache>; MAX_RANGES]);

impl NodeCaches {
    /// No range at all.
    pub const NONE: Self = Self([None; MAX_RANGES]);

    /// Checks the ranges.
    pub fn new(ranges: &[NodeCache]) -> Result<Self> {
        ensure!(
            ranges.len() <= MAX_RANGES,
            "that is {} ranges of nodes with their own cache size; give at most {MAX_RANGES}",
            ranges.len()
        );
        for (nth, range) in ranges.iter().enumerate() {
            ensure!(
                range.cache_blocks <= MAX_CACHE_BLOCKS,
                "node {}'s cache would hold {} blocks; give it at most {MAX_CACHE_BLOCKS}",
                range.first,
                range.cache_blocks
            );
            for other in &ranges[..nth] {
                let node = range.first.max(other.first);
                ensure!(
                    node > range.last.min(other.last),
                    "node {node} has two cache sizes; give ranges that don't overlap"
                );
            }
        }
        Ok(Self(std::array::from_fn(|nth| ranges.get(nth).copied())))
    }

    /// The ranges.
    pub fn iter(&self) -> impl Iterator<Item = NodeCache> + '_ {
        self.0.iter().flatten().copied()
    }

    /// The size of the node's cache, if a range has the node.
    pub fn of(&self, node: usize) -> Option<u64> {
        let range = self.iter().find(|it| (it.first..=it.last).contains(&node));
        Some(range?.cache_blocks)
    }
}
