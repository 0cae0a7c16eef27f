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

pub use crate::{BlockNo, NodeId, PolicyName, Stripe};

/// The version of [`Table`] and of every type that its hooks take or return.
pub const ABI_VERSION: u32 = 1;

/// A cooperative caching policy.
pub trait Policy {
    /// The name under which operators know it. Members cooperate if they run the same name.
    const NAME: &'static str;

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

/// What a policy stores with a block, or sends about one. Policies convert it to their own types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Word(pub [u16; 4]);

impl Word {
    /// The note on a block that the policy knows nothing about. It takes no memory.
    pub const EMPTY: Self = Self([0; 4]);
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
    },
    /// The block that this node asked for has come. Accepting keeps a copy.
    Reply {
        /// Who supplied it.
        source: Source,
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
}

/// What to do with a request, or with an evicted block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Answer {
    /// Serve or keep the block.
    Accept,
    /// Don't.
    Decline,
    /// Pass the fetch or the block on to this member. The word goes along with a block.
    Forward(NodeId, Word),
}

/// The notices that one call of a hook may send.
pub const MAX_NOTICES: usize = 2;

/// What a hook knows and may change.
///
/// The cache is split into shards by stripe; `tally` and `scratch` belong to the block's shard.
/// They and all notes start from zero when the policy is swapped in or the cache is emptied.
#[repr(C)]
pub struct Context<'a> {
    /// The block in question.
    pub block: BlockNo,
    /// The policy's note on the block. If the block is not cached, the driver may forget it.
    pub note: Word,
    /// Whether this node holds the block.
    pub cached: bool,
    /// Whether another block fits without evicting more than a spare one, and memory is not short.
    pub has_room: bool,
    /// Set this to make the cached copy spare: the first to go, until it is next used.
    pub spare: bool,
    /// This node.
    pub me: NodeId,
    /// The members that run this policy, this node included, in ascending order.
    pub members: &'a [NodeId],
    /// The module's setting, as given to [`Table::of`].
    pub setting: u64,
    /// A counter for each member, by [`NodeId::index`].
    pub tally: &'a mut [u32],
    /// Room for the policy's own state.
    pub scratch: &'a mut [u64; 8],
    pub(crate) notices: [Option<(NodeId, Word)>; MAX_NOTICES],
}

impl Context<'_> {
    /// The block's home: the members take the stripes in turn.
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

    /// Sends a notice about the block to a peer. Like any hint, it may get lost.
    #[inline]
    pub fn tell(&mut self, peer: NodeId, message: impl Into<Word>) {
        if let Some(free) = self.notices.iter_mut().find(|notice| notice.is_none()) {
            *free = Some((peer, message.into()));
        }
    }
}

/// A policy as its module registers it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Table {
    /// [`ABI_VERSION`] as the module saw it. This field stays first in every version.
    pub abi: u32,
    /// [`Policy::NAME`].
    pub name: PolicyName,
    /// A value for [`Context::setting`].
    pub setting: u64,
    pub(crate) lookup: extern "C" fn(&mut Context<'_>) -> Lookup,
    pub(crate) handle_request: extern "C" fn(&mut Context<'_>, Request) -> Answer,
    pub(crate) handle_eviction: extern "C" fn(&mut Context<'_>) -> Answer,
    pub(crate) keep_consistency: extern "C" fn(&mut Context<'_>),
}

impl Table {
    /// The table of `P`. A malformed name fails the build.
    #[inline]
    pub const fn of<P: Policy>(setting: u64) -> Self {
        extern "C" fn lookup<P: Policy>(cx: &mut Context<'_>) -> Lookup {
            P::lookup(cx)
        }
        extern "C" fn handle_request<P: Policy>(cx: &mut Context<'_>, request: Request) -> Answer {
            P::handle_request(cx, request)
        }
        extern "C" fn handle_eviction<P: Policy>(cx: &mut Context<'_>) -> Answer {
            P::handle_eviction(cx)
        }
        extern "C" fn keep_consistency<P: Policy>(cx: &mut Context<'_>) {
            P::keep_consistency(cx);
        }
        Self {
            abi: ABI_VERSION,
            name: const { PolicyName::new(P::NAME.as_bytes()).expect("malformed policy name") },
            setting,
            lookup: lookup::<P>,
            handle_request: handle_request::<P>,
            handle_eviction: handle_eviction::<P>,
            keep_consistency: keep_consistency::<P>,
        }
    }

    /// Whether the name is well formed and is not `none`, which stands for no policy.
    #[inline]
    pub fn validate(&self) -> bool {
        PolicyName::new(&self.name.padded()).is_some_and(|name| name.as_str() != "none")
    }
}

/// Stands for a policy's name on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PolicyId(pub u32);

impl PolicyId {
    /// No policy.
    pub const NONE: Self = Self(0);

    /// The 32-bit FNV-1a hash of the name, with its lowest bit set.
    #[inline]
    pub fn of(name: PolicyName) -> Self {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        Self(name.as_str().bytes().fold(0x811c_9dc5, step) | 1)
    }
}
