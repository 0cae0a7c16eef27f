// SPDX-License-Identifier: GPL-2.0-only

//! The module parameters that root can change at run time.
//!
//! They are defined in `shims.c`, since those of the `kernel` crate are fixed at load time.

use super::bindings;

/// Whether links are served in softirq context when they can be, rather than always by a thread.
pub(crate) fn softirq() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::card_softirq_enabled() }
}

/// Whether disks fetch ahead of the streams among their reads.
pub(crate) fn read_ahead() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::card_read_ahead_enabled() }
}

/// Whether TCP gets references to a payload's pages, rather than a copy.
pub(super) fn single_copy() -> bool {
    // SAFETY: No precondition.
    unsafe { bindings::card_single_copy_enabled() }
}

/// The clients that a new export puts in one cell.
pub(crate) fn cell_seats() -> u16 {
    // SAFETY: No precondition.
    unsafe { bindings::card_cell_seats() }
}

/// Returns true once after root has written `index` to the parameter `inject_bug`.
pub(crate) fn take_injected_bug(index: u32) -> bool {
    // SAFETY: No precondition.
    i32::try_from(index).is_ok_and(|index| unsafe { bindings::card_take_injected_bug(index) })
}
