// SPDX-License-Identifier: GPL-2.0-only

//! A `struct bio_set`, and the reads, writes and flushes that are made from it.

use core::marker::PhantomData;
use core::ptr::null_mut;
use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, SECTOR_BYTES};
use coopcache::{Extent, Pages};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::{bdev::BlockDevice, bindings, clock, page::Page, work::without_softirqs};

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
    /// Runs in softirq context or with softirqs off, with the pages that were submitted.
    fn complete(self, result: Result, pages: &mut Pages<Page>);
}

/// Our part of a bio's allocation. It lies right before the bio.
struct FrontPad<C> {
    work: bindings::work_struct,
    state: *const SetState,
    pages: Pages<Page>,
    completion: C,
}

/// The part of a set that its bios use when they end.
struct SetState {
    /// The bios that may still touch this.
    in_flight: Atomic<usize>,
    /// The address of the task that is inside `submit_bio`, or zero.
    submitter: Atomic<usize>,
}

/// The bios that have ended while they were being submitted, as a RAM disk's do.
///
/// They are completed when the plug is flushed, so that their replies are sent together.
#[repr(C)]
struct PlugList {
    callback: bindings::blk_plug_cb,
    /// Linked by `bi_next`.
    first: *mut bindings::bio,
    last: *mut bindings::bio,
}

/// Submits bios to one device. Dropping it waits, however long, until all have ended.
///
/// # Invariants
///
/// `raw` is initialised with a front pad of [`Self::PAD`]. Each bio that `state` counts has an
/// initialised `FrontPad<C>`.
#[pin_data(PinnedDrop)]
pub(crate) struct BioSet<C> {
    #[pin]
    raw: Opaque<bindings::bio_set>,
    state: SetState,
    device: Arc<BlockDevice>,
    _completion: PhantomData<C>,
}

// SAFETY: A bio set belongs to no thread, and it holds no `C` itself.
unsafe impl<C> Send for BioSet<C> {}

impl<C: Completion> BioSet<C> {
    const PAD: usize = {
        assert!(align_of::<FrontPad<C>>() == align_of::<bindings::bio>());
        size_of::<FrontPad<C>>()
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
            state: SetState {
                in_flight: Atomic::new(0),
                submitter: Atomic::new(0),
            },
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

        self.state.in_flight.add(1, Relaxed);
        let class = kernel::static_lock_class!().as_ptr();
        let front = Self::front(bio);
        // SAFETY: The pad is ours, and has the size and alignment of a `FrontPad<C>`. The bio is
        // complete when it is submitted, and we don't touch it afterwards.
        unsafe {
            let (work, name) = (&raw mut (*front).work, c"card_bio".as_char_ptr());
            bindings::init_work_with_key(work, Some(Self::finish), false, name, class);
            (&raw mut (*front).state).write(&self.state);
            (&raw mut (*front).completion).write(completion);
            (&raw mut (*front).pages).write(Pages::default());
            (*front).pages.append(pages);
            (*bio).bi_iter.bi_sector = extent.start.0;
            (*bio).bi_end_io = Some(Self::end_io);
            let task = bindings::card_running_task();
            self.state.submitter.store(task.addr(), Relaxed);
            bindings::submit_bio(bio);
        }
        self.state.submitter.store(0, Relaxed);
    }

    fn front(bio: *mut bindings::bio) -> *mut FrontPad<C> {
        bio.wrapping_byte_sub(Self::PAD).cast()
    }

    /// May run in a hard interrupt, where the protocol's locks can't be taken.
    ///
    /// # Safety
    ///
    /// `bio` was submitted by [`Self::submit`] and has just ended.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The bio's front is initialised, by the invariant. It and the set last until
        // `finish`.
        unsafe {
            let front = Self::front(bio);
            let task = bindings::card_running_task().addr();
            let submitting = task != 0 && task == (*(*front).state).submitter.load(Relaxed);
            if !(submitting && Self::leave_to_plug(bio)) {
                bindings::card_queue_bh_work(&raw mut (*front).work);
            }
        }
    }

    /// Adds `bio` to the [`PlugList`] of the task's plug. Returns whether there is one.
    ///
    /// # Safety
    ///
    /// As for [`Self::end_io`], and this task is inside [`Self::submit`]: a plug that is being
    /// finished would not call back.
    unsafe fn leave_to_plug(bio: *mut bindings::bio) -> bool {
        let size = size_of::<PlugList>() as c_int;
        // SAFETY: We are in a task. The result is null or a `PlugList`, zeroed if it is new, that
        // only this task uses. The bios in it have ended, so their links are ours.
        unsafe {
            let ended = bindings::blk_check_plugged(Some(Self::unplug), null_mut(), size);
            let Some(ended) = ended.cast::<PlugList>().as_mut() else {
                return false;
            };
            (*bio).bi_next = null_mut();
            match core::mem::replace(&mut ended.last, bio) {
                last if last.is_null() => ended.first = bio,
                last => (*last).bi_next = bio,
            }
        }
        true
    }

    /// Runs when the plug is finished, and before its task sleeps.
    ///
    /// # Safety
    ///
    /// Only the block layer calls this, for the callback of [`Self::leave_to_plug`].
    unsafe extern "C" fn unplug(callback: *mut bindings::blk_plug_cb, from_schedule: bool) {
        // SAFETY: The callback heads a `PlugList` from `kzalloc`, which is now ours.
        let mut next = unsafe { KBox::<PlugList>::from_raw(callback.cast()) }.first;
        let mut for_each = |f: &dyn Fn(*mut bindings::work_struct)| {
            while !next.is_null() {
                // SAFETY: The bios in the list have initialised fronts, and last until `finish`.
                f(unsafe {
                    let bio = next;
                    next = (&raw mut (*bio).bi_next).replace(null_mut());
                    &raw mut (*Self::front(bio)).work
                });
            }
        };
        if from_schedule {
            // The task's stack may be deep, and it is on its way to sleep.
            // SAFETY: The work is initialised, and the queue lasts for ever.
            for_each(&|work| unsafe { bindings::card_queue_bh_work(work) });
        } else {
            // SAFETY: The bio has ended, and has left the list.
            without_softirqs(|| for_each(&|work| unsafe { Self::finish(work) }));
        }
    }

    /// # Safety
    ///
    /// `work` is that of a bio that has ended, and this is its only call. Softirqs are off.
    unsafe extern "C" fn finish(work: *mut bindings::work_struct) {
        // SAFETY: The work is part of an initialised front, which is ours now that its bio has
        // ended. Each field is consumed once, and a work item may free itself.
        let state = unsafe {
            let front = kernel::container_of!(work, FrontPad<C>, work);
            let bio = front.byte_add(Self::PAD).cast::<bindings::bio>();
            let result = to_result(bindings::blk_status_to_errno((*bio).bi_status));
            let completion = (&raw const (*front).completion).read();
            completion.complete(result, &mut (*front).pages);
            (*front).pages.clear();
            let state = (*front).state;
            bindings::bio_put(bio);
            state
        };
        // SAFETY: The set lasts until this count falls to zero. The module's code lasts until we
        // return: unloading waits for an RCU grace period, and so for softirqs.
        unsafe { (*state).in_flight.fetch_sub(1, Release) };
    }
}

#[pinned_drop]
impl<C> PinnedDrop for BioSet<C> {
    fn drop(self: Pin<&mut Self>) {
        while self.state.in_flight.load(Acquire) != 0 {
            clock::idle(DRAIN_INTERVAL);
        }
        // SAFETY: The set is initialised and has no bios left, by the invariant.
        unsafe { bindings::bioset_exit(self.raw.get()) }
    }
}

/// Runs `f`, and lets the bios that it submits merge and reach the device together.
pub(crate) fn plugged<R>(f: impl FnOnce() -> R) -> R {
    let plug = Opaque::<bindings::blk_plug>::uninit();
    // SAFETY: This initialises the plug, which stays in place until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let result = f();
    // SAFETY: This task started the plug.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    result
}
