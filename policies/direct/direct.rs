// SPDX-License-Identifier: GPL-2.0-only

//! Direct Client Cooperation (Dahlin et al. 1994, §2.1).
//!
//! An active client sends what overflows its cache to idle clients, and is the only one to look for
//! it there. The server takes no part: it caches what it reads.
//!
//! The paper leaves open who is idle and how to find them. Here a client is idle if it has read
//! nothing for ten seconds, and others assume so unless it has refused a block in that time.

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, OfferAnswer, Policy};
use coopcache::policy::{Queue, Word, MAX_EXTRA_NOTES};

const IDLE_SECONDS: u32 = 10;

/// The queues in order of eviction: blocks that their owners have fetched back, blocks that this
/// node hosts for their owners, and its own blocks.
const RETURNED: Queue = Queue::SPARE;
const HOSTED: Queue = Queue::PLAIN;
const OWN: Queue = Queue(2);

/// The notices to an owner: its block has been evicted, or refused.
const GONE: Word = Word([1, 0, 0, 0]);
const BUSY: Word = Word([2, 0, 0, 0]);

/// The note on a hosted block that its owner has fetched.
const TAKEN_BACK: Word = Word([0, 1, 0, 0]);

/// An owner's note on a block names its host, and the host's note names its owner.
fn note(other: NodeId) -> Word {
    Word([other.0, 0, 0, 0])
}

fn noted(cx: &Context<'_>) -> Option<NodeId> {
    Some(NodeId(cx.note.0[0])).filter(|&node| node != NodeId::ORIGIN)
}

fn seconds(cx: &Context<'_>) -> u32 {
    (cx.now.0 / 1_000_000_000) as u32
}

/// Records in `tally` the time from which a node that is busy now will count as idle.
fn mark_busy(cx: &mut Context<'_>, node: NodeId) {
    cx.set_tally(node, seconds(cx).saturating_add(IDLE_SECONDS));
}

fn is_idle(cx: &Context<'_>, node: NodeId) -> bool {
    cx.tally_of(node) <= seconds(cx)
}

/// The idle client that is to host the block. The idle clients share the stripes by hash.
fn host(cx: &Context<'_>) -> Option<NodeId> {
    let mut idle = cx.peers().filter(|&node| {
        let standing = cx.standing(node);
        node != NodeId::ORIGIN
            && is_idle(cx, node)
            && standing.cache_blocks > 0
            && !standing.lagging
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
        Lookup::inclusive(cx.peer(noted(cx)))
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, _: u8, _: Word) -> Answer {
        if cx.cached && noted(cx) == Some(requester) {
            (cx.note, cx.queue) = (TAKEN_BACK, Some(RETURNED));
        }
        Answer::accept_if(cx.cached)
    }

    fn on_reply(cx: &mut Context<'_>, _: Option<NodeId>, _: Word) -> bool {
        Self::on_hit(cx);
        true
    }

    fn on_hit(cx: &mut Context<'_>) {
        if cx.me == NodeId::ORIGIN {
            // The driver puts what the server reads for others in this queue, so it uses no other.
            cx.queue = Some(Queue::PLAIN);
        } else {
            mark_busy(cx, cx.me);
            (cx.note, cx.queue) = (Word::EMPTY, Some(OWN));
        }
    }

    fn on_offer(cx: &mut Context<'_>, _: u8, word: Word) -> OfferAnswer {
        if !is_idle(cx, cx.me) {
            cx.tell(NodeId(word.0[0]), BUSY);
            return OfferAnswer::Decline;
        }
        (cx.note, cx.queue) = (word, Some(HOSTED));
        // An idle node's own blocks have been unused for longer than any that it hosts.
        cx.victim = (!cx.has_room).then_some(OWN);
        OfferAnswer::Accept
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        if word == BUSY {
            mark_busy(cx, from);
        }
        if !cx.cached && noted(cx) == Some(from) {
            cx.note = Word::EMPTY;
        }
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
