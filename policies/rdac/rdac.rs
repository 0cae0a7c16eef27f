// SPDX-License-Identifier: GPL-2.0-only

//! Request-distribution-aware caching (Olaru 2004, chapter 5): HSCC, steered by a block's [`Class`].
//!
//! A class may skip HSCC's lookup or its saving of evicted blocks, may be kept in the disk node's
//! discard cache, or may stay on every node. A block of no class is left to HSCC.

use coopcache::policy::{Answer, Class, Context, Lookup, Needs, Policy, Queue, Request, Source};

use crate::hscc::{self, Hscc};

/// Replicated blocks, which make way only when no others are left.
const REPLICAS: Queue = Queue(2);

/// The policy.
pub struct Rdac;

impl Policy for Rdac {
    const NAME: &'static str = "rdac";

    const NEEDS: Needs = Needs {
        queues: 3,
        ..Hscc::NEEDS
    };

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let mut lookup = Hscc::lookup(cx);
        if cx.class.has(Class::DIRECT) {
            lookup.source = Source::Disk;
        }
        lookup.exclusive = !cx.class.has(Class::DISCARD_CACHE);
        lookup
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        let replicated = cx.class.has(Class::REPLICATED);
        let answer = match request {
            // No peer will ask for this copy, and the reader's page cache has one.
            Request::Reply { .. } if cx.class.has(Class::DIRECT) => {
                cx.queue = Some(Queue::SPARE);
                match replicated || cx.has_room {
                    true => Answer::Accept,
                    false => Answer::Decline,
                }
            }
            _ => Hscc::handle_request(cx, request),
        };
        match request {
            Request::Notice { .. } | Request::Query { .. } => {}
            _ if replicated => cx.queue = Some(REPLICAS),
            Request::Hit => cx.queue = Some(Queue::PLAIN),
            // HSCC would count it as superseded, but the discard cache goes by use alone.
            Request::Fetch { .. } if !hscc::is_in_chain(cx) => cx.queue = Some(Queue::PLAIN),
            _ => {}
        }
        answer
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        let saved = hscc::is_in_chain(cx) && !cx.class.has(Class::DROP);
        // HSCC mends its index either way.
        match Hscc::handle_eviction(cx) {
            offer if saved => offer,
            _ => Answer::Decline,
        }
    }

    fn keep_consistency(cx: &mut Context<'_>) {
        Hscc::keep_consistency(cx);
    }
}
