// SPDX-License-Identifier: GPL-2.0-only

//! A request from the local block device: how it gets a slot, and how it ends.
//!
//! In between, `read` or `write` carries it out, and `retry` runs its timers.

use crate::limits::{BLOCK_SECTORS, MAX_SECTORS, MAX_SLOTS, SECTOR_BYTES};
use crate::read::{Repair, Sighting, Walk};
use crate::{
    BlockNo, BlockRequest, Blocks, Counter, Disk, Extent, Host, Instant, IoError, Lock, Op,
    RequestStep, Stripe, Tag, Trace,
};

/// What a request is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestState {
    /// A link, memory, or room at the disk node. The next tick sends it again.
    Waiting,
    /// Peers, which have until this time to answer.
    AtPeers(Instant),
    /// The disk node, which got it on the session's link of this number.
    AtOrigin(u64),
    /// A credit on the link of this number, since the disk node had no room.
    AwaitsCredit(u64),
    /// The fetches that its shard keeps track of, and sends again if need be.
    Tracked,
}

/// A request that has started and not ended.
pub(crate) struct Inflight<H: Host> {
    pub(crate) request: H::Request,
    pub(crate) tag: Tag,
    pub(crate) op: Op,
    pub(crate) extent: Extent,
    pub(crate) state: RequestState,
    /// The blocks that a read still lacks, or all those of a write.
    pub(crate) missing: Blocks,
    /// Whether a read asks the disk node to keep no copy.
    pub(crate) exclusive: bool,
    pub(crate) started: Instant,
    /// How far a checked read has come down the hash tree.
    pub(crate) walk: Option<Walk<H::Page>>,
    pub(crate) repair: Repair,
    /// When the peers were last searched for the missing blocks.
    pub(crate) searched_at: Option<Instant>,
}

impl<H: Host> Inflight<H> {
    fn new(request: H::Request, tag: Tag, extent: Extent, started: Instant) -> Self {
        Self {
            op: request.op(),
            request,
            tag,
            extent,
            state: RequestState::Waiting,
            missing: extent.within_stripe().unwrap_or_default(),
            exclusive: true,
            started,
            walk: None,
            repair: Repair::default(),
            searched_at: None,
        }
    }

    /// The stripe whose shard looks after the request.
    pub(crate) fn stripe(&self) -> Stripe {
        match self.op {
            Op::Read => self.missing.stripe,
            _ => self.extent.start.block().stripe(),
        }
    }

    /// Those of `blocks` that the request lacks, if it is a read and there are any.
    pub(crate) fn lacks(&self, blocks: Blocks) -> Option<Blocks> {
        Some(blocks.and(self.missing)).filter(|blocks| self.op == Op::Read && !blocks.is_empty())
    }

    /// The bytes of `block` that a read wants: their offset there and in the request, and their length.
    pub(crate) fn part_of(&self, block: BlockNo) -> (usize, usize, usize) {
        let (ours, whole) = (self.extent, Extent::new(block.sector(), BLOCK_SECTORS));
        let (start, end) = (ours.start.max(whole.start), ours.end.min(whole.end));
        let bytes = |start, end| Extent { start, end }.sectors() as usize * SECTOR_BYTES;
        let (from, to) = (bytes(whole.start, start), bytes(ours.start, start));
        (from, to, bytes(start, end))
    }

    /// Moves on to the slot's next tag, so that answers to the last one are ignored.
    pub(crate) fn retag(&mut self) {
        self.tag = Tag::of_request(self.tag.0.wrapping_add(MAX_SLOTS as u64));
    }
}

/// How a request ends, or `None` if it goes on.
pub(crate) type Outcome = Option<Result<(), IoError>>;

/// A request that has left its slot. It is completed once no lock is held.
type Finished<H> = Option<(<H as Host>::Request, Result<(), IoError>)>;

/// A place for one request. The low bits of a tag give the slot, and the rest count its uses.
pub(crate) struct Slot<H: Host> {
    pub(crate) inflight: Option<Inflight<H>>,
    /// The last tag. It starts at random, since a member's id may once have been another's.
    tag: Tag,
    /// When the last write without FUA ended here.
    written_at: Option<Instant>,
    /// When the last flush to succeed here began.
    flushed_at: Option<Instant>,
}

impl<H: Host> Slot<H> {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            inflight: None,
            tag: Tag(seed),
            written_at: None,
            flushed_at: None,
        }
    }
}

impl<H: Host> Disk<H> {
    /// Starts `request` in a slot that is not in use. It may complete before this returns.
    #[inline]
    pub fn submit(&self, slot: usize, request: H::Request) {
        self.submit_since(slot, request, Instant::NEVER);
    }

    /// Like [`Disk::submit`], for a request whose fail-I/O timer has run `since` an earlier time.
    pub fn submit_since(&self, slot: usize, request: H::Request, since: Instant) {
        let op = request.op();
        let extent = match op {
            Op::Flush => Extent::default(),
            _ => Extent::new(request.sector(), request.sectors().into()),
        };
        let blocks = extent.within_stripe();
        let fits = extent.end.0 <= MAX_SECTORS
            && (blocks.is_some() || !matches!(op, Op::Read | Op::Write));
        let Some(lock) = self.slots.get(slot).filter(|_| fits) else {
            return self.complete(slot, Some((request, Err(IoError::OutOfRange))));
        };

        let mut sighting = None;
        let finished = lock.with(|place| {
            if place.inflight.is_some() {
                return Some((request, Err(IoError::OutOfRange)));
            }
            let now = self.host.now();
            let tag = Tag(place.tag.0 - place.tag.0 % MAX_SLOTS as u64 + slot as u64);
            let io = (place.inflight).insert(Inflight::new(request, tag, extent, since.min(now)));
            io.retag();
            self.trace_request(RequestStep::Issued, io, None);
            let outcome = match op {
                Op::Read => match self.start_walk(io) {
                    Ok(()) => self.run_read(io, now, &mut sighting),
                    error => Some(error),
                },
                _ => self.send_change(io, false),
            };
            self.finish_request(place, outcome?, true)
        });
        if let Some(sighting) = sighting {
            self.read_ahead(sighting);
        }
        self.complete(slot, finished);
    }

    /// Looks up what `read` lacks, and goes down the tree for as long as that ends at once.
    #[inline(always)]
    fn run_read(
        &self,
        read: &mut Inflight<H>,
        now: Instant,
        sighting: &mut Option<Sighting>,
    ) -> Outcome {
        loop {
            let (outcome, seen) = self.with_shard(read.stripe(), |shard| {
                shard.run(self, now, |shard| shard.start_read(read))
            });
            *sighting = seen.filter(|_| !read.is_in_tree());
            if outcome != Some(Ok(())) || self.descend(read).is_none() {
                return outcome;
            }
        }
    }

    /// Completes a read that the cache holds all of, without a slot. Returns any other request.
    pub fn read_if_cached(&self, request: H::Request) -> Option<H::Request> {
        let extent = Extent::new(request.sector(), request.sectors().into());
        let Some(blocks) = extent.within_stripe().filter(|_| request.op() == Op::Read) else {
            return Some(request);
        };
        let mut read = Inflight::new(request, Tag(0), extent, Instant::NEVER);
        if self.start_walk(&mut read).is_err() || read.is_in_tree() {
            return Some(read.request);
        }
        let sighting = self.lock_stripe(blocks.stripe, 0, |shard| shard.read_all_cached(&mut read));
        if !read.missing.is_empty() {
            return Some(read.request);
        }
        if let Some(sighting) = sighting {
            self.read_ahead(sighting);
        }
        self.trace_request(RequestStep::Issued, &read, None);
        self.trace_request(RequestStep::Completed, &read, None);
        self.host.time(Op::Read, None);
        read.request.complete(Ok(()));
        None
    }

    /// Whether requests wait for the disk node to return.
    pub fn is_cut_off(&self) -> bool {
        self.with_shard(Stripe(0), |shard| {
            shard.session.link.is_none() && !shard.session.offline
        })
    }

    fn is_sealed(&self) -> bool {
        self.with_shard(Stripe(0), |shard| shard.session.is_sealed())
    }

    /// Empties `slot` if its read is not under way at any node, so that the slot can serve one that
    /// a peer may have. Returns the read and its start, for a later [`Disk::submit_since`].
    pub fn take_back(&self, slot: usize) -> Option<(H::Request, Instant)> {
        self.slots.get(slot)?.with(|slot| {
            let is_idle = |io: &Inflight<H>| {
                (io.op, io.state) == (Op::Read, RequestState::Waiting)
                    && (io.searched_at.is_some() || !self.is_sealed())
            };
            slot.inflight.as_ref().filter(|io| is_idle(io))?;
            let read = slot.inflight.take()?;
            slot.tag = read.tag;
            self.cancel_fetches(read.tag, read.stripe());
            Some((read.request, read.started))
        })
    }

    /// Gives up the outstanding fetches that have `tag`.
    pub(crate) fn cancel_fetches(&self, tag: Tag, stripe: Stripe) {
        let request = (tag, Blocks::all_of(stripe));
        self.lock_stripe(stripe, 0, |shard| shard.cancel_fetch(request));
    }

    /// Runs `f` on the request that has `tag`, if there is one, and ends it if `f` says so.
    pub(crate) fn with_request(&self, tag: Tag, f: impl FnOnce(&mut Inflight<H>) -> Outcome) {
        let slot = (tag.0 % MAX_SLOTS as u64) as usize;
        self.with_slot(slot, |io| (io.tag == tag).then(|| f(io))?);
    }

    /// Like [`Disk::with_request`], for whichever request is in `slot`.
    pub(crate) fn with_slot(&self, slot: usize, f: impl FnOnce(&mut Inflight<H>) -> Outcome) {
        let mut sighting = None;
        let finished = self.slots.get(slot).and_then(|slot| {
            slot.with(|slot| {
                let io = slot.inflight.as_mut()?;
                let mut result = f(io)?;
                if result.is_ok() && self.descend(io).is_some() {
                    result = self.resume_read(io, &mut sighting)?;
                }
                self.finish_request(slot, result, false)
            })
        });
        if let Some(sighting) = sighting {
            self.read_ahead(sighting);
        }
        self.complete(slot, finished);
    }

    /// [`Disk::run_read`], in a stack frame that only checked reads pay for.
    #[inline(never)]
    pub(crate) fn resume_read(
        &self,
        read: &mut Inflight<H>,
        sighting: &mut Option<Sighting>,
    ) -> Outcome {
        self.run_read(read, self.host.now(), sighting)
    }

    /// Frees the slot, and undoes what the request has left in its shard.
    fn finish_request(
        &self,
        slot: &mut Slot<H>,
        result: Result<(), IoError>,
        at_once: bool,
    ) -> Finished<H> {
        let io = slot.inflight.take()?;
        slot.tag = io.tag;
        self.trace_request(RequestStep::Completed, &io, result.err());
        if result.is_ok() {
            self.host.time(io.op, (!at_once).then_some(io.started));
        }
        match io.op {
            Op::Write => self.end_write(&io),
            Op::Read if result.is_err() => self.cancel_fetches(io.tag, io.stripe()),
            _ => {}
        }
        match io.op {
            _ if result.is_err() || io.request.fua() => {}
            Op::Read => {}
            Op::Flush => slot.flushed_at = Some(io.started),
            _ => slot.written_at = Some(self.host.now()),
        }
        Some((io.request, result))
    }

    fn complete(&self, slot: usize, finished: Finished<H>) {
        if let Some((request, result)) = finished {
            self.host.count(Counter::IoErrors, result.is_err().into());
            self.host.vacated(slot, result.is_ok());
            request.complete(result);
        }
    }

    /// Must not be called under a shard's lock.
    #[inline(always)]
    pub(crate) fn trace_request(
        &self,
        step: RequestStep,
        io: &Inflight<H>,
        error: Option<IoError>,
    ) {
        Trace::request(&self.host, step, error, || {
            Some((self.id(), io.tag, io.op, io.extent))
        });
    }

    /// Whether a write has ended since the last successful flush began.
    pub(crate) fn has_unflushed_writes(&self) -> bool {
        let (mut written, mut flushed) = (None, None);
        for slot in self.slots.iter() {
            let times = slot.with(|slot| (slot.written_at, slot.flushed_at));
            (written, flushed) = (written.max(times.0), flushed.max(times.1));
        }
        written.is_some() && written >= flushed
    }
}
