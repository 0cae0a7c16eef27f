// SPDX-License-Identifier: GPL-2.0-only

//! The check that keeps a copy out of the cache if an invalidation overtook it on the way.
//!
//! Each copy travels with a stamp: the last invalidation that its sender had carried out. The
//! receiver remembers the last invalidation of each stripe, and takes the copy only if the stamp
//! is no older. Stripes share a fixed number of buckets, so a collision turns a good copy away but
//! never lets a stale one in.

use crate::{Extent, Host, Seq, Stripe, Wait};

const BUCKETS: usize = 251;

#[derive(Clone, Copy, Default)]
struct Bucket {
    invalidated: Seq,
    /// This member's own writes in flight; at most one for each slot.
    writes: u16,
}

fn bucket_of(stripe: Stripe) -> usize {
    (stripe.0 % BUCKETS as u64) as usize
}

pub(crate) struct Fence<H: Host>(H::Array<Bucket>);

impl<H: Host> Fence<H> {
    pub(super) fn new(host: &H) -> Option<Self> {
        let buckets = host.new_array(BUCKETS, Wait::Allowed, || Some(Bucket::default()));
        buckets.map(Self)
    }

    /// Whether a copy stamped `seq` is as new as the last invalidation.
    pub(super) fn is_current(&self, stripe: Stripe, seq: Seq) -> bool {
        self.0[bucket_of(stripe)].invalidated <= seq
    }

    pub(super) fn is_being_written(&self, stripe: Stripe) -> bool {
        self.0[bucket_of(stripe)].writes > 0
    }

    /// Records invalidation `seq`.
    pub(crate) fn raise(&mut self, extent: Extent, seq: Seq) {
        for stripe in extent.stripes().take(BUCKETS) {
            self.0[bucket_of(Stripe(stripe))].invalidated = seq;
        }
    }

    /// Treats every stripe as last invalidated by `seq`.
    pub(crate) fn reset(&mut self, seq: Seq) {
        self.0.iter_mut().for_each(|it| it.invalidated = seq);
    }

    /// Counts a write of this member's that begins, with `change` 1, or that ends, with -1.
    pub(crate) fn count_write(&mut self, host: &H, stripe: Stripe, change: i16) {
        let writes = &mut self.0[bucket_of(stripe)].writes;
        match writes.checked_add_signed(change) {
            Some(sum) => *writes = sum,
            None => host.bug("the count of writes in flight is wrong"),
        }
    }
}
