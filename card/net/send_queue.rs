// SPDX-License-Identifier: GPL-2.0-only

//! The frames that wait for a link's next poll run, laid out as TCP will take them.
//!
//! Heads are packed into a shared page, and payloads stay in their own pages. So queueing a frame
//! copies only its head, and allocates only when that page or the batch is full.

use core::{mem, ops::Range};

use coopcache::limits::{BLOCK_BYTES, MAX_BACKLOG_BYTES};
use coopcache::PayloadKind;
use kernel::prelude::*;

use super::gfp_atomic;
use crate::sys::compat::ENOBUFS;
use crate::sys::page::{Page, GFP_MEMALLOC};
use crate::sys::segment_list::{Scratch, SegmentList, SEGMENTS};

/// What one call hands to TCP. A frame may continue in the next batch.
#[derive(Zeroable)]
pub(super) struct Batch {
    /// The segments that are blocks of a read reply.
    replies: SegmentSet,
    /// Those of `replies` that came from the cache.
    cached: SegmentSet,
    /// The memory that the batch holds, itself included.
    cost: usize,
    next: Option<KBox<Batch>>,
    pub(super) segments: SegmentList,
}

impl Batch {
    /// How many of `segments` are blocks of a read reply, and how many of those were cached.
    pub(super) fn reply_blocks(&self, segments: Range<usize>) -> (u32, u32) {
        let replies = self.replies.count(segments.clone());
        (replies, self.cached.count(segments))
    }
}

#[derive(Clone, Copy, Default, Zeroable)]
struct SegmentSet(u128);

kernel::static_assert!(SEGMENTS < u128::BITS as usize);

impl SegmentSet {
    fn set(&mut self, segment: usize, member: bool) {
        self.0 |= u128::from(member) << segment;
    }

    fn count(self, segments: Range<usize>) -> u32 {
        ((self.0 & ((1 << segments.end) - 1)) >> segments.start).count_ones()
    }
}

/// A stack of batches. The send queue keeps the newest on top, the sender the oldest.
#[derive(Default)]
pub(super) struct Batches(Option<KBox<Batch>>);

impl Batches {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// The top batch, and whether others lie beneath it.
    pub(super) fn top(&mut self) -> Option<(&mut Batch, bool)> {
        let batch = self.0.as_deref_mut()?;
        let more = batch.next.is_some();
        Some((batch, more))
    }

    pub(super) fn pop(&mut self) -> Option<KBox<Batch>> {
        let mut batch = self.0.take()?;
        self.0 = batch.next.take();
        Some(batch)
    }

    fn push(&mut self, mut batch: KBox<Batch>) -> &mut Batch {
        batch.next = self.0.take();
        self.0.insert(batch)
    }

    /// Moves the batches onto `other`, top first, which reverses their order.
    pub(super) fn reverse_onto(mut self, other: &mut Self) {
        while let Some(batch) = self.pop() {
            other.push(batch);
        }
    }
}

impl Drop for Batches {
    /// Unlinks the batches in a loop; a recursion could overflow the stack.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// The batches that the sender is done with, on their way back to the send queue.
#[derive(Default)]
pub(super) struct SentBatches {
    cost: usize,
    spare: Option<KBox<Batch>>,
}

impl SentBatches {
    pub(super) fn add(&mut self, mut batch: KBox<Batch>) {
        self.cost += mem::take(&mut batch.cost);
        (batch.replies, batch.cached) = Default::default();
        batch.segments.clear();
        self.spare = Some(batch);
    }
}

/// Which of the send queue's two lists a frame joins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    /// The frame is sent at once, ahead of the others.
    Handshake,
    /// The frame is sent once the queue is open.
    Normal,
}

/// A link's queue of frames.
#[derive(Default)]
pub(super) struct SendQueue {
    handshake: Batches,
    frames: Batches,
    heads: Scratch,
    spare: Option<KBox<Batch>>,
    /// The cost of all batches, here or with the sender.
    backlog: usize,
    open: bool,
    /// Whether a frame was queued only in part. If so, nothing more may be sent.
    torn: bool,
}

impl SendQueue {
    /// Queues `head` and the first `len` bytes of `pages`. After a failure the link must close.
    pub(super) fn push(
        &mut self,
        priority: Priority,
        head: &[u8],
        pages: impl Iterator<Item = Page>,
        len: usize,
        kind: PayloadKind,
    ) -> Result {
        let result = self
            .push_head(priority, head)
            .and_then(|()| self.push_payload(priority, pages, len, kind));
        self.torn |= result.is_err();
        result
    }

    fn push_head(&mut self, priority: Priority, head: &[u8]) -> Result {
        if self.backlog >= MAX_BACKLOG_BYTES {
            return Err(ENOBUFS);
        }
        let (batch, heads) = self.make_room(priority, head.len())?;
        batch.segments.push_copy(heads, head)
    }

    fn push_payload(
        &mut self,
        priority: Priority,
        mut pages: impl Iterator<Item = Page>,
        mut len: usize,
        kind: PayloadKind,
    ) -> Result {
        while len > 0 {
            let (page, part) = (pages.next().ok_or(EINVAL)?, len.min(BLOCK_BYTES));
            let (batch, _) = self.make_room(priority, BLOCK_BYTES)?;
            let segment = batch.segments.pushed();
            batch.segments.push(page, 0, part)?;
            batch.replies.set(segment, kind != PayloadKind::Other);
            batch.cached.set(segment, kind == PayloadKind::CachedReply);
            len -= part;
        }
        Ok(())
    }

    /// Finds the batch for `priority`'s next segment, and charges it `cost` bytes of memory.
    fn make_room(
        &mut self,
        priority: Priority,
        mut cost: usize,
    ) -> Result<(&mut Batch, &mut Scratch)> {
        let batches = match priority {
            Priority::Handshake => &mut self.handshake,
            Priority::Normal => &mut self.frames,
        };
        let top = batches.top();
        if top.is_none_or(|(batch, _)| batch.segments.is_full()) {
            let flags = match self.heads.uses_reserves {
                true => gfp_atomic() | GFP_MEMALLOC,
                false => gfp_atomic(),
            };
            batches.push(match self.spare.take() {
                Some(spare) => spare,
                None => KBox::init(pin_init::init_zeroed(), flags)?,
            });
            cost += size_of::<Batch>();
        }
        let (batch, _) = batches.top().ok_or(ENOMEM)?;
        batch.cost += cost;
        self.backlog += cost;
        Ok((batch, &mut self.heads))
    }

    /// Lets heads and batches take the emergency reserves.
    pub(super) fn use_reserves(&mut self) {
        self.heads.uses_reserves = true;
    }

    /// Allows frames of [`Priority::Normal`] to be sent.
    pub(super) fn open(&mut self) {
        self.open = true;
    }

    /// Whether [`SendQueue::take`] has anything to give.
    pub(super) fn is_ready(&self) -> bool {
        !self.torn && (!self.handshake.is_empty() || (self.open && !self.frames.is_empty()))
    }

    /// Takes the frames that may be sent: first the normal ones, and then those of the handshake.
    pub(super) fn take(&mut self) -> [Batches; 2] {
        let take_if = |wanted, batches: &mut Batches| match wanted && !self.torn {
            true => mem::take(batches),
            false => Batches::default(),
        };
        [
            take_if(self.open, &mut self.frames),
            take_if(true, &mut self.handshake),
        ]
    }

    /// Takes sent batches off the backlog, and keeps one for the next frame.
    pub(super) fn recycle(&mut self, done: SentBatches) {
        self.backlog = self.backlog.saturating_sub(done.cost);
        if self.spare.is_none() {
            self.spare = done.spare;
        }
    }

    /// The bytes of memory that unsent frames hold.
    pub(super) fn backlog(&self) -> usize {
        self.backlog
    }
}
