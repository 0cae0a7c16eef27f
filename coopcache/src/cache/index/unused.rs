// SPDX-License-Identifier: GPL-2.0-only

//! The blocks that have been read ahead. They wait in a queue of their own until they are used.

use super::{EntryId, Index, UNUSED};
use crate::limits::MAX_AHEAD_BLOCKS;
use crate::policy::{Queue, MAX_QUEUES};
use crate::{BlockNo, Host, Instant};

/// They take at most one part in this many of a shard.
const SHARE: u32 = 4;
/// A block that has been here for this many half seconds is no longer just about to be used.
const IMMINENT: u8 = 2;

/// What an entry remembers of a block that has been read ahead. From the lowest bit up: the queue
/// that it joins once it is used (3 bits), whether a peer sent it (1), and when it came (4).
#[derive(Clone, Copy, Default)]
pub(crate) struct Unused(u8);

impl Unused {
    const NO_QUEUE: u8 = 7;

    pub(crate) fn new(queue: Option<Queue>, is_from_peer: bool, now: Instant) -> Self {
        Self(u8::from(is_from_peer) << 3 | Self::clock(now) << 4).for_queue(queue)
    }

    /// Counts half seconds, and wraps after eight seconds.
    fn clock(now: Instant) -> u8 {
        (now.0 >> 29) as u8 % 16
    }

    pub(super) fn for_queue(self, queue: Option<Queue>) -> Self {
        let nth = queue.map_or(Self::NO_QUEUE, |queue| super::checked(queue).0);
        Self(self.0 & !Self::NO_QUEUE | nth)
    }

    /// The queue that the policy has chosen, unless it has not accepted the block.
    pub(crate) fn queue(self) -> Option<Queue> {
        Some(Queue(self.0 & Self::NO_QUEUE)).filter(|it| usize::from(it.0) < MAX_QUEUES)
    }

    pub(crate) fn is_from_peer(self) -> bool {
        self.0 & 1 << 3 != 0
    }
}

impl<H: Host> Index<H> {
    /// Moves a cached block to the queue of those that are unused.
    pub(crate) fn set_unused(&mut self, block: BlockNo, unused: Unused) -> Option<()> {
        let id = self.find_cached(block)?;
        self.entry_mut(id)?.unused = unused;
        self.requeue(id, UNUSED)
    }

    pub(crate) fn unused(&self, id: EntryId) -> Option<Unused> {
        let entry = self.entry(id).filter(|entry| entry.queue == UNUSED)?;
        Some(entry.unused)
    }

    /// Moves an unused block to the policy's `queue`.
    pub(crate) fn set_used(&mut self, id: EntryId, queue: Queue) {
        self.requeue(id, queue);
    }

    pub(crate) fn unused_blocks(&self) -> u32 {
        self.lists[usize::from(UNUSED.0)].len
    }

    pub(crate) fn has_too_many_unused(&self) -> bool {
        self.unused_blocks() >= (self.capacity() / SHARE).clamp(1, 2 * MAX_AHEAD_BLOCKS as u32)
    }

    /// The oldest unused block. Given the time, it spares one that has only just come: a stream
    /// would otherwise lose each block to the next, or to the page cache that it fills.
    pub(crate) fn unused_victim(&self, now: Option<Instant>) -> Option<BlockNo> {
        let entry = self.entry(self.oldest(UNUSED)?)?;
        let age = |now| Unused::clock(now).wrapping_sub(entry.unused.0 >> 4) % 16;
        now.is_none_or(|now| age(now) > IMMINENT)
            .then_some(entry.block)
    }
}
