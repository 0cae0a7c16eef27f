// SPDX-License-Identifier: GPL-2.0-only

//! Notices that the virtual machine has been paused, before a lease that ended meanwhile is used.
//!
//! A hypervisor stops a paused guest's clocks, but not its real-time clock. That one counts whole
//! seconds and is slow to read, so the node consults it only every few milliseconds.

use core::time::Duration;

use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Relaxed, Release};
use kernel::sync::Arc;

use crate::sys::clock;
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::{host::Disk, log::log};

/// The most time, by the guest's clock, between a reading of the real-time clock and a request.
const INTERVAL: Duration = Duration::from_millis(5);
/// How often the first reading is tried. A guest that loses its CPU amid one may fail it.
const FIRST_TRIES: usize = 20;
const SECOND_NS: i64 = 1_000_000_000;
/// The smallest gain of the real-time clock that counts as a pause: a little more than a tick.
const MARGIN_NS: i64 = SECOND_NS / 8;

/// Counts the node's pauses.
#[pin_data]
pub(crate) struct Pauses {
    count: Atomic<u64>,
    /// When to read the real-time clock next.
    due: Atomic<u64>,
    /// How far that clock is ahead of ours. Its readings lag by up to a second, so this is the
    /// largest lead that has been seen lately.
    #[pin]
    lead_ns: BhLock<i64>,
}

impl Pauses {
    /// Makes a counter, if this is a guest with a real-time clock.
    pub(crate) fn new() -> Result<Option<Arc<Self>>> {
        let pauses = first_lead_ns().map(|lead_ns| {
            pin_init!(Self {
                count: Atomic::new(0),
                due: Atomic::new(0),
                lead_ns <- new_bh_lock!(lead_ns, "card::Pauses::lead_ns"),
            })
        });
        pauses.map(|it| Arc::pin_init(it, GFP_KERNEL)).transpose()
    }

    #[inline]
    fn count(&self) -> u64 {
        if self.is_due() {
            self.read_clock();
        }
        self.count.load(Relaxed)
    }

    #[inline]
    fn is_due(&self) -> bool {
        clock::now().0 >= self.due.load(Acquire)
    }

    /// Requests on other CPUs wait for the lock, so none of them uses a lease meanwhile.
    #[cold]
    fn read_clock(&self) {
        let mut known = self.lead_ns.lock();
        if !self.is_due() {
            return;
        }
        // A pause may come between the reading and the end of this function.
        let due = clock::now() + INTERVAL;
        if let Ok(lead) = read_lead_ns() {
            let has_paused = lead.saturating_sub(*known) > MARGIN_NS;
            self.count.add(u64::from(has_paused), Relaxed);
            *known = (*known).min(lead.saturating_add(SECOND_NS)).max(lead);
        }
        self.due.store(due.0, Release);
    }
}

/// Gives up in the end, because each reading of a clock that is missing spins for milliseconds.
fn first_lead_ns() -> Option<i64> {
    for _ in 0..FIRST_TRIES {
        match read_lead_ns() {
            Err(error) if error != ENODEV => clock::idle(INTERVAL),
            result => return result.ok(),
        }
    }
    log!(
        pr_warn,
        "the real-time clock does not answer, so pauses of this virtual machine go unnoticed"
    );
    None
}

fn read_lead_ns() -> Result<i64> {
    let real_ns = clock::hypervisor_seconds()?.saturating_mul(SECOND_NS);
    Ok(real_ns.saturating_sub_unsigned(clock::now().0))
}

/// Guards one disk's lease against pauses.
pub(crate) struct LeaseGuard {
    pauses: Option<Arc<Pauses>>,
    is_on: AtomicFlag,
    /// The pauses that the disk knows of.
    known: Atomic<u64>,
}

impl LeaseGuard {
    /// Makes a guard that does nothing yet.
    pub(crate) fn new(pauses: Option<Arc<Pauses>>) -> Self {
        Self {
            known: Atomic::new(pauses.as_ref().map_or(0, |it| it.count())),
            is_on: AtomicFlag::new(false),
            pauses,
        }
    }

    /// The disk turns out to need a lease.
    pub(crate) fn turn_on(&self) {
        self.is_on.store(true, Relaxed);
    }

    /// Voids the lease of `disk` if there has been a pause. Each request and each tick calls this.
    #[inline]
    pub(crate) fn check(&self, disk: &Disk) {
        if let Some(pauses) = self.pauses.as_ref().filter(|_| self.is_on.load(Relaxed)) {
            let count = pauses.count();
            if count != self.known.load(Acquire) {
                disk.clock_has_paused();
                self.known.store(count, Release);
            }
        }
    }
}
