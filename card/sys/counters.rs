// SPDX-License-Identifier: GPL-2.0-only

//! One disk's counters, kept per CPU.

use core::ptr::NonNull;

use kernel::prelude::*;

use super::bindings;

/// `N` counts of 64 bits. Every method but `new` works in any context.
///
/// # Invariants
///
/// The pointer owns a per-CPU array of `N` counts.
pub(crate) struct Counters<const N: usize>(NonNull<c_void>);

// SAFETY: Per-CPU memory may be freed by any thread.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: Each CPU changes only its own counts, in a way that interrupts can't tear.
unsafe impl<const N: usize> Sync for Counters<N> {}

impl<const N: usize> Counters<N> {
    /// Allocates counters that read zero.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: No preconditions.
        let counters = unsafe { bindings::card_counters_alloc(N) };
        NonNull::new(counters).map(Self).ok_or(ENOMEM)
    }

    /// Adds `amount` to the count `index`, if there is one.
    #[inline]
    pub(crate) fn add(&self, index: usize, amount: u64) {
        if index < N {
            // SAFETY: The index is within the array, by the invariant.
            unsafe { bindings::card_counters_add(self.0.as_ptr(), index, amount) }
        }
    }

    /// The sum of the count `index` over all CPUs, or zero if there is no such count.
    pub(crate) fn total(&self, index: usize) -> u64 {
        if index >= N {
            return 0;
        }
        // SAFETY: The index is within the array, by the invariant.
        unsafe { bindings::card_counters_sum(self.0.as_ptr(), index) }
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        // SAFETY: We own the array, by the invariant.
        unsafe { bindings::free_percpu(self.0.as_ptr()) }
    }
}
