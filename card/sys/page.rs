// SPDX-License-Identifier: GPL-2.0-only

//! A counted reference to a `struct page`.
//!
//! The `kernel` crate's page has one owner. Ours is shared by the cache, socket buffers and bios.

use core::ptr::NonNull;

use coopcache::{limits::BLOCK_BYTES, Digest};

use super::{bindings, crypto::Sha256};

/// The allocation flags of a page. A failure never logs a warning.
#[derive(Clone, Copy)]
pub(crate) enum Gfp {
    /// The allocator takes only free memory above the reserves, and does not sleep.
    NoWait,
    /// The allocator may use the reserves, and does not sleep.
    Atomic,
    /// As `Atomic`, and the allocator may use the emergency reserves too. For writeback alone.
    Emergency,
    /// The allocator may sleep and reclaim, but starts no I/O.
    NoIo,
}

/// The flag that [`Gfp::Emergency`] adds, which the `kernel` crate lacks.
// SAFETY: `Flags` has one field, which holds any `gfp_t`. The sizes are equal, or this would not
// compile, so there is no other layout that it can have.
pub(crate) const GFP_MEMALLOC: kernel::alloc::Flags =
    unsafe { core::mem::transmute(bindings::__GFP_MEMALLOC) };

/// One block's worth of memory. Its bytes are reached only through raw pointers.
///
/// # Invariants
///
/// The pointer owns one reference to an order-0 page, which is always mapped.
pub(crate) struct Page(NonNull<bindings::page>);

// SAFETY: A page's reference count is atomic, and no thread owns a page.
unsafe impl Send for Page {}
// SAFETY: As above. `&Page` gives only raw pointers to the bytes, whose users keep out of each
// other's way.
unsafe impl Sync for Page {}

impl Page {
    /// Allocates a page whose contents are arbitrary.
    #[inline]
    pub(crate) fn new(gfp: Gfp) -> Option<Self> {
        Self::allocate(gfp, 0)
    }

    /// Allocates a page of zeros.
    #[inline]
    pub(crate) fn zeroed(gfp: Gfp) -> Option<Self> {
        Self::allocate(gfp, bindings::__GFP_ZERO)
    }

    #[inline]
    fn allocate(gfp: Gfp, more: bindings::gfp_t) -> Option<Self> {
        let gfp = match gfp {
            Gfp::NoWait => bindings::GFP_NOWAIT | bindings::__GFP_NOMEMALLOC,
            Gfp::Atomic => bindings::GFP_ATOMIC,
            Gfp::Emergency => bindings::GFP_ATOMIC | bindings::__GFP_MEMALLOC,
            Gfp::NoIo => bindings::GFP_NOIO,
        };
        // SAFETY: No preconditions.
        let page = unsafe { bindings::card_alloc_page(gfp | more | bindings::__GFP_NOWARN) };
        // INVARIANT: A new page has one reference, and `shims.c` refuses kernels with high memory.
        NonNull::new(page).map(Self)
    }

    /// The pages that this machine has.
    pub(crate) fn total() -> u64 {
        // SAFETY: No preconditions.
        unsafe { bindings::card_total_pages() as u64 }
    }

    /// Whether this is the only reference. If so, all who had another are done with the bytes.
    #[inline]
    pub(crate) fn is_unique(&self) -> bool {
        // SAFETY: We hold a reference, by the invariant.
        unsafe { bindings::card_page_is_unique(self.as_ptr()) }
    }

    /// Zeroes the bytes from `from` on.
    pub(crate) fn zero_from(&mut self, from: usize) {
        let (start, len) = self.range(from, BLOCK_BYTES);
        // SAFETY: The range lies within the page, which the caller lends for writing.
        unsafe { start.write_bytes(0, len) }
    }

    /// Hashes the page, which nobody writes to any more.
    pub(crate) fn digest(&self) -> Digest {
        let ((start, len), mut hash) = (self.range(0, BLOCK_BYTES), Sha256::new());
        // SAFETY: The range lies within the page.
        unsafe { hash.update_raw(start, len) };
        hash.finish()
    }

    /// The `nth` of the digests in the page, which nobody writes to any more.
    pub(crate) fn digest_at(&self, nth: usize) -> Option<Digest> {
        let (start, len) = self.range(nth.checked_mul(size_of::<Digest>())?, size_of::<Digest>());
        // SAFETY: The range lies within the page and has the length of the array, which any bytes
        // are a value of, at any address.
        (len == size_of::<Digest>()).then(|| Digest(unsafe { start.cast::<[u8; 32]>().read() }))
    }

    /// The address and length of the `len` bytes at `offset`, cut off at the page's end.
    #[inline]
    pub(super) fn range(&self, offset: usize, len: usize) -> (*mut u8, usize) {
        let offset = offset.min(BLOCK_BYTES);
        // SAFETY: The page is live and mapped, by the invariant.
        let base = unsafe { bindings::card_page_address(self.as_ptr()) }.cast::<u8>();
        (base.wrapping_add(offset), len.min(BLOCK_BYTES - offset))
    }

    /// The page, which lives as long as `self`.
    #[inline]
    pub(super) fn as_ptr(&self) -> *mut bindings::page {
        self.0.as_ptr()
    }

    /// Hands the reference over to the caller.
    #[inline]
    pub(super) fn into_raw(self) -> *mut bindings::page {
        core::mem::ManuallyDrop::new(self).as_ptr()
    }
}

impl Clone for Page {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: We hold a reference, by the invariant.
        unsafe { bindings::card_get_page(self.as_ptr()) };
        // INVARIANT: The new reference goes to the clone.
        Self(self.0)
    }
}

impl Drop for Page {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: We own this reference, by the invariant.
        unsafe { bindings::card_put_page(self.as_ptr()) };
    }
}
