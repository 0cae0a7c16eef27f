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
use coopcache::{DiskIo, IoError, JobId, Op, Pages};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::Arc;

use crate::host::Disk;
use crate::sys::bio::{plugged, BioSet, Completion, Transfer};
use crate::sys::page::{Effort, Page};
use crate::sys::work::{without_io, OwnedQueue};
use crate::sys::{bdev::BlockDevice, clock, task::Thread};

/// How long a failed allocation rests before the next try.
const RETRY_DELAY: Duration = Duration::from_millis(4);

/// How long stopping waits for the backing device.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The handle of a disk server.
pub(crate) struct Server {
    thread: Thread,
    orders: Arc<Orders>,
    disk: Arc<Disk>,
}

/// What the thread is told. The bell that follows makes it visible.
struct Orders {
    stop: AtomicFlag,
    check_size: AtomicFlag,
}

impl Server {
    /// Starts to serve `disk` from `backing`.
    pub(crate) fn start(disk: &Arc<Disk>, backing: BlockDevice) -> Result<Self> {
        let orders = Orders {
            stop: AtomicFlag::new(false),
            check_size: AtomicFlag::new(false),
        };
        let orders = Arc::new(orders, GFP_KERNEL)?;
        let backing = Arc::new(backing, GFP_KERNEL)?;
        let worker = Worker {
            trims: OwnedQueue::threaded(c"card-trim")?,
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
        self.disk.host().server_bell.ring();
    }

    /// Stops the thread, and gives it a few seconds to let the backing device go.
    pub(crate) fn stop(&self) {
        self.orders.stop.store(true, Relaxed);
        self.disk.host().server_bell.ring();
        if self.thread.join_within(STOP_TIMEOUT) == Ok(false) {
            let label = self.disk.host().label;
            pr_warn!("{label}: the backing device stays claimed until it has finished its I/O\n");
        }
    }
}

/// The thread's state. Dropping its first two fields waits for the operations under way.
struct Worker {
    trims: OwnedQueue,
    bios: Pin<KBox<BioSet<Job>>>,
    backing: Arc<BlockDevice>,
    orders: Arc<Orders>,
    disk: Arc<Disk>,
}

impl Worker {
    fn run(self) {
        let mut pages = Pages::default();
        while !self.orders.stop.load(Relaxed) {
            self.disk.host().server_bell.wait_idle();
            plugged(|| {
                while let Some(io) = self.disk.next_io(&mut pages) {
                    self.start(&io, &mut pages);
                }
            });
            if self.orders.check_size.xchg(false, Relaxed) {
                self.disk.resize(self.backing.geometry().sectors);
            }
        }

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

    fn start(&self, io: &DiskIo, pages: &mut Pages<Page>) {
        let transfer = match io.op {
            Op::Read => self
                .allocate(io.extent.sectors(), pages)
                .map(|()| Transfer::Read),
            Op::Write => Some(Transfer::Write { fua: io.fua }),
            Op::Flush => Some(Transfer::Flush),
            Op::Discard | Op::WriteZeroes { .. } => match self.persist(|| self.queue_trim(io)) {
                Some(()) => return,
                None => None,
            },
        };
        match transfer {
            Some(transfer) => self.bios.submit(transfer, io.extent, pages, self.job(io)),
            None => {
                pages.clear();
                self.job(io).complete(Err(ENOMEM), pages);
            }
        }
    }

    fn job(&self, io: &DiskIo) -> Job {
        Job {
            id: io.job,
            disk: self.disk.clone(),
        }
    }

    /// Allocates the pages for a read, with zeros wherever the disk will put nothing.
    fn allocate(&self, sectors: u64, pages: &mut Pages<Page>) -> Option<()> {
        for start in (0..sectors).step_by(BLOCK_SECTORS as usize) {
            let mut page = self.persist(|| Page::new(Effort::Patient))?;
            let bytes = (sectors - start).min(BLOCK_SECTORS) as usize * SECTOR_BYTES;
            if bytes < BLOCK_BYTES {
                page.zero_from(bytes);
            }
            pages.push(page);
        }
        Some(())
    }

    /// Hands a discard or a zeroing to a worker, since either may take several steps in a row.
    fn queue_trim(&self, io: &DiskIo) -> Option<()> {
        let (job, backing) = (self.job(io), self.backing.clone());
        let (op, extent, fua) = (io.op, io.extent, io.fua);
        let trim = move || {
            let result = match op {
                Op::WriteZeroes { unmap } => backing.write_zeroes(extent, unmap),
                _ => backing.discard(extent),
            };
            let result = result.and_then(|()| if fua { backing.flush() } else { Ok(()) });
            job.complete(result, &mut Pages::default());
        };
        self.trims.try_spawn(GFP_KERNEL | __GFP_NOWARN, trim).ok()
    }

    /// Repeats an allocation until it succeeds or the server stops.
    fn persist<T>(&self, mut allocate: impl FnMut() -> Option<T>) -> Option<T> {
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
struct Job {
    id: JobId,
    disk: Arc<Disk>,
}

impl Completion for Job {
    fn complete(self, result: Result, pages: &mut Pages<Page>) {
        let result = result.map_err(|error| match error {
            ENOSPC => IoError::NoSpace,
            EOPNOTSUPP => IoError::Unsupported,
            _ => IoError::Disk,
        });
        self.disk.finish_io(self.id, result, pages);
    }
}
