// SPDX-License-Identifier: GPL-2.0-only

//! The pages of one payload.

use crate::limits::STRIPE_BLOCKS;

/// Up to a stripe of pages, in order. It lives inline, so a payload needs no allocation.
pub struct Pages<Page> {
    len: usize,
    pages: [Option<Page>; STRIPE_BLOCKS as usize],
}

impl<Page> Default for Pages<Page> {
    fn default() -> Self {
        Self {
            len: 0,
            pages: [const { None }; STRIPE_BLOCKS as usize],
        }
    }
}

impl<Page> Pages<Page> {
    /// How many pages there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends a page. No payload is longer than a stripe; a page past that is dropped.
    pub fn push(&mut self, page: Page) {
        if let Some(place) = self.pages.get_mut(self.len) {
            *place = Some(page);
            self.len += 1;
        }
    }

    /// The pages in order.
    pub fn iter(&self) -> impl Iterator<Item = &Page> {
        self.pages.iter().take(self.len).flatten()
    }

    /// Takes the pages out in order. The list is empty at once.
    pub fn drain(&mut self) -> impl Iterator<Item = Page> + '_ {
        let len = core::mem::take(&mut self.len);
        self.pages.iter_mut().take(len).filter_map(Option::take)
    }

    /// Drops all pages.
    pub fn clear(&mut self) {
        self.drain().for_each(drop);
    }

    /// Moves all pages of `other` to the end of this list.
    pub fn append(&mut self, other: &mut Self) {
        other.drain().for_each(|page| self.push(page));
    }

    pub(crate) fn last_mut(&mut self) -> Option<&mut Page> {
        self.pages.get_mut(self.len.checked_sub(1)?)?.as_mut()
    }
}
