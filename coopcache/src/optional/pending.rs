// SPDX-License-Identifier: GPL-2.0-only

//! A table of things that wait for blocks, by stripe. It takes memory only as it fills.

use core::mem::{replace, size_of};

use crate::limits::{BLOCK_BYTES, MAX_PARKED};
use crate::{Blocks, Host, Instant, Stripe, Wait};

const BUCKETS: usize = 256;
/// The end of a chain.
const NIL: u16 = u16::MAX;
const _: () = assert!(MAX_PARKED < NIL as usize / 2);

#[derive(Clone)]
pub(super) struct Entry<T> {
    /// The blocks that it still waits for.
    pub(super) blocks: Blocks,
    pub(super) since: Instant,
    pub(super) what: T,
}

struct Place<T> {
    entry: Option<Entry<T>>,
    next: u16,
}

type Chunk<H, T> = Option<<H as Host>::Array<Place<T>>>;

/// # Invariants
///
/// Each place below `used` is in the chain of its stripe's bucket, or if it is empty, in that of
/// `free`. `len` places have an entry.
pub(super) struct Pending<H: Host, T> {
    buckets: Option<H::Array<u16>>,
    chunks: Option<H::Array<Chunk<H, T>>>,
    free: u16,
    used: u16,
    pub(super) len: usize,
}

/// The multiplier is not the one that picks the shard, whose stripes would share a few buckets.
fn bucket_of(stripe: Stripe) -> usize {
    (stripe.0.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as usize % BUCKETS
}

impl<H: Host, T: Clone> Pending<H, T> {
    pub(super) const EMPTY: Self = Self {
        buckets: None,
        chunks: None,
        free: NIL,
        used: 0,
        len: 0,
    };

    /// The places that are allocated at once.
    const CHUNK_LEN: usize = BLOCK_BYTES / size_of::<Place<T>>();

    /// Adds an entry, unless it has no blocks, the table is full or memory is short.
    pub(super) fn add(&mut self, host: &H, entry: Entry<T>) -> Option<()> {
        if entry.blocks.is_empty() {
            return None;
        }
        if self.free == NIL {
            self.grow(host)?;
        }
        let (nth, bucket) = (self.free, bucket_of(entry.blocks.stripe));
        let next = replace(self.buckets.as_mut()?.get_mut(bucket)?, nth);
        let entry = Some(entry);
        self.free = replace(self.place_mut(nth)?, Place { entry, next }).next;
        self.len += 1;
        Some(())
    }

    /// Puts one more place into the empty chain of `free`.
    fn grow(&mut self, host: &H) -> Option<()> {
        let nth = Some(usize::from(self.used)).filter(|&nth| nth < MAX_PARKED)?;
        if self.chunks.is_none() {
            self.buckets = Some(host.new_array(BUCKETS, Wait::Never, || Some(NIL))?);
            let chunks = MAX_PARKED.div_ceil(Self::CHUNK_LEN);
            self.chunks = host.new_array(chunks, Wait::Never, || Some(None));
        }
        if let chunk @ None = self.chunks.as_mut()?.get_mut(nth / Self::CHUNK_LEN)? {
            let place = || {
                Some(Place {
                    entry: None,
                    next: NIL,
                })
            };
            *chunk = Some(host.new_array(Self::CHUNK_LEN, Wait::Never, place)?);
        }
        (self.free, self.used) = (self.used, self.used + 1);
        Some(())
    }

    fn place(&self, nth: u16) -> Option<&Place<T>> {
        let chunk = self
            .chunks
            .as_ref()?
            .get(usize::from(nth) / Self::CHUNK_LEN)?;
        chunk.as_ref()?.get(usize::from(nth) % Self::CHUNK_LEN)
    }

    fn place_mut(&mut self, nth: u16) -> Option<&mut Place<T>> {
        let chunks = self.chunks.as_mut()?;
        let chunk = chunks.get_mut(usize::from(nth) / Self::CHUNK_LEN)?;
        chunk.as_mut()?.get_mut(usize::from(nth) % Self::CHUNK_LEN)
    }

    /// The entries that wait for any of `blocks`, with their places.
    fn chain(&self, blocks: Blocks) -> impl Iterator<Item = (u16, &Entry<T>)> {
        let buckets = self.buckets.as_ref().filter(|_| self.len > 0);
        let first = buckets.and_then(|all| all.get(bucket_of(blocks.stripe)));
        let mut next = first.copied().unwrap_or(NIL);
        let chain = core::iter::from_fn(move || {
            let place = self.place(next)?;
            Some((replace(&mut next, place.next), place.entry.as_ref()?))
        });
        chain.filter(move |(_, entry)| !entry.blocks.and(blocks).is_empty())
    }

    /// The entries that wait for any of `blocks`.
    pub(super) fn iter(&self, blocks: Blocks) -> impl Iterator<Item = &Entry<T>> {
        self.chain(blocks).map(|(_, entry)| entry)
    }

    /// Those of `blocks` that a `wanted` entry waits for.
    pub(super) fn among(&self, blocks: Blocks, wanted: impl Fn(&T) -> bool) -> Blocks {
        let entries = self.iter(blocks).filter(|entry| wanted(&entry.what));
        blocks.without(entries.fold(blocks, |rest, entry| rest.without(entry.blocks)))
    }

    /// Takes `blocks` off a `wanted` entry that has any. Returns the entry with those that it had.
    pub(super) fn take(&mut self, blocks: Blocks, wanted: impl Fn(&T) -> bool) -> Option<Entry<T>> {
        let (nth, _) = self.chain(blocks).find(|(_, entry)| wanted(&entry.what))?;
        let entry = self.place_mut(nth)?.entry.as_mut()?;
        let rest = entry.blocks.without(blocks);
        if rest.is_empty() {
            return self.remove(nth);
        }
        let blocks = replace(&mut entry.blocks, rest).and(blocks);
        Some(Entry {
            blocks,
            ..entry.clone()
        })
    }

    /// Returns the first entry from `cursor` on, and moves `cursor` past it. Start that at zero.
    pub(super) fn next(&self, cursor: &mut u16) -> Option<&Entry<T>> {
        let mut rest = (*cursor..self.used).take_while(|_| self.len > 0);
        let (nth, entry) = rest.find_map(|nth| Some((nth, self.place(nth)?.entry.as_ref()?)))?;
        *cursor = nth + 1;
        Some(entry)
    }

    /// Removes the entry that [`Pending::next`] has just returned for `cursor`.
    pub(super) fn remove_last(&mut self, cursor: u16) -> Option<Entry<T>> {
        self.remove(cursor.checked_sub(1)?)
    }

    fn remove(&mut self, nth: u16) -> Option<Entry<T>> {
        let free = self.free;
        let place = self.place_mut(nth)?;
        let (entry, rest) = (place.entry.take()?, replace(&mut place.next, free));
        (self.free, self.len) = (nth, self.len - 1);
        let bucket = bucket_of(entry.blocks.stripe);
        let mut to_it = self.buckets.as_mut()?.get_mut(bucket)?;
        while *to_it != nth {
            let next = *to_it;
            to_it = &mut self.place_mut(next)?.next;
        }
        *to_it = rest;
        Some(entry)
    }

    /// Frees an empty table. One that is to `stay` is kept unless a burst has made it large.
    pub(super) fn trim(&mut self, stay: bool) {
        if self.len == 0 && (!stay || usize::from(self.used) > MAX_PARKED / 16) {
            *self = Self::EMPTY;
        }
    }
}
