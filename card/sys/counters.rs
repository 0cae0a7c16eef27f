// SPDX-License-Identifier: GPL-2.0-only

//! One disk's counters, kept per CPU.

use core::ptr::NonNull;

use coopcache::Counter;
use kernel::prelude::*;

use super::bindings;

/// A 64-bit count for each [`Counter`]. Every method but `new` works in any context.
///
/// # Invariants
///
/// The pointer owns a per-CPU array of [`Counter::COUNT`] counts.
pub(crate) struct Counters(NonNull<c_void>);

// SAFETY: Per-CPU memory may be freed by any thread.
unsafe impl Send for Counters {}
// SAFETY: Each CPU changes only its own counts, in a way that interrupts can't tear.
unsafe impl Sync for Counters {}

impl Counters {
    /// Allocates counters that read zero.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: No preconditions.
        let counters = unsafe { bindings::card_counters_alloc(Counter::COUNT) };
        NonNull::new(counters).map(Self).ok_or(ENOMEM)
    }

    /// Adds `amount` to `counter`.
    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: u32) {
        // SAFETY: Every `Counter` is below `COUNT`, the array's length by the invariant.
        unsafe { bindings::card_counters_add(self.0.as_ptr(), counter as usize, amount) }
    }

    /// The sums over all CPUs, in the order of [`Counter`].
    pub(crate) fn totals(&self) -> impl Iterator<Item = u64> + '_ {
        // SAFETY: The index is within the array, by the invariant.
        (0..Counter::COUNT).map(|i| unsafe { bindings::card_counters_sum(self.0.as_ptr(), i) })
    }
}

impl Drop for Counters {
    fn drop(&mut self) {
        // SAFETY: We own the array, by the invariant.
        unsafe { bindings::card_counters_free(self.0.as_ptr()) }
    }
}
