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

use coopcache::policy::{
    Answer, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Source, Word, MAX_HOPS,
};
use words::{Age, Message, Note, Time};

/// The setting for the basic variant.
pub const BASIC: u64 = 1;

const COPIES: Queue = Queue::PLAIN;
const MASTERS: Queue = Queue(2);
/// Masters that peers have evicted and nobody has used since. They keep their age.
const GUESTS: Queue = Queue(3);

/// The policy.
pub struct Ccm;

impl Policy for Ccm {
    const NAME: &'static str = "ccm";
    const NEEDS: Needs = Needs {
        queues: 4,
        // A node has hints as a home, as a reader and as an evictor.
        extra_notes: 2,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let home = cx.home();
        if home == cx.me {
            cx.word = Message::PastHome.into();
        }
        let asked = hint(cx).or((home != cx.me).then_some(home));
        Lookup {
            source: asked.map_or(Source::Disk, Source::Member),
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        let note = Note::from(cx.note);
        match request {
            Request::Fetch { .. } | Request::Hit if cx.cached && note.master => touch(cx, None),
            Request::Hit => touch(cx, note.hint.or(Some(cx.me))),
            Request::Fetch {
                requester,
                hops,
                word,
            } => return follow(cx, requester, hops, word),
            Request::Reply { source, .. } => {
                cx.victim = victim(cx);
                match source {
                    Source::Disk => touch(cx, None),
                    Source::Member(member) => touch(cx, Some(member)),
                }
            }
            Request::Offer { word, .. } => return offer(cx, word).unwrap_or(Answer::Decline),
            Request::Query { .. } => return Answer::Decline,
            Request::Notice { from, word } => match Message::parse(word) {
                Some(Message::Oldest(age)) => learn(cx, from, age),
                Some(Message::NewMaster(at)) if !note.master => point_to(cx, at),
                _ => {}
            },
        }
        Answer::Accept
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        let note = Note::from(cx.note);
        let age = Time::now(cx).since(note.used_at);
        let heir = (note.master && cx.may_offer)
            .then(|| peer_with_oldest(cx, age))
            .flatten();
        let hint = heir.or(hint(cx));
        cx.note = Note {
            hint,
            ..Note::default()
        }
        .into();
        heir.map_or(Answer::Decline, |heir| {
            let (evictor, oldest) = (cx.me, oldest_here(cx));
            Answer::Forward(
                heir,
                Message::Master {
                    evictor,
                    age,
                    oldest,
                }
                .into(),
            )
        })
    }
}

fn hint(cx: &Context<'_>) -> Option<NodeId> {
    Note::from(cx.note).hint.filter(|&node| cx.is_peer(node))
}

fn point_to(cx: &mut Context<'_>, node: NodeId) {
    cx.note = Note {
        hint: Some(node),
        ..cx.note.into()
    }
    .into();
}

/// Records a use of this node's copy, which is the master unless that is `elsewhere`.
fn touch(cx: &mut Context<'_>, elsewhere: Option<NodeId>) {
    let master = elsewhere.is_none();
    cx.note = Note {
        master,
        hint: elsewhere,
        used_at: Time::now(cx),
    }
    .into();
    cx.queue = Some(if master { MASTERS } else { COPIES });
}

/// Passes a fetch along the hints. At their end it goes to the home, and after that to the disk.
fn follow(cx: &mut Context<'_>, requester: NodeId, hops: u8, word: Word) -> Answer {
    let home = cx.home();
    let past_home = home == cx.me || matches!(Message::parse(word), Some(Message::PastHome));
    let next = hint(cx).filter(|&next| next != requester && !(past_home && next == home));
    match next
        .or((!past_home).then_some(home))
        .filter(|_| hops < MAX_HOPS)
    {
        Some(next) if past_home => Answer::Forward(next, Message::PastHome.into()),
        Some(next) => Answer::Forward(next, Word::EMPTY),
        None => {
            if home == cx.me {
                point_to(cx, requester);
            } else if home != requester {
                cx.tell(home, Message::NewMaster(requester));
            }
            Answer::Decline
        }
    }
}

/// The queue that has this node's oldest block, among `queues`, and that block's age.
fn oldest_of(cx: &Context<'_>, queues: &[Queue]) -> Option<(Queue, Age)> {
    let states = queues.iter().map(|&queue| (queue, cx.state_of(queue)));
    let ages = states
        .filter(|(_, state)| state.len > 0)
        .map(|(queue, state)| (queue, Time::now(cx).since(Note::from(state.oldest).used_at)));
    ages.max_by_key(|&(_, age)| age)
}

/// The age of this node's oldest block. Free memory is older than any.
fn oldest_here(cx: &Context<'_>) -> Age {
    let oldest = oldest_of(cx, &[COPIES, MASTERS, GUESTS]).map_or(Age::NONE, |(_, age)| age);
    // The room that an eviction makes is taken already.
    if cx.has_room && !cx.may_offer {
        Age::FREE
    } else {
        oldest
    }
}

fn victim(cx: &Context<'_>) -> Option<Queue> {
    if cx.setting != BASIC && cx.state_of(COPIES).len > 0 {
        return Some(COPIES);
    }
    oldest_of(cx, &[COPIES, MASTERS, GUESTS]).map(|(queue, _)| queue)
}

/// Records the age of a peer's oldest block.
fn learn(cx: &mut Context<'_>, peer: NodeId, age: Age) {
    let used_at = Time::now(cx).before(age);
    if let Some(place) = cx.tally.get_mut(peer.index()) {
        *place = used_at.0.max(1);
    }
}

/// The peer whose oldest block is the oldest, and older than `than`. One without a hint comes first.
fn peer_with_oldest(cx: &Context<'_>, than: Age) -> Option<NodeId> {
    let peers = cx
        .members
        .iter()
        .filter(|&&node| node != cx.me && cx.standing(node).cache_blocks > 0);
    let ages = peers.map(|&peer| match cx.tally.get(peer.index()) {
        None | Some(0) => (peer, Age::UNKNOWN),
        Some(&used_at) => (peer, Time::now(cx).since(Time(used_at))),
    });
    ages.filter(|&(_, age)| age > than)
        .max_by_key(|&(_, age)| age)
        .map(|(peer, _)| peer)
}

/// Takes an evicted master, unless all blocks here are younger, and answers with an age hint.
fn offer(cx: &mut Context<'_>, word: Word) -> Option<Answer> {
    let Message::Master {
        evictor,
        age,
        oldest,
    } = Message::parse(word)?
    else {
        return None;
    };
    learn(cx, evictor, oldest);
    let ours = oldest_here(cx);
    // One answer does for all blocks that come at once.
    let exchange = [cx.now.0, evictor.0.into()];
    if cx.is_peer(evictor) && cx.scratch[..2] != exchange {
        cx.scratch[..2].copy_from_slice(&exchange);
        cx.tell(evictor, Message::Oldest(ours));
    }
    if cx.cached {
        cx.note = Note {
            master: true,
            hint: None,
            ..cx.note.into()
        }
        .into();
        cx.queue = Some(MASTERS);
    } else if ours > age {
        let used_at = Time::now(cx).before(age);
        cx.note = Note {
            master: true,
            hint: None,
            used_at,
        }
        .into();
        (cx.queue, cx.victim) = (Some(GUESTS), victim(cx));
    } else {
        return None;
    }
    Some(Answer::Accept)
}
