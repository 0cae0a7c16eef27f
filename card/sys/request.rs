// SPDX-License-Identifier: GPL-2.0-only

//! A blk-mq `struct request` that the driver has started.

use core::mem::ManuallyDrop;
use core::ptr::{copy_nonoverlapping, NonNull};

use coopcache::limits::{BLOCK_BYTES, SECTOR_BYTES};
use coopcache::{IoError, Op, Sector};
use kernel::prelude::*;

use super::compat::{self, EOPNOTSUPP};
use super::{bindings, page::Page, untagged::Untagged, work::without_softirqs};

/// How long blk-mq keeps a request that the driver had no memory for.
const REQUEUE_DELAY_MS: c_ulong = 10;

/// An allowance for a bio and for what its owner keeps beside it, such as a `struct iomap_dio`.
const BIO_BYTES: usize = 1024;

/// A request in the driver's hands. Dropping it fails it.
///
/// # Invariants
///
/// `raw` has been started and not ended, so that it, its bios and their pages are ours. `op` is
/// its operation, and `cursor` is a place in its data.
pub(crate) struct Request {
    raw: Raw,
    op: Op,
    cursor: Cursor,
}

/// What holds a request's bios.
enum Raw {
    Tagged(NonNull<bindings::request>),
    Untagged(KBox<Untagged>),
}

// SAFETY: Any CPU may work on a request and end it.
unsafe impl Send for Request {}

/// A place in a request's data. Copies mostly go forward, so each starts where the last ended.
#[derive(Default)]
struct Cursor {
    /// The bytes of the request that lie before this place.
    position: usize,
    /// The bio after the current one.
    next: Option<NonNull<bindings::bio>>,
    /// The current segment. Valid if `left` is not zero.
    segment: Option<NonNull<bindings::bio_vec>>,
    /// The bytes of the segment that lie before this place.
    done: u32,
    /// The bytes of the current bio that lie after this place.
    left: u32,
}

impl Cursor {
    /// Steps over up to `limit` contiguous bytes, and returns their address and length.
    ///
    /// # Safety
    ///
    /// The cursor is in a read or a write that has not ended.
    #[inline]
    unsafe fn step(&mut self, limit: usize) -> Option<(*mut u8, usize)> {
        while self.left == 0 {
            let bio = self.next?.as_ptr();
            // SAFETY: The request's bios are live, and nobody changes them while it is ours.
            let (next, segments, iter) =
                unsafe { ((*bio).bi_next, (*bio).bi_io_vec, (*bio).bi_iter) };
            self.next = NonNull::new(next);
            self.segment = NonNull::new(segments.wrapping_add(iter.bi_idx as usize));
            (self.done, self.left) = (compat::segment_offset(&iter), iter.bi_size);
        }
        let raw = self.segment?.as_ptr();
        // SAFETY: The bio has bytes left, so this is one of its segments.
        let segment = unsafe { &*raw };
        let len = limit.min(self.left.min(segment.bv_len - self.done) as usize);
        // SAFETY: The page is live. Without high memory a segment is contiguous in the direct map.
        let base = unsafe { bindings::card_page_address(segment.bv_page) }.cast::<u8>();
        let start = base.wrapping_add(segment.bv_offset as usize + self.done as usize);

        self.position += len;
        self.left -= len as u32;
        self.done += len as u32;
        if self.done == segment.bv_len {
            (self.segment, self.done) = (NonNull::new(raw.wrapping_add(1)), 0);
        }
        Some((start, len))
    }
}

impl Request {
    /// Starts `raw`. Ends it at once, and returns `None`, if the protocol has no such operation.
    ///
    /// # Safety
    ///
    /// blk-mq has just dispatched `raw` to the driver.
    #[inline]
    pub(super) unsafe fn start(raw: NonNull<bindings::request>) -> Option<Self> {
        // SAFETY: The request is ours, by the caller's promise.
        let flags = unsafe {
            bindings::blk_mq_start_request(raw.as_ptr());
            (*raw.as_ptr()).cmd_flags
        };
        let op = match flags & bindings::REQ_OP_MASK {
            bindings::req_op_REQ_OP_READ => Op::Read,
            bindings::req_op_REQ_OP_WRITE => Op::Write,
            bindings::req_op_REQ_OP_FLUSH => Op::Flush,
            bindings::req_op_REQ_OP_DISCARD => Op::Discard,
            bindings::req_op_REQ_OP_WRITE_ZEROES => Op::WriteZeroes {
                unmap: flags & bindings::REQ_NOUNMAP == 0,
            },
            _ => {
                // SAFETY: The request has been started, and is not used again.
                unsafe { end(Raw::Tagged(raw), Err(EOPNOTSUPP)) };
                return None;
            }
        };
        // INVARIANT: It has been started, and `rewind` places the cursor.
        let (raw, cursor) = (Raw::Tagged(raw), Cursor::default());
        let mut request = Self { raw, op, cursor };
        request.rewind();
        Some(request)
    }

    /// Gives a read's tag back to blk-mq, if that is possible. The read itself goes on.
    pub(crate) fn untag(&mut self) {
        if let (Raw::Tagged(raw), Op::Read) = (&self.raw, self.op) {
            // SAFETY: It is a read that is ours, by the invariant, and we forget it on success.
            if let Some(untagged) = unsafe { Untagged::take(*raw) } {
                // INVARIANT: The bios are the same, so the cursor stays valid.
                self.raw = Raw::Untagged(untagged);
            }
        }
    }

    /// Has blk-mq dispatch the request again in a moment. One that has lost its tag fails.
    pub(crate) fn requeue(self) {
        if let Raw::Tagged(raw) = self.raw {
            core::mem::forget(self);
            // SAFETY: The request has been started, by the invariant, and is given up. It holds
            // its queue until we have a reference of our own.
            unsafe {
                let queue = (*raw.as_ptr()).q;
                bindings::card_queue_get(queue);
                bindings::blk_mq_requeue_request(raw.as_ptr(), false);
                bindings::blk_mq_delay_kick_requeue_list(queue, REQUEUE_DELAY_MS);
                bindings::card_queue_put(queue);
            }
        }
    }

    /// Whether this reads ahead into the page cache, which can't free those pages meanwhile.
    pub(crate) fn is_read_ahead(&self) -> bool {
        // SAFETY: The bios are ours, by the invariant.
        let flags = |bio: NonNull<bindings::bio>| unsafe { (*bio.as_ptr()).bi_opf };
        self.first_bio().map_or(0, flags) & bindings::REQ_RAHEAD != 0
    }

    /// About how much kernel memory the bios take, without their data. No cgroup pays for it.
    pub(crate) fn bio_bytes(&self) -> u64 {
        let (mut next, mut bytes) = (self.first_bio(), 0);
        while let Some(bio) = next.map(NonNull::as_ptr) {
            // SAFETY: The bios are ours, by the invariant.
            let (after, own, len) =
                unsafe { ((*bio).bi_next, (*bio).bi_max_vecs, (*bio).bi_iter.bi_size) };
            // A bio that was split off has no segments of its own, but holds on to its parent's.
            let segments = usize::from(own).max(len as usize / BLOCK_BYTES);
            bytes += (BIO_BYTES + segments * size_of::<bindings::bio_vec>()) as u64;
            next = NonNull::new(after);
        }
        bytes
    }

    #[inline]
    fn first_bio(&self) -> Option<NonNull<bindings::bio>> {
        NonNull::new(match &self.raw {
            // SAFETY: The request is ours, by the invariant.
            Raw::Tagged(raw) => unsafe { (*raw.as_ptr()).bio },
            Raw::Untagged(read) => read.first_bio(),
        })
    }

    /// Calls `f` with each piece, in order, of the `len` bytes at `offset`.
    ///
    /// The pieces are mapped, and writable if this is a read. Bytes past the end are left out.
    #[inline]
    pub(super) fn fill(&mut self, offset: usize, len: usize, mut f: impl FnMut(*mut u8, usize)) {
        if offset < self.cursor.position {
            self.rewind();
        }
        let end = offset.saturating_add(len);
        while self.cursor.position < end {
            let skipping = self.cursor.position < offset;
            let limit = if skipping { offset } else { end } - self.cursor.position;
            // SAFETY: The request has not ended, by the invariant. If it is neither a read nor a
            // write, `rewind` has left the cursor with no bio to look at.
            match unsafe { self.cursor.step(limit) } {
                Some(_) if skipping => (),
                Some((start, len)) => {
                    f(start, len);
                    // On x86 the instruction cache sees what has been written by itself.
                    if !cfg!(CONFIG_X86) && self.op == Op::Read {
                        // SAFETY: The piece is in the direct map, and its pages are live.
                        unsafe { bindings::card_flush_dcache(start.cast(), len) };
                    }
                }
                None => return,
            }
        }
    }

    #[inline]
    fn rewind(&mut self) {
        let first = self.first_bio();
        self.cursor = Cursor {
            next: first.filter(|_| matches!(self.op, Op::Read | Op::Write)),
            ..Cursor::default()
        };
    }
}

impl coopcache::BlockRequest<Page> for Request {
    #[inline]
    fn op(&self) -> Op {
        self.op
    }

    #[inline]
    fn fua(&self) -> bool {
        match self.raw {
            // SAFETY: The request is ours, by the invariant.
            Raw::Tagged(raw) => unsafe { (*raw.as_ptr()).cmd_flags & bindings::REQ_FUA != 0 },
            Raw::Untagged(_) => false,
        }
    }

    #[inline]
    fn sector(&self) -> Sector {
        match &self.raw {
            // blk-mq leaves a flush's position at -1.
            _ if self.op == Op::Flush => Sector(0),
            // SAFETY: The request is ours, by the invariant.
            Raw::Tagged(raw) => Sector(unsafe { (*raw.as_ptr()).__sector }),
            Raw::Untagged(read) => read.sector,
        }
    }

    #[inline]
    fn sectors(&self) -> u32 {
        match &self.raw {
            // SAFETY: The request is ours, by the invariant.
            Raw::Tagged(raw) => unsafe { (*raw.as_ptr()).__data_len / SECTOR_BYTES as u32 },
            Raw::Untagged(read) => read.sectors,
        }
    }

    fn copy_from_page(&mut self, to: usize, page: &Page, from: usize, len: usize) {
        let (mut source, len) = page.range(from, len);
        self.fill(to, len, |piece, len| {
            // SAFETY: The pieces add up to no more than the page's range. The page holds data, so
            // it is not one that a read is still to fill.
            unsafe { copy_nonoverlapping(source, piece, len) };
            source = source.wrapping_add(len);
        });
    }

    fn copy_to_page(&mut self, from: usize, page: &mut Page, len: usize) {
        let (mut target, len) = page.range(0, len);
        self.fill(from, len, |piece, len| {
            // SAFETY: The pieces add up to no more than the page's range, and the page is new, so
            // it is no part of the request. Their owner may be changing them: any bytes will do.
            unsafe { copy_nonoverlapping(piece, target, len) };
            target = target.wrapping_add(len);
        });
    }

    #[inline]
    fn complete(self, result: Result<(), IoError>) {
        let result = result.map_err(|error| match error {
            IoError::NoSpace => ENOSPC,
            IoError::Unsupported => EOPNOTSUPP,
            _ => EIO,
        });
        let this = ManuallyDrop::new(self);
        // SAFETY: The request has been started, by the invariant, and `this` is not used again.
        unsafe { end(core::ptr::read(&this.raw), result) }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        let raw = core::mem::replace(&mut self.raw, Raw::Tagged(NonNull::dangling()));
        // SAFETY: The request has been started and not ended, by the invariant.
        unsafe { end(raw, Err(EIO)) }
    }
}

/// Ends `raw` with softirqs off, so that its owner leaves slow work to a thread of its own. Where
/// it may sleep, erofs decompresses on the spot, and that would hold up the link.
///
/// # Safety
///
/// `raw` has been started, and the caller gives it up.
#[inline]
unsafe fn end(raw: Raw, result: Result) {
    let status = match result {
        Ok(()) => bindings::BLK_STS_OK as bindings::blk_status_t,
        // SAFETY: No preconditions.
        Err(error) => unsafe { bindings::errno_to_blk_status(error.to_errno()) },
    };
    without_softirqs(|| match raw {
        // SAFETY: By the caller's promise.
        Raw::Tagged(raw) => unsafe { bindings::blk_mq_end_request(raw.as_ptr(), status) },
        Raw::Untagged(read) => KBox::into_inner(read).end(status),
    });
}
