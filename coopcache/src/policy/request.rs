// SPDX-License-Identifier: GPL-2.0-only

//! What the driver asks a policy, and what the policy answers.

use super::{Context, NodeId, Policy, Word};

/// Where a block comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Source {
    /// The disk node, which answers without asking its policy.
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
    /// Whether the disk node is to keep no copy if it has to read the block.
    pub exclusive: bool,
}

impl Lookup {
    /// Asks `peer`, or the disk node if that is `None`. The disk node caches what it reads.
    pub fn inclusive(peer: Option<NodeId>) -> Self {
        let (source, exclusive) = (peer.map_or(Source::Disk, Source::Member), false);
        Self { source, exclusive }
    }

    /// Asks `peer`, or the disk node if that is `None`. The disk node keeps no copy.
    pub fn exclusive(peer: Option<NodeId>) -> Self {
        let (source, exclusive) = (peer.map_or(Source::Disk, Source::Member), true);
        Self { source, exclusive }
    }
}

/// An event for [`Policy::handle_request`]. A `word` is what the sender's policy has attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[allow(missing_docs, reason = "the methods describe their arguments")]
pub enum Request {
    /// The event of [`Policy::on_fetch`]. `hops` counts the messages so far, from 1.
    Fetch {
        requester: NodeId,
        hops: u8,
        word: Word,
    },
    /// The event of [`Policy::on_hit`]. The driver ignores the answer.
    Hit,
    /// The event of [`Policy::on_reply`]. Accepting caches the block.
    Reply { source: Source, word: Word },
    /// The event of [`Policy::on_offer`]. `hops` counts the messages so far, from 1.
    Offer { hops: u8, word: Word },
    /// The event of [`Policy::on_notice`]. The driver ignores the answer.
    Notice { from: NodeId, word: Word },
    /// The event of [`Policy::on_query`]. Accepting names this node, and forwarding names another.
    Query { from: NodeId, word: Word },
}

impl Request {
    /// Calls the method of `P` for this event, and converts its answer for the driver.
    pub(super) fn dispatch<P: Policy + ?Sized>(self, cx: &mut Context<'_>) -> Answer {
        match self {
            Self::Fetch {
                requester,
                hops,
                word,
            } => P::on_fetch(cx, requester, hops, word),
            Self::Reply { source, word } => Answer::accept_if(match source {
                Source::Disk => P::on_reply(cx, None, word),
                Source::Member(supplier) => P::on_reply(cx, Some(supplier), word),
            }),
            Self::Offer { hops, word } => match P::on_offer(cx, hops, word) {
                OfferAnswer::Forward(peer, word) => Answer::Forward(peer, word),
                answer => Answer::accept_if(answer == OfferAnswer::Accept),
            },
            Self::Query { from, word } => match P::on_query(cx, from, word) {
                Some(holder) if holder != cx.me => Answer::Forward(holder, Word::EMPTY),
                holder => Answer::accept_if(holder.is_some()),
            },
            Self::Notice { from, word } => {
                P::on_notice(cx, from, word);
                Answer::Decline
            }
            Self::Hit => {
                P::on_hit(cx);
                Answer::Decline
            }
        }
    }
}

/// What to do with a fetch. For an evicted block, every answer but `Forward` drops the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Answer {
    /// Send this node's copy.
    Accept,
    /// Leave the fetch to the disk node.
    Decline,
    /// Pass the fetch, or offer the evicted block, to this peer. The word goes along.
    Forward(NodeId, Word),
    /// Optional, for [parking](super::optional#parking): hold the fetch until the block is here.
    Park,
}

impl Answer {
    /// Accepts if `condition` holds, and otherwise declines.
    pub const fn accept_if(condition: bool) -> Self {
        match condition {
            true => Self::Accept,
            false => Self::Decline,
        }
    }
}

/// The answer to [`Policy::on_offer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OfferAnswer {
    /// Cache the block.
    Accept,
    /// Drop the block.
    Decline,
    /// Offer the block to this peer. The word goes along.
    Forward(NodeId, Word),
}
