// SPDX-License-Identifier: GPL-2.0-only

//! The operator's map from blocks to their [`Class`].

use crate::limits::{BLOCK_SECTORS, MAX_SECTORS};
use crate::policy::Class;
use crate::{BlockNo, Host};

/// Neighbouring blocks of one class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassRun {
    /// The first block.
    pub first: BlockNo,
    /// How many there are.
    pub blocks: u32,
    /// Their class.
    pub class: Class,
}

/// # Invariants
///
/// The runs ascend and don't overlap.
pub struct ClassMap<H: Host>(H::Array<ClassRun>);

impl<H: Host> ClassMap<H> {
    /// Checks `runs`. Fails with the place of the first that is empty, out of order, past the end
    /// of any disk, or has an unknown flag.
    pub fn new(runs: H::Array<ClassRun>) -> Result<Self, usize> {
        let mut end = 0;
        for (nth, run) in runs.iter().enumerate() {
            let in_order = run.first.0 >= end && run.blocks > 0;
            end = run.first.0.saturating_add(run.blocks.into());
            if !in_order || end > MAX_SECTORS.div_ceil(BLOCK_SECTORS) || !Class::ALL.has(run.class)
            {
                return Err(nth);
            }
        }
        Ok(Self(runs))
    }

    /// Finds the block's class by binary search.
    pub fn class_of(&self, block: BlockNo) -> Class {
        let after = self.0.partition_point(|run| run.first.0 <= block.0);
        let run = after.checked_sub(1).and_then(|nth| self.0.get(nth));
        run.filter(|run| block.0 - run.first.0 < run.blocks.into())
            .map_or(Class::PLAIN, |run| run.class)
    }
}

/// The map that all shards of a disk share, if it has one.
pub(crate) struct Classes<H: Host>(pub(crate) Option<H::Shared<ClassMap<H>>>);

impl<H: Host> Classes<H> {
    pub(crate) const NONE: Self = Self(None);

    pub(crate) fn of(&self, block: BlockNo) -> Class {
        let map = self.0.as_ref();
        map.map_or(Class::PLAIN, |map| map.class_of(block))
    }

    pub(crate) fn runs(&self) -> usize {
        self.0.as_ref().map_or(0, |map| map.0.len())
    }
}
