// SPDX-License-Identifier: GPL-2.0-only

//! Hash-Distributed Caching (Dahlin et al. 1994; Olaru 2004, §4.6).
//!
//! Each block has a home, which is the only place to look for it. Homes fill with what the disk
//! node evicts.

use coopcache::policy::{Answer, Context, Lookup, NodeId, Policy, Request, Source, Word};

/// The policy.
pub struct Hdc;

impl Policy for Hdc {
    const NAME: &'static str = "hdc";

    /// Every miss goes to the block's home. The disk node keeps what it reads.
    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let source = match cx.home() {
            home if home == cx.me => Source::Disk,
            home => Source::Member(home),
        };
        Lookup {
            source,
            exclusive: false,
        }
    }

    /// A home serves what it has and leaves the rest to the disk node.
    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        match request {
            Request::Fetch { .. } if !cx.cached => Answer::Decline,
            _ => Answer::Accept,
        }
    }

    /// Only the disk node saves what it evicts, at the block's home.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        if cx.me == NodeId::ORIGIN && cx.home() != cx.me {
            Answer::Forward(cx.home(), Word::EMPTY)
        } else {
            Answer::Decline
        }
    }

    // The driver drops every copy of a written block, and there is no index to tend.
}
