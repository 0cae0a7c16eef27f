// SPDX-License-Identifier: GPL-2.0-only

//! Gives each read a slot, and keeps those that find none from holding up cached reads.
//!
//! A queue has more tags than slots. A read that finds no slot is served at once if all of it is
//! cached. Otherwise it gives its tag back and waits here, where the tasks take turns.
//!
//! While the disk node is away, reads that only it can answer leave their slots too, so that those
//! behind them can ask the peers.

use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, MAX_SLOTS, SECTOR_BYTES};
use coopcache::{BlockRequest as _, Counter, Host as _, Instant, IoError};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Full, Relaxed};
use kernel::sync::Arc;
use kernel::task::might_sleep;
use kernel::workqueue::{impl_has_work, new_work, Work, WorkItem};

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::{clock, page::Page, request::Request, tag_set::Queues};
use crate::sys::{task::running_task, work::without_softirqs};
use crate::{host::Disk, net::Network};

/// The waiting reads that start together, so that their frames share a packet.
const BATCH: usize = 16;
/// Waiting reads may tie up one part in this many of memory. Further ones keep their tags, so that
/// blk-mq makes their tasks wait.
const MEMORY_SHARE: u64 = 4;
/// The same limit for one disk's read-ahead, of which each lane has an equal part. Its pages are
/// locked, so they must not fill their task's memory cgroup.
const READ_AHEAD_BYTES: i64 = 32 << 20;
/// More than a waiting read's node in the tree and its record take.
const WAITER_BYTES: u64 = 512;
/// In place of a task: the reads that wait for the disk node to return.
const STRANDED: usize = usize::MAX;
const WORD_BITS: usize = u64::BITS as usize;

/// The memory that the waiting reads of all disks tie up, in bytes.
static TIED_UP: Atomic<u64> = Atomic::new(0);

/// One disk's slots for reads.
#[pin_data]
pub(crate) struct ReadSlots {
    /// How the slots are shared out.
    pub(crate) queues: Queues,
    /// One for each queue for reads.
    lanes: KVec<Pin<KBox<Lane>>>,
    network: Arc<Network>,
    /// Moves waiting reads into free slots.
    #[pin]
    refill: Work<ReadSlots>,
}

/// The slots of one queue. Lanes share no cache line.
#[pin_data]
#[repr(align(64))]
struct Lane {
    first_slot: usize,
    /// A bit for each free slot.
    free: [Atomic<u64>; MAX_SLOTS / 2 / WORD_BITS],
    /// Whether a read would take a free slot. It changes only under `line`.
    ///
    /// Whoever sets this then looks at `free`, and whoever frees a slot then looks at this.
    is_wanted: AtomicFlag,
    /// Whether a read has succeeded since the last tick, while others waited.
    has_moved: AtomicFlag,
    #[pin]
    line: BhLock<Line>,
}

/// The reads that wait for a lane's slots.
#[derive(Default)]
struct Line {
    reads: RBTree<Place, Waiter>,
    /// How many more bytes of read-ahead may give their tags back. Those that wait with a tag count
    /// too, so it may be negative.
    read_ahead_room: i64,
    /// How many reads have joined.
    joined: u64,
    /// The task whose turn it is, or else the next above it.
    turn: usize,
    /// Whether [`STRANDED`] misses its turns.
    is_cut_off: bool,
    /// When the line last moved. Fail-I/O timers run from then, so that a long line fails no read.
    moved_at: Instant,
}

/// Orders the reads by task, and each task's by age.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    task: usize,
    since: Instant,
    number: u64,
}

struct Waiter {
    disk: Arc<Disk>,
    request: Request,
}

type Room = RBTreeNodeReservation<Place, Waiter>;

fn new_room() -> Option<Room> {
    Room::new(GFP_NOWAIT | __GFP_NOWARN).ok()
}

/// The bytes of page cache that a read keeps locked, if it is read-ahead.
fn read_ahead(request: &Request) -> i64 {
    i64::from(request.is_read_ahead()) * i64::from(request.sectors()) * SECTOR_BYTES as i64
}

/// The bytes that a waiting read ties up. A direct read's buffer is its task's anyway.
fn weight(request: &Request) -> u64 {
    WAITER_BYTES + request.bio_bytes() + read_ahead(request) as u64
}

impl Line {
    /// The oldest read of `task`, or else of the next task above it.
    fn first_from(&self, task: usize) -> Option<Place> {
        let start = Place {
            task,
            ..Place::default()
        };
        Some(*self.reads.cursor_lower_bound(&start)?.current().0)
    }

    /// The read that gets the next slot.
    fn next(&self) -> Option<Place> {
        let may_start = |place: &Place| place.task != STRANDED || !self.is_cut_off;
        let from = |task| self.first_from(task).filter(may_start);
        from(self.turn).or_else(|| from(0))
    }

    /// When the fail-I/O timer of the read at `place` began.
    fn started(&self, place: Place) -> Instant {
        place.since.max(self.moved_at)
    }

    fn remove(&mut self, place: Place) -> Option<Waiter> {
        let waiter = self.reads.remove(&place)?;
        TIED_UP.fetch_sub(weight(&waiter.request), Relaxed);
        self.read_ahead_room += read_ahead(&waiter.request);
        Some(waiter)
    }
}

impl Lane {
    fn new(first_slot: usize, slots: usize, read_ahead_room: i64) -> Result<Pin<KBox<Self>>> {
        let line = Line {
            read_ahead_room,
            ..Line::default()
        };
        let lane = pin_init!(Self {
            first_slot,
            free: core::array::from_fn(|_| Atomic::new(0)),
            is_wanted: AtomicFlag::new(false),
            has_moved: AtomicFlag::new(false),
            line <- new_bh_lock!(line, "card::Lane::line"),
        });
        let lane = KBox::pin_init(lane, GFP_KERNEL)?;
        (0..slots).for_each(|nth| lane.put_slot(first_slot + nth));
        Ok(lane)
    }

    #[inline]
    fn take_slot(&self) -> Option<usize> {
        for (nth, word) in self.free.iter().enumerate() {
            let mut bits = word.load(Relaxed);
            while bits != 0 {
                let Err(changed) = word.cmpxchg(bits, bits & (bits - 1), Acquire) else {
                    let bit = bits.trailing_zeros() as usize;
                    return Some(self.first_slot + nth * WORD_BITS + bit);
                };
                bits = changed;
            }
        }
        None
    }

    #[inline]
    fn put_slot(&self, slot: usize) {
        let nth = slot - self.first_slot;
        if let Some(word) = self.free.get(nth / WORD_BITS) {
            word.fetch_add(1u64 << (nth % WORD_BITS), Full);
        }
    }

    /// Whether a read waits although a slot is free.
    fn can_refill(&self) -> bool {
        self.is_wanted.load(Relaxed) && self.free.iter().any(|word| word.load(Relaxed) != 0)
    }

    /// Runs `f` on the line, and keeps `is_wanted` in step.
    fn with_line<R>(&self, f: impl FnOnce(&mut Line) -> R) -> R {
        let mut line = self.line.lock();
        let result = f(&mut line);
        self.is_wanted.xchg(line.next().is_some(), Full);
        result
    }

    fn join(&self, room: Room, task: usize, since: Instant, mut waiter: Waiter) {
        let tied_up = TIED_UP.fetch_add(weight(&waiter.request), Relaxed);
        let ahead = read_ahead(&waiter.request);
        if tied_up < Page::total() * BLOCK_BYTES as u64 / MEMORY_SHARE
            && (ahead == 0 || ahead <= self.line.lock().read_ahead_room)
        {
            waiter.request.untag();
        }
        self.with_line(|line| {
            line.read_ahead_room -= ahead;
            line.joined = line.joined.wrapping_add(1);
            let place = Place {
                task,
                since,
                number: line.joined,
            };
            line.reads.insert(room.into_node(place, waiter));
        });
    }

    /// Starts the next read, if there is one and a slot for it.
    fn start_next(&self) -> Option<()> {
        let (slot, started, waiter) = self.with_line(|line| {
            let (place, slot) = (line.next()?, self.take_slot()?);
            line.turn = place.task.wrapping_add(1);
            Some((slot, line.started(place), line.remove(place)?))
        })?;
        waiter.disk.submit_since(slot, waiter.request, started);
        Some(())
    }

    /// Fails the reads whose timers have run for `timeout`.
    fn expire(&self, now: Instant, timeout: Duration) {
        let mut task = Some(0);
        while let Some(from) = task {
            let expired = self.with_line(|line| {
                let first = line.first_from(from);
                let first = first.filter(|_| now >= line.moved_at + timeout);
                let expired = first.filter(|&place| now >= line.started(place) + timeout);
                if expired.is_none() {
                    task = first.and_then(|place| place.task.checked_add(1));
                }
                line.remove(expired?)
            });
            if let Some(Waiter { disk, request }) = expired {
                disk.host().count(Counter::IoErrors, 1);
                request.complete(Err(IoError::TimedOut));
            }
            might_sleep();
        }
    }

    /// Moves the reads that wait for the disk node from the lane's `slots` into its line.
    fn strand(&self, disk: &Arc<Disk>, slots: usize) {
        for slot in self.first_slot..self.first_slot + slots {
            let Some(room) = new_room() else { return };
            if let Some((request, since)) = disk.take_back(slot) {
                let disk = disk.clone();
                self.join(room, STRANDED, since, Waiter { disk, request });
                self.put_slot(slot);
            }
        }
    }
}

impl ReadSlots {
    /// Makes the slots of `queues`, all of them free.
    pub(crate) fn new(queues: Queues, network: Arc<Network>) -> Result<Arc<Self>> {
        let mut lanes = KVec::with_capacity(queues.for_reads, GFP_KERNEL)?;
        for nth in 0..queues.for_reads {
            let room = READ_AHEAD_BYTES / queues.for_reads as i64;
            let lane = Lane::new(nth * queues.read_slots, queues.read_slots, room)?;
            lanes.push_within_capacity(lane)?;
        }
        let slots = pin_init!(Self {
            queues,
            lanes,
            network,
            refill <- new_work!("card::ReadSlots::refill"),
        });
        Arc::pin_init(slots, GFP_KERNEL)
    }

    /// Takes a read of `disk` from the hardware queue `queue`.
    #[inline]
    pub(crate) fn submit(self: &Arc<Self>, disk: &Arc<Disk>, queue: usize, request: Request) {
        // A read that follows a write in one plug may have a tag of the write's queue.
        let nth = queue.checked_sub(self.queues.for_changes).unwrap_or(queue);
        let Some(lane) = self.lanes.get(nth) else {
            return request.complete(Err(IoError::OutOfRange));
        };
        match (!lane.is_wanted.load(Relaxed)).then(|| lane.take_slot()) {
            Some(Some(slot)) => disk.submit(slot, request),
            _ => self.submit_without_slot(disk, lane, request),
        }
    }

    #[inline(never)]
    fn submit_without_slot(self: &Arc<Self>, disk: &Arc<Disk>, lane: &Lane, request: Request) {
        let Some(request) = disk.read_if_cached(request) else {
            return;
        };
        let Some(room) = new_room() else {
            disk.host().count(Counter::Deferred, 1);
            return request.requeue();
        };
        let disk = disk.clone();
        lane.join(room, running_task(), clock::now(), Waiter { disk, request });
        self.refill(lane);
    }

    /// Notes that the request in `slot` has ended. That may be any slot of the disk.
    #[inline]
    pub(crate) fn vacate(self: &Arc<Self>, slot: usize, succeeded: bool) {
        let nth = slot.checked_div(self.queues.read_slots);
        let Some(lane) = nth.and_then(|nth| self.lanes.get(nth)) else {
            return;
        };
        lane.put_slot(slot);
        if lane.is_wanted.load(Relaxed) {
            if succeeded {
                lane.has_moved.store(true, Relaxed);
            }
            self.refill(lane);
        }
    }

    /// Leaves the refill to a thread: any number of the waiting reads may end as soon as they start.
    fn refill(self: &Arc<Self>, lane: &Lane) {
        if lane.can_refill() {
            let _ = self.network.threads.enqueue(self.clone());
        }
    }

    /// Runs the timers of the waiting reads. After `disk` has shut down, one call ends them all.
    pub(crate) fn tick(self: &Arc<Self>, disk: &Arc<Disk>) {
        for lane in &self.lanes {
            if lane.line.lock().reads.is_empty() {
                continue;
            }
            let (now, is_cut_off) = (clock::now(), disk.is_cut_off());
            lane.with_line(|line| {
                line.is_cut_off = is_cut_off;
                if lane.has_moved.xchg(false, Relaxed) && !is_cut_off {
                    line.moved_at = now;
                }
            });
            if let Some(timeout) = disk.io_timeout() {
                lane.expire(now, timeout);
            }
            if is_cut_off && lane.is_wanted.load(Relaxed) {
                lane.strand(disk, self.queues.read_slots);
            }
            self.refill(lane);
        }
    }
}

impl_has_work! {
    impl HasWork<Self> for ReadSlots { self.refill }
}

impl WorkItem for ReadSlots {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        while this.lanes.iter().any(|lane| lane.can_refill()) {
            for lane in this.lanes.iter().filter(|lane| lane.can_refill()) {
                without_softirqs(|| (0..BATCH).try_for_each(|_| lane.start_next()));
                might_sleep();
            }
        }
    }
}
