// SPDX-License-Identifier: GPL-2.0-only

//! An example of a policy: each node lends its free memory to the member before it.

use coopcache::policy::{Answer, Context, Lookup, NodeId, OfferAnswer, Policy, Word};

mod module {
    include!(concat!(env!("CARD"), "/policies/module.rs"));
}

module::module_policy! {
    policy: Buddy,
    name: "card_buddy",
    description: "Evicts to the next member",
    license: "GPL",
}

/// The note on a block that has been sent to the buddy.
const SENT: Word = Word([1, 0, 0, 0]);

/// The next member, counting round from the last to the first.
fn buddy(cx: &Context<'_>) -> Option<NodeId> {
    cx.peers().find(|&peer| peer > cx.me).or(cx.peers().next())
}

struct Buddy;

impl Policy for Buddy {
    const NAME: &'static str = "buddy";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup::exclusive(buddy(cx).filter(|_| cx.note == SENT))
    }

    fn on_offer(cx: &mut Context<'_>, _: u8, _: Word) -> OfferAnswer {
        match cx.has_room {
            true => OfferAnswer::Accept,
            false => OfferAnswer::Decline,
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        cx.note = SENT;
        buddy(cx).map_or(Answer::Decline, |buddy| Answer::Forward(buddy, Word::EMPTY))
    }
}
