// SPDX-License-Identifier: GPL-2.0-only

//! What a hook knows and may change.

use super::{Audience, BlockNo, Class, Instant, NodeId, Word};

/// The notices that one call of a hook may send.
pub const MAX_NOTICES: usize = 2;

/// The queues that a policy may have.
pub const MAX_QUEUES: usize = 6;

/// One of the queues in which cached blocks wait, from the oldest to the newest.
///
/// Unless the policy names a [victim](Context::victim), the oldest block of the lowest queue goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Queue(pub u8);

impl Queue {
    /// Blocks that count as room.
    pub const SPARE: Self = Self(0);
    /// Where a block goes unless the policy says otherwise.
    pub const PLAIN: Self = Self(1);
}

/// How a queue stands.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct QueueState {
    /// The blocks in it.
    pub len: u32,
    /// The note on the oldest.
    pub oldest: Word,
}

/// How a member stands.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Standing {
    /// The blocks that its cache can hold.
    pub cache_blocks: u32,
    /// Whether it does not answer this node, or keeps answering much later than the disk node.
    pub lagging: bool,
    /// Its rack or zone, as given to [`Table::in_group`](super::Table::in_group).
    pub group: u16,
    /// The clients in that group that run this policy. Zero for the disk node, which is no client.
    pub group_size: u16,
    /// Its place among them in ascending order, from zero.
    pub rank: u16,
}

/// What a hook knows and may change.
///
/// The cache is split into shards by stripe. The capacity, the queues, `tally` and `scratch` belong
/// to the block's shard. The last two and all notes start from zero when the policy is swapped in
/// or the cache is emptied; a block that outlasts a swap may be in any queue.
#[repr(C)]
pub struct Context<'a> {
    /// The block in question.
    pub block: BlockNo,
    /// Its class, by this node's map. A block that changes class in the cache gets a
    /// [`Hit`](super::Request::Hit).
    pub class: Class,
    /// For a read of this node's own device: how many blocks it is for. Otherwise zero.
    pub read_blocks: u8,
    /// Whether this node holds the block.
    pub cached: bool,
    /// For a fetch: whether this node has asked for the block. It takes [`parking`](super::Needs).
    pub coming: bool,
    /// If so, when it last asked for any block of the fetch.
    pub asked_at: Instant,
    /// Whether another block fits without evicting more than a spare one, and memory is not short.
    pub has_room: bool,
    /// For an eviction: whether the block can be offered to a member.
    pub may_offer: bool,
    /// This node's clock.
    pub now: Instant,
    /// The blocks that the shard can hold.
    pub capacity: u32,
    /// The policy's queues, if it has more than two.
    pub queues: &'a [QueueState],
    /// This node.
    pub me: NodeId,
    /// The members that run this policy, this node included, in ascending order.
    pub members: &'a [NodeId],
    /// How each member stands, by [`NodeId::index`].
    pub standings: &'a [Standing],
    /// The module's setting, as given to [`Table::of`](super::Table::of).
    pub setting: u64,
    /// For a lookup or a query: the members whose [summaries](super::Needs) list the block, in
    /// ascending order. A summary may be wrong either way.
    pub holders: &'a [NodeId],

    /// The policy's note on the block. If the block is not cached, the driver may forget it.
    pub note: Word,
    /// A counter for each member, by [`NodeId::index`].
    pub tally: &'a mut [u32],
    /// Room for the policy's own state.
    pub scratch: &'a mut [u64; 8],
    /// Set this to send it along with a lookup's fetch, a poll, or the block that answers a fetch.
    pub word: Word,
    /// Set this when a lookup names the disk node or a fetch is declined, to query these members
    /// first. The fetch goes to the first holder that one names, or on once all have named none.
    pub poll: Option<Audience>,
    /// Set this to make the block, if it is cached or accepted, the newest of that queue.
    pub queue: Option<Queue>,
    /// Set this to have that queue make way for an accepted block, should the cache be full.
    pub victim: Option<Queue>,
    pub(crate) notices: [Option<(NodeId, Word)>; MAX_NOTICES],
}

impl Context<'_> {
    /// The block's home by the papers' rule: the members take the stripes in turn.
    #[inline]
    pub fn home(&self) -> NodeId {
        let turn = self.block.stripe().0.checked_rem(self.members.len() as u64);
        let home = turn.and_then(|turn| self.members.get(turn as usize));
        home.copied().unwrap_or(self.me)
    }

    /// Whether `node` is another member that runs this policy.
    #[inline]
    pub fn is_peer(&self, node: NodeId) -> bool {
        node != self.me && self.members.binary_search(&node).is_ok()
    }

    /// How a member stands.
    #[inline]
    pub fn standing(&self, member: NodeId) -> Standing {
        self.standings
            .get(member.index())
            .copied()
            .unwrap_or_default()
    }

    /// The members that `audience` means for this node, in ascending order.
    #[inline]
    pub fn audience(&self, audience: Audience) -> impl Iterator<Item = NodeId> + '_ {
        let members = self.members.iter().copied();
        members.filter(move |&member| audience.reaches(self.me, member, self.standings))
    }

    /// How one of the policy's queues stands.
    #[inline]
    pub fn state_of(&self, queue: Queue) -> QueueState {
        self.queues
            .get(usize::from(queue.0))
            .copied()
            .unwrap_or_default()
    }

    /// Sends a notice about the block to a peer. Like any hint, it may get lost.
    #[inline]
    pub fn tell(&mut self, peer: NodeId, message: impl Into<Word>) {
        if let Some(free) = self.notices.iter_mut().find(|notice| notice.is_none()) {
            *free = Some((peer, message.into()));
        }
    }
}
