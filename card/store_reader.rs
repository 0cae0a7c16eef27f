// SPDX-License-Identifier: GPL-2.0-only

//! The disk thread of a revision, whose blocks are in a file of the store.
//!
//! A file's reads sleep, so the thread hands each to a worker. It keeps the file until all have ended.

use coopcache::limits::SECTOR_BYTES;
use coopcache::{DiskIo, Host as _, IoError, Op, Pages};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Full, Relaxed};
use kernel::sync::Arc;

use crate::disk_thread::Shared;
use crate::sys::file::RegularFile;
use crate::sys::work::{without_io, OwnedQueue};

/// The most reads at once. The others wait in `coopcache`, where the members take turns.
const DEPTH: isize = 64;

/// The thread's state. Dropping its first field waits for the reads under way.
pub(crate) struct StoreReader {
    workers: OwnedQueue,
    store: Arc<Store>,
}

/// What the workers share.
struct Store {
    shared: Arc<Shared>,
    file: Arc<RegularFile>,
    /// The reads that are under way.
    busy: Atomic<isize>,
}

impl StoreReader {
    /// Prepares to read `file` for the disk of `shared`.
    pub(crate) fn new(shared: Arc<Shared>, file: Arc<RegularFile>) -> Result<Self> {
        let busy = Atomic::new(0);
        Ok(Self {
            workers: OwnedQueue::unbound(c"card-store")?,
            store: Arc::new(Store { shared, file, busy }, GFP_KERNEL)?,
        })
    }

    /// Carries the disk's operations out, until the thread is told to stop.
    pub(crate) fn run(self) {
        let (shared, mut none) = (&self.store.shared, Pages::default());
        while !shared.is_stopping() {
            let has_room = self.store.busy.load(Relaxed) < DEPTH;
            match has_room.then(|| shared.disk.next_io(&mut none)).flatten() {
                Some(io) => self.start(io),
                None => shared.disk.host().disk_bell.wait_idle(),
            }
        }
    }

    fn start(&self, io: DiskIo) {
        let shared = &self.store.shared;
        self.store.busy.add(1, Relaxed);
        let queued = shared.retry(|| {
            let store = self.store.clone();
            let read = move || without_io(|| store.read(io));
            self.workers.try_spawn(GFP_KERNEL | __GFP_NOWARN, read).ok()
        });
        if queued.is_none() {
            (shared.disk).finish_io(io.job, Err(IoError::Disk), &mut Pages::default());
        }
    }
}

impl Store {
    fn read(&self, io: DiskIo) {
        let (disk, mut pages) = (&self.shared.disk, Pages::default());
        let position = io.extent.start.0 * SECTOR_BYTES as u64;
        let result = (io.op == Op::Read)
            .then(|| self.shared.allocate(io.extent.sectors(), &mut pages))
            .flatten()
            .and_then(|()| self.file.read_pages(position, &mut pages).ok());
        disk.finish_io(io.job, result.ok_or(IoError::Disk), &mut pages);
        if self.busy.fetch_add(-1, Full) >= DEPTH {
            disk.host().wake_disk_thread();
        }
    }
}
