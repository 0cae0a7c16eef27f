// SPDX-License-Identifier: GPL-2.0-only

//! The disk thread, which submits an export's disk operations to its backing device.
//!
//! The thread never waits for an operation. The bio's completion finishes it, and sends the reply
//! to a read in the pages that the disk has filled.
//!
//! The thread owns the backing device, and keeps it until every operation has ended. If the device
//! is stuck, the thread outlives its export, so that nobody else can claim the device while an old
//! write may still reach it.

use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, BLOCK_SECTORS, SECTOR_BYTES};
use coopcache::{DiskIo, Host as _, IoError, JobId, Op, PageUse, Pages};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};
use kernel::sync::Arc;

use crate::store_reader::StoreReader;
use crate::sys::bio::{plugged, BioSet, Completion, Transfer};
use crate::sys::compat::EOPNOTSUPP;
use crate::sys::page::{Gfp, Page};
use crate::sys::work::{without_io, OwnedQueue};
use crate::sys::{clock, file::RegularFile, task::Thread};
use crate::{backing::Backing, backing::Monitor, claim_file::ClaimFile};
use crate::{device::is_writable, host::Disk, log::log, trim::TrimBatch};

/// The operations, and the sectors, after which a batch goes to the backing device.
const BATCH: (u32, u64) = (32, 512);

/// How long the thread sleeps after a failed allocation.
const RETRY_DELAY: Duration = Duration::from_millis(4);

/// How long stopping waits for the backing device.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The handle of a disk thread.
pub(crate) struct DiskThread {
    thread: Thread,
    shared: Arc<Shared>,
}

/// What the thread shares with its handle and its workers.
///
/// A writer rings `Host::disk_bell` afterwards, which makes the change visible to the thread.
pub(crate) struct Shared {
    /// The export.
    pub(crate) disk: Arc<Disk>,
    stop: AtomicFlag,
    tick: AtomicFlag,
    size_confirmed: AtomicFlag,
    /// The trim batches that are under way.
    trims: Atomic<isize>,
}

impl Shared {
    /// Whether the thread has been told to stop.
    pub(crate) fn is_stopping(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// Allocates the pages for a read, with zeros wherever the disk will put nothing.
    pub(crate) fn allocate(&self, sectors: u64, pages: &mut Pages<Page>) -> Option<()> {
        for start in (0..sectors).step_by(BLOCK_SECTORS as usize) {
            let pooled = || self.disk.host().new_page(PageUse::Io);
            let mut page = self.retry(|| pooled().or_else(|| Page::zeroed(Gfp::NoIo)))?;
            let bytes = (sectors - start).min(BLOCK_SECTORS) as usize * SECTOR_BYTES;
            if bytes < BLOCK_BYTES {
                page.zero_from(bytes);
            }
            pages.push(page);
        }
        Some(())
    }

    /// Repeats an allocation until it succeeds or the thread is told to stop.
    pub(crate) fn retry<T>(&self, mut allocate: impl FnMut() -> Option<T>) -> Option<T> {
        loop {
            let allocated = allocate();
            if allocated.is_some() || self.is_stopping() {
                return allocated;
            }
            clock::idle(RETRY_DELAY);
        }
    }
}

/// What an export reads.
pub(crate) enum Medium {
    /// A block device, which it may write too.
    Device(Backing),
    /// The file of a revision.
    Store(Arc<RegularFile>),
}

impl DiskThread {
    /// Starts the thread that carries out the disk operations of `disk` on `medium`.
    pub(crate) fn start(disk: &Arc<Disk>, medium: Medium) -> Result<Self> {
        let shared = Shared {
            disk: disk.clone(),
            stop: AtomicFlag::new(false),
            tick: AtomicFlag::new(false),
            size_confirmed: AtomicFlag::new(false),
            trims: Atomic::new(0),
        };
        let shared = Arc::new(shared, GFP_KERNEL)?;
        let index = disk.host().label.index;
        let backing = match medium {
            Medium::Device(backing) => backing,
            Medium::Store(file) => {
                let reader = StoreReader::new(shared.clone(), file)?;
                let thread = Thread::spawn(c"card-disk", index, || reader.run())?;
                return Ok(Self { thread, shared });
            }
        };
        let claims = ClaimFile::restore(backing.claim_file, disk)?;
        let (device, image) = (backing.device, backing.image);
        let (by_inode, fingerprint) = (backing.is_known_by_inode, backing.fingerprint);
        let backing = Monitor::new(disk.clone(), device, image, by_inode, fingerprint)?;
        let submitter = Submitter {
            trim_queue: OwnedQueue::threaded(c"card-trim")?,
            bios: KBox::pin_init(BioSet::new(backing.device.clone()), GFP_KERNEL)?,
            backing,
            claims,
            shared: shared.clone(),
        };
        let thread = Thread::spawn(c"card-disk", index, || without_io(|| submitter.run()))?;
        Ok(Self { thread, shared })
    }

    /// Has the thread check the backing device and its size, and save a new write claim.
    pub(crate) fn tick(&self) {
        self.shared.tick.store(true, Relaxed);
        self.shared.disk.host().wake_disk_thread();
    }

    /// The operator vouches for an image that has another size.
    pub(crate) fn confirm_size(&self) {
        self.shared.size_confirmed.store(true, Relaxed);
        self.tick();
    }

    /// Stops the thread, and gives it a few seconds to close the backing device.
    pub(crate) fn stop(&self) {
        let host = self.shared.disk.host();
        self.shared.stop.store(true, Relaxed);
        host.wake_disk_thread();
        if self.thread.join_within(STOP_TIMEOUT) == Ok(false) {
            log!(
                pr_warn,
                "{}: the backing device stays claimed until it has finished its I/O",
                host.label
            );
        }
    }
}

/// The thread's state. Dropping its first two fields waits for the operations under way.
struct Submitter {
    trim_queue: OwnedQueue,
    bios: Pin<KBox<BioSet<BioCompletion>>>,
    backing: Arc<Monitor>,
    claims: ClaimFile,
    shared: Arc<Shared>,
}

impl Submitter {
    fn run(mut self) {
        let shared = self.shared.clone();
        let disk = &shared.disk;
        let mut pages = Pages::default();
        let mut trim: Option<TrimBatch> = None;
        let mut is_busy = false;
        while is_busy || !shared.is_stopping() {
            if !is_busy {
                disk.host().disk_bell.wait_idle();
            }
            // Operations may never run out, so the rest gets a turn after each batch.
            is_busy = plugged(|| self.start_batch(&mut pages, &mut trim));
            if trim.is_some() && shared.trims.load(Relaxed) <= 0 {
                self.start_trim(trim.take());
            }
            if shared.tick.xchg(false, Relaxed) {
                let sectors = self.backing.device.geometry().sectors;
                let is_confirmed = shared.size_confirmed.xchg(false, Relaxed);
                if self.backing.check_size(is_confirmed) {
                    disk.resize(sectors);
                }
                // A failure is logged, and the next write tries again.
                let number = disk.last_claim().map_or(0, |claim| claim.number);
                let _ = self.claims.save(disk, number);
            }
        }

        self.start_trim(trim);
        drop((self.trim_queue, self.bios));
        // Members that come back to a new export can't flush what this one has acknowledged.
        if is_writable(&disk.config().role) {
            if let Err(error) = self.backing.device.flush() {
                let label = disk.host().label;
                log!(pr_err, "{label}: the last flush failed: {error:?}");
            }
        }
    }

    /// Starts the operations that are ready, up to one batch. Returns whether more may be ready.
    fn start_batch(&mut self, pages: &mut Pages<Page>, trim: &mut Option<TrimBatch>) -> bool {
        let (mut operations, mut sectors) = (0, 0);
        while operations < BATCH.0 && sectors < BATCH.1 {
            let Some(io) = self.shared.disk.next_io(pages) else {
                return false;
            };
            self.start(&io, pages, trim);
            operations += 1;
            sectors += io.extent.sectors();
        }
        true
    }

    /// Starts `io`. Discards and zeroing wait in `trim`, so that adjacent ones can be merged.
    fn start(&mut self, io: &DiskIo, pages: &mut Pages<Page>, trim: &mut Option<TrimBatch>) {
        let ready = match io.op {
            Op::Read => self
                .shared
                .allocate(io.extent.sectors(), pages)
                .ok_or(ENOMEM),
            // A change must not land on another medium, nor be forgotten by the next incarnation.
            _ if !self.backing.check() => Err(EIO),
            _ => self.claims.save(&self.shared.disk, io.claim).or(Err(EIO)),
        };
        if ready.is_err() {
            pages.clear();
            return finish_io(&self.backing, io.job, ready, pages);
        }
        let transfer = match io.op {
            Op::Read => Transfer::Read,
            Op::Write => Transfer::Write { fua: io.fua },
            Op::Flush => Transfer::Flush,
            Op::Discard | Op::WriteZeroes { .. } => {
                if !trim.as_mut().is_some_and(|trim| trim.merge(io)) {
                    self.start_trim(trim.replace(TrimBatch::new(*io)));
                }
                return;
            }
        };
        let completion = BioCompletion(self.backing.clone(), io.job);
        self.bios.submit(transfer, io.extent, pages, completion);
    }

    /// Hands a batch of discards or zeroing to a worker, which may wait for the device.
    fn start_trim(&self, trim: Option<TrimBatch>) {
        let Some(trim) = trim else { return };
        let queued = self.shared.retry(|| {
            let (shared, backing) = (self.shared.clone(), self.backing.clone());
            let work = move || {
                trim.finish(&backing, trim.carry_out(&backing.device));
                shared.trims.add(-1, Relaxed);
                shared.disk.host().wake_disk_thread();
            };
            let flags = GFP_KERNEL | __GFP_NOWARN;
            self.trim_queue.try_spawn(flags, work).ok()
        });
        match queued {
            Some(()) => self.shared.trims.add(1, Relaxed),
            None => trim.finish(&self.backing, Err(ENOMEM)),
        }
    }
}

/// Reports the end of a bio to the disk, which sends the reply.
///
/// The submitter outlives its bios, so this never drops the last reference to the monitor.
struct BioCompletion(Arc<Monitor>, JobId);

impl Completion for BioCompletion {
    fn complete(self, result: Result, pages: &mut Pages<Page>) {
        finish_io(&self.0, self.1, result, pages);
    }
}

/// Tells the disk how the backing device has ended the operation `job`.
pub(crate) fn finish_io(backing: &Monitor, job: JobId, result: Result, pages: &mut Pages<Page>) {
    backing.check();
    let result = result.map_err(|error| match error {
        ENOSPC => IoError::NoSpace,
        EOPNOTSUPP => IoError::Unsupported,
        _ => IoError::Disk,
    });
    backing.disk.finish_io(job, result, pages);
}
