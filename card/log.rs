// SPDX-License-Identifier: GPL-2.0-only

//! Keeps other nodes from flooding the kernel's log.

use core::net::IpAddr;
use core::time::Duration;

use coopcache::{Fault, Instant};
use kernel::sync::atomic::{Atomic, Relaxed};

use crate::sys::clock;

/// The messages that may come at once.
const BURST: u64 = 10;
/// The time between messages after that.
const INTERVAL_NS: u64 = 2_000_000_000;

/// How long a fault must stay away before it is news again.
const QUIET_SPAN: Duration = Duration::from_secs(60);
/// The nodes whose faults are remembered.
const REMEMBERED: usize = 32;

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

/// The faults that were seen lately, so that a node that keeps trying is logged once.
#[derive(Default)]
pub(crate) struct RecentFaults([Option<(IpAddr, Fault, Instant)>; REMEMBERED]);

impl RecentFaults {
    /// Notes a fault, in place of the oldest if need be. Returns whether it is news.
    pub(crate) fn is_new(&mut self, remote: IpAddr, fault: Fault) -> bool {
        let now = clock::now();
        let mut seen = self.0.iter_mut().flatten();
        if let Some((.., at)) = seen.find(|seen| (seen.0, seen.1) == (remote, fault)) {
            return now >= core::mem::replace(at, now) + QUIET_SPAN;
        }
        if let Some(oldest) = self.0.iter_mut().min_by_key(|seen| seen.map(|seen| seen.2)) {
            *oldest = Some((remote, fault, now));
        }
        true
    }
}
