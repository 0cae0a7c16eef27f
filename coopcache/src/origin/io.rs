// SPDX-License-Identifier: GPL-2.0-only

//! The calls of the host's disk thread: it takes jobs to the backing disk, and reports their end.

use super::jobs::{JobId, JobKind};
use super::{pages_for, read::DiskReply, Origin};
use crate::limits::{MAX_READ_BLOCKS, STRIPE_BLOCKS};
use crate::wire::{Done, Head};
use crate::{Counter, Extent, Host, IoError, Link, NodeId, Op, Pages, RequestStep, Tag, Trace};

/// An operation for the backing disk.
#[derive(Clone, Copy, Debug)]
pub struct DiskIo {
    /// What to pass to [`Disk::finish_io`](crate::Disk::finish_io).
    pub job: JobId,
    /// What to do.
    pub op: Op,
    /// Where. The data starts at the first byte of the first page.
    pub extent: Extent,
    /// Whether the change must be on stable media before it is finished.
    pub fua: bool,
    /// The number of the last write claim. Before it starts a change under a new number, the host
    /// saves [`Disk::last_claim`](crate::Disk::last_claim).
    pub claim: u64,
}

impl<H: Host> Origin<H> {
    pub(super) fn next_io(&mut self, host: &H, pages: &mut Pages<H::Page>) -> Option<DiskIo> {
        loop {
            let job = self
                .shares
                .front(host)
                .filter(|_| !self.closed && !host.has_bug())?;
            let (kind, extent) = self.jobs.get(job).map(|job| (job.kind, job.extent))?;
            let (op, extent, fua) = match kind {
                JobKind::Change { op, fua } => (op, extent, fua && op != Op::Flush),
                _ => (Op::Read, self.admit_read(extent)?, false),
            };
            let is_durable = fua || op == Op::Read || self.terms.geometry.write_back;
            let is_sound = host.check(is_durable, "a write-through export wrote without FUA")
                && host.check(self.jobs.runs_alone(job), "overlapping jobs ran at once");
            is_sound.then(|| self.shares.pop(host))??;
            if extent.end <= self.readable_end() && self.backing_fault.is_none() {
                Trace::request(host, RequestStep::DiskStarted, None, || self.describe(job));
                pages.append(self.jobs.data(job)?);
                return Some(DiskIo {
                    job,
                    op,
                    extent,
                    fua,
                    claim: self.claim_number(),
                });
            }
            self.finish_io(host, job, Some(IoError::OutOfRange));
        }
    }

    /// Ends a job. Returns the answer to a read that has succeeded, and sends any other.
    pub(super) fn finish_io(
        &mut self,
        host: &H,
        id: JobId,
        error: Option<IoError>,
    ) -> Option<DiskReply<H>> {
        Trace::request(host, RequestStep::DiskEnded, error, || self.describe(id));
        let job = self.jobs.remove(host, id)?;
        self.health.has_answered |= error != Some(IoError::OutOfRange);
        self.health.has_failed |= error == Some(IoError::Disk);
        let was_throttled = self.read_blocks + STRIPE_BLOCKS as u32 > MAX_READ_BLOCKS;
        let was_stalled = !self.shares.has_next();
        let owner = self.shares.owner(id);
        self.shares.close(host, id, error.is_some());
        if let (JobKind::Read { is_ahead: true, .. }, Some(owner)) = (job.kind, owner) {
            self.elevator.finish(owner, job.extent);
            self.release_read_ahead(host, owner, true);
        }
        let has_reopened = was_stalled && self.shares.has_next();
        let uncount = |total: &mut u32| {
            let blocks = pages_for(job.extent);
            host.check(*total >= blocks, "the count of blocks in flight is wrong");
            *total = total.saturating_sub(blocks);
            blocks
        };
        let (counter, amount) = match job.kind.op() {
            Op::Read => (Counter::DiskReads, uncount(&mut self.read_blocks)),
            Op::Write => (Counter::DiskWrites, uncount(&mut self.write_blocks)),
            Op::Flush => (Counter::DiskFlushes, 1),
            _ => (Counter::DiskWrites, 0),
        };
        host.count(counter, if error.is_none() { amount } else { 0 });
        // A read must be stamped and recorded before a write that waits for it can start.
        let mut reply = None;
        if let (
            JobKind::Read {
                keeper, exclusive, ..
            },
            None,
        ) = (job.kind, error)
        {
            reply = self.finish_read(host, job, keeper, exclusive);
        } else if let Some((link, tag)) = job.requester {
            link.send(&Head::of(Done { tag, error }));
        }
        self.advance(host);
        self.grant_credits(host);
        if was_throttled || has_reopened {
            host.wake_disk_thread();
        }
        reply
    }

    /// Whose request a job is, and what it does, for a trace.
    pub(super) fn describe(&self, id: JobId) -> Option<(NodeId, Tag, Op, Extent)> {
        let job = self.jobs.get(id)?;
        let (link, tag) = job.requester.as_ref()?;
        let (requester, _) = self.sessions().find(|&(_, session)| session == link)?;
        Some((requester, *tag, job.kind.op(), job.extent))
    }
}
