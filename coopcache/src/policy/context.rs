// SPDX-License-Identifier: GPL-2.0-only

//! What a hook knows and may change.

use super::{Audience, BlockNo, Class, Instant, NodeId, Queue, QueueState, Word};

/// The most notices that one call of a hook may send.
pub const MAX_NOTICES: usize = 2;

/// What this node knows about a member.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Standing {
    /// The number of blocks that the member's cache can hold.
    pub cache_blocks: u32,
    /// Whether it does not answer this node, or keeps answering much later than the disk node.
    pub lagging: bool,
    /// Its rack or zone, as given to [`Table::in_group`](super::Table::in_group).
    pub group: u16,
    /// The number of clients in that group that run this policy. It is zero for the disk node.
    pub group_size: u16,
    /// The member's place among those clients in ascending order, from zero.
    pub rank: u16,
}

/// What a hook knows and may change.
///
/// The core is [`block`](Self::block), [`cached`](Self::cached), [`has_room`](Self::has_room),
/// [`note`](Self::note), [`me`](Self::me), [`members`](Self::members) and [`home`](Self::home).
///
/// The cache is split into shards by stripe, and `capacity`, `tally` and `scratch` belong to the
/// block's shard. The driver zeroes all policy state when it swaps the policy or empties the cache.
#[repr(C)]
pub struct Context<'a> {
    /// The block in question.
    pub block: BlockNo,
    /// The block's class, by this node's map.
    pub class: Class,
    /// The length in blocks of this node's own read, or zero if no such read caused the call.
    pub read_blocks: u8,
    /// Whether this node holds the block.
    pub cached: bool,
    /// Optional: see [parking](super::optional#parking).
    pub coming: bool,
    /// Optional: see [parking](super::optional#parking).
    pub asked_at: Instant,
    /// Whether another block fits without evicting more than a spare one, and memory is not short.
    pub has_room: bool,
    /// Whether an evicted block can be offered. One that made room for an offered block cannot.
    pub may_offer: bool,
    /// This node's clock.
    pub now: Instant,
    /// The number of blocks that the shard can hold. It follows the node's budget, so it may change often.
    pub capacity: u32,
    /// Optional: see [queues](super::optional#queues).
    pub queues: &'a [QueueState],
    /// This node.
    pub me: NodeId,
    /// The members of this node's cell that run this policy, itself included, in ascending order.
    pub members: &'a [NodeId],
    /// What this node knows about each member, by [`NodeId::index`].
    pub standings: &'a [Standing],
    /// The module's setting, as given to [`Table::of`](super::Table::of).
    pub setting: u64,
    /// Optional: see [summaries](super::optional#summaries).
    pub holders: &'a [NodeId],

    /// The policy's note on the block. If the block is not cached, the driver may forget it.
    pub note: Word,
    /// A value of the policy's own for each member, by [`NodeId::index`].
    pub tally: &'a mut [u32],
    /// Room for the policy's own state.
    pub scratch: &'a mut [u64; 8],
    /// The driver sends this word with a lookup's fetch, or with the block that answers a fetch.
    pub word: Word,
    /// Optional: see [polls](super::optional#polls).
    pub poll: Option<Audience>,
    /// Optional: see [queues](super::optional#queues).
    pub queue: Option<Queue>,
    /// Optional: see [queues](super::optional#queues).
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

    /// Returns `node` if it is another member that runs this policy.
    pub fn peer(&self, node: impl Into<Option<NodeId>>) -> Option<NodeId> {
        node.into().filter(|&node| self.is_peer(node))
    }

    /// The other members that run this policy, in ascending order.
    #[inline]
    pub fn peers(&self) -> impl Iterator<Item = NodeId> + Clone + '_ {
        self.members.iter().copied().filter(|&node| node != self.me)
    }

    /// Sends a notice about the block to a peer. The notice may get lost.
    pub fn tell(&mut self, peer: NodeId, message: impl Into<Word>) {
        if let Some(free) = self.notices.iter_mut().find(|notice| notice.is_none()) {
            *free = Some((peer, message.into()));
        }
    }

    /// What this node knows about `member`.
    #[inline]
    pub fn standing(&self, member: NodeId) -> Standing {
        let standing = self.standings.get(member.index());
        standing.copied().unwrap_or_default()
    }

    /// The value that `tally` has for `member`.
    pub fn tally_of(&self, member: NodeId) -> u32 {
        self.tally.get(member.index()).copied().unwrap_or(0)
    }

    /// Sets the value that `tally` has for `member`. An id that no member can have is ignored.
    pub fn set_tally(&mut self, member: NodeId, value: u32) {
        if let Some(tally) = self.tally.get_mut(member.index()) {
            *tally = value;
        }
    }

    /// Optional: the members of `audience`, in ascending order.
    #[inline]
    pub fn audience(&self, audience: Audience) -> impl Iterator<Item = NodeId> + '_ {
        let members = self.members.iter().copied();
        members.filter(move |&member| audience.reaches(self.me, member, self.standings))
    }

    /// Optional: the state of one of the policy's [queues](super::optional#queues).
    #[inline]
    pub fn state_of(&self, queue: Queue) -> QueueState {
        let state = self.queues.get(usize::from(queue.0));
        state.copied().unwrap_or_default()
    }
}
