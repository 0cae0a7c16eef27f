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
use crate::sys::tag_set::{MAX_READ_QUEUES, QUEUE_DEPTH};
use crate::sys::{clock, page::Page, request::Request};
use crate::sys::{task::running_task, work::without_softirqs};
use crate::{host::Disk, net::Network};

/// The tags that a queue has left for cached reads, when its misses have all slots.
const SPARE_TAGS: usize = 8;
/// The slots for reads, which all queues share. They are the first of a disk's slots.
const READ_SLOTS: usize = QUEUE_DEPTH - SPARE_TAGS;
/// All slots of a disk.
pub(crate) const SLOTS: usize = slot_of_change(0, QUEUE_DEPTH);
/// The slots for reads that one [`Group`] has.
const GROUP_SLOTS: usize = READ_SLOTS / MAX_READ_QUEUES;
static_assert!(SLOTS <= MAX_SLOTS && READ_SLOTS % MAX_READ_QUEUES == 0 && GROUP_SLOTS < 64);

/// The waiting reads that start together, so that their frames share a packet.
const BATCH: usize = 16;
/// Waiting reads may tie up one part in this many of memory. Further ones keep their tags, so that
/// blk-mq makes their tasks wait.
const MEMORY_SHARE: u64 = 4;
/// The same limit for one disk's read-ahead. Its pages are locked, so they must not fill their
/// task's memory cgroup.
const READ_AHEAD_BYTES: i64 = 32 << 20;
/// More than a waiting read's node in the tree and its record take.
const WAITER_BYTES: u64 = 512;
/// In place of a task: the reads that wait for the disk node to return.
const STRANDED: usize = usize::MAX;

/// The memory that the waiting reads of all disks tie up, in bytes.
static TIED_UP: Atomic<u64> = Atomic::new(0);

/// The slot of a request that is not a read. There, each tag has one.
pub(crate) const fn slot_of_change(queue: usize, tag: usize) -> usize {
    READ_SLOTS + queue * QUEUE_DEPTH + tag
}

/// One disk's slots for reads.
#[pin_data]
pub(crate) struct ReadSlots {
    groups: [Group; MAX_READ_QUEUES],
    /// Whether a read would take a free slot. It changes only under `line`.
    ///
    /// Whoever sets this then looks at `groups`, and whoever frees a slot then looks at this.
    is_wanted: AtomicFlag,
    /// Whether a read has succeeded since the last tick, while others waited.
    has_moved: AtomicFlag,
    #[pin]
    line: BhLock<Line>,
    network: Arc<Network>,
    /// Moves waiting reads into free slots.
    #[pin]
    refill: Work<ReadSlots>,
}

/// A bit for each free slot among those that one queue tries first. Groups share no cache line.
#[repr(align(64))]
struct Group(Atomic<u64>);

/// The reads that wait for a slot.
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

impl ReadSlots {
    /// Makes the slots, all of them free.
    pub(crate) fn new(network: Arc<Network>) -> Result<Arc<Self>> {
        let line = Line {
            read_ahead_room: READ_AHEAD_BYTES,
            ..Line::default()
        };
        let slots = pin_init!(Self {
            groups: core::array::from_fn(|_| Group(Atomic::new((1 << GROUP_SLOTS) - 1))),
            is_wanted: AtomicFlag::new(false),
            has_moved: AtomicFlag::new(false),
            line <- new_bh_lock!(line, "card::ReadSlots::line"),
            network,
            refill <- new_work!("card::ReadSlots::refill"),
        });
        Arc::pin_init(slots, GFP_KERNEL)
    }

    /// Takes a free slot, if possible from the group of `queue`.
    #[inline]
    fn take_slot(&self, queue: usize) -> Option<usize> {
        for nth in (queue..queue + MAX_READ_QUEUES).map(|nth| nth % MAX_READ_QUEUES) {
            let Group(free) = &self.groups[nth];
            let mut bits = free.load(Relaxed);
            while bits != 0 {
                let Err(changed) = free.cmpxchg(bits, bits & (bits - 1), Acquire) else {
                    return Some(nth * GROUP_SLOTS + bits.trailing_zeros() as usize);
                };
                bits = changed;
            }
        }
        None
    }

    /// Frees `slot`, unless it is not one for reads.
    #[inline]
    fn put_slot(&self, slot: usize) -> Option<()> {
        let Group(free) = self.groups.get(slot / GROUP_SLOTS)?;
        free.fetch_add(1u64 << (slot % GROUP_SLOTS), Full);
        Some(())
    }

    /// Whether a read waits although a slot is free.
    fn can_refill(&self) -> bool {
        self.is_wanted.load(Relaxed) && self.groups.iter().any(|free| free.0.load(Relaxed) != 0)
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
            let (place, slot) = (line.next()?, self.take_slot(0)?);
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

    /// Moves the reads that wait for the disk node from their slots into the line.
    fn strand(&self, disk: &Arc<Disk>) {
        for slot in 0..READ_SLOTS {
            let Some(room) = new_room() else { return };
            if let Some((request, since)) = disk.take_back(slot) {
                let disk = disk.clone();
                self.join(room, STRANDED, since, Waiter { disk, request });
                self.put_slot(slot);
            }
        }
    }

    /// Takes a read of `disk` from the hardware queue `queue`.
    #[inline]
    pub(crate) fn submit(self: &Arc<Self>, disk: &Arc<Disk>, queue: usize, request: Request) {
        match (!self.is_wanted.load(Relaxed)).then(|| self.take_slot(queue)) {
            Some(Some(slot)) => disk.submit(slot, request),
            _ => self.submit_without_slot(disk, request),
        }
    }

    #[inline(never)]
    fn submit_without_slot(self: &Arc<Self>, disk: &Arc<Disk>, request: Request) {
        let Some(request) = disk.read_if_cached(request) else {
            return;
        };
        let Some(room) = new_room() else {
            disk.host().count(Counter::Deferred, 1);
            return request.requeue();
        };
        let disk = disk.clone();
        self.join(room, running_task(), clock::now(), Waiter { disk, request });
        self.refill();
    }

    /// Notes that the request in `slot` has ended. That may be any slot of the disk.
    #[inline]
    pub(crate) fn vacate(self: &Arc<Self>, slot: usize, succeeded: bool) {
        if self.put_slot(slot).is_some() && self.is_wanted.load(Relaxed) {
            if succeeded {
                self.has_moved.store(true, Relaxed);
            }
            self.refill();
        }
    }

    /// Leaves the refill to a thread: any number of the waiting reads may end as soon as they start.
    fn refill(self: &Arc<Self>) {
        if self.can_refill() {
            let _ = self.network.threads.enqueue(self.clone());
        }
    }

    /// Runs the timers of the waiting reads. After `disk` has shut down, one call ends them all.
    pub(crate) fn tick(self: &Arc<Self>, disk: &Arc<Disk>) {
        if self.line.lock().reads.is_empty() {
            return;
        }
        let (now, is_cut_off) = (clock::now(), disk.is_cut_off());
        self.with_line(|line| {
            line.is_cut_off = is_cut_off;
            if self.has_moved.xchg(false, Relaxed) && !is_cut_off {
                line.moved_at = now;
            }
        });
        if let Some(timeout) = disk.io_timeout() {
            self.expire(now, timeout);
        }
        if is_cut_off && self.is_wanted.load(Relaxed) {
            self.strand(disk);
        }
        self.refill();
    }
}

impl_has_work! {
    impl HasWork<Self> for ReadSlots { self.refill }
}

impl WorkItem for ReadSlots {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        while this.can_refill() {
            without_softirqs(|| (0..BATCH).try_for_each(|_| this.start_next()));
            might_sleep();
        }
    }
}
