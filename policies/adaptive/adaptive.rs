// SPDX-License-Identifier: GPL-2.0-only

//! CARD's own policy: the members' memory as one cache that holds each block once.
//!
//! Each block has a home (`homes.rs`). All reads of it go there, and the home alone reads it from
//! the disk node, with later askers parked behind the first. The home keeps the *master* copy, and
//! sees enough of its use to resist scans and loops (`replacement.rs`). A reader's own copy
//! mostly takes just memory that no master needs, and serves to spread a block that many want at
//! once (`relays.rs`). Where the members form groups, all of this holds for each group by itself.

#[path = "homes.rs"]
mod homes;
#[path = "relays.rs"]
mod relays;
#[path = "replacement.rs"]
mod replacement;
#[path = "state.rs"]
mod state;

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, Policy, Request, Source};
use relays::Time;
use state::{Errand, Note};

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
        cx.word = Errand::Ask {
            at: Time::of(cx.now),
        }
        .into();
        let source = match homes::home(cx) {
            Some(home) if home != cx.me => {
                replacement::touch_copy(cx);
                Source::Member(home)
            }
            Some(_) => {
                cx.note = Note::Master(replacement::touch(cx)).into();
                Source::Disk
            }
            None => Source::Disk,
        };
        Lookup {
            source,
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Fetch {
                requester, word, ..
            } => match Errand::from(word) {
                Errand::Ask { at } => {
                    at.record(cx, requester);
                    at_home(cx, requester)
                }
                Errand::Relay { home, seen } if !relays::can_serve(cx, seen) => {
                    Answer::Forward(home, Errand::Return.into())
                }
                Errand::Relay { .. } | Errand::Return => Answer::Park,
            },
            Request::Hit => {
                match cx.note.into() {
                    Note::Master(_) => cx.note = Note::Master(replacement::touch(cx)).into(),
                    _ => replacement::touch_copy(cx),
                }
                Answer::Accept
            }
            Request::Reply { .. } if cx.capacity > 0 => {
                replacement::place(cx);
                Answer::Accept
            }
            _ => Answer::Decline,
        }
    }

    /// Nothing is passed on: a master has had its chance, and no other copy is needed.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        cx.note = replacement::remember(cx).into();
        Answer::Decline
    }
}

/// Whoever is asked first acts as the home, so members need not agree on who that is.
fn at_home(cx: &mut Context<'_>, requester: NodeId) -> Answer {
    let mut master = replacement::touch(cx);
    let relay = master.crowd.admit(cx, requester);
    cx.note = Note::Master(master).into();
    relay.map_or(Answer::Park, |relay| {
        let (home, seen) = (cx.me, Time::seen_from(cx, relay));
        Answer::Forward(relay, Errand::Relay { home, seen }.into())
    })
}
