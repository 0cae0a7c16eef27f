// SPDX-License-Identifier: GPL-2.0-only

//! Bytes that have arrived, read in place from their socket buffer.
//!
//! C header: `include/linux/skbuff.h`.

use core::{cell::Cell, marker::PhantomData};

use coopcache::{limits::BLOCK_BYTES, Digest};
use kernel::ffi::c_int;

use super::{bindings, crypto::Sha256, page::Page, request::Request};
use crate::host::Host;

/// A range of a socket buffer. A copy stops at the end of the range or of its destination.
///
/// # Invariants
///
/// For `'a`, `skb` is live and has `len` bytes from `offset` that the CPU can read.
pub(crate) struct SkbRange<'a> {
    skb: *const bindings::sk_buff,
    offset: usize,
    len: usize,
    reads: Cell<usize>,
    lifetime: PhantomData<&'a bindings::sk_buff>,
}

impl SkbRange<'_> {
    /// Fails if the bytes went to a device's memory.
    ///
    /// # Safety
    ///
    /// While the result lives, `skb` is live and unchanged and has `len` bytes from `offset`.
    pub(super) unsafe fn new(
        skb: *const bindings::sk_buff,
        offset: usize,
        len: usize,
    ) -> Option<Self> {
        // SAFETY: The caller vouches for `skb`.
        let readable = unsafe { bindings::card_skb_frags_readable(skb) };
        // INVARIANT: By the caller's promise and the check.
        readable.then_some(Self {
            skb,
            offset,
            len,
            reads: Cell::new(0),
            lifetime: PhantomData,
        })
    }

    /// How often the protocol has read part of a frame's head, which measures the frames' work.
    pub(crate) fn reads(&self) -> usize {
        self.reads.get()
    }

    /// Shortens the range to at most `len` bytes.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// # Safety
    ///
    /// `len` bytes at `to` can be written.
    unsafe fn copy(&self, from: usize, to: *mut u8, len: usize) {
        if from < self.len {
            let (offset, len) = (self.offset + from, len.min(self.len - from));
            // SAFETY: By the invariant the source can be read, so the call can't fail. The caller
            // vouches for the destination.
            unsafe { bindings::skb_copy_bits(self.skb, offset as c_int, to.cast(), len as c_int) };
        }
    }
}

impl coopcache::Input<Host> for SkbRange<'_> {
    fn size(&self) -> usize {
        self.len
    }

    fn read(&self, from: usize, to: &mut [u8]) {
        self.reads.set(self.reads.get() + 1);
        // SAFETY: The range is that of the slice.
        unsafe { self.copy(from, to.as_mut_ptr(), to.len()) };
    }

    fn copy_to_page(&self, from: usize, page: &mut Page, to: usize, len: usize) {
        let (start, len) = page.range(to, len);
        // SAFETY: The range lies within the page, which the caller lends for writing.
        unsafe { self.copy(from, start, len) };
    }

    /// The bytes may lie in many fragments, so they pass through a buffer.
    #[inline(never)]
    fn digest(&self, from: usize) -> Option<Digest> {
        let end = from
            .checked_add(BLOCK_BYTES)
            .filter(|&end| end <= self.len)?;
        let (mut hash, mut buffer) = (Sha256::new(), [0; 512]);
        for from in (from..end).step_by(buffer.len()) {
            // SAFETY: The range is that of the array.
            unsafe { self.copy(from, buffer.as_mut_ptr(), buffer.len()) };
            hash.update(&buffer);
        }
        Some(hash.finish())
    }

    fn copy_to_request(&self, mut from: usize, request: &mut Request, to: usize, len: usize) {
        request.fill(to, len, |segment, len| {
            // SAFETY: The segment is mapped and `len` bytes long.
            unsafe { self.copy(from, segment, len) };
            from = from.saturating_add(len);
        });
    }
}
