// SPDX-License-Identifier: GPL-2.0-only

//! Pieces of pages that wait to be sent in one call.
//!
//! C header: `include/linux/bvec.h`.

use coopcache::limits::BLOCK_BYTES;
use kernel::prelude::*;

use super::bindings;
use super::page::{Gfp, Page};

/// The segments in a [`SegmentList`]. With a few words beside them, they fill 2 KiB.
pub(crate) const SEGMENTS: usize = 120;

/// A list of segments, filled at the back and sent from the front.
///
/// # Invariants
///
/// Each of `vecs[first..end]` is a non-empty range within one page, and owns a reference that
/// came from [`Page::into_raw`]. Their lengths add up to `bytes`.
#[derive(Zeroable)]
pub(crate) struct SegmentList {
    first: usize,
    end: usize,
    bytes: usize,
    must_copy: bool,
    vecs: [bindings::bio_vec; SEGMENTS],
}

// SAFETY: The pointers are counted references to pages, which belong to no thread.
unsafe impl Send for SegmentList {}

impl SegmentList {
    /// How many segments have been pushed. This is also the index of the next.
    pub(crate) fn pushed(&self) -> usize {
        self.end
    }

    /// How many segments have been sent in full.
    pub(crate) fn sent(&self) -> usize {
        self.first
    }

    /// How many bytes are left to send.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether there is no room for another segment.
    pub(crate) fn is_full(&self) -> bool {
        self.end == SEGMENTS
    }

    /// Appends a copy of `bytes`, which it keeps in `scratch`. Consecutive copies share a segment.
    /// Does not sleep.
    pub(crate) fn push_copy(&mut self, scratch: &mut Scratch, bytes: &[u8]) -> Result {
        let (page, offset) = scratch.append(bytes)?;
        match self.vecs[self.first..self.end].last_mut() {
            Some(last)
                if last.bv_page == page.as_ptr()
                    && (last.bv_offset + last.bv_len) as usize == offset =>
            {
                // INVARIANT: The copy lies within the same page.
                last.bv_len += bytes.len() as u32;
                self.bytes += bytes.len();
                Ok(())
            }
            _ => self.push(page.clone(), offset, bytes.len()),
        }
    }

    /// Appends the `len` bytes at `offset` of `page`.
    pub(crate) fn push(&mut self, page: Page, offset: usize, len: usize) -> Result {
        if len == 0 || len > BLOCK_BYTES.saturating_sub(offset) {
            return Err(EINVAL);
        }
        let vec = self.vecs.get_mut(self.end).ok_or(ENOSPC)?;
        // SAFETY: `page` is a live page.
        self.must_copy |= !unsafe { bindings::card_sendpage_ok(page.as_ptr()) };
        // INVARIANT: The range was checked above.
        *vec = bindings::bio_vec {
            bv_page: page.into_raw(),
            bv_len: len as u32,
            bv_offset: offset as u32,
        };
        self.end += 1;
        self.bytes += len;
        Ok(())
    }

    /// Drops what is left, and makes room for [`SEGMENTS`] segments again.
    pub(crate) fn clear(&mut self) {
        self.advance(self.bytes);
        (self.first, self.end, self.must_copy) = (0, 0, false);
    }

    /// Whether the network stack may take references to all of the pages.
    pub(super) fn can_splice(&self) -> bool {
        !self.must_copy
    }

    /// The segments that are left to send.
    pub(super) fn segments(&self) -> &[bindings::bio_vec] {
        &self.vecs[self.first..self.end]
    }

    /// Removes `bytes` bytes from the front.
    pub(super) fn advance(&mut self, bytes: usize) {
        let mut rest = bytes.min(self.bytes);
        self.bytes -= rest;
        for vec in &mut self.vecs[self.first..self.end] {
            if rest < vec.bv_len as usize {
                vec.bv_offset += rest as u32;
                vec.bv_len -= rest as u32;
                break;
            }
            rest -= vec.bv_len as usize;
            self.first += 1;
            // SAFETY: The segment owned this reference by the invariant, and has left the list.
            unsafe { bindings::card_put_page(vec.bv_page) };
        }
    }
}

impl Drop for SegmentList {
    fn drop(&mut self) {
        self.clear();
    }
}

/// A page that collects small copies, since the network stack can't refer to slab memory.
///
/// # Invariants
///
/// Nothing refers to the bytes of `page` from `used` on.
#[derive(Default)]
pub(crate) struct Scratch {
    page: Option<Page>,
    used: usize,
    /// Whether its pages may come from the emergency reserves.
    pub(crate) uses_reserves: bool,
}

impl Scratch {
    /// Copies `bytes` to the page, or to a new one if they don't fit, and says where they are.
    fn append(&mut self, bytes: &[u8]) -> Result<(&Page, usize)> {
        if bytes.len() > BLOCK_BYTES {
            return Err(EINVAL);
        }
        if self.page.is_none() || bytes.len() > BLOCK_BYTES - self.used {
            self.page = Page::new(match self.uses_reserves {
                true => Gfp::Emergency,
                false => Gfp::Atomic,
            });
            self.used = 0;
        }
        let (page, offset) = (self.page.as_ref().ok_or(ENOMEM)?, self.used);
        let (to, len) = page.range(offset, bytes.len());
        // SAFETY: The range is no longer than `bytes`, and is ours alone by the invariant.
        unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), len) };
        self.used += bytes.len();
        Ok((page, offset))
    }
}
