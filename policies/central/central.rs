// SPDX-License-Identifier: GPL-2.0-only

//! Centrally Coordinated Caching (Dahlin et al. 1994, §2.3).
//!
//! A client manages a fifth of its cache. The rest is *global*: an extension of the server's cache,
//! where what the server evicts replaces the least recently used global block of all.
//!
//! The paper's server keeps that order in one list. Here it stamps each global block as it sends or
//! asks for it, and a client that evicts one reports the stamp of its next oldest.

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, OfferAnswer, Policy};
use coopcache::policy::{Queue, Word, MAX_EXTRA_NOTES};

use crate::directory;

/// One part in this many of a client's cache is its own. Until the rest fills, it may use that too.
const LOCAL_SHARE: u32 = 5;

const LOCAL: Queue = Queue::PLAIN;
const GLOBAL: Queue = Queue(2);

/// A reading of the server's clock, in units of 66 µs. It is odd, and wraps after three days.
///
/// A client's note on a global block is its stamp, and so is every message. Zero stands for none.
const STAMP: [u32; 1] = [32];

fn stamp(cx: &Context<'_>) -> u32 {
    (cx.now.0 >> 16) as u32 | 1
}

/// The client that has never had to evict a global block, or else the one with the oldest.
fn holder_of_oldest(cx: &Context<'_>) -> Option<NodeId> {
    let age = |&client: &NodeId| match cx.tally_of(client) {
        0 => u32::MAX,
        oldest => stamp(cx).wrapping_sub(oldest),
    };
    let can_hold = |&client: &NodeId| {
        let standing = cx.standing(client);
        standing.cache_blocks > 0 && !standing.lagging
    };
    cx.peers().filter(can_hold).max_by_key(age)
}

/// At a client, makes the block the newest global one, with the stamp that the server has sent.
fn make_global(cx: &mut Context<'_>, stamp: Word) {
    let is_over_share = cx.state_of(LOCAL).len > cx.capacity / LOCAL_SHARE;
    (cx.note, cx.queue) = (stamp, Some(GLOBAL));
    cx.victim = Some(if is_over_share { LOCAL } else { GLOBAL });
}

/// Records this node's own use of the block, and returns whether the block counts as local.
fn use_locally(cx: &mut Context<'_>) -> bool {
    if cx.me != NodeId::ORIGIN {
        // The server does not see this use of a global block, so the block keeps its place.
        if cx.cached && cx.note != Word::EMPTY {
            return false;
        }
        let has_share = cx.state_of(LOCAL).len >= cx.capacity / LOCAL_SHARE;
        cx.victim = Some(if has_share { LOCAL } else { GLOBAL });
    }
    cx.queue = Some(LOCAL);
    true
}

/// The policy.
pub struct Central;

impl Policy for Central {
    const NAME: &'static str = "central";
    const NEEDS: Needs = Needs {
        queues: 3,
        extra_notes: MAX_EXTRA_NOTES,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        if cx.me == NodeId::ORIGIN {
            cx.word = Word::pack(STAMP, [stamp(cx)]);
        }
        directory::lookup(cx)
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, _: u8, word: Word) -> Answer {
        if cx.me == NodeId::ORIGIN {
            return directory::serve(cx, requester, Word::pack(STAMP, [stamp(cx)]));
        }
        match cx.cached {
            true => make_global(cx, word),
            false => cx.tell(NodeId::ORIGIN, Word::EMPTY),
        }
        Answer::accept_if(cx.cached)
    }

    fn on_reply(cx: &mut Context<'_>, _: Option<NodeId>, _: Word) -> bool {
        use_locally(cx)
    }

    fn on_hit(cx: &mut Context<'_>) {
        use_locally(cx);
    }

    fn on_offer(cx: &mut Context<'_>, _: u8, word: Word) -> OfferAnswer {
        if cx.me == NodeId::ORIGIN {
            return OfferAnswer::Decline;
        }
        make_global(cx, word);
        OfferAnswer::Accept
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        if cx.me == NodeId::ORIGIN {
            directory::remove(cx, from);
            if let [oldest @ 1..=u32::MAX] = word.unpack(STAMP) {
                cx.set_tally(from, oldest);
            }
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me != NodeId::ORIGIN {
            let evicted = core::mem::take(&mut cx.note);
            if evicted != Word::EMPTY {
                let rest = cx.state_of(GLOBAL);
                let oldest = if rest.len > 0 { rest.oldest } else { evicted };
                cx.tell(NodeId::ORIGIN, oldest);
            }
            return Answer::Decline;
        }
        let is_last_copy = cx.may_offer && directory::holders(cx).next().is_none();
        let client = holder_of_oldest(cx).filter(|_| is_last_copy);
        client.map_or(Answer::Decline, |client| {
            directory::add(cx, client);
            Answer::Forward(client, Word::pack(STAMP, [stamp(cx)]))
        })
    }
}
