// SPDX-License-Identifier: GPL-2.0-only

//! Merges adjacent discards, or adjacent requests for zeros, into one command to the backing
//! device.
//!
//! Either may take several steps in a row, so the disk thread leaves them to workers. The block
//! layer splits a member's zeroing at every stripe. The pieces that arrive while a worker is busy
//! are merged again here, and share one command and one flush.

use coopcache::limits::MAX_TRIM_SECTORS;
use coopcache::{DiskIo, JobId, Op, Pages};
use kernel::prelude::*;

use crate::{backing::Monitor, disk_thread::finish_io, sys::bdev::BlockDevice};

/// The most operations in a batch.
const MAX_MERGED: usize = 128;

/// Operations that follow each other on the disk.
#[derive(Clone, Copy)]
pub(crate) struct TrimBatch {
    /// The merged operation.
    io: DiskIo,
    jobs: [JobId; MAX_MERGED],
    len: usize,
}

impl TrimBatch {
    /// Starts a batch with `io`.
    pub(crate) fn new(io: DiskIo) -> Self {
        let jobs = [io.job; MAX_MERGED];
        Self { io, jobs, len: 1 }
    }

    /// Appends `next` if it starts where the batch ends. Returns whether it did.
    pub(crate) fn merge(&mut self, next: &DiskIo) -> bool {
        let io = &mut self.io;
        let follows = (next.op, next.fua, next.extent.start) == (io.op, io.fua, io.extent.end)
            && io.extent.sectors() + next.extent.sectors() <= MAX_TRIM_SECTORS.into();
        let Some(job) = self.jobs.get_mut(self.len).filter(|_| follows) else {
            return false;
        };
        (*job, io.extent.end) = (next.job, next.extent.end);
        self.len += 1;
        true
    }

    /// Ends every operation with `result`.
    pub(crate) fn finish(&self, backing: &Monitor, result: Result) {
        for &job in self.jobs.iter().take(self.len) {
            finish_io(backing, job, result, &mut Pages::default());
        }
    }

    /// Issues the batch as one command, and waits for it.
    pub(crate) fn carry_out(&self, backing: &BlockDevice) -> Result {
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
