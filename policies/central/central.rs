// SPDX-License-Identifier: GPL-2.0-only

//! Centrally Coordinated Caching (Dahlin et al. 1994, §2.3).
//!
//! A client manages a fifth of its cache. The rest is *global*: an extension of the server's cache,
//! where what the server evicts replaces the least recently used global block of all.
//!
//! The paper's server keeps that order in one list. Here it stamps each global block as it sends or
//! asks for it, and a client that evicts one reports the stamp of its next oldest.

use coopcache::policy::{
    Answer, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Word, MAX_EXTRA_NOTES,
};

use crate::directory;

/// One part in this many of a client's cache is its own. Until the rest fills, it may use that too.
const LOCAL_SHARE: u32 = 5;

const LOCAL: Queue = Queue::PLAIN;
const GLOBAL: Queue = Queue(2);

/// A reading of the server's clock, in units of 66 µs. It is odd, and comes round in three days.
///
/// A client's note on a global block is its stamp, and so is every message. Zero stands for none.
const STAMP: [u32; 1] = [32];

fn stamp(cx: &Context<'_>) -> u32 {
    (cx.now.0 >> 16) as u32 | 1
}

/// The client that has never had to evict a global block, or else the one with the oldest.
fn holder_of_oldest(cx: &Context<'_>) -> Option<NodeId> {
    let age = |client: &NodeId| match cx.tally.get(client.index()) {
        None | Some(0) => u32::MAX,
        Some(&oldest) => stamp(cx).wrapping_sub(oldest),
    };
    let can_hold = |&client: &NodeId| {
        let standing = cx.standing(client);
        client != cx.me && standing.cache_blocks > 0 && !standing.lagging
    };
    cx.members.iter().copied().filter(can_hold).max_by_key(age)
}

fn at_server(cx: &mut Context<'_>, request: Request) -> Answer {
    match request {
        Request::Fetch { requester, .. } => {
            directory::serve(cx, requester, Word::pack(STAMP, [stamp(cx)]))
        }
        Request::Hit | Request::Reply { .. } => {
            cx.queue = Some(LOCAL);
            Answer::Accept
        }
        Request::Notice { from, word } => {
            directory::remove(cx, from);
            if let (Some(place), [oldest @ 1..=u32::MAX]) =
                (cx.tally.get_mut(from.index()), word.unpack(STAMP))
            {
                *place = oldest;
            }
            Answer::Decline
        }
        _ => Answer::Decline,
    }
}

fn at_client(cx: &mut Context<'_>, request: Request) -> Answer {
    let (local, share) = (cx.state_of(LOCAL).len, cx.capacity / LOCAL_SHARE);
    let is_global = cx.cached && cx.note != Word::EMPTY;
    match request {
        Request::Fetch { .. } if !cx.cached => {
            cx.tell(NodeId::ORIGIN, Word::EMPTY);
            return Answer::Decline;
        }
        Request::Fetch { word, .. } | Request::Offer { word, .. } => {
            (cx.note, cx.queue) = (word, Some(GLOBAL));
            cx.victim = Some(if local > share { LOCAL } else { GLOBAL });
        }
        // The server does not see this use, so the block keeps its place.
        Request::Hit | Request::Reply { .. } if is_global => return Answer::Decline,
        Request::Hit | Request::Reply { .. } => {
            cx.queue = Some(LOCAL);
            cx.victim = Some(if local >= share { LOCAL } else { GLOBAL });
        }
        _ => return Answer::Decline,
    }
    Answer::Accept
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

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match cx.me {
            NodeId::ORIGIN => at_server(cx, request),
            _ => at_client(cx, request),
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me != NodeId::ORIGIN {
            let evicted = core::mem::take(&mut cx.note);
            if evicted != Word::EMPTY {
                let rest = cx.state_of(GLOBAL);
                cx.tell(
                    NodeId::ORIGIN,
                    if rest.len > 0 { rest.oldest } else { evicted },
                );
            }
            return Answer::Decline;
        }
        let is_last_copy = cx.may_offer && directory::holders(cx).next().is_none();
        let heir = holder_of_oldest(cx).filter(|_| is_last_copy);
        heir.map_or(Answer::Decline, |heir| {
            directory::add(cx, heir);
            Answer::Forward(heir, Word::pack(STAMP, [stamp(cx)]))
        })
    }
}
