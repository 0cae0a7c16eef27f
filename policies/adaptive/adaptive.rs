// SPDX-License-Identifier: GPL-2.0-only

//! CARD's own policy: the members' memory as one cache that holds each block once.
//!
//! Each block has a home (`homes.rs`). All reads of the block go there, and only the home reads it
//! from the disk node, parking later requests behind the first. The home keeps the *master* copy,
//! and sees enough of its use to resist scans and loops (`replacement.rs`), for as long as that
//! beats LRU (`ledger.rs`). A home with too many masters passes some on (`guests.rs`). A reader's
//! own copy mostly takes memory that no master needs, and helps to spread a block that many nodes
//! want at once (`relays.rs`). If the members form groups, each group does all of this by itself.

#[path = "guests.rs"]
mod guests;
#[path = "homes.rs"]
mod homes;
#[path = "ledger.rs"]
mod ledger;
#[path = "queues.rs"]
mod queues;
#[path = "relays.rs"]
mod relays;
#[path = "replacement.rs"]
mod replacement;
#[path = "scratch.rs"]
mod scratch;
#[path = "shadow.rs"]
mod shadow;
#[path = "state.rs"]
mod state;

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, OfferAnswer, Policy, Word};
use relays::Time;
use state::{Hint, Message, Note};

/// The policy.
pub struct Adaptive;

impl Policy for Adaptive {
    const NAME: &'static str = "adaptive";
    const NEEDS: Needs = Needs {
        queues: queues::COUNT,
        parking: true,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let homes = homes::of(cx);
        let deputy = homes
            .deputy
            .filter(|_| cx.me != NodeId::ORIGIN && queues::is_roomy(cx));
        let (at, as_deputy, home) = (Time::of(cx.now), deputy.is_some(), deputy.or(homes.home));
        if let Some(host) = host_of(cx) {
            cx.word = Message::Visit { home: cx.me, at }.into();
            return Lookup::exclusive(Some(host));
        }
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
                match host_of(cx).filter(|&host| host != requester) {
                    Some(host) => Answer::Forward(host, Message::Visit { home: cx.me, at }.into()),
                    None => at_home(cx, requester, as_deputy),
                }
            }
            Message::Visit { at, .. } if cx.cached => {
                cx.set_tally(requester, at.0);
                at_home(cx, requester, false)
            }
            Message::Visit { home, .. } => {
                if let Note::Ghost { .. } = cx.note.into() {
                    replacement::forget(cx, true);
                }
                match home == requester {
                    true => Answer::Decline,
                    false => Answer::Forward(home, Message::Return.into()),
                }
            }
            Message::Relay { home, seen } if !relays::can_serve(cx, seen) => {
                Answer::Forward(home, Message::Return.into())
            }
            Message::Relay { .. } | Message::Return => Answer::Park,
        }
    }

    fn on_reply(cx: &mut Context<'_>, supplier: Option<NodeId>, _: Word) -> bool {
        let is_partner = |it: NodeId| it != NodeId::ORIGIN && !cx.is_peer(it);
        match cx.note.into() {
            Note::Master(master) if supplier.is_some_and(is_partner) => {
                replacement::mark_foreign(cx, master)
            }
            Note::Away { host } if supplier == Some(host) => return false,
            Note::Away { .. } => cx.note = Note::Master(replacement::touch(cx, false)).into(),
            Note::Master(master) if master.is_deputy && supplier.is_none() => {
                cx.tell(NodeId::ORIGIN, Hint::Loaded)
            }
            _ => {}
        }
        let keeps = replacement::place(cx, queues::of(cx.note.into()));
        if !keeps {
            cx.note = replacement::remember(cx).into();
        }
        keeps
    }

    fn on_offer(cx: &mut Context<'_>, _: u8, word: Word) -> OfferAnswer {
        match word.into() {
            Hint::Guest { home, age } if guests::receive(cx, home, age) => OfferAnswer::Accept,
            _ => OfferAnswer::Decline,
        }
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        match word.into() {
            Hint::Full { horizon } => guests::learn(cx, from, horizon, true),
            Hint::Room { horizon } => guests::learn(cx, from, horizon, false),
            Hint::Loaded if cx.cached => Self::on_hit(cx),
            _ => {}
        }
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

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        let offer = match cx.note.into() {
            Note::Master(master) if cx.may_offer && !master.is_deputy => guests::send(cx, master),
            _ => None,
        };
        let (note, answer) = match offer {
            Some((host, hint)) => (Note::Away { host }, Answer::Forward(host, hint.into())),
            None => (replacement::remember(cx), Answer::Decline),
        };
        cx.note = note.into();
        answer
    }

    fn keep_consistency(cx: &mut Context<'_>) {
        replacement::forget(cx, false);
    }
}

/// The member that has the block as this node's guest, unless it is here again or on its way.
fn host_of(cx: &Context<'_>) -> Option<NodeId> {
    match cx.note.into() {
        Note::Away { host } if !cx.cached && !cx.coming && guests::can_host(cx, host) => Some(host),
        _ => None,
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
