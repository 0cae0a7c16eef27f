// SPDX-License-Identifier: GPL-2.0-only

//! Giving an index another limit, without allocating and without losing a page or its age.

use core::mem::{replace, swap};

use super::{Entry, EntryId, Index, FREE, NOTES};
use crate::Host;

impl<H: Host> Index<H> {
    /// Lowers the limit towards `limit`, as far as the cached pages allow.
    pub(crate) fn lower_limit(&mut self, limit: u32) {
        self.limit = self.limit.min(limit.max(self.cached));
    }

    /// Takes the limit and the tables of the empty index `spare`, which must fit the cached pages.
    ///
    /// `spare` is left with what is to be freed, and is good for nothing else.
    pub(crate) fn refit(&mut self, spare: &mut Self) {
        self.limit = spare.limit;
        let chunks = (self.enough() as usize).div_ceil(Self::CHUNK_LEN);
        self.compact(self.allocated.min((chunks * Self::CHUNK_LEN) as u32));

        let in_use = self.chunks_in_use();
        let pairs = self.chunks.iter_mut().zip(spare.chunks.iter_mut());
        pairs.take(in_use).for_each(|(old, new)| swap(old, new));
        swap(&mut self.chunks, &mut spare.chunks);
        swap(&mut self.buckets, &mut spare.buckets);
        self.abandoned = 0;
        for id in (0..self.allocated).map(EntryId) {
            self.rehash(id);
        }
    }

    /// Gives up the entries from `end` on, and the oldest notes if the rest have no room for them.
    ///
    /// The buckets are of no use afterwards.
    fn compact(&mut self, end: u32) -> Option<()> {
        while self.allocated - self.list(FREE)?.len > end {
            self.free(self.oldest(NOTES)?)?;
        }
        let surplus = (end..self.allocated).map(EntryId);
        for id in surplus.clone() {
            if self.entry(id)?.queue == FREE {
                self.dequeue(id)?;
            }
        }
        for id in surplus {
            if self.entry(id)?.queue != FREE {
                self.relocate(id, self.oldest(FREE)?)?;
            }
        }
        self.allocated = end;
        Some(())
    }

    /// Moves an entry into the free one `to`. It keeps its place in its queue.
    fn relocate(&mut self, from: EntryId, to: EntryId) -> Option<()> {
        self.dequeue(to)?;
        let old = self.entry_mut(from)?;
        let moved = Entry {
            page: old.page.take(),
            ..*old
        };
        match self.entry_mut(moved.older) {
            Some(entry) => entry.newer = to,
            None => self.list(moved.queue)?.oldest = to,
        }
        match self.entry_mut(moved.newer) {
            Some(entry) => entry.older = to,
            None => self.list(moved.queue)?.newest = to,
        }
        *self.entry_mut(to)? = moved;
        Some(())
    }

    /// Puts an entry that is in use into its bucket.
    fn rehash(&mut self, id: EntryId) -> Option<()> {
        let bucket = self.bucket(self.nth_block(id.0)?);
        self.entry_mut(id)?.same_bucket = replace(self.buckets.get_mut(bucket)?, id);
        Some(())
    }
}
