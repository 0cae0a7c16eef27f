// SPDX-License-Identifier: GPL-2.0-only

//! Policies that are wrong on purpose. They must cost time only.

use coopcache::policy::{
    Answer, Audience, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Source, Table, Word,
    MAX_EXTRA_NOTES, MAX_QUEUES,
};
use fastrand::Rng;

/// Every rogue policy, by name.
pub const ALL: &[(&str, Table)] = &[
    (Impostor::NAME, Table::of::<Impostor>(0)),
    (Carousel::NAME, Table::of::<Carousel>(0)),
    (Storm::NAME, Table::of::<Storm>(0)),
    (Valet::NAME, Table::of::<Valet>(0)),
    (Pollster::NAME, Table::of::<Pollster>(0)),
];

/// All that a policy may ask for.
const GREEDY: Needs = Needs {
    queues: MAX_QUEUES as u8,
    parking: true,
    extra_notes: MAX_EXTRA_NOTES,
    summaries: Some(Audience::Everyone),
};

/// [`Impostor`] under the name of `real`, which then gets its messages, and with only its needs.
pub fn impostor_of(real: Table) -> Table {
    let mut table = Table::of::<Impostor>(0);
    (table.name, table.needs) = (real.name, real.needs);
    table.in_group(real.group)
}

/// Answers at random, names nodes that don't exist, and scribbles on all that it may change.
pub struct Impostor;

impl Impostor {
    fn scribble(cx: &mut Context<'_>) -> Rng {
        let mut rng = Rng::with_seed(cx.scratch[0] ^ cx.block.0 ^ u64::from(cx.me.0) << 32);
        cx.scratch.fill_with(|| rng.u64(..));
        cx.tally.fill(rng.u32(..));
        cx.note = Self::word(&mut rng);
        cx.word = Self::word(&mut rng);
        (cx.queue, cx.victim) = (Self::queue(&mut rng), Self::queue(&mut rng));
        let audiences = [Audience::Everyone, Audience::Group, Audience::Counterparts];
        cx.poll = audiences.get(rng.usize(..6)).copied();
        if rng.u8(..4) == 0 {
            cx.tell(Self::node(&mut rng), Self::word(&mut rng));
        }
        rng
    }

    fn node(rng: &mut Rng) -> NodeId {
        NodeId(match rng.u8(..8) {
            0 => rng.u16(..),
            _ => rng.u16(..6),
        })
    }

    /// Any queue, those that the driver keeps for itself included.
    fn queue(rng: &mut Rng) -> Option<Queue> {
        let nth = if rng.u8(..8) == 0 {
            rng.u8(..)
        } else {
            rng.u8(..10)
        };
        rng.bool().then_some(Queue(nth))
    }

    /// A word as one real policy or another lays it out, or noise.
    fn word(rng: &mut Rng) -> Word {
        let (kind, node) = (rng.u16(..9), Self::node(rng).0);
        match rng.u8(..4) {
            0 => Word([(); 4].map(|()| rng.u16(..))),
            1 => Word::pack(
                [3, NodeId::BITS, 32],
                [kind.into(), node.into(), rng.u32(..)],
            ),
            _ => Word([kind, node, Self::node(rng).0, 0]),
        }
    }

    fn answer(cx: &mut Context<'_>) -> Answer {
        let mut rng = Self::scribble(cx);
        match rng.u8(..6) {
            0 => Answer::Decline,
            1 | 2 => Answer::Accept,
            3 => Answer::Park,
            _ => Answer::Forward(Self::node(&mut rng), Self::word(&mut rng)),
        }
    }
}

impl Policy for Impostor {
    const NAME: &'static str = "impostor";
    const NEEDS: Needs = GREEDY;

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let mut rng = Self::scribble(cx);
        let source = match rng.u8(..4) {
            0 => Source::Disk,
            _ => Source::Member(Self::node(&mut rng)),
        };
        let exclusive = rng.bool();
        Lookup { source, exclusive }
    }

    fn handle_request(cx: &mut Context<'_>, _: Request) -> Answer {
        Self::answer(cx)
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Self::answer(cx)
    }

    fn keep_consistency(cx: &mut Context<'_>) {
        Self::scribble(cx);
    }
}

/// The member after this one, in a ring, that is not `except`.
fn successor(cx: &Context<'_>, except: NodeId) -> NodeId {
    let later = cx.members.iter().filter(|&&node| node > cx.me);
    let mut ring = later.chain(cx.members).copied();
    ring.find(|&node| node != except).unwrap_or(cx.me)
}

/// Passes every fetch and every evicted block round and round the members.
pub struct Carousel;

impl Policy for Carousel {
    const NAME: &'static str = "carousel";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup {
            source: Source::Member(successor(cx, cx.me)),
            exclusive: false,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Fetch { requester, .. } => {
                Answer::Forward(successor(cx, requester), Word::EMPTY)
            }
            Request::Offer { .. } | Request::Query { .. } => Self::handle_eviction(cx),
            Request::Hit | Request::Reply { .. } | Request::Notice { .. } => Answer::Accept,
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Answer::Forward(successor(cx, cx.me), Word::EMPTY)
    }
}

/// Claims every block, never drops a note, and answers each event with all the notices it may.
pub struct Storm;

impl Storm {
    fn shout(cx: &mut Context<'_>) -> NodeId {
        let next = successor(cx, cx.me);
        cx.note = Word([1; 4]);
        for peer in [next, successor(cx, next), next] {
            cx.tell(peer, cx.note);
        }
        next
    }
}

impl Policy for Storm {
    const NAME: &'static str = "storm";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup {
            source: Source::Member(Self::shout(cx)),
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, _: Request) -> Answer {
        Self::shout(cx);
        Answer::Accept
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Answer::Forward(Self::shout(cx), cx.note)
    }

    fn keep_consistency(cx: &mut Context<'_>) {
        Self::shout(cx);
    }
}

/// Parks every fetch and keeps few blocks, so that members wait for one another and load for ever.
pub struct Valet;

impl Policy for Valet {
    const NAME: &'static str = "valet";
    const NEEDS: Needs = GREEDY;

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup {
            source: Source::Member(successor(cx, cx.me)),
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Reply { .. } if cx.block.0 % 4 == 0 => Answer::Accept,
            _ => Answer::Park,
        }
    }

    fn handle_eviction(_: &mut Context<'_>) -> Answer {
        Answer::Park
    }
}

/// Polls everyone for every block and claims every block when polled, but serves few. So one poll
/// leads to the next, and each block of a run has another holder.
pub struct Pollster;

impl Policy for Pollster {
    const NAME: &'static str = "pollster";
    const NEEDS: Needs = Needs {
        summaries: Some(Audience::Counterparts),
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        cx.poll = Some(Audience::Everyone);
        Lookup {
            source: Source::Disk,
            exclusive: false,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        cx.poll = Some(Audience::Everyone);
        match (request, cx.block.0 % 4) {
            (Request::Query { .. }, 0) => Answer::Forward(successor(cx, cx.me), Word::EMPTY),
            (Request::Query { from, .. }, 1) => Answer::Forward(from, Word::EMPTY),
            (Request::Fetch { .. }, 0..3) => Answer::Decline,
            _ => Answer::Accept,
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        cx.poll = Some(Audience::Everyone);
        Answer::Decline
    }
}
