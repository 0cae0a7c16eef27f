// SPDX-License-Identifier: GPL-2.0-only

//! Notices that the virtual machine has been paused, before a lease that ended meanwhile is used.
//!
//! A hypervisor stops a paused guest's clocks, but not its real-time clock. That one counts whole
//! seconds and is slow to read, so requests consult it only every few milliseconds.

use core::time::Duration;

use coopcache::Instant;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Release};

use crate::host::Disk;
use crate::sys::clock;
use crate::sys::lock::{new_bh_lock, BhLock};

/// The most time, by the guest's clock, between a reading of the real-time clock and a request.
const INTERVAL: Duration = Duration::from_millis(5);
const SECOND_NS: i64 = 1_000_000_000;
/// The smallest gain of the real-time clock that counts as a pause: a little more than a tick.
const MARGIN_NS: i64 = SECOND_NS / 8;

/// Watches the clock for one disk.
#[pin_data]
pub(crate) struct PauseDetector {
    /// When to read the real-time clock next. Until [`PauseDetector::start`], never.
    due: Atomic<u64>,
    /// How far that clock is ahead of ours. Its readings lag by up to a second, so this is the
    /// largest lead that has been seen lately.
    #[pin]
    lead_ns: BhLock<i64>,
}

impl PauseDetector {
    /// Makes a detector that does nothing yet.
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            due: Atomic::new(Instant::NEVER.0),
            lead_ns <- new_bh_lock!(0, "card::PauseDetector::lead_ns"),
        })
    }

    /// Starts to watch, if this is a guest with a real-time clock.
    pub(crate) fn start(&self) {
        if let Some(lead_ns) = read_lead_ns() {
            *self.lead_ns.lock() = lead_ns;
            self.due.store(0, Release);
        }
    }

    /// Voids the lease of `disk` if there has been a pause. Each request and each tick calls this.
    #[inline]
    pub(crate) fn check(&self, disk: &Disk) {
        if self.is_due() {
            self.read(disk);
        }
    }

    #[inline]
    fn is_due(&self) -> bool {
        let due = Instant(self.due.load(Acquire));
        due != Instant::NEVER && clock::now() >= due
    }

    /// Requests on other CPUs wait for the lock, so none of them uses the lease meanwhile.
    #[cold]
    fn read(&self, disk: &Disk) {
        let mut known = self.lead_ns.lock();
        if !self.is_due() {
            return;
        }
        let started = clock::now();
        if let Some(lead) = read_lead_ns() {
            if lead.saturating_sub(*known) > MARGIN_NS {
                disk.clock_has_paused();
            }
            *known = (*known).min(lead.saturating_add(SECOND_NS)).max(lead);
        }
        self.due.store((started + INTERVAL).0, Release);
    }
}

fn read_lead_ns() -> Option<i64> {
    let real_ns = clock::hypervisor_seconds()?.saturating_mul(SECOND_NS);
    Some(real_ns.saturating_sub_unsigned(clock::now().0))
}
