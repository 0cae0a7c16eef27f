// SPDX-License-Identifier: GPL-2.0-only

//! Greedy Forwarding (Dahlin et al. 1994, §2.2).
//!
//! Each client caches for itself alone. The server knows what they hold, and passes a request that
//! its own cache can't answer to one of them.

use coopcache::policy::{
    Answer, Context, Lookup, Needs, NodeId, Policy, Queue, Request, Word, MAX_EXTRA_NOTES,
};

use crate::directory;

/// The policy.
pub struct Greedy;

impl Policy for Greedy {
    const NAME: &'static str = "greedy";
    /// It orders the blocks itself, so that serving one to a peer does not count as a use.
    const NEEDS: Needs = Needs {
        queues: 3,
        extra_notes: MAX_EXTRA_NOTES,
        ..Needs::NONE
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        directory::lookup(cx)
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        let is_server = cx.me == NodeId::ORIGIN;
        match request {
            Request::Fetch { requester, .. } if is_server => {
                let answer = directory::serve(cx, requester, Word::EMPTY);
                directory::add(cx, requester);
                answer
            }
            Request::Fetch { .. } if cx.cached => Answer::Accept,
            Request::Hit | Request::Reply { .. } => {
                cx.queue = Some(Queue::PLAIN);
                Answer::Accept
            }
            Request::Notice { from, .. } if is_server => {
                directory::remove(cx, from);
                Answer::Decline
            }
            _ => Answer::Decline,
        }
    }

    /// The one notice there is: a client's copy is gone.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me != NodeId::ORIGIN {
            cx.tell(NodeId::ORIGIN, Word::EMPTY);
        }
        Answer::Decline
    }
}
