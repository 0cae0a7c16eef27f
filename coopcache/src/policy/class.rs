// SPDX-License-Identifier: GPL-2.0-only

//! How the operator wants a block to be cached.

/// The treatment of the class of files that a block belongs to, as a set of flags.
///
/// Each node has its own map of classes, or none, and a map may be out of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Class(pub u32);

impl Class {
    /// The class of a block that the map does not name.
    pub const PLAIN: Self = Self(0);
    /// A miss goes straight to the disk node.
    pub const DIRECT: Self = Self(1 << 0);
    /// An evicted copy is dropped, not saved at a peer.
    pub const DROP: Self = Self(1 << 1);
    /// The disk node keeps what it reads, in its discard cache.
    pub const DISCARD_CACHE: Self = Self(1 << 2);
    /// Every node keeps a copy, ahead of all other blocks.
    pub const REPLICATED: Self = Self(1 << 3);
    /// Every flag.
    pub const ALL: Self = Self((1 << 4) - 1);

    /// Whether this class has all the flags of `other`.
    #[inline]
    pub const fn has(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}
