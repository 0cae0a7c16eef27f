// SPDX-License-Identifier: GPL-2.0-only

//! The Cooperative Caching Middleware (Cuenca-Acuna and Nguyen).
//!
//! The copy that is read from the disk is the block's *master*. A read finds it by a chain of
//! location hints, which starts at the reader or at the block's home. An evicted master goes to the
//! peer that has the oldest block, going by age hints, unless it is itself the oldest of all.
//!
//! A node evicts no master while it holds another kind of copy. The basic variant evicts its oldest
//! block, whatever that is.

#[path = "words.rs"]
mod words;

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, OfferAnswer, Policy};
use coopcache::policy::{Queue, Word, MAX_HOPS};
use words::{Age, Message, Note, Time};

/// The setting for the basic variant.
pub const BASIC: u64 = 1;

const COPIES: Queue = Queue::PLAIN;
const MASTERS: Queue = Queue(2);
/// Masters that peers have evicted and nobody has used since. They keep their age.
const FORWARDED: Queue = Queue(3);

/// The policy.
pub struct Ccm;

impl Policy for Ccm {
    const NAME: &'static str = "ccm";
    const NEEDS: Needs = Needs {
        queues: 4,
        // A node keeps hints for its home blocks, for what it reads and for what it evicts.
        extra_notes: 2,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        if cx.home() == cx.me {
            cx.word = Message::PastHome.into();
        }
        Lookup::exclusive(hint(cx).or(cx.peer(cx.home())))
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, hops: u8, word: Word) -> Answer {
        if !holds_master(cx) {
            return follow(cx, requester, hops, word);
        }
        touch(cx, None);
        Answer::Accept
    }

    fn on_reply(cx: &mut Context<'_>, supplier: Option<NodeId>, _: Word) -> bool {
        cx.victim = victim(cx);
        touch(cx, supplier);
        true
    }

    fn on_hit(cx: &mut Context<'_>) {
        let hint = Note::from(cx.note).hint.unwrap_or(cx.me);
        touch(cx, (!holds_master(cx)).then_some(hint));
    }

    /// Takes an evicted master unless all blocks here are younger, and sends back an age hint.
    fn on_offer(cx: &mut Context<'_>, _: u8, word: Word) -> OfferAnswer {
        let Some(Message::Master { from, age, oldest }) = Message::parse(word) else {
            return OfferAnswer::Decline;
        };
        learn(cx, from, oldest);
        let ours = oldest_here(cx);
        // One hint is enough for all the blocks that arrive together.
        let exchange = [cx.now.0, from.0.into()];
        if cx.is_peer(from) && cx.scratch[..2] != exchange {
            cx.scratch[..2].copy_from_slice(&exchange);
            cx.tell(from, Message::Oldest(ours));
        }
        if cx.cached {
            hold(cx, MASTERS, None, Note::from(cx.note).used_at);
        } else if ours > age {
            hold(cx, FORWARDED, None, Time::now(cx).before(age));
            cx.victim = victim(cx);
        } else {
            return OfferAnswer::Decline;
        }
        OfferAnswer::Accept
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        match Message::parse(word) {
            Some(Message::Oldest(age)) => learn(cx, from, age),
            Some(Message::NewMaster(at)) if !Note::from(cx.note).master => point_to(cx, Some(at)),
            _ => {}
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        let note = Note::from(cx.note);
        let age = Time::now(cx).since(note.used_at);
        let is_saved = note.master && cx.may_offer;
        let target = is_saved.then(|| peer_with_oldest(cx, age)).flatten();
        let hint = target.or(hint(cx));
        cx.note = Word::EMPTY;
        point_to(cx, hint);
        target.map_or(Answer::Decline, |target| {
            let (from, oldest) = (cx.me, oldest_here(cx));
            Answer::Forward(target, Message::Master { from, age, oldest }.into())
        })
    }
}

fn holds_master(cx: &Context<'_>) -> bool {
    cx.cached && Note::from(cx.note).master
}

fn hint(cx: &Context<'_>) -> Option<NodeId> {
    cx.peer(Note::from(cx.note).hint)
}

fn point_to(cx: &mut Context<'_>, hint: Option<NodeId>) {
    let note = Note::from(cx.note);
    cx.note = Note { hint, ..note }.into();
}

/// Puts this node's copy in `queue`. The copy is the master unless `hint` says where that is.
fn hold(cx: &mut Context<'_>, queue: Queue, hint: Option<NodeId>, used_at: Time) {
    let note = Note {
        master: hint.is_none(),
        hint,
        used_at,
    };
    (cx.note, cx.queue) = (note.into(), Some(queue));
}

/// Records a use of this node's copy, which is the master unless `hint` says where that is.
fn touch(cx: &mut Context<'_>, hint: Option<NodeId>) {
    let queue = if hint.is_none() { MASTERS } else { COPIES };
    hold(cx, queue, hint, Time::now(cx));
}

/// Passes a fetch along the hints. At their end it goes to the home, and after that to the disk.
fn follow(cx: &mut Context<'_>, requester: NodeId, hops: u8, word: Word) -> Answer {
    let home = cx.home();
    let past_home = home == cx.me || matches!(Message::parse(word), Some(Message::PastHome));
    let next = hint(cx).filter(|&next| next != requester && !(past_home && next == home));
    let next = next.or((!past_home).then_some(home));
    match next.filter(|_| hops < MAX_HOPS) {
        Some(next) if past_home => Answer::Forward(next, Message::PastHome.into()),
        Some(next) => Answer::Forward(next, Word::EMPTY),
        None => {
            if home == cx.me {
                point_to(cx, Some(requester));
            } else if home != requester {
                cx.tell(home, Message::NewMaster(requester));
            }
            Answer::Decline
        }
    }
}

/// The queue that has this node's oldest block, and that block's age.
fn oldest_queue(cx: &Context<'_>) -> Option<(Queue, Age)> {
    let states = [COPIES, MASTERS, FORWARDED].map(|queue| (queue, cx.state_of(queue)));
    let ages = states
        .into_iter()
        .filter(|(_, state)| state.len > 0)
        .map(|(queue, state)| (queue, Time::now(cx).since(Note::from(state.oldest).used_at)));
    ages.max_by_key(|&(_, age)| age)
}

/// The age of this node's oldest block. Free memory counts as older than any block.
fn oldest_here(cx: &Context<'_>) -> Age {
    // During an eviction, the room that it makes is already taken.
    if cx.has_room && !cx.may_offer {
        return Age::FREE;
    }
    oldest_queue(cx).map_or(Age::NONE, |(_, age)| age)
}

fn victim(cx: &Context<'_>) -> Option<Queue> {
    if cx.setting != BASIC && cx.state_of(COPIES).len > 0 {
        return Some(COPIES);
    }
    oldest_queue(cx).map(|(queue, _)| queue)
}

/// Records the age of a peer's oldest block.
fn learn(cx: &mut Context<'_>, peer: NodeId, age: Age) {
    cx.set_tally(peer, Time::now(cx).before(age).0.max(1));
}

/// The peer with the oldest block, if that is older than `than`. A peer without a hint comes first.
fn peer_with_oldest(cx: &Context<'_>, than: Age) -> Option<NodeId> {
    let age = |&peer: &NodeId| match cx.tally_of(peer) {
        0 => Age::UNKNOWN,
        used_at => Time::now(cx).since(Time(used_at)),
    };
    let has_cache = |&peer: &NodeId| cx.standing(peer).cache_blocks > 0;
    let oldest = cx.peers().filter(has_cache).max_by_key(age);
    oldest.filter(|peer| age(peer) > than)
}
