// SPDX-License-Identifier: GPL-2.0-only

//! A short list of things that wait for blocks. It takes memory only as it fills.

use crate::limits::{MAX_PARKED, PARKING_TIMEOUT};
use crate::{Blocks, Host, Instant, Wait};

/// The entries that are allocated at once. They fit a page.
const CHUNK_LEN: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Entry<T> {
    /// The blocks that it still waits for.
    pub(super) blocks: Blocks,
    pub(super) since: Instant,
    pub(super) what: T,
}

type Chunk<H, T> = Option<<H as Host>::Array<Option<Entry<T>>>>;

/// The entries are as few as the reads in flight, so they are searched one by one.
///
/// # Invariants
///
/// Just the first `len` entries are present.
pub(super) struct Pending<H: Host, T> {
    chunks: [Chunk<H, T>; MAX_PARKED / CHUNK_LEN],
    pub(super) len: usize,
}

impl<H: Host, T: Copy> Pending<H, T> {
    pub(super) const EMPTY: Self = Self {
        chunks: [const { None }; MAX_PARKED / CHUNK_LEN],
        len: 0,
    };

    /// Adds an entry, unless `blocks` is empty, the list is full or memory is short.
    pub(super) fn add(&mut self, host: &H, blocks: Blocks, since: Instant, what: T) -> Option<()> {
        let chunk = self.chunks.get_mut(self.len / CHUNK_LEN);
        if let chunk @ None = chunk.filter(|_| !blocks.is_empty())? {
            *chunk = host.new_array(CHUNK_LEN, Wait::Never, || Some(None));
        }
        *self.place(self.len)? = Some(Entry {
            blocks,
            since,
            what,
        });
        self.len += 1;
        Some(())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry<T>> {
        let places = self.chunks.iter().flatten().flat_map(|chunk| chunk.iter());
        places.map_while(Option::as_ref)
    }

    pub(super) fn place(&mut self, nth: usize) -> Option<&mut Option<Entry<T>>> {
        let chunk = self.chunks.get_mut(nth / CHUNK_LEN)?.as_mut()?;
        chunk.get_mut(nth % CHUNK_LEN)
    }

    /// Takes `blocks` off the first `wanted` entry that has any. Returns it, and which it had.
    pub(super) fn take(
        &mut self,
        blocks: Blocks,
        wanted: impl Fn(&T) -> bool,
    ) -> Option<(T, Blocks)> {
        let matches =
            |entry: &Entry<T>| !entry.blocks.and(blocks).is_empty() && wanted(&entry.what);
        let nth = self.iter().position(matches)?;
        let entry = self.place(nth)?.as_mut()?;
        let taken = (entry.what, entry.blocks.and(blocks));
        entry.blocks = entry.blocks.without(blocks);
        if entry.blocks.is_empty() {
            self.remove(nth);
        }
        Some(taken)
    }

    /// Removes the `nth` entry, which is present, and moves the last into its place.
    pub(super) fn remove(&mut self, nth: usize) -> Option<Entry<T>> {
        self.len = self.len.checked_sub(1)?;
        let last = self.place(self.len)?.take()?;
        let entry = self.place(nth)?.as_mut();
        Some(entry.map_or(last, |entry| core::mem::replace(entry, last)))
    }

    /// Forgets the entries whose time is up. Frees an empty list unless it is to `stay`.
    pub(super) fn expire(&mut self, now: Instant, stay: bool) {
        for nth in (0..self.len).rev() {
            if matches!(self.place(nth), Some(Some(entry)) if now >= entry.since + PARKING_TIMEOUT)
            {
                self.remove(nth);
            }
        }
        if self.len == 0 && !stay {
            *self = Self::EMPTY;
        }
    }
}
