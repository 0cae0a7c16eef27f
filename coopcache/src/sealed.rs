// SPDX-License-Identifier: GPL-2.0-only

//! Sealed images: how a revision is named, and where the blocks of its hash tree lie.
//!
//! A revision's content never changes, so all that a disk node says about it follows from its
//! digest. Every server, in every lifetime, gives it the same identity and the same stamp. The rules
//! for read-only exports then keep the caches across a restart or a move to a mirror.

use core::fmt;

use crate::limits::{BLOCK_BYTES, BLOCK_SECTORS, DEFAULT_LEASE};
use crate::wire::Seal;
use crate::{Access, BlockNo, ExportName, Geometry, Incarnation, PolicyName, Terms};

/// The kernel's usual read-ahead. A server's own disk has no say, since a member may move.
const READ_AHEAD_SECTORS: u32 = 256;

/// The SHA-256 of a block. That of a tree's top block is the digest of a whole revision.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("sha256:")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Which of the things that go by one name is meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Selector {
    /// An image's current revision, or an export that is no image.
    #[default]
    Current,
    /// The revision with this number.
    Number(u32),
    /// The revision with this content.
    Digest(Digest),
}

impl Selector {
    /// Whether this means the revision that has `seal`, or without one, an ordinary export.
    pub fn matches(self, seal: Option<&Seal>) -> bool {
        match (self, seal) {
            (_, None) => self == Self::Current,
            (Self::Current, Some(seal)) => seal.number == seal.current,
            (Self::Number(number), Some(seal)) => seal.number == number,
            (Self::Digest(digest), Some(seal)) => seal.digest == digest,
        }
    }
}

/// What a join asks for.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    /// The revision that it names.
    pub revision: Selector,
    /// The identity that it last joined. This is all that a member of the first release can name.
    pub identity: Option<[u8; 16]>,
}

impl Wanted {
    /// Whether this means the revision of `sectors` that has `seal`, or else an ordinary export.
    pub fn matches(self, seal: Option<&Seal>, sectors: u64) -> bool {
        match (seal, self.identity) {
            (Some(seal), Some(identity)) => seal.digest.identity(sectors) == identity,
            _ => self.revision.matches(seal),
        }
    }
}

impl Digest {
    /// The identity of a revision of `sectors`. The digest ignores zeros that fill the last block.
    pub fn identity(self, sectors: u64) -> [u8; 16] {
        let start = u128::from_le_bytes(core::array::from_fn(|nth| self.0[nth]));
        (start ^ u128::from(sectors)).to_le_bytes()
    }
}

impl Terms {
    /// The terms on which every server exports a revision.
    pub fn sealed(
        digest: Digest,
        sectors: u64,
        sector_bytes: u32,
        policy: Option<PolicyName>,
    ) -> Self {
        Self {
            identity: digest.identity(sectors),
            access: Access::ReadOnly,
            lease: DEFAULT_LEASE,
            policy,
            geometry: Geometry {
                sectors,
                logical_block_bytes: sector_bytes,
                physical_block_bytes: BLOCK_BYTES as u32,
                read_ahead_sectors: READ_AHEAD_SECTORS,
                discard_bytes: 0,
                rotational: false,
                write_back: false,
            },
        }
    }

    /// Whether a revision that has `digest` can have these terms. Its identity then fixes its size.
    pub(crate) fn are_of(&self, digest: Digest) -> bool {
        self.access == Access::ReadOnly && self.identity == digest.identity(self.geometry.sectors)
    }
}

impl Incarnation {
    /// The one incarnation of a revision: the FNV-1a hash of its image's name and its identity.
    pub(crate) fn sealed(name: ExportName, identity: [u8; 16]) -> Self {
        let bytes = name.padded().into_iter().chain(identity);
        let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        Self(bytes.fold(0xcbf2_9ce4_8422_2325, mix).max(1))
    }
}

/// The layout of a revision's file: its data, and then dm-verity's tree, from the top level down.
///
/// Level 0 is the data. A block of each higher level holds the digests of [`Tree::FAN_OUT`] blocks
/// of the level below. The top level has one block, so a revision of one block has no tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tree {
    data_blocks: u64,
}

impl Tree {
    /// The digests in one block.
    pub const FAN_OUT: u64 = (BLOCK_BYTES / size_of::<Digest>()) as u64;

    /// The tree over `sectors` of data.
    pub fn over(sectors: u64) -> Self {
        let data_blocks = sectors.div_ceil(BLOCK_SECTORS).max(1);
        Self { data_blocks }
    }

    /// The level that has only one block.
    pub fn top(self) -> u32 {
        let bits = u64::BITS - (self.data_blocks - 1).leading_zeros();
        bits.div_ceil(Self::FAN_OUT.ilog2())
    }

    /// How many blocks `level` has.
    pub fn blocks_at(self, level: u32) -> u64 {
        Self::index_at(level, BlockNo(self.data_blocks - 1)) + 1
    }

    /// The first block of `level`.
    pub fn start_of(self, level: u32) -> BlockNo {
        BlockNo(match level {
            0 => 0,
            _ => self.data_blocks + self.blocks_above(level),
        })
    }

    /// The blocks of the whole file.
    pub fn file_blocks(self) -> u64 {
        self.data_blocks + self.blocks_above(0)
    }

    /// The block of `level` that covers the block `data`.
    pub fn ancestor(self, level: u32, data: BlockNo) -> BlockNo {
        BlockNo(self.start_of(level).0 + Self::index_at(level, data))
    }

    /// Which digest in the level above is that of this ancestor.
    pub fn place_in_parent(level: u32, data: BlockNo) -> usize {
        (Self::index_at(level, data) % Self::FAN_OUT) as usize
    }

    fn index_at(level: u32, data: BlockNo) -> u64 {
        let bits = level.saturating_mul(Self::FAN_OUT.ilog2());
        data.0.checked_shr(bits).unwrap_or(0)
    }

    fn blocks_above(self, level: u32) -> u64 {
        (level..self.top()).map(|it| self.blocks_at(it + 1)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_gains_a_level_when_its_top_block_is_full() {
        let shape = |blocks: u64| {
            let tree = Tree::over(blocks * BLOCK_SECTORS);
            (tree.top(), tree.file_blocks() - blocks)
        };
        let shapes = [1, 2, 128, 129, 16384, 16385].map(shape);
        assert_eq!(shapes, [(0, 0), (1, 1), (1, 1), (2, 3), (2, 129), (3, 132)]);
    }

    #[test]
    fn the_top_level_comes_first() {
        let (tree, last) = (Tree::over(16385 * BLOCK_SECTORS - 7), BlockNo(16384));
        let path = [0, 1, 2, 3].map(|level| tree.ancestor(level, last).0);
        assert_eq!(path, [16384, 16385 + 3 + 128, 16385 + 2, 16385]);
        let places = [0, 1, 2].map(|level| Tree::place_in_parent(level, last));
        assert_eq!(places, [0, 0, 1]);
    }
}
