// SPDX-License-Identifier: GPL-2.0-only

//! An example of a policy: each node lends its free memory to the member before it.

use coopcache::policy::{Answer, Context, Lookup, NodeId, Policy, Request, Source, Word};

mod module {
    include!(concat!(env!("CARD"), "/policies/module.rs"));
}

module::module_policy! {
    policy: Buddy,
    setting: 0,
    name: "card_buddy",
    description: "Evicts to the next member",
    license: "GPL",
}

/// The note on a block that has been sent to the buddy.
const SENT: Word = Word([1, 0, 0, 0]);

/// The next member, in a ring.
fn buddy(cx: &Context<'_>) -> Option<NodeId> {
    let later = cx.members.iter().filter(|&&member| member > cx.me);
    let next = later.chain(cx.members).next().copied();
    next.filter(|&member| cx.is_peer(member))
}

struct Buddy;

impl Policy for Buddy {
    const NAME: &'static str = "buddy";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let holder = buddy(cx).filter(|_| cx.note == SENT);
        Lookup {
            source: holder.map_or(Source::Disk, Source::Member),
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Fetch { .. } if !cx.cached => Answer::Decline,
            Request::Offer { .. } if !cx.has_room => Answer::Decline,
            _ => Answer::Accept,
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        cx.note = SENT;
        buddy(cx).map_or(Answer::Decline, |buddy| Answer::Forward(buddy, Word::EMPTY))
    }
}
