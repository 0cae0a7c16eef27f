// SPDX-License-Identifier: GPL-2.0-only

//! A `struct bio_set`, and the reads, writes and flushes that are made from it.

use core::marker::PhantomData;
use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, SECTOR_BYTES};
use coopcache::{Extent, Pages};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::{bdev::BlockDevice, bindings, clock, page::Page};

/// The bios that are set aside for when memory runs out.
const RESERVE: c_uint = 4;

/// How often a set that is being dropped looks whether its bios have ended.
const DRAIN_INTERVAL: Duration = Duration::from_millis(10);

/// What a bio does.
#[derive(Clone, Copy)]
pub(crate) enum Transfer {
    /// Fills the pages.
    Read,
    /// Writes the pages; with `fua`, to stable media.
    Write { fua: bool },
    /// Empties the volatile cache. Has no pages.
    Flush,
}

/// What happens when a bio ends.
pub(crate) trait Completion: Send + 'static {
    /// Runs in softirq context, with the pages that were submitted.
    fn complete(self, result: Result, pages: &mut Pages<Page>);
}

/// Our part of a bio's allocation. It lies right before the bio.
struct Front<C> {
    work: bindings::work_struct,
    in_flight: *const Atomic<usize>,
    pages: Pages<Page>,
    completion: C,
}

/// Submits bios to one device. Dropping it waits, however long, until all have ended.
///
/// # Invariants
///
/// `raw` is initialised with a front pad of [`Self::PAD`]. `in_flight` counts the bios that may
/// still touch the set, and each of these has an initialised `Front<C>`.
#[pin_data(PinnedDrop)]
pub(crate) struct BioSet<C> {
    #[pin]
    raw: Opaque<bindings::bio_set>,
    in_flight: Atomic<usize>,
    device: Arc<BlockDevice>,
    _completion: PhantomData<C>,
}

// SAFETY: A bio set belongs to no thread, and it holds no `C` itself.
unsafe impl<C> Send for BioSet<C> {}

impl<C: Completion> BioSet<C> {
    const PAD: usize = {
        assert!(align_of::<Front<C>>() == align_of::<bindings::bio>());
        size_of::<Front<C>>()
    };

    /// Makes a set for `device`.
    pub(crate) fn new(device: Arc<BlockDevice>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            raw <- Opaque::try_ffi_init(|slot: *mut bindings::bio_set| {
                let (pad, flags) = (Self::PAD as c_uint, bindings::BIOSET_NEED_BVECS);
                // SAFETY: `slot` is writable and pinned, and a bio set starts out zeroed.
                to_result(unsafe {
                    slot.write_bytes(0, 1);
                    bindings::bioset_init(slot, RESERVE, pad, flags)
                })
            }),
            in_flight: Atomic::new(0),
            device,
            _completion: PhantomData,
        })
    }

    /// Starts a transfer between `extent` and `pages`, which it drains. May sleep.
    pub(crate) fn submit(
        &self,
        transfer: Transfer,
        extent: Extent,
        pages: &mut Pages<Page>,
        completion: C,
    ) {
        // Somebody waits for each write, and these flags keep writeback throttling away from it.
        let write = bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC | bindings::REQ_IDLE;
        let (flags, extent) = match transfer {
            Transfer::Read => (bindings::req_op_REQ_OP_READ, extent),
            Transfer::Write { fua: false } => (write, extent),
            Transfer::Write { fua: true } => (write | bindings::REQ_FUA, extent),
            Transfer::Flush => (write | bindings::REQ_PREFLUSH, Extent::default()),
        };
        let mut left = (extent.sectors() as usize).saturating_mul(SECTOR_BYTES);
        if left.div_ceil(BLOCK_BYTES) != pages.len() {
            completion.complete(Err(EINVAL), pages);
            return pages.clear();
        }

        let (device, count) = (self.device.as_ptr(), pages.len() as c_ushort);
        // SAFETY: The device is open and the set is initialised. With a mask that may sleep and
        // no more than a stripe of pages, this does not fail.
        let bio = unsafe {
            bindings::bio_alloc_bioset(device, count, flags, bindings::GFP_NOIO, self.raw.get())
        };
        for page in pages.iter() {
            let len = left.min(BLOCK_BYTES);
            // SAFETY: The bio is ours and has room for each page. Its front keeps them alive.
            unsafe { bindings::__bio_add_page(bio, page.as_ptr(), len as c_uint, 0) };
            left -= len;
        }

        self.in_flight.add(1, Relaxed);
        let class = kernel::static_lock_class!().as_ptr();
        let front = Self::front(bio);
        // SAFETY: The pad is ours, and has the size and alignment of a `Front<C>`. The bio is
        // complete when it is submitted, and we don't touch it afterwards.
        unsafe {
            let (work, name) = (&raw mut (*front).work, c"card_bio".as_char_ptr());
            bindings::init_work_with_key(work, Some(Self::finish), false, name, class);
            (&raw mut (*front).in_flight).write(&self.in_flight);
            (&raw mut (*front).completion).write(completion);
            (&raw mut (*front).pages).write(Pages::default());
            (*front).pages.append(pages);
            (*bio).bi_iter.bi_sector = extent.start.0;
            (*bio).bi_end_io = Some(Self::end_io);
            bindings::submit_bio(bio);
        }
    }

    fn front(bio: *mut bindings::bio) -> *mut Front<C> {
        bio.wrapping_byte_sub(Self::PAD).cast()
    }

    /// May run in a hard interrupt, where the protocol's locks can't be taken.
    ///
    /// # Safety
    ///
    /// `bio` was submitted by [`Self::submit`] and has just ended.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The bio's front is initialised, by the invariant, and lasts until `finish`.
        unsafe { bindings::card_queue_bh_work(&raw mut (*Self::front(bio)).work) }
    }

    /// # Safety
    ///
    /// `work` was queued by [`Self::end_io`].
    unsafe extern "C" fn finish(work: *mut bindings::work_struct) {
        // SAFETY: The work is part of an initialised front, which is ours now that its bio has
        // ended. Each field is consumed once, and a work item may free itself.
        let in_flight = unsafe {
            let front = kernel::container_of!(work, Front<C>, work);
            let bio = front.byte_add(Self::PAD).cast::<bindings::bio>();
            let result = to_result(bindings::blk_status_to_errno((*bio).bi_status));
            let completion = (&raw const (*front).completion).read();
            completion.complete(result, &mut (*front).pages);
            (*front).pages.clear();
            let in_flight = (*front).in_flight;
            bindings::bio_put(bio);
            in_flight
        };
        // SAFETY: The set lasts until this count falls to zero. The module's code lasts until we
        // return: unloading waits for an RCU grace period, and so for softirqs.
        unsafe { (*in_flight).fetch_sub(1, Release) };
    }
}

#[pinned_drop]
impl<C> PinnedDrop for BioSet<C> {
    fn drop(self: Pin<&mut Self>) {
        while self.in_flight.load(Acquire) != 0 {
            clock::idle(DRAIN_INTERVAL);
        }
        // SAFETY: The set is initialised and has no bios left, by the invariant.
        unsafe { bindings::bioset_exit(self.raw.get()) }
    }
}

/// Runs `f`, and lets the bios that it submits merge and reach the device together.
pub(crate) fn plugged(f: impl FnOnce()) {
    let plug = Opaque::<bindings::blk_plug>::uninit();
    // SAFETY: This initialises the plug, which stays in place until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    f();
    // SAFETY: This task started the plug.
    unsafe { bindings::blk_finish_plug(plug.get()) };
}
