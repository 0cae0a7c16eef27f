// SPDX-License-Identifier: GPL-2.0-only

//! The pages that carry one disk's data to and from the network.
//!
//! The pool keeps a reference to the pages that it handed out last. Once TCP, the backing disk and
//! the cache have released one, the pool reuses it without calling the allocator. The same pages
//! keep writeback going when memory has run out, so data never takes from the kernel's atomic
//! reserves, which the links need for their packets.
//!
//! A page holds only zeros and this disk's data. So a backing device that completes a read without
//! filling it, as `null_blk` does, leaks no other memory.

use kernel::prelude::*;

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::page::{Gfp, Page};

/// A fixed number of pages, handed out round-robin.
pub(crate) struct Pool(Pin<KBox<BhLock<Ring>>>);

struct Ring {
    pages: KVec<Page>,
    /// The index of the page that was handed out longest ago.
    oldest: usize,
}

impl Ring {
    fn advance(&mut self) -> Option<&mut Page> {
        let index = self.oldest;
        let is_last = index + 1 >= self.pages.len();
        self.oldest = if is_last { 0 } else { index + 1 };
        self.pages.get_mut(index)
    }
}

impl Pool {
    /// Makes a pool of `len` pages.
    pub(crate) fn new(len: usize) -> Result<Self> {
        let mut pages = KVec::with_capacity(len, GFP_KERNEL)?;
        for _ in 0..len {
            pages.push_within_capacity(Page::zeroed(Gfp::NoIo).ok_or(ENOMEM)?)?;
        }
        let ring = new_bh_lock!(Ring { pages, oldest: 0 }, "card::Pool");
        KBox::pin_init(ring, GFP_KERNEL).map(Self)
    }

    /// Returns a page that nobody else uses, without sleeping.
    pub(crate) fn get(&self) -> Option<Page> {
        let mut ring = self.0.lock();
        let oldest = ring.advance()?;
        if oldest.is_unique() {
            return Some(oldest.clone());
        }
        if let Some(page) = Page::zeroed(Gfp::NoWait) {
            *oldest = page.clone();
            return Some(page);
        }
        (1..ring.pages.len()).find_map(|_| ring.advance().filter(|page| page.is_unique()).cloned())
    }
}
