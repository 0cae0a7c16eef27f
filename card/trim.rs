// SPDX-License-Identifier: GPL-2.0-only

//! Discards and zeroing at the backing device.
//!
//! Either may take several steps in a row, so workers carry them out. The block layer cuts a
//! member's zeroing at every stripe. Neighbours that arrive while a worker is busy are joined
//! again here, and share one command and one flush.

use coopcache::limits::MAX_TRIM_SECTORS;
use coopcache::{DiskIo, JobId, Op, Pages};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

use crate::sys::{bdev::BlockDevice, work::OwnedQueue};
use crate::{disk_thread::finish_io, host::Disk};

/// The most operations that are joined.
const MAX_JOINED: usize = 128;

/// Operations that follow each other on the disk.
#[derive(Clone, Copy)]
pub(crate) struct TrimBatch {
    /// All of them as one.
    io: DiskIo,
    jobs: [JobId; MAX_JOINED],
    len: usize,
}

impl TrimBatch {
    /// Starts a run with `io`.
    pub(crate) fn new(io: DiskIo) -> Self {
        let jobs = [io.job; MAX_JOINED];
        Self { io, jobs, len: 1 }
    }

    /// Appends `next` if it goes on where the run ends. Returns whether it did.
    pub(crate) fn join(&mut self, next: &DiskIo) -> bool {
        let io = &mut self.io;
        let follows = (next.op, next.fua, next.extent.start) == (io.op, io.fua, io.extent.end)
            && io.extent.sectors() + next.extent.sectors() <= MAX_TRIM_SECTORS.into();
        let Some(place) = self.jobs.get_mut(self.len).filter(|_| follows) else {
            return false;
        };
        (*place, io.extent.end) = (next.job, next.extent.end);
        self.len += 1;
        true
    }

    /// Ends every operation with `result`.
    pub(crate) fn finish(&self, disk: &Disk, result: Result) {
        for &job in self.jobs.iter().take(self.len) {
            finish_io(disk, job, result, &mut Pages::default());
        }
    }

    fn carry_out(&self, backing: &BlockDevice) -> Result {
        match self.io.op {
            Op::WriteZeroes { unmap } => backing.write_zeroes(self.io.extent, unmap)?,
            _ => backing.discard(self.io.extent)?,
        }
        if self.io.fua {
            backing.flush()?;
        }
        Ok(())
    }
}

/// The workers of one export. Dropping it waits for them.
pub(crate) struct Trimmer {
    queue: OwnedQueue,
    shared: Arc<Shared>,
}

struct Shared {
    disk: Arc<Disk>,
    backing: Arc<BlockDevice>,
    /// The runs under way. The server's bell rings after each.
    running: Atomic<isize>,
}

impl Trimmer {
    /// Makes the workers that trim `backing` for `disk`.
    pub(crate) fn new(disk: Arc<Disk>, backing: Arc<BlockDevice>) -> Result<Self> {
        let shared = Shared {
            disk,
            backing,
            running: Atomic::new(0),
        };
        Ok(Self {
            queue: OwnedQueue::threaded(c"card-trim")?,
            shared: Arc::new(shared, GFP_KERNEL)?,
        })
    }

    /// Whether a run is under way.
    pub(crate) fn is_busy(&self) -> bool {
        self.shared.running.load(Relaxed) > 0
    }

    /// Hands `trim` to a worker, unless memory is short.
    pub(crate) fn start(&self, trim: TrimBatch) -> Option<()> {
        let shared = self.shared.clone();
        let work = move || {
            trim.finish(&shared.disk, trim.carry_out(&shared.backing));
            shared.running.add(-1, Relaxed);
            shared.disk.host().disk_bell.ring();
        };
        self.queue.try_spawn(GFP_KERNEL | __GFP_NOWARN, work).ok()?;
        self.shared.running.add(1, Relaxed);
        Some(())
    }
}
