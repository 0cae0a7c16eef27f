// SPDX-License-Identifier: GPL-2.0-only

//! The rules that keep the caches coherent and acknowledged writes safe.

/// A safety rule. Each is enforced where the code asks [`Host::obeys`](crate::Host::obeys).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A member uses its cache, and its peers' copies, only under an unexpired lease.
    LeaseGuardsCache,
    /// A member counts its lease from when it asked for it, not from when the grant arrived.
    LeaseStartsAtRequest,
    /// A member gives its lease up a little early, in case its clock is slow.
    DriftMargin,
    /// A write reaches the disk only once each member has dropped its copy or lost its lease.
    WriteAwaitsMembers,
    /// While the disk node tracks holders, a member reports each copy that it passes on.
    PassesAreReported,
    /// Blocks are tracked only from when each member has heard of that or lost its lease.
    TrackingAwaitsMembers,
    /// A write that invalidates only at holders goes on to those whom they have served meanwhile.
    RecallRepeats,
    /// If a member loses its link, or its lease while a write waits for it, no holders are known.
    SilenceEndsTracking,
    /// A copy stamped before the last invalidation of its stripe is not kept, and from a peer it
    /// is not read either.
    StampBeatsFence,
    /// A stamp from another incarnation counts for nothing.
    StampNamesIncarnation,
    /// A request that waits for another's blocks gets them only if they are fit to be cached.
    WaitersGetFreshBlocks,
    /// A writer drops its own copies and takes no new ones while it writes, since the disk node
    /// does not wait for it.
    WriterFencesItself,
    /// The disk node runs overlapping operations one at a time, in the order of their arrival.
    OverlapsTakeTurns,
    /// The disk node takes a member's writes only from the link on which it last joined.
    OldLinkIsFenced,
    /// A join that a later one has overtaken is ignored.
    OldJoinIsIgnored,
    /// A new incarnation holds writes back until the leases of the one before have run out.
    RestartWaitsOutLeases,
    /// A member that may have missed an invalidation empties its cache when it joins.
    RejoinEmptiesCache,
    /// A change of size invalidates all blocks from the smaller end on.
    ResizeInvalidates,
    /// Unless the export is write-back, every write goes to the disk with FUA.
    WritesAreDurable,
    /// If the disk node restarts with a member's writes unflushed, that member's flushes fail.
    LostWritesFailFlush,
    /// A member of a sealed image joins again only where it gets the same digest.
    RejoinKeepsDigest,
    /// A member that checks gives a request no block whose digest differs from that in the tree.
    PinnedBlocksAreChecked,
}

impl Rule {
    /// Every rule.
    pub const ALL: [Self; 22] = [
        Self::LeaseGuardsCache,
        Self::LeaseStartsAtRequest,
        Self::DriftMargin,
        Self::WriteAwaitsMembers,
        Self::PassesAreReported,
        Self::TrackingAwaitsMembers,
        Self::RecallRepeats,
        Self::SilenceEndsTracking,
        Self::StampBeatsFence,
        Self::StampNamesIncarnation,
        Self::WaitersGetFreshBlocks,
        Self::WriterFencesItself,
        Self::OverlapsTakeTurns,
        Self::OldLinkIsFenced,
        Self::OldJoinIsIgnored,
        Self::RestartWaitsOutLeases,
        Self::RejoinEmptiesCache,
        Self::ResizeInvalidates,
        Self::WritesAreDurable,
        Self::LostWritesFailFlush,
        Self::RejoinKeepsDigest,
        Self::PinnedBlocksAreChecked,
    ];
}
