// SPDX-License-Identifier: GPL-2.0-only

//! The optional parts of the wire protocol, and how two nodes agree on them.
//!
//! Each end lists its features in the nonce of its `Hello`. The first release never looks inside a
//! nonce, so it offers none. Every release signs both nonces, so nobody can alter the lists.

/// A set of features. A link carries a feature's frames only if both its ends offer the feature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub u32);

/// Opens a nonce that lists features. A random nonce does so by a chance of one in 2^64.
const MAGIC: [u8; 8] = *b"CARDfeat";

impl Features {
    /// What the first release offers.
    pub const NONE: Self = Self(0);
    /// The disk node tells each member which features the others offer.
    pub const MEMBER_FEATURES: Self = Self(1 << 0);
    /// The disk node tells the details of its backing disk, and names that disk's faults.
    pub const BACKING: Self = Self(1 << 1);
    /// Members remember the last write claim for a disk node that restarts.
    pub const CLAIMS: Self = Self(1 << 2);
    /// Members tell one another, through the disk node, their keys' fingerprints and serving limits.
    pub const MEMBER_REPORTS: Self = Self(1 << 3);
    /// A reader waits for referrals and credits, in place of timers.
    pub const FLOW_CONTROL: Self = Self(1 << 4);
    /// Members ask their partners in other cells, and close the links that they do not use.
    pub const CELLS: Self = Self(1 << 5);
    /// Members report the copies that they pass on, so that invalidations go only to holders.
    pub const HOLDERS: Self = Self(1 << 6);
    /// A reader may have its blocks sent on several connections.
    pub const SUBFLOWS: Self = Self(1 << 7);
    /// Members choose among the revisions of an image, move to mirrors, and search their peers.
    pub const SEALED: Self = Self(1 << 8);
    /// Members tell the disk node how full their caches are, and their hits.
    pub const USAGE: Self = Self(1 << 9);
    /// A member that leaves offers its blocks to those who take over from it.
    pub const BEQUESTS: Self = Self(1 << 10);
    /// What this release offers: every feature above.
    pub const ALL: Self = Self(2 * Self::BEQUESTS.0 - 1);

    /// Whether the set includes all of `other`.
    pub const fn has(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Writes the set into a random `nonce`, of which 20 bytes stay random.
    pub fn put_in(self, mut nonce: [u8; 32]) -> [u8; 32] {
        if self != Self::NONE {
            nonce[..8].copy_from_slice(&MAGIC);
            nonce[8..12].copy_from_slice(&self.0.to_le_bytes());
        }
        nonce
    }

    /// The features that `nonce` lists.
    pub fn listed_in(nonce: &[u8; 32]) -> Self {
        let bits = nonce.strip_prefix(&MAGIC).and_then(<[u8]>::first_chunk);
        bits.map_or(Self::NONE, |&bits| Self(u32::from_le_bytes(bits)))
    }
}
