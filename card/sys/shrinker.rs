// SPDX-License-Identifier: GPL-2.0-only

//! A `struct shrinker`: how the kernel asks for memory back.

use core::ptr::NonNull;

use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

use super::bindings;

/// An owner of pages. Its methods run in reclaim, so they neither wait for memory nor for I/O.
pub(crate) trait Shrink: Send + Sync {
    /// The pages that could be freed.
    fn count(&self) -> u64;

    /// Frees about `pages` pages, and tells how many it freed.
    fn shrink(&self, pages: u64) -> u64;
}

/// A number of pages that `/proc/meminfo` counts in `KReclaimable` and `MemAvailable`.
pub(crate) struct Reclaimable(Atomic<isize>);

impl Reclaimable {
    /// Starts at zero. The owner must set it to zero again before it drops it.
    pub(crate) const fn new() -> Self {
        Self(Atomic::new(0))
    }

    /// Changes the number.
    pub(crate) fn set(&self, pages: u64) {
        let change = pages as isize - self.0.xchg(pages as isize, Relaxed);
        // SAFETY: No preconditions.
        unsafe { bindings::card_mod_reclaimable(change) };
    }
}

/// A registered shrinker.
///
/// # Invariants
///
/// `raw` is registered, and its private data points to the `T` that `_owner` keeps alive.
pub(crate) struct Shrinker<T> {
    raw: NonNull<bindings::shrinker>,
    _owner: Arc<T>,
}

// SAFETY: Any thread may free a shrinker.
unsafe impl<T: Shrink> Send for Shrinker<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: Shrink> Sync for Shrinker<T> {}

impl<T: Shrink> Shrinker<T> {
    /// Tells the kernel that this call freed nothing, and that it need not try again now.
    const STOP: c_ulong = c_ulong::MAX;

    /// What an object costs to make again. The kernel scans `4 / seeks` of the share that it scans
    /// of the page cache, whose pages often are copies of ours and come back from them.
    const SEEKS: c_int = 8;

    /// Registers `owner` under `name`.
    pub(crate) fn register(name: &CStr, owner: Arc<T>) -> Result<Self> {
        // SAFETY: The argument matches the format.
        let raw = unsafe { bindings::shrinker_alloc(0, c"%s".as_char_ptr(), name.as_char_ptr()) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours alone until it is registered, and it is complete by then.
        unsafe {
            (*raw.as_ptr()).seeks = Self::SEEKS;
            (*raw.as_ptr()).count_objects = Some(Self::count);
            (*raw.as_ptr()).scan_objects = Some(Self::scan);
            (*raw.as_ptr()).private_data = Arc::as_ptr(&owner).cast_mut().cast();
            bindings::shrinker_register(raw.as_ptr());
        }
        Ok(Self { raw, _owner: owner })
    }

    /// # Safety
    ///
    /// Only the kernel calls this, for a shrinker that `register` made.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        _: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: The private data is a live `T`, by the invariant.
        unsafe { &*(*raw).private_data.cast::<T>() }.count() as c_ulong
    }

    /// # Safety
    ///
    /// Only the kernel calls this, for a shrinker that `register` made.
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: The private data is a live `T`, by the invariant, and `control` is valid.
        let (owner, pages) = unsafe { (&*(*raw).private_data.cast::<T>(), (*control).nr_to_scan) };
        let freed = owner.shrink(pages as u64) as c_ulong;
        // Reclaim takes the return value for objects. Unless it is told of the pages, it sees no
        // progress and asks for more and more.
        // SAFETY: No preconditions.
        unsafe { bindings::card_account_reclaimed(freed) };
        match freed {
            0 => Self::STOP,
            _ => freed,
        }
    }
}

impl<T> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: It is registered, by the invariant. This waits for running callbacks.
        unsafe { bindings::shrinker_free(self.raw.as_ptr()) }
    }
}
