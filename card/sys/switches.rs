// SPDX-License-Identifier: GPL-2.0-only

//! Module parameters that turn a fast path off, to measure what it buys.
//!
//! They are defined in `net_shims.c`, since those of the `kernel` crate can't change at run time.

use super::bindings;

/// Whether links are served in softirq context when they can be, rather than always by a thread.
pub(crate) fn softirq() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::card_softirq_enabled() }
}

/// Whether TCP gets references to a payload's pages, rather than a copy.
pub(super) fn single_copy() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::card_single_copy_enabled() }
}
