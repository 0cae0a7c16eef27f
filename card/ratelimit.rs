// SPDX-License-Identifier: GPL-2.0-only

//! Keeps other nodes from flooding the kernel's log.

use kernel::sync::atomic::{Atomic, Relaxed};

use crate::sys::clock;

/// The messages that may come at once.
const BURST: u64 = 10;
/// The time between messages after that.
const INTERVAL_NS: u64 = 2_000_000_000;

/// A budget of messages, for use in any context.
pub(crate) struct RateLimit {
    /// When the budget will be whole again.
    restored_at: Atomic<u64>,
}

impl RateLimit {
    /// Makes a whole budget.
    pub(crate) const fn new() -> Self {
        Self {
            restored_at: Atomic::new(0),
        }
    }

    /// Takes one message from the budget, if there is one. Callers that race may share it.
    pub(crate) fn allows(&self) -> bool {
        let now = clock::now().0;
        let restored_at = self.restored_at.load(Relaxed).max(now) + INTERVAL_NS;
        let allowed = restored_at - now <= BURST * INTERVAL_NS;
        if allowed {
            self.restored_at.store(restored_at, Relaxed);
        }
        allowed
    }
}
