// SPDX-License-Identifier: GPL-2.0-only

//! N-Chance Forwarding (Dahlin et al. 1994, §2.4), with n = 2.
//!
//! The disk node is the paper's server: it caches what it reads, and knows which clients hold a
//! block. A client that evicts a *singlet*, the only copy among clients, sends it to a random peer.
//! A singlet is passed on like this at most n times without being used.
//!
//! The paper's client asks the server whether a block is a singlet when it evicts it. An eviction
//! can't wait here, so the server says so when it sends the block and whenever that changes.

#[path = "server.rs"]
mod server;

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, OfferAnswer, Policy};
use coopcache::policy::{Queue, Word, MAX_EXTRA_NOTES};
use server::Message;

use crate::directory;

/// How often an unused singlet is passed on.
const N: u8 = 2;

/// The kinds of a client's copy. Each has a queue, and an offer evicts from them in this order.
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

/// A client's note: its copy's queue, and the shard's count of uses when the copy was last used.
const NOTE: [u32; 2] = [8, 32];

fn kind(cx: &Context<'_>) -> Kind {
    match cx.note.unpack(NOTE)[0] as u8 {
        0 => Kind::Discarded,
        1 => Kind::Duplicate,
        queue if queue <= N + 1 => Kind::Recirculating(queue - 1),
        _ => Kind::Singlet,
    }
}

/// Changes the copy's kind without counting a use.
fn set(cx: &mut Context<'_>, kind: Kind) {
    let [_, used_at] = cx.note.unpack(NOTE);
    cx.note = Word::pack(NOTE, [kind.queue().0.into(), used_at]);
    cx.queue = Some(kind.queue());
}

/// Makes the copy the most recently used.
fn touch(cx: &mut Context<'_>, kind: Kind) {
    cx.scratch[0] = cx.scratch[0].wrapping_add(1);
    cx.note = Word::pack(NOTE, [0, cx.scratch[0] as u32]);
    set(cx, kind);
}

/// The queue of a discarded block, or else of the least recently used.
fn least_recently_used(cx: &Context<'_>) -> Option<Queue> {
    let queues = (0..Kind::QUEUES).map(Queue);
    let filled = queues.filter(|&queue| cx.state_of(queue).len > 0);
    filled.max_by_key(|&queue| {
        let [_, used_at] = cx.state_of(queue).oldest.unpack(NOTE);
        let age = (cx.scratch[0] as u32).wrapping_sub(used_at);
        (queue == Kind::Discarded.queue(), age)
    })
}

/// A client other than this one. The choice holds for a stripe, so that its blocks travel together.
fn random_peer(cx: &Context<'_>, chances: u8) -> Option<NodeId> {
    let mut peers = cx.peers().filter(|&node| node != NodeId::ORIGIN);
    let clients = cx.members.len() - usize::from(cx.is_peer(NodeId::ORIGIN));
    let seed = cx.block.stripe().0 ^ cx.now.0 ^ u64::from(chances);
    let hash = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    peers.nth(((hash * clients.saturating_sub(1) as u64) >> 32) as usize)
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

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, _: u8, _: Word) -> Answer {
        match kind(cx) {
            _ if cx.me == NodeId::ORIGIN => return server::on_fetch(cx, requester),
            _ if !cx.cached => cx.tell(NodeId::ORIGIN, Message::Dropped),
            // The server's own cache does not count, so its reads change nothing.
            _ if requester == NodeId::ORIGIN => {}
            Kind::Recirculating(_) => {
                cx.tell(NodeId::ORIGIN, Message::Dropped);
                set(cx, Kind::Discarded);
            }
            _ => cx.word = Message::Duplicated.into(),
        }
        Answer::accept_if(cx.cached)
    }

    fn on_reply(cx: &mut Context<'_>, _: Option<NodeId>, word: Word) -> bool {
        if cx.me != NodeId::ORIGIN {
            cx.victim = least_recently_used(cx);
            match Message::parse(word) {
                Some(Message::Duplicated) => touch(cx, Kind::Duplicate),
                _ => touch(cx, Kind::Singlet),
            }
        }
        true
    }

    fn on_hit(cx: &mut Context<'_>) {
        match kind(cx) {
            _ if cx.me == NodeId::ORIGIN => cx.queue = Some(Queue::PLAIN),
            Kind::Recirculating(_) => touch(cx, Kind::Singlet),
            Kind::Discarded => touch(cx, Kind::Duplicate),
            kind => touch(cx, kind),
        }
    }

    fn on_offer(cx: &mut Context<'_>, _: u8, word: Word) -> OfferAnswer {
        match Message::parse(word).filter(|_| cx.me != NodeId::ORIGIN) {
            Some(Message::Recirculate(_)) if cx.cached => touch(cx, Kind::Singlet),
            Some(Message::Recirculate(chances @ 1..=N)) => touch(cx, Kind::Recirculating(chances)),
            _ => return OfferAnswer::Decline,
        }
        OfferAnswer::Accept
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        match (Message::parse(word), kind(cx)) {
            _ if cx.me == NodeId::ORIGIN => server::on_notice(cx, from, word),
            _ if !cx.cached => {}
            (Some(Message::Sole), Kind::Duplicate) => set(cx, Kind::Singlet),
            (Some(Message::Duplicated), Kind::Singlet | Kind::Recirculating(_)) => {
                set(cx, Kind::Duplicate);
            }
            _ => {}
        }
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
                Answer::Forward(peer, Message::Recirculate(chances).into())
            }
            None => {
                cx.tell(NodeId::ORIGIN, Message::Dropped);
                Answer::Decline
            }
        }
    }
}
