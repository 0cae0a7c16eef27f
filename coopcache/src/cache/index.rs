// SPDX-License-Identifier: GPL-2.0-only

//! One shard's pages and the policy's notes, by block and by age.
//!
//! An entry has a page, a note, or both. Entries are allocated a page at a time as the cache
//! fills, and their number is bounded by the cache's size, whatever that of the disk or cluster.

use core::mem::size_of;

use crate::limits::BLOCK_BYTES;
use crate::policy::Word;
use crate::{BlockNo, Host, Wait};

/// The number of an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EntryId(u32);

/// The chunks that are freed in one hold of the lock: some 13,000 entries.
const SWEEP_CHUNKS: usize = 128;

/// The end of a list.
const NIL: EntryId = EntryId(u32::MAX);

/// The queues that entries wait in, each from oldest to newest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Queue {
    /// Pages.
    Used,
    /// Pages that go before any other.
    Spare,
    /// Notes on blocks that are not cached.
    Notes,
    /// Nothing.
    Free,
}

struct Entry<Page> {
    block: BlockNo,
    page: Option<Page>,
    note: Word,
    /// The note counts only while this equals the index's generation.
    generation: u16,
    queue: Queue,
    older: EntryId,
    newer: EntryId,
    same_bucket: EntryId,
}

type Chunk<H> = <H as Host>::Array<Entry<<H as Host>::Page>>;

/// # Invariants
///
/// Each entry below `allocated` is in the queue that it names, has a page just if that is `Used`
/// or `Spare`, and is in its block's bucket unless it is `Free`.
pub(crate) struct Index<H: Host> {
    chunks: H::Array<Option<Chunk<H>>>,
    buckets: H::Array<EntryId>,
    /// The oldest and the newest entry of each queue.
    ends: [(EntryId, EntryId); 4],
    allocated: u32,
    /// The chunks below this that are not in use may still hold pages from before a clearing.
    abandoned: usize,
    cached: u32,
    limit: u32,
    generation: u16,
}

impl<H: Host> Index<H> {
    const CHUNK_LEN: usize = BLOCK_BYTES / size_of::<Entry<H::Page>>();

    /// Makes an index for `limit` pages, and notes on one and a half times as many other blocks.
    pub(crate) fn new(host: &H, limit: u32) -> Option<Self> {
        let entries = limit as usize * 5 / 2 + 1;
        let buckets = (entries / 2).next_power_of_two();
        Some(Self {
            chunks: host.new_array(entries.div_ceil(Self::CHUNK_LEN), Wait::Allowed, || {
                Some(None)
            })?,
            buckets: host.new_array(buckets, Wait::Allowed, || Some(NIL))?,
            ends: [(NIL, NIL); 4],
            allocated: 0,
            abandoned: 0,
            cached: 0,
            limit,
            generation: 0,
        })
    }

    pub(crate) fn cached(&self) -> u32 {
        self.cached
    }

    pub(crate) fn is_full(&self) -> bool {
        self.cached >= self.limit
    }

    /// Whether a page fits without evicting more than a spare one.
    pub(crate) fn has_room(&self) -> bool {
        !self.is_full() || self.oldest(Queue::Spare).is_some()
    }

    /// How many entries there are, in use or not.
    pub(crate) fn allocated(&self) -> u32 {
        self.allocated
    }

    pub(crate) fn bytes(&self) -> usize {
        self.chunks_in_use().max(self.abandoned) * BLOCK_BYTES
            + self.chunks.len() * size_of::<Option<Chunk<H>>>()
            + self.buckets.len() * size_of::<EntryId>()
    }

    pub(crate) fn find(&self, block: BlockNo) -> Option<EntryId> {
        let mut id = *self.buckets.get(self.bucket(block))?;
        loop {
            let entry = self.entry(id)?;
            if entry.block == block {
                return Some(id);
            }
            id = entry.same_bucket;
        }
    }

    /// The block of the `nth` entry, if that is in use.
    pub(crate) fn nth_block(&self, nth: u32) -> Option<BlockNo> {
        let entry = self.entry(EntryId(nth))?;
        (entry.queue != Queue::Free).then_some(entry.block)
    }

    pub(crate) fn page(&self, id: EntryId) -> Option<&H::Page> {
        self.entry(id)?.page.as_ref()
    }

    pub(crate) fn page_of(&self, block: BlockNo) -> Option<&H::Page> {
        self.page(self.find(block)?)
    }

    /// Returns the block's page, which becomes the most recently used.
    pub(crate) fn use_page(&mut self, block: BlockNo) -> Option<&H::Page> {
        let id = self.find(block).filter(|&id| self.page(id).is_some())?;
        self.requeue(id, Queue::Used);
        self.page(id)
    }

    pub(crate) fn note(&self, id: EntryId) -> Word {
        let entry = self
            .entry(id)
            .filter(|entry| entry.generation == self.generation);
        entry.map_or(Word::EMPTY, |entry| entry.note)
    }

    /// Sets the note on `block`, whose entry is `id` if it has one.
    pub(crate) fn set_note(&mut self, host: &H, block: BlockNo, id: Option<EntryId>, note: Word) {
        let generation = self.generation;
        let id = match id {
            None if note != Word::EMPTY => self.add(host, block),
            id => id,
        };
        let Some((id, entry)) = id.and_then(|id| Some((id, self.entry_mut(id)?))) else {
            return;
        };
        (entry.note, entry.generation) = (note, generation);
        if entry.page.is_none() {
            self.retire(id);
        }
    }

    /// Forgets all notes at once.
    pub(crate) fn clear_notes(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }

    /// Caches `page`, unless the index is full or out of memory. Returns whether it did.
    pub(crate) fn insert(&mut self, host: &H, block: BlockNo, page: H::Page) -> bool {
        if self.is_full() {
            return false;
        }
        let Some(id) = self.find(block).or_else(|| self.add(host, block)) else {
            return false;
        };
        if self
            .entry_mut(id)
            .is_some_and(|entry| entry.page.replace(page).is_none())
        {
            self.cached += 1;
        }
        self.requeue(id, Queue::Used);
        true
    }

    /// Takes the block's page out. Its note stays.
    pub(crate) fn take_page(&mut self, block: BlockNo) -> Option<H::Page> {
        let id = self.find(block)?;
        let page = self.entry_mut(id)?.page.take()?;
        self.cached -= 1;
        self.retire(id);
        Some(page)
    }

    /// The cached block that is next to be evicted.
    pub(crate) fn victim(&self) -> Option<BlockNo> {
        let id = self.oldest(Queue::Spare).or(self.oldest(Queue::Used))?;
        Some(self.entry(id)?.block)
    }

    pub(crate) fn make_spare(&mut self, id: EntryId) {
        if self.page(id).is_some() {
            self.requeue(id, Queue::Spare);
        }
    }

    /// Forgets all pages and notes. Freeing those of a large cache is left to [`Index::sweep`].
    pub(crate) fn clear(&mut self) {
        if self.allocated > 0 {
            self.abandoned = self.abandoned.max(self.chunks_in_use());
            self.buckets.fill(NIL);
            self.ends = [(NIL, NIL); 4];
            (self.allocated, self.cached) = (0, 0);
            self.sweep();
        }
    }

    /// Frees some of what [`Index::clear`] has left. Returns whether there is more.
    pub(crate) fn sweep(&mut self) -> bool {
        let in_use = self.chunks_in_use();
        let rest = self.abandoned.saturating_sub(SWEEP_CHUNKS).max(in_use);
        if let Some(chunks) = self.chunks.get_mut(rest..self.abandoned) {
            chunks.fill_with(|| None);
            self.abandoned = rest;
        }
        self.abandoned > in_use
    }

    fn chunks_in_use(&self) -> usize {
        self.allocated as usize / Self::CHUNK_LEN
    }

    fn entry(&self, id: EntryId) -> Option<&Entry<H::Page>> {
        let chunk = self.chunks.get(id.0 as usize / Self::CHUNK_LEN)?.as_ref()?;
        chunk.get(id.0 as usize % Self::CHUNK_LEN)
    }

    fn entry_mut(&mut self, id: EntryId) -> Option<&mut Entry<H::Page>> {
        let chunk = self
            .chunks
            .get_mut(id.0 as usize / Self::CHUNK_LEN)?
            .as_mut()?;
        chunk.get_mut(id.0 as usize % Self::CHUNK_LEN)
    }

    /// Neighbouring blocks get neighbouring buckets. The multiplier is not the one that picks the
    /// shard, or a shard's stripes would crowd into a part of its buckets.
    fn bucket(&self, block: BlockNo) -> usize {
        let start = block.stripe().0.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32;
        start.wrapping_add(block.0) as usize & (self.buckets.len() - 1)
    }

    fn oldest(&self, queue: Queue) -> Option<EntryId> {
        Some(self.ends[queue as usize].0).filter(|&id| id != NIL)
    }

    /// Gives `block` an entry: a free one, a new one, or that of the oldest note.
    fn add(&mut self, host: &H, block: BlockNo) -> Option<EntryId> {
        if self.oldest(Queue::Free).is_none() && self.grow(host).is_none() {
            self.release(self.oldest(Queue::Notes)?);
        }
        let id = self.oldest(Queue::Free)?;
        let bucket = self.bucket(block);
        let same_bucket = core::mem::replace(self.buckets.get_mut(bucket)?, id);
        let entry = self.entry_mut(id)?;
        (entry.block, entry.note, entry.same_bucket) = (block, Word::EMPTY, same_bucket);
        self.requeue(id, Queue::Notes);
        Some(id)
    }

    fn grow(&mut self, host: &H) -> Option<()> {
        let first = self.allocated;
        let place = self.chunks.get_mut(first as usize / Self::CHUNK_LEN)?;
        *place = Some(host.new_array(Self::CHUNK_LEN, Wait::Never, || {
            Some(Entry {
                block: BlockNo(0),
                page: None,
                note: Word::EMPTY,
                generation: 0,
                queue: Queue::Free,
                older: NIL,
                newer: NIL,
                same_bucket: NIL,
            })
        })?);
        self.allocated += Self::CHUNK_LEN as u32;
        (first..self.allocated).try_for_each(|nth| self.enqueue(EntryId(nth), Queue::Free))
    }

    /// Files an entry without a page among the notes, or frees it if it has no note either.
    fn retire(&mut self, id: EntryId) {
        if self.note(id) == Word::EMPTY {
            self.release(id);
        } else {
            self.requeue(id, Queue::Notes);
        }
    }

    fn release(&mut self, id: EntryId) -> Option<()> {
        let entry = self.entry(id)?;
        let (bucket, rest) = (self.bucket(entry.block), entry.same_bucket);
        let mut link = self.buckets.get_mut(bucket)?;
        while *link != id {
            let next = *link;
            link = &mut self.entry_mut(next)?.same_bucket;
        }
        *link = rest;
        self.requeue(id, Queue::Free)
    }

    /// Makes the entry the newest of `to`.
    fn requeue(&mut self, id: EntryId, to: Queue) -> Option<()> {
        let &Entry {
            queue,
            older,
            newer,
            ..
        } = self.entry(id)?;
        match self.entry_mut(older) {
            Some(entry) => entry.newer = newer,
            None => self.ends[queue as usize].0 = newer,
        }
        match self.entry_mut(newer) {
            Some(entry) => entry.older = older,
            None => self.ends[queue as usize].1 = older,
        }
        self.enqueue(id, to)
    }

    fn enqueue(&mut self, id: EntryId, queue: Queue) -> Option<()> {
        let older = core::mem::replace(&mut self.ends[queue as usize].1, id);
        match self.entry_mut(older) {
            Some(entry) => entry.newer = id,
            None => self.ends[queue as usize].0 = id,
        }
        let entry = self.entry_mut(id)?;
        (entry.queue, entry.older, entry.newer) = (queue, older, NIL);
        Some(())
    }
}
