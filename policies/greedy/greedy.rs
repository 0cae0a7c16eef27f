// SPDX-License-Identifier: GPL-2.0-only

//! Greedy Forwarding (Dahlin et al. 1994, §2.2).
//!
//! Each client caches for itself alone. The server knows what they hold, and passes a request that
//! its own cache can't answer to one of them.

use coopcache::policy::{Answer, Context, Lookup, Needs, NodeId, Policy, Word, MAX_EXTRA_NOTES};

use crate::directory;

/// The policy.
pub struct Greedy;

impl Policy for Greedy {
    const NAME: &'static str = "greedy";
    /// The policy orders the blocks itself, so that serving one to a peer does not count as a use.
    const NEEDS: Needs = Needs {
        queues: 3,
        extra_notes: MAX_EXTRA_NOTES,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        directory::lookup(cx)
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, _: u8, _: Word) -> Answer {
        if cx.me != NodeId::ORIGIN {
            return Answer::accept_if(cx.cached);
        }
        let answer = directory::serve(cx, requester, Word::EMPTY);
        directory::add(cx, requester);
        answer
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, _: Word) {
        if cx.me == NodeId::ORIGIN {
            directory::remove(cx, from);
        }
    }

    /// A client tells the server that its copy is gone.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me != NodeId::ORIGIN {
            cx.tell(NodeId::ORIGIN, Word::EMPTY);
        }
        Answer::Decline
    }
}
