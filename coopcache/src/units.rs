// SPDX-License-Identifier: GPL-2.0-only

//! Places on a disk, nodes, and time, each a type of its own.

use core::fmt;
use core::ops::{Add, Range, Sub};
use core::time::Duration;

use crate::limits::{BLOCK_SECTORS, MAX_PEERS, STRIPE_BLOCKS, STRIPE_SECTORS};

/// A position on a disk, in units of 512 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sector(pub u64);

/// A position on a disk, in units of 4 KiB: the unit of caching.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct BlockNo(pub u64);

/// A position on a disk, in units of [`STRIPE_BLOCKS`] blocks: the unit of homes and of locking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripe(pub u64);

impl Sector {
    /// The block that holds this sector.
    #[inline]
    pub const fn block(self) -> BlockNo {
        BlockNo(self.0 / BLOCK_SECTORS)
    }
}

impl BlockNo {
    /// The stripe that holds this block.
    #[inline]
    pub const fn stripe(self) -> Stripe {
        Stripe(self.0 / STRIPE_BLOCKS)
    }

    /// The block's first sector.
    #[inline]
    pub const fn sector(self) -> Sector {
        Sector(self.0.saturating_mul(BLOCK_SECTORS))
    }

    const fn bit(self) -> u64 {
        1 << (self.0 % STRIPE_BLOCKS)
    }
}

impl Stripe {
    /// A well-mixed hash, the same on every node.
    #[inline]
    pub const fn hash(self) -> u32 {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    /// The stripe's first block.
    #[inline]
    pub const fn first_block(self) -> BlockNo {
        BlockNo(self.0.saturating_mul(STRIPE_BLOCKS))
    }
}

/// A range of sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first sector.
    pub start: Sector,
    /// The sector after the last.
    pub end: Sector,
}

impl Extent {
    /// The `sectors` sectors from `start` on.
    pub const fn new(start: Sector, sectors: u64) -> Self {
        let end = Sector(start.0.saturating_add(sectors));
        Self { start, end }
    }

    /// The length in sectors.
    pub const fn sectors(self) -> u64 {
        self.end.0.saturating_sub(self.start.0)
    }

    /// The numbers of all blocks that the extent touches.
    pub const fn blocks(self) -> Range<u64> {
        self.start.block().0..self.end.0.div_ceil(BLOCK_SECTORS)
    }

    /// The numbers of all stripes that the extent touches.
    pub const fn stripes(self) -> Range<u64> {
        self.start.0 / STRIPE_SECTORS..self.end.0.div_ceil(STRIPE_SECTORS)
    }

    /// Whether the two extents touch a common block.
    pub fn shares_block_with(self, other: Self) -> bool {
        let (ours, theirs) = (self.blocks(), other.blocks());
        ours.start.max(theirs.start) < ours.end.min(theirs.end)
    }

    /// The blocks of `stripe` that the extent touches.
    pub fn blocks_in(self, stripe: Stripe) -> Blocks {
        let base = stripe.first_block().0;
        let below = |block: u64| match block.saturating_sub(base) {
            STRIPE_BLOCKS.. => u64::MAX,
            bits => (1 << bits) - 1,
        };
        let blocks = self.blocks();
        let mask = below(blocks.end) & !below(blocks.start);
        Blocks { stripe, mask }
    }

    /// The blocks that the extent touches, if it is not empty and they lie in one stripe.
    pub fn within_stripe(self) -> Option<Blocks> {
        let stripes = self.stripes();
        (self.sectors() > 0 && stripes.end - stripes.start == 1)
            .then(|| self.blocks_in(Stripe(stripes.start)))
    }
}

/// A set of blocks from one stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Blocks {
    /// The stripe.
    pub stripe: Stripe,
    /// Bit `i` stands for the stripe's block `i`.
    pub mask: u64,
}

impl Blocks {
    /// The set that holds just `block`.
    pub const fn of(block: BlockNo) -> Self {
        Self {
            stripe: block.stripe(),
            mask: block.bit(),
        }
    }

    /// The set of all blocks in `stripe`.
    pub const fn all_of(stripe: Stripe) -> Self {
        let mask = u64::MAX;
        Self { stripe, mask }
    }

    /// The empty set in the same stripe.
    pub const fn none(self) -> Self {
        Self { mask: 0, ..self }
    }

    /// Whether the set is empty.
    pub const fn is_empty(self) -> bool {
        self.mask == 0
    }

    /// How many blocks the set holds.
    pub const fn len(self) -> u32 {
        self.mask.count_ones()
    }

    /// Whether the set holds `block`.
    pub fn contains(self, block: BlockNo) -> bool {
        self.stripe == block.stripe() && self.mask & block.bit() != 0
    }

    /// Adds `block`, which lies in the set's stripe.
    pub fn insert(&mut self, block: BlockNo) {
        self.mask |= block.bit();
    }

    /// The blocks that are in both sets.
    pub fn and(self, other: Self) -> Self {
        let theirs = if self.stripe == other.stripe {
            other.mask
        } else {
            0
        };
        Self {
            mask: self.mask & theirs,
            ..self
        }
    }

    /// The blocks that are not in `other`.
    pub fn without(self, other: Self) -> Self {
        Self {
            mask: self.mask & !self.and(other).mask,
            ..self
        }
    }

    /// Takes out the lowest `count` blocks.
    pub fn take_lowest(&mut self, count: usize) -> Self {
        let all = *self;
        if count >= self.len() as usize {
            self.mask = 0;
        } else {
            (0..count).for_each(|_| self.mask &= self.mask - 1);
        }
        all.without(*self)
    }

    /// Takes out the lowest run of adjacent blocks.
    pub fn take_run(&mut self) -> Option<Extent> {
        let first = self.iter().next()?;
        let len = (self.mask >> self.mask.trailing_zeros()).trailing_ones();
        self.take_lowest(len as usize);
        Some(Extent::new(first.sector(), u64::from(len) * BLOCK_SECTORS))
    }

    /// The blocks in ascending order.
    pub fn iter(self) -> impl Iterator<Item = BlockNo> {
        let (base, mut mask) = (self.stripe.first_block().0, self.mask);
        core::iter::from_fn(move || {
            let bit = (mask != 0).then(|| mask.trailing_zeros())?;
            mask &= mask - 1;
            Some(BlockNo(base | u64::from(bit)))
        })
    }
}

/// A member of one export. The disk node hands the ids out, and reuses them.
///
/// Frames and policies number the members within one cell. Only the disk node numbers them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct NodeId(pub u16);

impl NodeId {
    /// The disk node.
    pub const ORIGIN: Self = Self(0);

    /// The bits that any id fits in, as frames and policies have it.
    pub const BITS: u32 = MAX_PEERS.ilog2();

    /// The id as an index into a table of members.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The number of a member list. It grows with each change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

/// One lifetime of an export, from `export` to `unexport` or a crash. Random, and never zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Incarnation(pub u64);

/// The number of an invalidation within an [`Incarnation`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seq(pub u64);

/// How fresh a copy is: no invalidation up to `seq` has outdated it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The incarnation that `seq` counts in.
    pub incarnation: Incarnation,
    /// The last invalidation that the sender took into account.
    pub seq: Seq,
}

/// Names one request of one member. That of a request from its own device is not used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    const LOAD: u64 = 1 << 63;
    const AHEAD: u64 = Self::LOAD | 1 << 62;

    /// The tag of a read that a member makes for others, rather than for its own device.
    pub(crate) const fn of_load(stripe: Stripe) -> Self {
        Self(Self::LOAD | stripe.0)
    }

    /// The tag of a load that no device is waiting for yet.
    pub(crate) const fn of_read_ahead(stripe: Stripe) -> Self {
        Self(Self::AHEAD | stripe.0)
    }

    /// Whether this is such a tag.
    pub const fn is_read_ahead(self) -> bool {
        self.0 >= Self::AHEAD
    }

    /// The tag of a request from the member's own device.
    pub(crate) const fn of_request(number: u64) -> Self {
        Self(number & !Self::LOAD)
    }

    /// The stripe, if this is the tag of a load.
    pub(crate) fn load(self) -> Option<Stripe> {
        (self.0 >= Self::LOAD).then_some(Stripe(self.0 & !Self::AHEAD))
    }
}

/// Orders the fetches for one block. A fetch is parked only behind those of a lower rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub u64);

impl Rank {
    /// The disk node answers the fetch by itself.
    pub(crate) const AT_ORIGIN: Self = Self(0);
    /// The fetch serves a partner, and is at the member that this node's policy has named.
    pub(crate) const FOR_PARTNER: Self = Self(1);
    /// The fetch is at a partner in another cell.
    pub(crate) const AT_PARTNER: Self = Self(2);
    /// The fetch is at the member that the reader's policy has named.
    pub(crate) const FIRST_HAND: Self = Self(3);
    /// The ranks that referrals give out, in the order in which the fetches came.
    pub(crate) const REFERRED: Self = Self(4);
    pub(crate) const HIGHEST: Self = Self(u64::MAX - 1);
    /// Nothing waits for the fetch, or a timer ends the wait.
    pub(crate) const NONE: Self = Self(u64::MAX);

    /// How much of a table of `len` places such fetches may fill.
    ///
    /// They wait for those of lower ranks, so the last places are kept for those. One fetch may take
    /// `most` places, and so exceed its share by nearly as many.
    pub(crate) fn share_of(self, len: usize, most: usize) -> usize {
        let lower_ranks = (self.0.clamp(1, Self::REFERRED.0) - 1) as usize;
        len.saturating_sub((len / 16).max(most) * lower_ranks)
    }
}

/// A reading of one node's clock, in nanoseconds. Those of different nodes don't compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

impl Instant {
    /// Later than every reading.
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let whole = span.as_secs().saturating_mul(1_000_000_000);
        let nanos = whole.saturating_add(span.subsec_nanos().into());
        Self(self.0.saturating_add(nanos))
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or none if that is later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A name of 1 to `N - 1` letters, digits, `.`, `_` or `-` that starts with a letter or digit.
///
/// Such a name is safe in a log line, a path and a command line. It is padded with zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Name<const N: usize>(pub(crate) [u8; N]);

/// The name of an export.
pub type ExportName = Name<64>;

/// The name of a policy.
pub type PolicyName = Name<16>;

impl<const N: usize> Name<N> {
    /// Checks `text`, which may be padded with zeros.
    pub const fn new(text: &[u8]) -> Option<Self> {
        let mut name = [0; N];
        let mut len = 0;
        while len < text.len() && text[len] != 0 {
            let byte = text[len];
            let joins = len > 0 && matches!(byte, b'.' | b'_' | b'-');
            if len + 1 >= N || !(joins || byte.is_ascii_alphanumeric()) {
                return None;
            }
            name[len] = byte;
            len += 1;
        }
        let mut rest = len;
        while rest < text.len() && text[rest] == 0 {
            rest += 1;
        }
        if len > 0 && rest == text.len() {
            Some(Self(name))
        } else {
            None
        }
    }

    /// The name with its padding.
    pub const fn padded(&self) -> [u8; N] {
        self.0
    }

    /// The name.
    pub fn as_str(&self) -> &str {
        let text = self.0.split(|&byte| byte == 0).next().unwrap_or_default();
        core::str::from_utf8(text).unwrap_or_default()
    }
}

impl<const N: usize> fmt::Display for Name<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl<const N: usize> fmt::Debug for Name<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
