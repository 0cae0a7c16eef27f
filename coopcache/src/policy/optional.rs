// SPDX-License-Identifier: GPL-2.0-only

//! The optional parts of the interface. A policy that does not use a part can ignore it.
//!
//! # Queues
//! Cached blocks wait in queues, and the oldest block of the lowest queue is evicted first. With
//! two queues, the driver moves each block that is used to the end of [`Queue::PLAIN`]. With more
//! [`Needs::queues`], the policy does all the moving, and reads each queue's state with
//! [`Context::state_of`]. The driver then calls [`Policy::on_hit`] when a cached block is used or
//! changes class. A fetch from a member that runs this policy calls only [`Policy::on_fetch`].
//!
//! A hook sets [`Context::queue`] to make a cached or accepted block the newest of that queue, and
//! [`Context::victim`] to name the queue that loses a block if an accepted one does not fit.
//! A block that was cached before the policy was swapped in may be in any queue.
//!
//! # Parking
//! With [`Needs::parking`], this node's own reads of a block share one fetch, and
//! [`Policy::on_fetch`] may answer [`Answer::Park`]. The driver then sends the block as soon as it
//! has it, and reads it from the disk node unless [`Context::coming`] says that this node has asked
//! for it already. [`Context::asked_at`] is when this node last asked for any block of the fetch.
//! The driver never lets members wait for one another in a circle, so it may load a block again.
//! It carries [`Answer::Forward`] out by referring the requester to that member, and polls only
//! for this node's own reads.
//!
//! # Polls
//! A lookup that names the disk node, or a fetch that is declined, may set [`Context::poll`]. The
//! driver then queries that audience, whose members get [`Context::word`] in [`Policy::on_query`].
//! The fetch goes to the first holder that one of them names, or to the disk node if none does.
//!
//! # Summaries
//! With [`Needs::summaries`], the driver sends that audience a Bloom filter of this node's cache.
//! During a lookup or a query, [`Context::holders`] lists the members whose filters have the block,
//! in ascending order. A filter may list an absent block, and may lack a cached one.

#[cfg(doc)]
use super::{Answer, Context, Policy, MAX_EXTRA_NOTES};
use super::{NodeId, Standing, Word};

/// The optional parts that the driver must prepare for a policy.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Needs {
    /// The number of [queues](self#queues), from 2 to [`MAX_QUEUES`].
    pub queues: u8,
    /// Whether the policy uses [parking](self#parking).
    pub parking: bool,
    /// The notes for each block of the cache beyond the usual 1.5, up to [`MAX_EXTRA_NOTES`].
    pub extra_notes: u8,
    /// The members that get this node's [summary](self#summaries).
    pub summaries: Option<Audience>,
}

impl Needs {
    /// No optional part.
    pub const NONE: Self = Self {
        queues: 2,
        parking: false,
        extra_notes: 0,
        summaries: None,
    };

    /// Whether the policy orders the blocks itself.
    #[inline]
    pub(crate) const fn ranks(self) -> bool {
        self.queues > Self::NONE.queues
    }
}

/// The most queues that a policy may have.
pub const MAX_QUEUES: usize = 6;

/// One of the [queues](self#queues) of cached blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Queue(pub u8);

impl Queue {
    /// The queue whose blocks count as free room.
    pub const SPARE: Self = Self(0);
    /// The queue that a block joins unless the policy names another.
    pub const PLAIN: Self = Self(1);
}

/// What a policy sees of a queue.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct QueueState {
    /// The number of blocks in the queue.
    pub len: u32,
    /// The note on its oldest block.
    pub oldest: Word,
}

/// Some of the other clients that run the policy. The disk node is in no audience.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Audience {
    /// All of them.
    Everyone,
    /// Those in this node's group.
    Group,
    /// One in each other group: the one whose rank is this node's, modulo that group's size.
    Counterparts,
}

impl Audience {
    /// Whether `to` is in this audience of `from`.
    #[inline]
    pub(crate) fn reaches(self, from: NodeId, to: NodeId, standings: &[Standing]) -> bool {
        let (Some(ours), Some(theirs)) = (standings.get(from.index()), standings.get(to.index()))
        else {
            return false;
        };
        let is_meant = match self {
            Self::Everyone => true,
            Self::Group => ours.group == theirs.group,
            Self::Counterparts => {
                ours.group != theirs.group
                    && ours.rank.checked_rem(theirs.group_size) == Some(theirs.rank)
            }
        };
        is_meant && to != from && to != NodeId::ORIGIN
    }
}
