// SPDX-License-Identifier: GPL-2.0-only

//! Request-distribution-aware caching (Olaru 2004, chapter 5): HSCC, steered by a block's [`Class`].
//!
//! A class may skip HSCC's lookup or its saving of evicted blocks, may be kept in the disk node's
//! discard cache, or may stay on every node. A block of no class is left to HSCC.

use coopcache::policy::{Answer, Class, Context, Lookup, Needs, Policy, Queue, Request, Source};

use crate::hscc::{self, Hscc};

/// The queue of replicated blocks, which are evicted only when no others are left.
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
                Answer::accept_if(replicated || cx.has_room)
            }
            _ => Hscc::handle_request(cx, request),
        };
        match request {
            Request::Notice { .. } | Request::Query { .. } => {}
            _ if replicated => cx.queue = Some(REPLICAS),
            // HSCC would make this copy spare, but the discard cache evicts in LRU order.
            Request::Fetch { .. } if !hscc::is_in_chain(cx) => cx.queue = Some(Queue::PLAIN),
            _ => {}
        }
        answer
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        let saved = hscc::is_in_chain(cx) && !cx.class.has(Class::DROP);
        // HSCC updates its index whether or not the block is saved.
        match Hscc::handle_eviction(cx) {
            offer if saved => offer,
            _ => Answer::Decline,
        }
    }

    fn keep_consistency(cx: &mut Context<'_>) {
        Hscc::keep_consistency(cx);
    }
}
