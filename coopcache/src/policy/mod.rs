// SPDX-License-Identifier: GPL-2.0-only

//! The interface between the driver and a cooperative caching policy.
//!
//! A simple policy needs only the four hooks of [`Policy`] and the core of [`Context`]. The rest is
//! [`optional`]. A policy never sees data, and the driver checks every member that it names.
//!
//! Kbuild links a copy of this crate into each policy module. The module and the driver share only
//! a [`Table`] and the types of its hooks, so the layout of those types must not change.

mod class;
mod context;
mod layout;
pub mod optional;
mod request;
mod table;
mod word;

pub use crate::limits::{MAX_EXTRA_NOTES, MAX_HOPS, STRIPE_BLOCKS};
pub use crate::{BlockNo, Instant, NodeId, PolicyName, Stripe};
pub use class::Class;
pub use context::{Context, Standing, MAX_NOTICES};
pub use optional::{Audience, Needs, Queue, QueueState, MAX_QUEUES};
pub use request::{Answer, Lookup, OfferAnswer, Request, Request as PolicyEvent, Source};
pub use table::{PolicyId, Table, Table as PolicyOps, ABI_VERSION};
pub use word::Word;

/// A cooperative caching policy: four hooks, of which only `lookup` has no default.
///
/// The driver calls a hook for one block at a time, under a spinlock and perhaps in softirq
/// context. A hook must therefore be quick, and must not panic on any note or message.
#[allow(unused_variables, reason = "the defaults name their arguments")]
pub trait Policy {
    /// The name under which operators know the policy. Members cooperate if they run the same name.
    const NAME: &'static str;

    /// The [`optional`] parts that the policy uses.
    const NEEDS: Needs = Needs::NONE;

    /// Hook 1: says whom to ask for a block that this node wants and does not hold.
    fn lookup(cx: &mut Context<'_>) -> Lookup;

    /// Hook 2: answers a message about a block. The default calls one of the `on_` methods below.
    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        request.dispatch::<Self>(cx)
    }

    /// Hook 3: may forward a block that has left the cache to a peer. The default drops the block.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Answer::Decline
    }

    /// Hook 4: updates the policy's state when a block is written. The default clears the note.
    ///
    /// The driver drops every copy itself, and calls this on each node that had one. A node that had
    /// only a note is left out when the disk node knows who holds the block.
    fn keep_consistency(cx: &mut Context<'_>) {
        cx.note = Word::EMPTY;
    }

    /// Answers a member that wants the block. The default sends the block if it is cached.
    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, hops: u8, word: Word) -> Answer {
        Answer::accept_if(cx.cached)
    }

    /// Says whether to cache a block that this node asked for. The default caches it.
    ///
    /// The block has come from the cache of `supplier`, or from the disk if that is `None`. A
    /// supplier that is not among the [members](Context::members) is in another cell.
    fn on_reply(cx: &mut Context<'_>, supplier: Option<NodeId>, word: Word) -> bool {
        true
    }

    /// Answers a peer that offers an evicted block. The default declines.
    fn on_offer(cx: &mut Context<'_>, hops: u8, word: Word) -> OfferAnswer {
        OfferAnswer::Decline
    }

    /// Receives what the policy of a peer has sent with [`Context::tell`].
    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {}

    /// Optional, for [polls](optional#polls): names a member that holds the block.
    fn on_query(cx: &mut Context<'_>, from: NodeId, word: Word) -> Option<NodeId> {
        None
    }

    /// Optional, for [queues](optional#queues): records a use of a cached block.
    fn on_hit(cx: &mut Context<'_>) {
        cx.queue = Some(Queue::PLAIN);
    }
}
