// SPDX-License-Identifier: GPL-2.0-only

//! The tracepoints of `events.h`. Everything here works in any context.

use coopcache::{BlocksStep, ExportName, Extent, IoError, Op, RequestStep, Trace};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};

use super::bindings::{self, card_event, card_step};
use crate::failure::encode_address;

/// Whether any of the events is on.
#[inline(always)]
pub(crate) fn are_on() -> bool {
    let count = (&raw mut bindings::card_events_on).cast::<i32>();
    // SAFETY: An `atomic_t` is one `i32`. This one is static, and C changes it only atomically.
    unsafe { Atomic::from_ptr(count) }.load(Relaxed) != 0
}

/// Records `trace` for the export `disk`, if its event is on.
pub(crate) fn emit(disk: ExportName, trace: Trace) {
    let disk = disk.padded();
    let mut raw = card_step {
        disk: disk.as_ptr().cast(),
        op: c"".as_char_ptr(),
        result: c"".as_char_ptr(),
        ..card_step::default()
    };
    let event = describe(trace, &mut raw);
    // SAFETY: `disk` ends with a zero, as every padded name does, and outlives the call. The other
    // pointers are to C strings that are static.
    unsafe { bindings::card_emit(event, &raw) };
}

fn describe(trace: Trace, raw: &mut card_step) -> card_event {
    let span = |extent: Extent| (extent.start.0, extent.sectors());
    match trace {
        Trace::Request {
            step,
            requester,
            tag,
            op,
            extent,
            error,
        } => {
            (raw.requester, raw.tag) = (requester.0, tag.0);
            (raw.sector, raw.sectors) = span(extent);
            let (event, result) = match step {
                RequestStep::Issued => (bindings::CARD_EVENT_ISSUE, c"-"),
                RequestStep::ChangeSent => (bindings::CARD_EVENT_CHANGE, c"-"),
                RequestStep::DiskStarted => (bindings::CARD_EVENT_DISK_START, c"-"),
                RequestStep::DiskEnded => (bindings::CARD_EVENT_DISK_END, result_name(error)),
                RequestStep::Completed => (bindings::CARD_EVENT_COMPLETE, result_name(error)),
            };
            (raw.op, raw.result) = (op_name(op).as_char_ptr(), result.as_char_ptr());
            event
        }
        Trace::Blocks {
            step,
            requester,
            tag,
            blocks,
            peer,
        } => {
            (raw.requester, raw.tag) = (requester.0, tag.0);
            // Bit 0 of the mask is the first block named, so that `sector` matches the request's.
            raw.sector = blocks.iter().next().unwrap_or_default().sector().0;
            let first = blocks.mask.trailing_zeros();
            raw.mask = blocks.mask.checked_shr(first).unwrap_or(0);
            raw.peer = encode_address(peer).octets;
            match step {
                BlocksStep::Fetch => bindings::CARD_EVENT_FETCH,
                BlocksStep::Forward => bindings::CARD_EVENT_FORWARD,
                BlocksStep::Serve => bindings::CARD_EVENT_SERVE,
                BlocksStep::Reply => bindings::CARD_EVENT_REPLY,
            }
        }
        Trace::Invalidate {
            requester,
            tag,
            seq,
            extent,
        } => {
            (raw.requester, raw.tag, raw.seq) = (requester.0, tag.0, seq.0);
            (raw.sector, raw.sectors) = span(extent);
            bindings::CARD_EVENT_INVALIDATE
        }
        Trace::Invalidated { seq, extent } => {
            raw.seq = seq.0;
            (raw.sector, raw.sectors) = span(extent);
            bindings::CARD_EVENT_INVALIDATED
        }
    }
}

fn op_name(op: Op) -> &'static CStr {
    match op {
        Op::Read => c"read",
        Op::Write => c"write",
        Op::Flush => c"flush",
        Op::Discard => c"discard",
        Op::WriteZeroes { .. } => c"zeroes",
    }
}

fn result_name(error: Option<IoError>) -> &'static CStr {
    match error {
        None => c"ok",
        Some(IoError::Disk) => c"disk-error",
        Some(IoError::NoSpace) => c"no-space",
        Some(IoError::Unsupported) => c"unsupported",
        Some(IoError::OutOfRange) => c"out-of-range",
        Some(IoError::NotWriter) => c"not-writer",
        Some(IoError::TimedOut) => c"timed-out",
        Some(IoError::Offline) => c"offline",
        Some(IoError::WritesLost) => c"writes-lost",
    }
}
