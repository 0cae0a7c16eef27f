// SPDX-License-Identifier: GPL-2.0-only

//! A `struct completion` that is used over and over.

use core::time::Duration;

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Full};
use kernel::types::Opaque;

use super::{bindings, clock};

/// Wakes one waiter. Rings that come before it wakes count as one.
///
/// What was written before a ring is visible after the wait that this ring ends.
///
/// # Invariants
///
/// `completion` is initialised.
#[pin_data]
pub(crate) struct Doorbell {
    #[pin]
    completion: Opaque<bindings::completion>,
    rung: AtomicFlag,
}

// SAFETY: A completion belongs to no thread.
unsafe impl Send for Doorbell {}
// SAFETY: A completion has a lock of its own.
unsafe impl Sync for Doorbell {}

impl Doorbell {
    /// Makes a bell that has not been rung.
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is writable and pinned.
            completion <- Opaque::ffi_init(|slot| unsafe { bindings::init_completion(slot) }),
            rung: AtomicFlag::new(false),
        })
    }

    /// Rings, in any context.
    #[inline]
    pub(crate) fn ring(&self) {
        if !self.rung.xchg(true, Full) {
            // SAFETY: The completion is initialised, by the invariant.
            unsafe { bindings::complete(self.completion.get()) };
        }
    }

    /// Waits for a ring, without counting as load or as a hung task.
    pub(crate) fn wait_idle(&self) {
        const TASK_IDLE: u32 = bindings::TASK_UNINTERRUPTIBLE | bindings::TASK_NOLOAD;
        // SAFETY: The completion is initialised, by the invariant.
        unsafe { bindings::wait_for_completion_state(self.completion.get(), TASK_IDLE) };
        self.rung.xchg(false, Full);
    }

    /// Waits up to `limit` and tells whether it rang. Fails if the task is being killed.
    pub(crate) fn wait_killable(&self, limit: Duration) -> Result<bool> {
        let (completion, limit) = (self.completion.get(), clock::jiffies(limit));
        // SAFETY: The completion is initialised, by the invariant.
        let left = unsafe { bindings::wait_for_completion_killable_timeout(completion, limit) };
        self.woken(left)
    }

    /// Like [`Doorbell::wait_killable`], but any signal ends the wait.
    pub(crate) fn wait_interruptible(&self, limit: Duration) -> Result<bool> {
        let (completion, limit) = (self.completion.get(), clock::jiffies(limit));
        // SAFETY: The completion is initialised, by the invariant.
        self.woken(unsafe {
            bindings::wait_for_completion_interruptible_timeout(completion, limit)
        })
    }

    /// Ends a wait that had `left` jiffies left, or failed with that error.
    fn woken(&self, left: c_long) -> Result<bool> {
        to_result(left.min(0) as c_int)?;
        Ok(left > 0 && self.rung.xchg(false, Full))
    }
}
