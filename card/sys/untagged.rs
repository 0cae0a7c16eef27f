// SPDX-License-Identifier: GPL-2.0-only

//! The bios of a read that has given its `struct request`, and so its tag, back to blk-mq.

use core::mem::replace;
use core::ptr::{null_mut, NonNull};

use coopcache::{limits::SECTOR_BYTES, Sector};
use kernel::prelude::*;

use super::bindings;

/// A read without a tag. It still keeps its queue from being frozen, and counts in `iostat`.
///
/// # Invariants
///
/// `bios` is a chain of bios that have not ended. We own a use of `queue`. If there is an
/// `account`, the read counts as in flight on that partition, since that time in jiffies.
pub(super) struct Untagged {
    pub(super) sector: Sector,
    pub(super) sectors: u32,
    bios: *mut bindings::bio,
    queue: *mut bindings::request_queue,
    account: Option<(*mut bindings::block_device, c_ulong)>,
}

impl Untagged {
    /// Takes the bios of `raw` and ends it. Does nothing if memory is short, or if the request's
    /// owner waits for the request itself, as dm-multipath does.
    ///
    /// # Safety
    ///
    /// `raw` is a read that has been started. If this succeeds, the caller gives it up.
    pub(super) unsafe fn take(raw: NonNull<bindings::request>) -> Option<KBox<Self>> {
        let raw = raw.as_ptr();
        // SAFETY: The request is ours, by the caller's promise.
        if unsafe { (*raw).end_io.is_some() } {
            return None;
        }
        let place = KBox::new_uninit(GFP_NOWAIT | __GFP_NOWARN).ok()?;
        // SAFETY: The request is ours, and holds its queue. Ending one without bios only frees it,
        // and without `RQF_IO_STAT` it stays counted as in flight.
        //
        // `blk_steal_bios` would also clear the flags by which the bios' cgroup sees them end.
        unsafe {
            let is_counted = (*raw).rq_flags & bindings::RQF_IO_STAT != 0;
            (*raw).rq_flags &= !bindings::RQF_IO_STAT;
            (*raw).biotail = null_mut();
            bindings::card_queue_get((*raw).q);
            // INVARIANT: All of these were the request's.
            let read = Self {
                sector: Sector((*raw).__sector),
                sectors: replace(&mut (*raw).__data_len, 0) / SECTOR_BYTES as u32,
                bios: replace(&mut (*raw).bio, null_mut()),
                queue: (*raw).q,
                account: is_counted.then_some(((*raw).part, bindings::card_jiffies())),
            };
            bindings::blk_mq_end_request(raw, bindings::BLK_STS_OK as bindings::blk_status_t);
            Some(KBox::write(place, read))
        }
    }

    pub(super) fn first_bio(&self) -> *mut bindings::bio {
        self.bios
    }

    /// Ends every bio with `status`.
    pub(super) fn end(mut self, status: bindings::blk_status_t) {
        // SAFETY: By the invariant. The bios' owners keep the partition open until they end, and
        // each bio is unlinked before it does.
        unsafe {
            if let Some((partition, started)) = self.account {
                let op = bindings::req_op_REQ_OP_READ;
                bindings::bdev_end_io_acct(partition, op, self.sectors, started);
            }
            while !self.bios.is_null() {
                let bio = self.bios;
                self.bios = replace(&mut (*bio).bi_next, null_mut());
                // A bio that was split may already have the error of its other part.
                if status != bindings::BLK_STS_OK as bindings::blk_status_t {
                    (*bio).bi_status = status;
                }
                bindings::bio_endio(bio);
            }
            bindings::card_queue_put(self.queue);
        }
    }
}
