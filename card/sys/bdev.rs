// SPDX-License-Identifier: GPL-2.0-only

//! A `struct block_device` of another driver, opened exclusively.

use core::ptr::{null, NonNull};

use coopcache::limits::{BLOCK_SECTORS, MAX_SECTORS, SECTOR_BYTES};
use coopcache::{wire::Details, Extent, Geometry};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::bindings::{self, BLKDEV_ZERO_NOUNMAP, GFP_NOIO};
use super::compat::EOPNOTSUPP;

/// The number of a block device.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeviceNumber {
    /// Its driver.
    pub(crate) major: u32,
    /// Its number within that driver.
    pub(crate) minor: u32,
}

impl DeviceNumber {
    fn encode(self) -> Option<bindings::dev_t> {
        let fits = self.major >> (u32::BITS - bindings::MINORBITS) == 0
            && self.minor >> bindings::MINORBITS == 0;
        fits.then_some((self.major << bindings::MINORBITS) | self.minor)
    }
}

/// What changes when a device is removed or gets another medium.
#[derive(Clone, Copy)]
pub(crate) struct DeviceState {
    /// Whether it is still there.
    pub(crate) is_live: bool,
    /// Its size, which is zero without a medium.
    pub(crate) sectors: u64,
    /// Its `diskseq`, which is new for each medium.
    pub(crate) medium: u64,
}

/// An open block device that nobody else can mount or claim. Dropping it may sleep.
///
/// # Invariants
///
/// `file` owns the exclusive opening of `raw`, whose holder is the address of `_holder`'s byte.
pub(crate) struct BlockDevice {
    file: NonNull<bindings::file>,
    raw: NonNull<bindings::block_device>,
    number: DeviceNumber,
    _holder: KBox<u8>,
}

// SAFETY: Any thread may close a block device.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    /// Opens the device `number`. `EBUSY` if it is mounted or claimed, by us or by others.
    pub(crate) fn open(number: DeviceNumber, write: bool) -> Result<Self> {
        let dev = number.encode().ok_or(ENXIO)?;
        let mode = bindings::BLK_OPEN_READ | if write { bindings::BLK_OPEN_WRITE } else { 0 };
        // One holder may claim a device twice, so each opening needs an address of its own.
        let mut holder = KBox::new(0, GFP_KERNEL)?;
        let address = core::ptr::from_mut::<u8>(&mut holder).cast();
        // SAFETY: The holder is only compared, and it has no callbacks.
        let file = unsafe { bindings::bdev_file_open_by_dev(dev, mode, address, null()) };
        let file = from_err_ptr(file)?;
        // SAFETY: `file` is an open block device, so neither pointer is null.
        let (file, raw) = unsafe {
            let raw = bindings::file_bdev(file);
            (NonNull::new_unchecked(file), NonNull::new_unchecked(raw))
        };
        let device = Self {
            file,
            raw,
            number,
            _holder: holder,
        };
        device.empty_page_cache()?;
        Ok(device)
    }

    /// Writes back and drops the device's page cache, which bios bypass.
    ///
    /// The kernel does so only at the last close. Without this call, the export would miss another
    /// opener's writes, which would later overwrite newer data, and that opener's reads would stay
    /// stale.
    fn empty_page_cache(&self) -> Result {
        // SAFETY: The device is open, by the invariant.
        to_result(unsafe {
            let synced = bindings::sync_blockdev(self.as_ptr());
            bindings::invalidate_bdev(self.as_ptr());
            synced
        })
    }

    /// The number by which the device was opened.
    pub(crate) fn number(&self) -> DeviceNumber {
        self.number
    }

    /// The device, which stays open as long as `self`.
    pub(super) fn as_ptr(&self) -> *mut bindings::block_device {
        self.raw.as_ptr()
    }

    /// A copy of the limits, which their owner may change at any time.
    fn limits(&self) -> bindings::queue_limits {
        // SAFETY: An open device has a queue, and any mix of old and new limits is a valid value.
        unsafe { (&raw const (*(*self.as_ptr()).bd_queue).limits).read_volatile() }
    }

    /// Whether the device refuses writes.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open, by the invariant.
        unsafe { bindings::card_bdev_read_only(self.as_ptr()) }
    }

    /// Whether the device must be written in order.
    pub(crate) fn is_zoned(&self) -> bool {
        self.limits().features & bindings::BLK_FEAT_ZONED != 0
    }

    /// The device's current geometry, in whole logical blocks. `write_back` says that it has a
    /// volatile cache.
    pub(crate) fn geometry(&self) -> Geometry {
        let limits = self.limits();
        // SAFETY: The device is open, by the invariant.
        let (sectors, read_ahead_pages) = unsafe {
            let pages = bindings::card_bdev_read_ahead_pages(self.as_ptr());
            let sectors = (&raw const (*self.as_ptr()).bd_nr_sectors).read_volatile();
            (sectors, pages as u64)
        };
        let unit = (u64::from(limits.logical_block_size) / SECTOR_BYTES as u64).max(1);
        let read_ahead_sectors = read_ahead_pages.saturating_mul(BLOCK_SECTORS);
        Geometry {
            sectors: sectors.min(MAX_SECTORS) & !(unit - 1),
            logical_block_bytes: limits.logical_block_size,
            physical_block_bytes: limits.physical_block_size,
            read_ahead_sectors: read_ahead_sectors.try_into().unwrap_or(u32::MAX),
            discard_bytes: match limits.max_discard_sectors {
                0 => 0,
                _ => limits.discard_granularity,
            },
            rotational: limits.features & bindings::BLK_FEAT_ROTATIONAL != 0,
            write_back: limits.features & bindings::BLK_FEAT_WRITE_CACHE != 0,
        }
    }

    /// The device's topology.
    pub(crate) fn details(&self) -> Details {
        let (limits, raw) = (self.limits(), self.as_ptr());
        // SAFETY: The device is open, by the invariant.
        let (alignment, discard_alignment_bytes) = unsafe {
            let alignment = bindings::bdev_alignment_offset(raw);
            (alignment, bindings::bdev_discard_alignment(raw))
        };
        Details {
            io_min_bytes: limits.io_min,
            io_opt_bytes: limits.io_opt,
            // It is negative if no offset is aligned.
            alignment_bytes: alignment.try_into().unwrap_or(0),
            discard_alignment_bytes,
            modified: 0,
        }
    }

    /// Reads the state, in any context.
    pub(crate) fn state(&self) -> DeviceState {
        let raw = self.as_ptr();
        // SAFETY: The device is open, by the invariant, so it and its disk are allocated even if
        // they have been removed. Any value of the two numbers is valid.
        unsafe {
            DeviceState {
                is_live: bindings::card_bdev_is_live(raw),
                sectors: (&raw const (*raw).bd_nr_sectors).read_volatile(),
                medium: (&raw const (*(*raw).bd_disk).diskseq).read_volatile(),
            }
        }
    }

    /// The sectors that have been written or discarded, as far as the device keeps statistics.
    pub(crate) fn sectors_written(&self) -> u64 {
        // SAFETY: The device is open, by the invariant.
        unsafe { bindings::card_bdev_sectors_written(self.as_ptr()) }
    }

    /// Whether this is a loop device or a partition of one.
    pub(crate) fn is_loop(&self) -> bool {
        // SAFETY: The device is open, by the invariant.
        unsafe { bindings::card_bdev_is_loop(self.as_ptr()) }
    }

    /// Reads and hashes the first `bytes`, and waits for that. Zero if they can't be read.
    pub(crate) fn hash(&self, bytes: u32) -> u64 {
        // SAFETY: The device is open, by the invariant.
        unsafe { bindings::card_bdev_hash(self.as_ptr(), bytes) }
    }

    /// Discards `extent`, and waits for that.
    pub(crate) fn discard(&self, extent: Extent) -> Result {
        if self.geometry().discard_bytes == 0 {
            return Err(EOPNOTSUPP);
        }
        let (start, len) = (extent.start.0, extent.sectors());
        // SAFETY: The device is open, by the invariant.
        to_result(unsafe { bindings::blkdev_issue_discard(self.as_ptr(), start, len, GFP_NOIO) })
    }

    /// Zeroes `extent`, with pages of zeros if the device has no better way, and waits for that.
    pub(crate) fn write_zeroes(&self, extent: Extent, unmap: bool) -> Result {
        let (start, len) = (extent.start.0, extent.sectors());
        let flags = if unmap { 0 } else { BLKDEV_ZERO_NOUNMAP };
        // SAFETY: The device is open, by the invariant.
        to_result(unsafe {
            bindings::blkdev_issue_zeroout(self.as_ptr(), start, len, GFP_NOIO, flags)
        })
    }

    /// Empties the device's volatile cache, if it has one, and waits for that.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open, by the invariant.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_ptr()) })
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        // Pages that can't be written belong to another opener, which gets the error itself.
        let _ = self.empty_page_cache();
        // SAFETY: We own the file's only reference, by the invariant. The close is synchronous,
        // so the device is free when we return, even in a kernel thread.
        unsafe { bindings::__fput_sync(self.file.as_ptr()) }
    }
}
