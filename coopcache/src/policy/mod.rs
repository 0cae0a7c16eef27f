// SPDX-License-Identifier: GPL-2.0-only

//! The interface between the driver and a cooperative caching policy.
//!
//! A policy is four hooks. Each is called for one block at a time, with a spinlock held and
//! perhaps in softirq context: it must be quick, and must not panic on any note or message.
//! The driver gathers equal answers for neighbouring blocks into one message.
//!
//! A policy only advises. It never sees data, and the driver checks every node that it names.
//!
//! A policy module links none of this crate's code, so every function here is `#[inline]`.

mod audience;
mod class;
mod context;
mod table;
mod word;

pub use crate::limits::{MAX_EXTRA_NOTES, MAX_HOPS, STRIPE_BLOCKS};
pub use crate::{BlockNo, Instant, NodeId, PolicyName, Stripe};
pub use audience::Audience;
pub use class::Class;
pub use context::{Context, Queue, QueueState, Standing, MAX_NOTICES, MAX_QUEUES};
pub use table::{PolicyId, Table};
pub use word::Word;

/// The version of [`Table`] and of every type that its hooks take or return.
pub const ABI_VERSION: u32 = 1;

/// A cooperative caching policy.
pub trait Policy {
    /// The name under which operators know it. Members cooperate if they run the same name.
    const NAME: &'static str;

    /// What it asks of the driver.
    const NEEDS: Needs = Needs::NONE;

    /// This node wants a block that it does not hold. Says whom to ask.
    fn lookup(cx: &mut Context<'_>) -> Lookup;

    /// A message about a block has arrived. Says what to do with it.
    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer;

    /// The block has left this node's cache. May name a member to offer it to.
    ///
    /// A block that makes way for an offered one is never offered itself, so evictions can't ripple.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer;

    /// The block is being written, and the driver drops every copy in the cluster.
    ///
    /// Called on each node that holds the block or a note on it, so that the policy can tend its index.
    #[inline]
    fn keep_consistency(cx: &mut Context<'_>) {
        cx.note = Word::EMPTY;
    }
}

/// What a policy asks of the driver, beyond what all get.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Needs {
    /// The queues that it keeps blocks in, from 2 to [`MAX_QUEUES`].
    ///
    /// With two, the driver moves each block that is used to the end of [`Queue::PLAIN`]. With more,
    /// the policy does all the moving, and gets [`Request::Hit`] and [`Context::queues`] for that.
    pub queues: u8,
    /// Whether requests may wait for blocks that are on their way: see [`Answer::Park`].
    pub parking: bool,
    /// Room for this many more notes for each block of the cache, up to [`MAX_EXTRA_NOTES`].
    ///
    /// Any policy may keep notes on one and a half times as many blocks as the cache holds.
    pub extra_notes: u8,
    /// Who is to get a Bloom filter of this node's cache: see [`Context::holders`].
    pub summaries: Option<Audience>,
}

impl Needs {
    /// Nothing special.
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

/// Where a block comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Source {
    /// The disk node, which answers by itself.
    Disk,
    /// A member's cache. The disk node is a member too.
    Member(NodeId),
}

/// The answer to [`Policy::lookup`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Lookup {
    /// Whom to ask.
    pub source: Source,
    /// Whether the disk node is to keep no copy, should it have to read the block.
    pub exclusive: bool,
}

/// A message about a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Request {
    /// A member wants the block. Accepting sends this node's copy; declining leaves it to the disk.
    Fetch {
        /// Who wants it.
        requester: NodeId,
        /// The messages that the request has taken so far, from 1.
        hops: u8,
        /// What the sender's policy says about it.
        word: Word,
    },
    /// The cached block has been used, other than for a fetch from this policy. The answer is ignored.
    Hit,
    /// The block that this node asked for has come. Accepting keeps a copy.
    Reply {
        /// Who supplied it.
        source: Source,
        /// What that member's policy says about it.
        word: Word,
    },
    /// A member has evicted the block. Accepting keeps it.
    Offer {
        /// The messages that the offer has taken so far, from 1.
        hops: u8,
        /// What the sender's policy says about it.
        word: Word,
    },
    /// Another member's policy has called [`Context::tell`]. The answer is ignored.
    Notice {
        /// The sender.
        from: NodeId,
        /// The message.
        word: Word,
    },
    /// A member [polls](Context::poll) for the block. Accepting names this node as its holder, and
    /// forwarding names another. The word of a forward goes nowhere.
    Query {
        /// The sender.
        from: NodeId,
        /// What its policy says about the block.
        word: Word,
    },
}

/// What to do with a request, or with an evicted block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Answer {
    /// Serve or keep the block.
    Accept,
    /// Don't.
    Decline,
    /// Pass the fetch or the block on to this member. The word goes along.
    Forward(NodeId, Word),
    /// Hold the fetch until this node has the block, and read that from the disk node unless it is
    /// [coming](Context::coming) already. A cached block is sent at once. It takes [`Needs::parking`].
    ///
    /// Members that wait for one another in a circle stall until their reads go to the disk node.
    Park,
}
