// SPDX-License-Identifier: GPL-2.0-only

//! Names disks in the kernel's log, and keeps other nodes from flooding it.

use core::{fmt, net::IpAddr, time::Duration};

use coopcache::{ExportName, Fault, Instant};
use kernel::sync::atomic::{Atomic, Relaxed};

use crate::sys::clock;

/// The most messages that are logged in one burst.
const BURST: u64 = 10;
/// The time between messages after that.
const INTERVAL_NS: u64 = 2_000_000_000;

/// How long a node must not repeat a fault before that fault is logged again.
const QUIET_SPAN: Duration = Duration::from_secs(60);
/// How many faults are remembered.
const REMEMBERED: usize = 32;

/// Names a disk in the log.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    /// The N of `/dev/cardN`.
    pub(crate) index: u32,
    /// The export's name.
    pub(crate) name: ExportName,
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "card{} ({})", self.index, self.name)
    }
}

/// Logs a line with `$print`, such as `pr_info`. Unlike that macro, it formats `core`'s types too.
macro_rules! log {
    ($print:ident, $($message:tt)+) => {
        ::kernel::$print!("{}\n", format_args!($($message)+))
    };
}
pub(crate) use log;

/// A budget of messages, for use in any context.
pub(crate) struct RateLimit {
    /// When the budget will be full again.
    restored_at: Atomic<u64>,
}

impl RateLimit {
    /// Makes a full budget.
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
    /// Records a fault, replacing the oldest if need be. Returns whether to log it.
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
