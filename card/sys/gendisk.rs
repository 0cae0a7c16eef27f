// SPDX-License-Identifier: GPL-2.0-only

//! A `struct gendisk`: a block device with partitions, fed by blk-mq.

use core::ptr::{null_mut, NonNull};

use coopcache::limits::{BLOCK_BYTES, BLOCK_SECTORS, MAX_PAYLOAD_BYTES};
use coopcache::limits::{MAX_TRIM_SECTORS, STRIPE_SECTORS};
use coopcache::{wire::Details, BlockRequest as _, Geometry};
use kernel::error::{from_err_ptr, from_result, to_result};
use kernel::prelude::*;
use kernel::sync::Arc;

use super::module::{self, ModulePin};
use super::tag_set::TagSet;
use super::{bindings, request::Request, work::without_softirqs};

/// The requests, and the sectors, after which a batch ends and lets softirqs run.
const BATCH: (u32, u32) = (32, 2048);

/// The longest read-ahead that an export may ask for: 64 MiB.
const MAX_READ_AHEAD_PAGES: u64 = 1 << 14;

/// The driver's side of a block device.
pub(crate) trait Operations: Send + Sync {
    /// Takes a request, which has `tag` in the hardware queue `queue`. Must not sleep.
    fn submit(&self, queue: usize, tag: usize, request: Request);

    /// The device, or a partition of it, is being opened.
    fn open(&self, write: bool) -> Result;

    /// Undoes one successful [`Operations::open`].
    fn release(&self);
}

/// What the callbacks find behind `private_data` and `queuedata`.
struct Private<T> {
    operations: Arc<T>,
    /// The last reference to a disk need not be an opener's, and dropping it calls `free_disk`.
    /// This is the last field, so that nothing sleeps once it has gone.
    _pin: ModulePin,
}

/// A live block device. Dropping it waits for the requests in flight.
///
/// # Invariants
///
/// `raw` owns a reference to a disk that has been added and not deleted, and whose queue uses
/// `tags`. The disk owns a `Private<T>`, which lasts until `free_disk`.
pub(crate) struct GenDisk<T> {
    raw: NonNull<bindings::gendisk>,
    tags: TagSet,
    _operations: core::marker::PhantomData<Arc<T>>,
}

// SAFETY: Any thread may resize or delete a disk, and free its tag set.
unsafe impl<T: Operations> Send for GenDisk<T> {}

impl<T: Operations> GenDisk<T> {
    /// Without a `timeout` callback blk-mq re-arms its timer, and leaves timing out to the driver.
    const QUEUE_OPS: bindings::blk_mq_ops = bindings::blk_mq_ops {
        queue_rq: Some(Self::queue_rq),
        queue_rqs: Some(Self::queue_rqs),
        map_queues: Some(TagSet::map_queues),
        ..pin_init::zeroed()
    };

    const DEVICE_OPS: bindings::block_device_operations = bindings::block_device_operations {
        open: Some(Self::open),
        release: Some(Self::release),
        free_disk: Some(Self::free_disk),
        owner: module::THIS,
        ..pin_init::zeroed()
    };

    /// Adds the device `card<index>`. This reads its partition table, so it waits for I/O.
    pub(crate) fn add(
        index: u32,
        (geometry, details): (&Geometry, &Details),
        writable: bool,
        operations: Arc<T>,
    ) -> Result<Self> {
        let tags = TagSet::new(&Self::QUEUE_OPS)?;
        let private = Private {
            operations,
            _pin: ModulePin::new().ok_or(ENODEV)?,
        };
        let private = KBox::new(private, GFP_KERNEL)?;
        let data = core::ptr::from_ref::<Private<T>>(&private)
            .cast_mut()
            .cast();

        let mut limits = queue_limits(geometry, details, writable);
        let class = kernel::static_lock_class!().as_ptr();
        // SAFETY: The tag set is allocated, and outlives the queue's use of it on every path.
        let raw = from_err_ptr(unsafe {
            bindings::__blk_mq_alloc_disk(tags.as_ptr(), &mut limits, data, class)
        })?;
        let disk = NonNull::new(raw).ok_or(ENOMEM)?;

        // Once the disk is visible, its read-ahead is the operator's. But adding it raises a low
        // value. That is put back afterwards, if an odd stand-in shows that nobody has set another.
        let read_ahead = u64::from(geometry.read_ahead_sectors) / BLOCK_SECTORS;
        let read_ahead = read_ahead.min(MAX_READ_AHEAD_PAGES) as c_ulong;
        let first_read_ahead = match least_read_ahead_pages(&limits) {
            least if read_ahead < least => least + 1,
            _ => read_ahead,
        };

        // SAFETY: The disk is ours alone until it is added, and is complete by then. The name's
        // buffer has the length given. With no major, the kernel numbers it and its partitions.
        let added = to_result(unsafe {
            let name = (&raw mut (*raw).disk_name).cast();
            let size = bindings::DISK_NAME_LEN as usize;
            bindings::scnprintf(name, size, c"card%u".as_char_ptr(), index);
            (*raw).fops = &Self::DEVICE_OPS;
            (*raw).private_data = data;
            bindings::set_capacity(raw, geometry.sectors);
            bindings::set_disk_ro(raw, !writable);
            bindings::card_disk_set_read_ahead_pages(raw, first_read_ahead);
            // Writeback throttling steers by the fastest read, and that is a hit in memory.
            bindings::blk_queue_flag_set(bindings::QUEUE_FLAG_DISABLE_WBT_DEF, (*raw).queue);
            bindings::device_add_disk(null_mut(), raw, null_mut())
        });
        if let Err(error) = added {
            // SAFETY: We own the reference. `free_disk` is not called for a disk never added.
            unsafe { bindings::put_disk(raw) };
            return Err(error);
        }
        // INVARIANT: The disk owns the box from here on.
        KBox::into_raw(private);

        if first_read_ahead != read_ahead {
            // SAFETY: The disk is live.
            unsafe { bindings::card_disk_swap_read_ahead(raw, first_read_ahead, read_ahead) };
        }
        Ok(Self {
            raw: disk,
            tags,
            _operations: core::marker::PhantomData,
        })
    }

    /// Sets the size, and tells user space if it has changed.
    pub(crate) fn resize(&mut self, sectors: u64) {
        // SAFETY: The disk is live, by the invariant.
        unsafe { bindings::set_capacity_and_notify(self.raw.as_ptr(), sectors) };
    }

    /// Removes the device without writing anything back, and shuts its file systems down.
    pub(crate) fn kill(self) {
        // SAFETY: The disk is live, by the invariant.
        unsafe { bindings::blk_mark_disk_dead(self.raw.as_ptr()) }
    }

    /// Starts `raw` and hands it to the driver. Returns its length in sectors.
    ///
    /// # Safety
    ///
    /// blk-mq has just dispatched `raw` on the queue of a `GenDisk<T>`.
    #[inline]
    unsafe fn dispatch(raw: NonNull<bindings::request>) -> u32 {
        // SAFETY: The disk owns a `Private<T>`, by the invariant, and `drop` keeps the disk until
        // every dispatch has returned, even one whose request has ended.
        let private = unsafe { &*(*(*raw.as_ptr()).q).queuedata.cast::<Private<T>>() };
        // SAFETY: By the caller's promise.
        let Some(request) = (unsafe { Request::start(raw) }) else {
            return 0;
        };
        // SAFETY: A started request has both, and it has not ended.
        let (queue, tag) = unsafe { ((*(*raw.as_ptr()).mq_hctx).queue_num, (*raw.as_ptr()).tag) };
        let (operations, sectors) = (&private.operations, request.sectors());
        operations.submit(queue as usize, tag as usize, request);
        sectors
    }

    /// # Safety
    ///
    /// Only blk-mq calls this, through [`Self::QUEUE_OPS`].
    unsafe extern "C" fn queue_rq(
        _: *mut bindings::blk_mq_hw_ctx,
        data: *const bindings::blk_mq_queue_data,
    ) -> bindings::blk_status_t {
        // SAFETY: blk-mq passes a request that it dispatches to us.
        without_softirqs(|| unsafe { Self::dispatch(NonNull::new_unchecked((*data).rq)) });
        bindings::BLK_STS_OK as bindings::blk_status_t
    }

    /// Takes a plug's requests in batches, so that the frames of each batch leave together.
    ///
    /// # Safety
    ///
    /// Only blk-mq calls this, through [`Self::QUEUE_OPS`].
    unsafe extern "C" fn queue_rqs(list: *mut bindings::rq_list) {
        // SAFETY: The list is ours for the call. Leaving it empty says that we took everything.
        let mut next = NonNull::new(unsafe { list.replace(pin_init::zeroed()) }.head);
        while next.is_some() {
            without_softirqs(|| {
                let (mut requests, mut sectors) = (0, 0);
                while let Some(raw) = next.filter(|_| requests < BATCH.0 && sectors < BATCH.1) {
                    // SAFETY: The request is on the list, so it is ours and links to the next.
                    unsafe {
                        let link = &raw mut (*raw.as_ptr()).__bindgen_anon_1.rq_next;
                        next = NonNull::new(link.replace(null_mut()));
                        sectors += Self::dispatch(raw);
                    }
                    requests += 1;
                }
            });
        }
    }

    /// # Safety
    ///
    /// Only the block layer calls this, through [`Self::DEVICE_OPS`].
    unsafe extern "C" fn open(raw: *mut bindings::gendisk, mode: bindings::blk_mode_t) -> c_int {
        // SAFETY: The caller holds a reference, so the disk still owns its `Private<T>`.
        let private = unsafe { &*(*raw).private_data.cast::<Private<T>>() };
        let write = mode & bindings::BLK_OPEN_WRITE != 0;
        from_result(|| private.operations.open(write).map(|()| 0))
    }

    /// # Safety
    ///
    /// Only the block layer calls this, through [`Self::DEVICE_OPS`].
    unsafe extern "C" fn release(raw: *mut bindings::gendisk) {
        // SAFETY: The caller holds a reference, so the disk still owns its `Private<T>`.
        let private = unsafe { &*(*raw).private_data.cast::<Private<T>>() };
        private.operations.release();
    }

    /// # Safety
    ///
    /// Only the block layer calls this, through [`Self::DEVICE_OPS`].
    unsafe extern "C" fn free_disk(raw: *mut bindings::gendisk) {
        // SAFETY: This is the last callback, so the box that the disk owns has no other user.
        let private = unsafe { KBox::<Private<T>>::from_raw((*raw).private_data.cast()) };
        drop(KBox::into_inner(private));
    }
}

impl<T> Drop for GenDisk<T> {
    fn drop(&mut self) {
        // SAFETY: The disk has been added, and we own a reference, by the invariant.
        unsafe {
            bindings::del_gendisk(self.raw.as_ptr());
            bindings::blk_mq_wait_quiesce_done(self.tags.as_ptr());
            bindings::put_disk(self.raw.as_ptr());
        }
    }
}

/// The read-ahead to which `blk_apply_bdi_limits` raises that of a new disk.
fn least_read_ahead_pages(limits: &bindings::queue_limits) -> c_ulong {
    let is_rotational = limits.features & bindings::BLK_FEAT_ROTATIONAL != 0;
    let best_bytes = match limits.io_opt as usize {
        0 if is_rotational => MAX_PAYLOAD_BYTES,
        bytes => bytes,
    };
    (2 * best_bytes / BLOCK_BYTES).max(bindings::VM_READAHEAD_PAGES)
}

/// The limits under which no read or write crosses a stripe. The block layer validates them.
fn queue_limits(geometry: &Geometry, details: &Details, writable: bool) -> bindings::queue_limits {
    let mut limits = bindings::queue_limits {
        logical_block_size: geometry.logical_block_bytes,
        physical_block_size: geometry.physical_block_bytes,
        io_min: details.io_min_bytes,
        io_opt: details.io_opt_bytes,
        alignment_offset: details.alignment_bytes,
        max_hw_sectors: STRIPE_SECTORS as c_uint,
        chunk_sectors: STRIPE_SECTORS as c_uint,
        max_segments: c_ushort::MAX,
        max_segment_size: c_uint::MAX,
        ..pin_init::zeroed()
    };
    if geometry.rotational {
        limits.features |= bindings::BLK_FEAT_ROTATIONAL;
    }
    if writable {
        limits.max_write_zeroes_sectors = MAX_TRIM_SECTORS;
    }
    if writable && geometry.write_back {
        limits.features |= bindings::BLK_FEAT_WRITE_CACHE | bindings::BLK_FEAT_FUA;
    }
    if writable && geometry.discard_bytes != 0 {
        limits.max_hw_discard_sectors = MAX_TRIM_SECTORS;
        limits.discard_granularity = geometry.discard_bytes;
        limits.discard_alignment = details.discard_alignment_bytes;
    }
    limits
}
