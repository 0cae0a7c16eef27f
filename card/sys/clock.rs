// SPDX-License-Identifier: GPL-2.0-only

//! Reading the time, and letting it pass.

use core::time::Duration;

use coopcache::Instant;
use kernel::time::{msecs_to_jiffies, BootTime, ClockSource, Jiffies, RealTime};
use kernel::{error::to_result, prelude::*};

use super::bindings;

/// Reads `CLOCK_BOOTTIME`.
///
/// The coarse clocks would not do for leases: they lag after a virtual machine has been paused.
#[inline]
pub(crate) fn now() -> Instant {
    Instant(BootTime::ktime_get() as u64)
}

/// Reads `CLOCK_REALTIME`, in nanoseconds.
pub(crate) fn time_of_day() -> u64 {
    RealTime::ktime_get() as u64
}

/// Reads the real-time clock, which takes many traps. `ENODEV` unless this is a virtual machine
/// that should have one.
pub(crate) fn hypervisor_seconds() -> Result<i64> {
    // SAFETY: No preconditions.
    let seconds = unsafe { bindings::card_hypervisor_seconds() };
    to_result(seconds.min(0) as c_int).map(|()| seconds)
}

/// Converts `span` to jiffies.
pub(crate) fn jiffies(span: Duration) -> Jiffies {
    msecs_to_jiffies(span.as_millis().try_into().unwrap_or(u32::MAX))
}

/// Sleeps without counting as load or as a hung task.
pub(crate) fn idle(span: Duration) {
    // SAFETY: No preconditions.
    unsafe { bindings::schedule_timeout_idle(jiffies(span) as isize) };
}
