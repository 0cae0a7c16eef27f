// SPDX-License-Identifier: GPL-2.0-only

//! The disk server: a thread that takes an export's disk operations to its backing device.
//!
//! The thread never waits for an operation. Each is finished from its bio's completion, so the
//! reply to a read leaves from there, in the pages that the disk has filled.
//!
//! The thread owns the backing device, and keeps it until every operation has ended. If the
//! device is stuck the thread outlives its export, and nobody else can claim the device while an
//! old write may still land.

use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, BLOCK_SECTORS, SECTOR_BYTES};
use coopcache::{DiskIo, Host as _, IoError, JobId, Op, PageUse, Pages};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::Arc;

use crate::host::Disk;
use crate::sys::bio::{plugged, BioSet, Completion, Transfer};
use crate::sys::errno::EOPNOTSUPP;
use crate::sys::page::{Gfp, Page};
use crate::sys::{bdev::BlockDevice, clock, task::Thread, work::without_io};
use crate::trim::{TrimBatch, Trimmer};

/// The operations, and the sectors, after which a batch goes to the backing device.
const BATCH: (u32, u64) = (32, 512);

/// How long a failed allocation rests before the next try.
const RETRY_DELAY: Duration = Duration::from_millis(4);

/// How long stopping waits for the backing device.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The handle of a disk server.
pub(crate) struct DiskThread {
    thread: Thread,
    orders: Arc<Orders>,
    disk: Arc<Disk>,
}

/// What the thread is told. The bell that follows makes it visible.
struct Orders {
    stop: AtomicFlag,
    check_size: AtomicFlag,
}

impl DiskThread {
    /// Starts to serve `disk` from `backing`.
    pub(crate) fn start(disk: &Arc<Disk>, backing: BlockDevice) -> Result<Self> {
        let orders = Orders {
            stop: AtomicFlag::new(false),
            check_size: AtomicFlag::new(false),
        };
        let orders = Arc::new(orders, GFP_KERNEL)?;
        let backing = Arc::new(backing, GFP_KERNEL)?;
        let worker = Worker {
            trims: Trimmer::new(disk.clone(), backing.clone())?,
            bios: KBox::pin_init(BioSet::new(backing.clone()), GFP_KERNEL)?,
            backing,
            orders: orders.clone(),
            disk: disk.clone(),
        };
        let index = disk.host().label.index;
        Ok(Self {
            thread: Thread::spawn(c"card-disk", index, || without_io(|| worker.run()))?,
            orders,
            disk: disk.clone(),
        })
    }

    /// Has the thread tell the disk how large the backing device is now.
    pub(crate) fn check_size(&self) {
        self.orders.check_size.store(true, Relaxed);
        self.disk.host().disk_bell.ring();
    }

    /// Stops the thread, and gives it a few seconds to let the backing device go.
    pub(crate) fn stop(&self) {
        self.orders.stop.store(true, Relaxed);
        self.disk.host().disk_bell.ring();
        if self.thread.join_within(STOP_TIMEOUT) == Ok(false) {
            let label = self.disk.host().label;
            pr_warn!("{label}: the backing device stays claimed until it has finished its I/O\n");
        }
    }
}

/// The thread's state. Dropping its first two fields waits for the operations under way.
struct Worker {
    trims: Trimmer,
    bios: Pin<KBox<BioSet<BioCompletion>>>,
    backing: Arc<BlockDevice>,
    orders: Arc<Orders>,
    disk: Arc<Disk>,
}

impl Worker {
    fn run(self) {
        let mut pages = Pages::default();
        let mut trim: Option<TrimBatch> = None;
        while !self.orders.stop.load(Relaxed) {
            self.disk.host().disk_bell.wait_idle();
            while plugged(|| self.start_batch(&mut pages, &mut trim)) {}
            if trim.is_some() && !self.trims.is_busy() {
                self.trim(trim.take());
            }
            if self.orders.check_size.xchg(false, Relaxed) {
                self.disk.resize(self.backing.geometry().sectors);
            }
        }

        self.trim(trim);
        drop((self.trims, self.bios));
        // Members that come back to a new export can't flush what this one has acknowledged.
        if crate::device::is_writable(&self.disk.config().role) {
            if let Err(error) = self.backing.flush() {
                pr_err!(
                    "{}: the last flush failed: {error:?}\n",
                    self.disk.host().label
                );
            }
        }
    }

    /// Starts what is ready, up to a batch. Returns whether more may be.
    fn start_batch(&self, pages: &mut Pages<Page>, trim: &mut Option<TrimBatch>) -> bool {
        let (mut operations, mut sectors) = (0, 0);
        while operations < BATCH.0 && sectors < BATCH.1 {
            let Some(io) = self.disk.next_io(pages) else {
                return false;
            };
            self.start(&io, pages, trim);
            operations += 1;
            sectors += io.extent.sectors();
        }
        true
    }

    /// Starts `io`, or leaves it in `trim` for its neighbours to join.
    fn start(&self, io: &DiskIo, pages: &mut Pages<Page>, trim: &mut Option<TrimBatch>) {
        let transfer = match io.op {
            Op::Read => self
                .allocate(io.extent.sectors(), pages)
                .map(|()| Transfer::Read),
            Op::Write => Some(Transfer::Write { fua: io.fua }),
            Op::Flush => Some(Transfer::Flush),
            Op::Discard | Op::WriteZeroes { .. } => {
                if !trim.as_mut().is_some_and(|trim| trim.join(io)) {
                    self.trim(trim.replace(TrimBatch::new(*io)));
                }
                return;
            }
        };
        match transfer {
            Some(transfer) => self.bios.submit(transfer, io.extent, pages, self.job(io)),
            None => {
                pages.clear();
                self.job(io).complete(Err(ENOMEM), pages);
            }
        }
    }

    fn job(&self, io: &DiskIo) -> BioCompletion {
        BioCompletion {
            id: io.job,
            disk: self.disk.clone(),
        }
    }

    /// Allocates the pages for a read, with zeros wherever the disk will put nothing.
    fn allocate(&self, sectors: u64, pages: &mut Pages<Page>) -> Option<()> {
        for start in (0..sectors).step_by(BLOCK_SECTORS as usize) {
            let lent = || self.disk.host().new_page(PageUse::Io);
            let mut page = self.retry(|| lent().or_else(|| Page::zeroed(Gfp::NoIo)))?;
            let bytes = (sectors - start).min(BLOCK_SECTORS) as usize * SECTOR_BYTES;
            if bytes < BLOCK_BYTES {
                page.zero_from(bytes);
            }
            pages.push(page);
        }
        Some(())
    }

    fn trim(&self, trim: Option<TrimBatch>) {
        let Some(trim) = trim else { return };
        if self.retry(|| self.trims.start(trim)).is_none() {
            trim.finish(&self.disk, Err(ENOMEM));
        }
    }

    /// RecentFaults an allocation until it succeeds or the server stops.
    fn retry<T>(&self, mut allocate: impl FnMut() -> Option<T>) -> Option<T> {
        loop {
            let allocated = allocate();
            if allocated.is_some() || self.orders.stop.load(Relaxed) {
                return allocated;
            }
            clock::idle(RETRY_DELAY);
        }
    }
}

/// A disk operation that has been started.
struct BioCompletion {
    id: JobId,
    disk: Arc<Disk>,
}

impl Completion for BioCompletion {
    fn complete(self, result: Result, pages: &mut Pages<Page>) {
        finish_io(&self.disk, self.id, result, pages);
    }
}

/// Tells `disk` how the backing device has ended the operation `job`.
pub(crate) fn finish_io(disk: &Disk, job: JobId, result: Result, pages: &mut Pages<Page>) {
    let result = result.map_err(|error| match error {
        ENOSPC => IoError::NoSpace,
        EOPNOTSUPP => IoError::Unsupported,
        _ => IoError::Disk,
    });
    disk.finish_io(job, result, pages);
}
