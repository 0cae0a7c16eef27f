// SPDX-License-Identifier: GPL-2.0-only

//! One shard's pages and the policy's notes, by block and by age.
//!
//! An entry has a page, a note, or both. Entries are allocated a page at a time as the cache
//! fills, and their number is bounded by the cache's size, whatever that of the disk or cluster.

mod refit;
mod unused;

pub(crate) use unused::Unused;

use core::mem::size_of;

use crate::limits::{BLOCK_BYTES, MAX_EXTRA_NOTES, TREE_SHARE};
use crate::policy::{Queue, QueueState, Word, MAX_QUEUES};
use crate::{BlockNo, Blocks, Host, Wait};

/// The number of an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EntryId(u32);

/// The chunks that are freed in one hold of the lock: some 13,000 entries.
const SWEEP_CHUNKS: usize = 128;

/// The end of a list.
const NIL: EntryId = EntryId(u32::MAX);

/// After the policy's queues comes that of the blocks that have been read ahead and not used...
const UNUSED: Queue = Queue(MAX_QUEUES as u8);
/// ...that of the blocks of a hash tree that this node has checked...
const TREE: Queue = Queue(UNUSED.0 + 1);
/// ...that of the notes on blocks that are not cached...
const NOTES: Queue = Queue(TREE.0 + 1);
/// ...and that of the free entries.
const FREE: Queue = Queue(NOTES.0 + 1);

/// The queue that a policy has named, or the plain one if it can have no such queue.
fn checked(queue: Queue) -> Queue {
    match queue.0 < UNUSED.0 {
        true => queue,
        false => Queue::PLAIN,
    }
}

/// A queue's entries, which link to one another.
#[derive(Clone, Copy)]
struct List {
    oldest: EntryId,
    newest: EntryId,
    len: u32,
}

const EMPTY_LISTS: [List; MAX_QUEUES + 4] = [List {
    oldest: NIL,
    newest: NIL,
    len: 0,
}; MAX_QUEUES + 4];

struct Entry<Page> {
    block: BlockNo,
    page: Option<Page>,
    note: Word,
    /// The note counts only while this equals the index's generation.
    generation: u16,
    queue: Queue,
    /// This counts only in the queue `UNUSED`.
    unused: Unused,
    older: EntryId,
    newer: EntryId,
    same_bucket: EntryId,
}

type Chunk<H> = <H as Host>::Array<Entry<<H as Host>::Page>>;

/// # Invariants
///
/// Each entry below `allocated` is in the queue that it names, has a page just if that is one of
/// the policy's, `UNUSED` or `TREE`, and is in its block's bucket unless it is `FREE`.
pub(crate) struct Index<H: Host> {
    chunks: H::Array<Option<Chunk<H>>>,
    buckets: H::Array<EntryId>,
    lists: [List; MAX_QUEUES + 4],
    allocated: u32,
    /// The notes for each block that the policy has asked room for.
    extra_notes: u8,
    /// The chunks below this that are not in use may still hold pages from before a clearing.
    abandoned: usize,
    cached: u32,
    limit: u32,
    /// A second limit, which the node's budget sets. It changes often, so no table depends on it.
    quota: u32,
    generation: u16,
}

impl<H: Host> Index<H> {
    const CHUNK_LEN: usize = BLOCK_BYTES / size_of::<Entry<H::Page>>();

    /// The entries for `limit` pages and their notes.
    fn entries_for(limit: u32, extra_notes: u8) -> u32 {
        let entries = u64::from(limit) * (5 + 2 * u64::from(extra_notes)) / 2 + 1;
        entries.min(u64::from(NIL.0 / 2)) as u32
    }

    /// Makes an index for `limit` pages.
    pub(crate) fn new(host: &H, limit: u32) -> Option<Self> {
        let entries = Self::entries_for(limit, MAX_EXTRA_NOTES) as usize;
        let buckets = (limit as usize * 3 / 2).next_power_of_two();
        Some(Self {
            chunks: host.new_array(entries.div_ceil(Self::CHUNK_LEN), Wait::Allowed, || {
                Some(None)
            })?,
            buckets: host.new_array(buckets, Wait::Allowed, || Some(NIL))?,
            lists: EMPTY_LISTS,
            allocated: 0,
            extra_notes: 0,
            abandoned: 0,
            cached: 0,
            limit,
            quota: u32::MAX,
            generation: 0,
        })
    }

    pub(crate) fn cached(&self) -> u32 {
        self.cached
    }

    pub(crate) fn limit(&self) -> u32 {
        self.limit
    }

    /// The most pages that it may hold now.
    pub(crate) fn capacity(&self) -> u32 {
        self.limit.min(self.quota)
    }

    /// Sets the quota to `quota`, as far as the cached pages allow.
    pub(crate) fn set_quota(&mut self, quota: u32) {
        self.quota = quota.max(self.cached);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.cached >= self.capacity()
    }

    /// Whether a page fits without evicting more than a spare one.
    pub(crate) fn has_room(&self) -> bool {
        !self.is_full() || self.oldest(Queue::SPARE).is_some()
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
        (entry.queue != FREE).then_some(entry.block)
    }

    pub(crate) fn page(&self, id: EntryId) -> Option<&H::Page> {
        self.entry(id)?.page.as_ref()
    }

    pub(crate) fn page_of(&self, block: BlockNo) -> Option<&H::Page> {
        self.page(self.find(block)?)
    }

    /// The block's entry, if it has a page.
    pub(crate) fn find_cached(&self, block: BlockNo) -> Option<EntryId> {
        self.find(block).filter(|&id| self.page(id).is_some())
    }

    /// Those of `blocks` that are cached.
    pub(crate) fn among(&self, blocks: Blocks) -> Blocks {
        let absent = blocks.iter().filter(|&it| self.page_of(it).is_none());
        absent.fold(blocks, |rest, block| rest.without(Blocks::of(block)))
    }

    pub(crate) fn holds_any(&self, blocks: Blocks) -> bool {
        self.cached > 0 && blocks.iter().any(|block| self.page_of(block).is_some())
    }

    pub(crate) fn note(&self, id: EntryId) -> Word {
        let entry = self.entry(id).filter(|it| it.generation == self.generation);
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

    /// Forgets all notes at once, and makes room for those of another policy.
    pub(crate) fn start_over(&mut self, extra_notes: u8) {
        self.extra_notes = extra_notes.min(MAX_EXTRA_NOTES);
        self.generation = self.generation.wrapping_add(1);
    }

    /// Caches `page`, unless the index is full or out of memory. Returns whether it did.
    pub(crate) fn insert(&mut self, host: &H, block: BlockNo, page: H::Page, queue: Queue) -> bool {
        if self.is_full() {
            return false;
        }
        let Some(id) = self.find(block).or_else(|| self.add(host, block)) else {
            return false;
        };
        let replaced = self.entry_mut(id).map(|entry| entry.page.replace(page));
        self.cached += u32::from(matches!(replaced, Some(None)));
        self.move_page(id, queue);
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

    /// The cached block that is next to be evicted, if the policy has `queues` and prefers `choice`.
    ///
    /// What an earlier policy has left in other queues goes first. The tree goes last, unless it
    /// has more than its share.
    pub(crate) fn victim(&self, queues: u8, choice: Option<Queue>) -> Option<BlockNo> {
        let choice = choice.map(|queue| queue.0).filter(|&nth| nth < UNUSED.0);
        let excess = (self.lists[usize::from(TREE.0)].len > self.tree_share()).then_some(TREE.0);
        let mut order = (excess.into_iter().chain(queues..UNUSED.0))
            .chain(choice)
            .chain(0..NOTES.0);
        let id = order.find_map(|nth| self.oldest(Queue(nth)))?;
        Some(self.entry(id)?.block)
    }

    /// The blocks of a hash tree that no data displaces.
    pub(crate) fn tree_share(&self) -> u32 {
        self.capacity() / TREE_SHARE
    }

    /// Makes `block` the newest of the tree, if it is cached. No policy can move it from there.
    pub(crate) fn file_under_tree(&mut self, block: BlockNo) -> Option<()> {
        self.requeue(self.find_cached(block)?, TREE)
    }

    /// Makes an entry with a page the newest of `queue`. An unused one goes there once it is used.
    pub(crate) fn move_page(&mut self, id: EntryId, queue: Queue) {
        match self.entry_mut(id).filter(|entry| entry.page.is_some()) {
            Some(it) if it.queue == UNUSED => it.unused = it.unused.for_queue(Some(queue)),
            Some(it) if it.queue == TREE => _ = self.requeue(id, TREE),
            Some(_) => _ = self.requeue(id, checked(queue)),
            None => {}
        }
    }

    /// Describes as many of the policy's queues as `states` has room for.
    pub(crate) fn describe(&self, states: &mut [QueueState]) {
        for (state, list) in states.iter_mut().zip(&self.lists) {
            (state.len, state.oldest) = (list.len, self.note(list.oldest));
        }
    }

    /// Forgets all pages and notes. Freeing those of a large cache is left to [`Index::sweep`].
    pub(crate) fn clear(&mut self) {
        if self.allocated > 0 {
            self.abandoned = self.abandoned.max(self.chunks_in_use());
            self.buckets.fill(NIL);
            self.lists = EMPTY_LISTS;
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

    /// No entries are added from this many on.
    fn enough(&self) -> u32 {
        Self::entries_for(self.limit, self.extra_notes)
    }

    fn chunks_in_use(&self) -> usize {
        self.allocated as usize / Self::CHUNK_LEN
    }

    fn entry(&self, id: EntryId) -> Option<&Entry<H::Page>> {
        let chunk = self.chunks.get(id.0 as usize / Self::CHUNK_LEN)?.as_ref()?;
        chunk.get(id.0 as usize % Self::CHUNK_LEN)
    }

    fn entry_mut(&mut self, id: EntryId) -> Option<&mut Entry<H::Page>> {
        let chunk = self.chunks.get_mut(id.0 as usize / Self::CHUNK_LEN)?;
        chunk.as_mut()?.get_mut(id.0 as usize % Self::CHUNK_LEN)
    }

    /// Neighbouring blocks get neighbouring buckets. The multiplier is not the one that picks the
    /// shard, or a shard's stripes would crowd into a part of its buckets.
    fn bucket(&self, block: BlockNo) -> usize {
        let start = block.stripe().0.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32;
        start.wrapping_add(block.0) as usize & (self.buckets.len() - 1)
    }

    fn list(&mut self, queue: Queue) -> Option<&mut List> {
        self.lists.get_mut(usize::from(queue.0))
    }

    fn oldest(&self, queue: Queue) -> Option<EntryId> {
        Some(self.lists.get(usize::from(queue.0))?.oldest).filter(|&id| id != NIL)
    }

    /// Gives `block` an entry: a free one, a new one, or that of the oldest note.
    fn add(&mut self, host: &H, block: BlockNo) -> Option<EntryId> {
        if self.oldest(FREE).is_none() && self.grow(host).is_none() {
            self.free(self.oldest(NOTES)?);
        }
        let id = self.oldest(FREE)?;
        let bucket = self.bucket(block);
        let same_bucket = core::mem::replace(self.buckets.get_mut(bucket)?, id);
        let entry = self.entry_mut(id)?;
        (entry.block, entry.note, entry.same_bucket) = (block, Word::EMPTY, same_bucket);
        self.requeue(id, NOTES);
        Some(id)
    }

    fn grow(&mut self, host: &H) -> Option<()> {
        let first = Some(self.allocated).filter(|&first| first < self.enough())?;
        let place = self.chunks.get_mut(first as usize / Self::CHUNK_LEN)?;
        *place = Some(host.new_array(Self::CHUNK_LEN, Wait::Never, || {
            Some(Entry {
                block: BlockNo(0),
                page: None,
                note: Word::EMPTY,
                generation: 0,
                queue: FREE,
                unused: Unused::default(),
                older: NIL,
                newer: NIL,
                same_bucket: NIL,
            })
        })?);
        self.allocated += Self::CHUNK_LEN as u32;
        (first..self.allocated).try_for_each(|nth| self.enqueue(EntryId(nth), FREE))
    }

    /// Files an entry without a page among the notes, or frees it if it has no note either.
    fn retire(&mut self, id: EntryId) {
        if self.note(id) == Word::EMPTY {
            self.free(id);
        } else {
            self.requeue(id, NOTES);
        }
    }

    fn free(&mut self, id: EntryId) -> Option<()> {
        let entry = self.entry(id)?;
        let (bucket, rest) = (self.bucket(entry.block), entry.same_bucket);
        let mut link = self.buckets.get_mut(bucket)?;
        while *link != id {
            let next = *link;
            link = &mut self.entry_mut(next)?.same_bucket;
        }
        *link = rest;
        self.requeue(id, FREE)
    }

    /// Makes the entry the newest of `to`.
    fn requeue(&mut self, id: EntryId, to: Queue) -> Option<()> {
        self.dequeue(id)?;
        self.enqueue(id, to)
    }

    #[inline(always)]
    fn dequeue(&mut self, id: EntryId) -> Option<()> {
        let (queue, older, newer) = self.entry(id).map(|it| (it.queue, it.older, it.newer))?;
        self.list(queue)?.len -= 1;
        match self.entry_mut(older) {
            Some(entry) => entry.newer = newer,
            None => self.list(queue)?.oldest = newer,
        }
        match self.entry_mut(newer) {
            Some(entry) => entry.older = older,
            None => self.list(queue)?.newest = older,
        }
        Some(())
    }

    fn enqueue(&mut self, id: EntryId, queue: Queue) -> Option<()> {
        let list = self.list(queue)?;
        list.len += 1;
        let older = core::mem::replace(&mut list.newest, id);
        match self.entry_mut(older) {
            Some(entry) => entry.newer = id,
            None => self.list(queue)?.oldest = id,
        }
        let entry = self.entry_mut(id)?;
        (entry.queue, entry.older, entry.newer) = (queue, older, NIL);
        Some(())
    }
}
