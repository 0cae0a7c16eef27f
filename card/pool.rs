// SPDX-License-Identifier: GPL-2.0-only

//! The pages that carry one disk's data to and from the network.
//!
//! The pool keeps a reference to the pages that it has lent last. Once TCP, the backing disk and
//! the cache have let one go, it is lent again without a visit to the allocator. The same pages
//! keep writeback going when memory has run out, so data never takes from the kernel's atomic
//! reserves, which the links need for their packets.
//!
//! A page holds only zeros and this disk's data. So a backing device that reports a read without
//! filling it, as `null_blk` does, gives no other memory away.

use kernel::prelude::*;

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::page::{Gfp, Page};

/// A fixed number of pages, lent in turn.
#[pin_data]
pub(crate) struct Pool {
    #[pin]
    ring: BhLock<Ring>,
}

struct Ring {
    pages: KVec<Page>,
    /// The page that was lent longest ago.
    oldest: usize,
}

impl Ring {
    fn advance(&mut self) -> Option<&mut Page> {
        let place = self.oldest;
        self.oldest = if place + 1 < self.pages.len() {
            place + 1
        } else {
            0
        };
        self.pages.get_mut(place)
    }
}

impl Pool {
    /// Makes a pool of `len` pages.
    pub(crate) fn new(len: usize) -> Result<Pin<KBox<Self>>> {
        let mut pages = KVec::with_capacity(len, GFP_KERNEL)?;
        for _ in 0..len {
            pages.push_within_capacity(Page::zeroed(Gfp::NoIo).ok_or(ENOMEM)?)?;
        }
        let pool = pin_init!(Self {
            ring <- new_bh_lock!(Ring { pages, oldest: 0 }, "card::Pool"),
        });
        KBox::pin_init(pool, GFP_KERNEL)
    }

    /// Returns a page that nobody else uses, without sleeping.
    pub(crate) fn get(&self) -> Option<Page> {
        let mut ring = self.ring.lock();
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
