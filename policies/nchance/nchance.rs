// SPDX-License-Identifier: GPL-2.0-only

//! N-Chance Forwarding (Dahlin et al. 1994, §2.4), with n = 2.
//!
//! The disk node is the paper's server: it caches what it reads, and knows which clients hold a
//! block. A client that evicts a *singlet*, the only copy among clients, sends it to a random peer.
//! It goes round like this at most n times without being used.
//!
//! The paper's client asks the server whether a block is a singlet when it evicts it. An eviction
//! can't wait here, so the server says so when it sends the block and whenever that changes.

#[path = "server.rs"]
mod server;

use coopcache::policy::{
    Answer, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Word, MAX_EXTRA_NOTES,
};
use server::Message;

use crate::directory;

/// How often an unused singlet is passed on.
const N: u8 = 2;

/// What a client's copy is. Each kind has a queue, in the order in which they make way for an offer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// The server has been told that it is gone.
    Discarded,
    Duplicate,
    /// A singlet that another client has evicted, with this many chances left, from 1 to `N`.
    Recirculating(u8),
    Singlet,
}

impl Kind {
    const QUEUES: u8 = N + 3;

    fn queue(self) -> Queue {
        Queue(match self {
            Self::Discarded => 0,
            Self::Duplicate => 1,
            Self::Recirculating(chances) => 1 + chances.min(N),
            Self::Singlet => N + 2,
        })
    }
}

/// A client's note: its copy's queue, and the count of uses at this one's last.
const NOTE: [u32; 2] = [8, 32];

fn kind(cx: &Context<'_>) -> Kind {
    match cx.note.unpack(NOTE)[0] as u8 {
        0 => Kind::Discarded,
        1 => Kind::Duplicate,
        queue if queue <= N + 1 => Kind::Recirculating(queue - 1),
        _ => Kind::Singlet,
    }
}

fn set(cx: &mut Context<'_>, kind: Kind, used_at: u32) {
    cx.note = Word::pack(NOTE, [kind.queue().0.into(), used_at]);
    cx.queue = Some(kind.queue());
}

/// Makes the copy the most recently used.
fn touch(cx: &mut Context<'_>, kind: Kind) {
    cx.scratch[0] = cx.scratch[0].wrapping_add(1);
    set(cx, kind, cx.scratch[0] as u32);
}

/// The queue of a discarded block, or else of the least recently used.
fn least_recently_used(cx: &Context<'_>) -> Option<Queue> {
    let queues = (0..Kind::QUEUES)
        .map(Queue)
        .filter(|&queue| cx.state_of(queue).len > 0);
    queues.max_by_key(|&queue| {
        let [_, used_at] = cx.state_of(queue).oldest.unpack(NOTE);
        (
            queue == Kind::Discarded.queue(),
            (cx.scratch[0] as u32).wrapping_sub(used_at),
        )
    })
}

/// A client other than this one. The choice holds for a stripe, so that its blocks travel together.
fn random_peer(cx: &Context<'_>, chances: u8) -> Option<NodeId> {
    let mut peers = cx
        .members
        .iter()
        .copied()
        .filter(|&node| node != cx.me && node != NodeId::ORIGIN);
    let clients = cx.members.len() - usize::from(cx.is_peer(NodeId::ORIGIN));
    let seed = cx.block.stripe().0 ^ cx.now.0 ^ u64::from(chances);
    let luck = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    peers.nth(((luck * clients.saturating_sub(1) as u64) >> 32) as usize)
}

/// The policy.
pub struct NChance;

impl Policy for NChance {
    const NAME: &'static str = "nchance";
    const NEEDS: Needs = Needs {
        queues: Kind::QUEUES,
        extra_notes: MAX_EXTRA_NOTES,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        directory::lookup(cx)
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        if cx.me == NodeId::ORIGIN {
            return server::handle_request(cx, request);
        }
        let [_, used_at] = cx.note.unpack(NOTE);
        match (request, kind(cx)) {
            (Request::Fetch { .. }, _) if !cx.cached => {
                cx.tell(NodeId::ORIGIN, Message::Dropped);
                return Answer::Decline;
            }
            // The server's own cache does not count, so its reads change nothing.
            (
                Request::Fetch {
                    requester: NodeId::ORIGIN,
                    ..
                },
                _,
            ) => {}
            (Request::Fetch { .. }, Kind::Recirculating(_)) => {
                cx.tell(NodeId::ORIGIN, Message::Dropped);
                set(cx, Kind::Discarded, used_at);
            }
            (Request::Fetch { .. }, _) => cx.word = Message::Duplicated.into(),
            (Request::Hit, Kind::Recirculating(_)) => touch(cx, Kind::Singlet),
            (Request::Hit, Kind::Discarded) => touch(cx, Kind::Duplicate),
            (Request::Hit, kind) => touch(cx, kind),
            (Request::Reply { word, .. }, _) => {
                cx.victim = least_recently_used(cx);
                match Message::parse(word) {
                    Some(Message::Duplicated) => touch(cx, Kind::Duplicate),
                    _ => touch(cx, Kind::Singlet),
                }
            }
            (Request::Offer { word, .. }, _) => match Message::parse(word) {
                Some(Message::Recirculate { .. }) if cx.cached => touch(cx, Kind::Singlet),
                Some(Message::Recirculate {
                    chances: chances @ 1..=N,
                }) => {
                    touch(cx, Kind::Recirculating(chances));
                }
                _ => return Answer::Decline,
            },
            (Request::Query { .. }, _) => return Answer::Decline,
            (Request::Notice { word, .. }, kind) => match (Message::parse(word), kind) {
                _ if !cx.cached => {}
                (Some(Message::Sole), Kind::Duplicate) => set(cx, Kind::Singlet, used_at),
                (Some(Message::Duplicated), Kind::Singlet | Kind::Recirculating(_)) => {
                    set(cx, Kind::Duplicate, used_at);
                }
                _ => {}
            },
        }
        Answer::Accept
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me == NodeId::ORIGIN {
            return Answer::Decline;
        }
        let kind = kind(cx);
        cx.note = Word::EMPTY;
        let chances = match kind {
            Kind::Discarded => return Answer::Decline,
            Kind::Duplicate => 0,
            Kind::Recirculating(chances) => chances - 1,
            Kind::Singlet => N,
        };
        match random_peer(cx, chances).filter(|_| chances > 0 && cx.may_offer) {
            Some(peer) => {
                cx.tell(NodeId::ORIGIN, Message::Moved { to: peer });
                Answer::Forward(peer, Message::Recirculate { chances }.into())
            }
            None => {
                cx.tell(NodeId::ORIGIN, Message::Dropped);
                Answer::Decline
            }
        }
    }
}
