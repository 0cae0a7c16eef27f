// SPDX-License-Identifier: GPL-2.0-only

//! The check that keeps a copy out if an invalidation passed while it was in flight.
//!
//! Each copy travels with a stamp: the last invalidation that its sender had carried out. The
//! receiver remembers the last invalidation of each stripe, and takes the copy only if the stamp
//! is no older. Stripes share a fixed number of posts, so a collision turns a good copy away but
//! never lets a stale one in.

use crate::{Extent, Host, Seq, Stripe, Wait};

const POSTS: usize = 251;

#[derive(Clone, Copy, Default)]
struct Post {
    invalidated: Seq,
    /// This member's own writes in flight; at most one for each slot.
    writes: u16,
}

pub(crate) struct Fence<H: Host> {
    posts: H::Array<Post>,
}

impl<H: Host> Fence<H> {
    pub(crate) fn new(host: &H) -> Option<Self> {
        let posts = host.new_array(POSTS, Wait::Allowed, || Some(Post::default()))?;
        Some(Self { posts })
    }

    fn post(&mut self, stripe: Stripe) -> &mut Post {
        &mut self.posts[(stripe.0 % POSTS as u64) as usize]
    }

    /// Whether a copy stamped `seq` is as new as the last invalidation.
    pub(crate) fn is_current(&mut self, stripe: Stripe, seq: Seq) -> bool {
        self.post(stripe).invalidated <= seq
    }

    pub(crate) fn is_being_written(&mut self, stripe: Stripe) -> bool {
        self.post(stripe).writes > 0
    }

    /// Records invalidation `seq`.
    pub(crate) fn raise(&mut self, extent: Extent, seq: Seq) {
        for stripe in extent.stripes().take(POSTS) {
            self.post(Stripe(stripe)).invalidated = seq;
        }
    }

    /// Treats every stripe as last invalidated by `seq`.
    pub(crate) fn reset(&mut self, seq: Seq) {
        self.posts
            .iter_mut()
            .for_each(|post| post.invalidated = seq);
    }

    pub(crate) fn begin_write(&mut self, stripe: Stripe) {
        let post = self.post(stripe);
        post.writes = post.writes.saturating_add(1);
    }

    pub(crate) fn end_write(&mut self, stripe: Stripe) {
        let post = self.post(stripe);
        post.writes = post.writes.saturating_sub(1);
    }
}
