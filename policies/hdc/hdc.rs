// SPDX-License-Identifier: GPL-2.0-only

//! Hash-Distributed Caching (Dahlin et al. 1994; Olaru 2004, §4.6).
//!
//! Each block has a home, which is the only place to look for it. The homes fill with what the
//! disk node evicts. The other hooks keep their defaults: a node serves what it holds and caches
//! what it reads, and a write leaves no index to update.

use coopcache::policy::{Answer, Context, Lookup, NodeId, OfferAnswer, Policy, Word};

/// The policy.
pub struct Hdc;

impl Policy for Hdc {
    const NAME: &'static str = "hdc";

    /// Every miss goes to the block's home. The disk node caches what it reads.
    fn lookup(cx: &mut Context<'_>) -> Lookup {
        Lookup::inclusive(cx.peer(cx.home()))
    }

    /// The disk node sends what it evicts to the block's home. A client drops what it evicts.
    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        match cx.peer(cx.home()) {
            Some(home) if cx.me == NodeId::ORIGIN => Answer::Forward(home, Word::EMPTY),
            _ => Answer::Decline,
        }
    }

    /// The home caches what it is sent.
    fn on_offer(_: &mut Context<'_>, _: u8, _: Word) -> OfferAnswer {
        OfferAnswer::Accept
    }
}
