// SPDX-License-Identifier: GPL-2.0-only

//! Sealed images: their symbolic content and hash trees, and a disk node's store of them.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use coopcache::limits::{BLOCK_SECTORS, SECTOR_BYTES};
use coopcache::wire::Seal;
use coopcache::{BlockNo, Digest, Extent, Terms, Tree, Wanted};

use super::data::Content;
use super::env::Env;
use super::{Pattern, ZEROS};

/// The content of a revision. Two that differ must differ in their patterns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Image {
    /// What each sector holds.
    pub pattern: Pattern,
    /// The size of the data.
    pub sectors: u64,
}

/// Stands in for the SHA-256 of a block.
pub(super) fn hash(sectors: impl Iterator<Item = Content>) -> Digest {
    let mut hasher = DefaultHasher::new();
    sectors.for_each(|sector| sector.hash(&mut hasher));
    let word = hasher.finish().to_le_bytes();
    Digest(std::array::from_fn(|nth| word[nth % word.len()]))
}

impl Image {
    /// The layout of its file.
    pub fn tree(self) -> Tree {
        Tree::over(self.sectors)
    }

    /// The digest of the revision.
    pub fn digest(self) -> Digest {
        self.digest_of(self.tree().start_of(self.tree().top()))
    }

    /// The terms of its export.
    pub fn terms(self) -> Terms {
        Terms::sealed(self.digest(), self.sectors, SECTOR_BYTES as u32, None)
    }

    /// A sector of its file. Zeros fill the last block of the data.
    pub(super) fn content_at(self, sector: u64) -> Content {
        let padding = self.sectors..self.sectors.next_multiple_of(BLOCK_SECTORS);
        match padding.contains(&sector) {
            true => Content::new(ZEROS, sector),
            false => Content::new(self.pattern, sector),
        }
    }

    fn digest_of(self, block: BlockNo) -> Digest {
        hash((0..BLOCK_SECTORS).map(|nth| self.content_at(block.sector().0 + nth)))
    }

    /// The `nth` digest in `block`, which is one of the tree.
    pub(super) fn digest_in(self, block: BlockNo, nth: usize) -> Option<Digest> {
        let tree = self.tree();
        let level = (1..=tree.top()).find(|&level| tree.start_of(level) <= block)?;
        let child = (block.0 - tree.start_of(level).0) * Tree::FAN_OUT + nth as u64;
        Some(self.digest_of(BlockNo(tree.start_of(level - 1).0 + child)))
    }
}

/// The revisions that a node has. They outlast a crash.
#[derive(Default)]
pub(super) struct Store {
    /// Their numbers count from 1.
    pub(super) revisions: Vec<Image>,
    pub(super) current: u32,
    /// Whether the node has begun to stop serving them.
    pub(super) is_stopping: bool,
    /// The blocks that are corrupt.
    pub(super) flipped: BTreeSet<(Image, BlockNo)>,
}

impl Store {
    pub(super) fn seals(&self) -> impl Iterator<Item = (Seal, Image)> + '_ {
        (1..).zip(&self.revisions).map(|(number, &image)| {
            let seal = Seal {
                digest: image.digest(),
                number,
                current: self.current,
                profile: None,
            };
            (seal, image)
        })
    }

    pub(super) fn find(&self, wanted: Wanted) -> Option<(Seal, Image)> {
        (self.seals()).find(|(seal, image)| wanted.matches(Some(seal), image.sectors))
    }

    /// Reads from the file of `image`. A corrupt block goes into the history as a disk error.
    pub(super) fn read(&self, env: &Env, image: Image, extent: Extent) -> Vec<Content> {
        let mut data = Vec::new();
        for block in extent.blocks().map(BlockNo) {
            let (first, start) = (data.len(), block.sector().0);
            data.extend((start..start + BLOCK_SECTORS).map(|at| image.content_at(at)));
            if self.flipped.contains(&(image, block)) {
                data[first..].fill(Content::GARBAGE);
                let error = (env.moment(), extent);
                env.history.borrow_mut().disk_errors.push(error);
            } else if start >= image.sectors {
                let mut known = env.tree_blocks.borrow_mut();
                known.insert(data[first], (image, block));
            }
        }
        data
    }
}
