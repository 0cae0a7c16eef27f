// SPDX-License-Identifier: GPL-2.0-only

//! Direct Client Cooperation (Dahlin et al. 1994, §2.1).
//!
//! An active client sends what overflows its cache to idle clients, and is the only one to look for
//! it there. The server takes no part: it caches what it reads.
//!
//! The paper leaves open who is idle and how to find them. Here a client is idle if it has read
//! nothing for ten seconds, and is taken to be unless it has refused a block in that time.

use coopcache::policy::{
    Answer, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Source, Word, MAX_EXTRA_NOTES,
};

const IDLE_SECONDS: u32 = 10;

/// The queues, in the order in which they make way. The first has what owners have taken back.
const RETURNED: Queue = Queue::SPARE;
const GUESTS: Queue = Queue::PLAIN;
const OWN: Queue = Queue(2);

/// The notices to an owner: its block has been evicted, or refused.
const GONE: Word = Word([1, 0, 0, 0]);
const BUSY: Word = Word([2, 0, 0, 0]);

/// The note on a guest that its owner has fetched.
const TAKEN_BACK: Word = Word([0, 1, 0, 0]);

/// The note on a block that is away has its host, and that on a guest its owner.
fn note(other: NodeId) -> Word {
    Word([other.0, 0, 0, 0])
}

fn noted(cx: &Context<'_>) -> Option<NodeId> {
    Some(NodeId(cx.note.0[0])).filter(|&node| node != NodeId::ORIGIN)
}

fn seconds(cx: &Context<'_>) -> u32 {
    (cx.now.0 / 1_000_000_000) as u32
}

/// When a node that is busy now will count as idle. `tally` has this time for each member.
fn mark_busy(cx: &mut Context<'_>, node: NodeId) {
    let until = seconds(cx).saturating_add(IDLE_SECONDS);
    if let Some(place) = cx.tally.get_mut(node.index()) {
        *place = until;
    }
}

fn is_idle(cx: &Context<'_>, node: NodeId) -> bool {
    cx.tally
        .get(node.index())
        .is_some_and(|&until| until <= seconds(cx))
}

/// The idle clients share the stripes.
fn host(cx: &Context<'_>) -> Option<NodeId> {
    let mut idle = cx.members.iter().copied().filter(|&node| {
        let standing = cx.standing(node);
        let is_client = node != cx.me && node != NodeId::ORIGIN;
        is_client && is_idle(cx, node) && standing.cache_blocks > 0 && !standing.lagging
    });
    let count = idle.clone().count() as u64;
    idle.nth(((u64::from(cx.block.stripe().hash()) * count) >> 32) as usize)
}

/// The policy.
pub struct Direct;

impl Policy for Direct {
    const NAME: &'static str = "direct";
    const NEEDS: Needs = Needs {
        queues: 3,
        extra_notes: MAX_EXTRA_NOTES,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        mark_busy(cx, cx.me);
        let host = noted(cx).filter(|&host| cx.is_peer(host));
        Lookup {
            source: host.map_or(Source::Disk, Source::Member),
            exclusive: false,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            // What the server reads for others goes in the plain queue, and so must the rest.
            Request::Hit | Request::Reply { .. } if cx.me == NodeId::ORIGIN => {
                cx.queue = Some(Queue::PLAIN);
            }
            Request::Hit | Request::Reply { .. } => {
                mark_busy(cx, cx.me);
                (cx.note, cx.queue) = (Word::EMPTY, Some(OWN));
            }
            Request::Fetch { requester, .. } if cx.cached => {
                if noted(cx) == Some(requester) {
                    (cx.note, cx.queue) = (TAKEN_BACK, Some(RETURNED));
                }
            }
            Request::Offer { word, .. } if is_idle(cx, cx.me) => {
                (cx.note, cx.queue) = (word, Some(GUESTS));
                // Its own blocks have lain unused for longer than any guest.
                cx.victim = (!cx.has_room).then_some(OWN);
            }
            Request::Offer { word, .. } => {
                cx.tell(NodeId(word.0[0]), BUSY);
                return Answer::Decline;
            }
            Request::Notice { from, word } => {
                if word == BUSY {
                    mark_busy(cx, from);
                }
                if !cx.cached && noted(cx) == Some(from) {
                    cx.note = Word::EMPTY;
                }
            }
            Request::Fetch { .. } | Request::Query { .. } => return Answer::Decline,
        }
        Answer::Accept
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.note != Word::EMPTY {
            if let Some(owner) = noted(cx) {
                cx.tell(owner, GONE);
            }
            cx.note = Word::EMPTY;
            return Answer::Decline;
        }
        let host = host(cx).filter(|_| cx.may_offer && cx.me != NodeId::ORIGIN);
        host.map_or(Answer::Decline, |host| {
            cx.note = note(host);
            Answer::Forward(host, note(cx.me))
        })
    }
}
