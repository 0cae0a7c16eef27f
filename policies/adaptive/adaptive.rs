// SPDX-License-Identifier: GPL-2.0-only

//! CARD's own policy: the members' memory as one cache that holds each block once.
//!
//! Each block has a home (`homes.rs`). All reads of the block go there, and only the home reads it
//! from the disk node, parking later requests behind the first. The home keeps the *master* copy,
//! and sees enough of its use to resist scans and loops (`replacement.rs`). A reader's own copy
//! mostly takes memory that no master needs, and helps to spread a block that many nodes want at
//! once (`relays.rs`). If the members form groups, each group does all of this by itself.

#[path = "homes.rs"]
mod homes;
#[path = "relays.rs"]
mod relays;
#[path = "replacement.rs"]
mod replacement;
#[path = "state.rs"]
mod state;

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, Policy, Word};
use relays::Time;
use state::{Message, Note};

/// The policy.
pub struct Adaptive;

impl Policy for Adaptive {
    const NAME: &'static str = "adaptive";
    const NEEDS: Needs = Needs {
        queues: replacement::QUEUES,
        parking: true,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let homes = homes::of(cx);
        let deputy = homes
            .deputy
            .filter(|_| cx.me != NodeId::ORIGIN && replacement::is_roomy(cx));
        let (at, as_deputy, home) = (Time::of(cx.now), deputy.is_some(), deputy.or(homes.home));
        cx.word = Message::Ask { at, as_deputy }.into();
        match home {
            Some(home) if home != cx.me => replacement::touch_copy(cx),
            Some(_) => cx.note = Note::Master(replacement::touch(cx, as_deputy)).into(),
            None => {}
        }
        // The disk node keeps what it reads for a deputy, in case the deputy has to give it up.
        let peer = home.filter(|&home| home != cx.me);
        match as_deputy {
            true => Lookup::inclusive(peer),
            false => Lookup::exclusive(peer),
        }
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, _: u8, word: Word) -> Answer {
        match Message::from(word) {
            Message::Ask { at, as_deputy } => {
                cx.set_tally(requester, at.0);
                at_home(cx, requester, as_deputy)
            }
            Message::Relay { home, seen } if !relays::can_serve(cx, seen) => {
                Answer::Forward(home, Message::Return.into())
            }
            Message::Relay { .. } | Message::Return => Answer::Park,
        }
    }

    fn on_reply(cx: &mut Context<'_>, _: Option<NodeId>, _: Word) -> bool {
        if cx.capacity > 0 {
            replacement::place(cx);
        }
        cx.capacity > 0
    }

    fn on_hit(cx: &mut Context<'_>) {
        let as_deputy = match cx.note.into() {
            Note::Master(master) => master.is_deputy,
            // The disk node has read this one for a deputy.
            Note::None | Note::Ghost { .. } if cx.me == NodeId::ORIGIN => false,
            _ => return replacement::touch_copy(cx),
        };
        cx.note = Note::Master(replacement::touch(cx, as_deputy)).into();
    }

    /// No block is passed on: the home has found a master too cold, and no other copy is needed.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        cx.note = replacement::remember(cx).into();
        Answer::Decline
    }
}

/// The member that a reader asks acts as the home, so members need not agree on which that is.
fn at_home(cx: &mut Context<'_>, requester: NodeId, as_deputy: bool) -> Answer {
    let mut master = replacement::touch(cx, as_deputy);
    let relay = master.burst.admit(cx, requester);
    cx.note = Note::Master(master).into();
    relay.map_or(Answer::Park, |relay| {
        let (home, seen) = (cx.me, Time(cx.tally_of(relay)));
        Answer::Forward(relay, Message::Relay { home, seen }.into())
    })
}
