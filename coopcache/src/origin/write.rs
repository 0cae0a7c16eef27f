// SPDX-License-Identifier: GPL-2.0-only

//! The disk node's side of a change: it invalidates every copy, and only then lets the disk have it.
//!
//! So no cache is ever older than the disk. Reads of the same blocks wait until the change is done.

use core::mem::replace;

use super::jobs::{Job, JobId, JobKind};
use super::tracking::{Recall, Tracking};
use super::{credits::PutOff, pages_for, Origin};
use crate::limits::{MAX_SECTORS, MAX_TRIM_SECTORS, SECTOR_BYTES};
use crate::wire::{Change, Done, Head, Resized};
use crate::{Extent, Host, Instant, IoError, Link, NodeId, Op, Pages, Rule, Sector, Seq, Trace};

impl<H: Host> Origin<H> {
    /// Takes a change from member `by`. A write without its `pages` is one that ran out of memory.
    pub(crate) fn on_change(
        &mut self,
        host: &H,
        by: NodeId,
        link: &H::Link,
        change: &Change,
        pages: &mut Pages<H::Page>,
    ) {
        if !self.is_session(by, link) && host.obeys(Rule::OldLinkIsFenced) {
            return;
        }
        let (tag, op, extent) = (change.tag, change.op, change.extent);
        let write_back = self.terms.geometry.write_back;
        let error = self.validate(host, by, change).err();
        if error.is_some() || (op == Op::Flush && !write_back) {
            return link.send(&Head::of(Done { tag, error }));
        }

        let blocks = if op == Op::Write {
            pages_for(extent)
        } else {
            0
        };
        let fua = change.fua || (!write_back && host.obeys(Rule::WritesAreDurable));
        let (kind, requester) = (JobKind::Change { op, fua }, (link.clone(), tag));
        let has_credit = self.redeem_credit(by, blocks, change.retry);
        let has_data = pages.len() == blocks as usize;
        let fits = has_data && self.has_room(by, blocks, change.retry, has_credit);
        let id = fits.then(|| self.jobs.add(host, kind, extent, Some(requester)));
        let id = id
            .flatten()
            .inspect(|&id| _ = self.shares.open(id, by, op, blocks));
        let Some(data) = id.and_then(|id| self.jobs.data(id)) else {
            return self.put_off(host, (by, link), (tag, PutOff::Change(blocks)), has_data);
        };
        data.append(pages);
        self.write_blocks += blocks;
        self.advance(host);
    }

    fn validate(&self, host: &H, by: NodeId, change: &Change) -> Result<(), IoError> {
        let Extent { start, end } = change.extent;
        let unit = u64::from(self.terms.geometry.logical_block_bytes) / SECTOR_BYTES as u64;
        let is_aligned = |sector: Sector| sector.0.checked_rem(unit) == Some(0);
        let fits = (1..=MAX_TRIM_SECTORS.into()).contains(&change.extent.sectors());
        match change.op {
            Op::Flush if end.0 == 0 => Ok(()),
            Op::Flush => Err(IoError::OutOfRange),
            _ if !self.may_write(host, by) => Err(IoError::NotWriter),
            _ if is_aligned(start) && is_aligned(end) && fits => Ok(()),
            _ => Err(IoError::OutOfRange),
        }
    }

    /// Orders a change of size like a write to all blocks from the smaller end on.
    pub(super) fn resize(&mut self, host: &H, sectors: u64) {
        let (start, end) = (
            Sector(sectors.min(self.coming_sectors)),
            Sector(MAX_SECTORS),
        );
        let (kind, extent) = (JobKind::Resize { sectors }, Extent { start, end });
        let is_new = sectors != self.coming_sectors && !self.closed;
        if is_new && self.jobs.add(host, kind, extent, None).is_some() {
            self.coming_sectors = sectors;
            self.advance(host);
        }
    }

    /// Starts a job that waits for no other any more.
    pub(super) fn start(&mut self, host: &H, id: JobId) {
        let Some((kind, extent)) = self.jobs.get(id).map(|job| (job.kind, job.extent)) else {
            return host.bug("a job was queued after its end");
        };
        match kind {
            JobKind::Read { is_ahead: true, .. } => self.start_read_ahead(host, id, extent),
            JobKind::Read { .. } => self.shares.push(host, id),
            _ => self.invalidate(host, id),
        }
    }

    /// Invalidates the copies of what a job will change. Once none is left, lets the job proceed.
    pub(super) fn invalidate(&mut self, host: &H, id: JobId) {
        let Some(job) = self.jobs.get(id) else {
            return host.bug("a job was queued after its end");
        };
        let (extent, mut stage) = (job.extent, job.recall);
        let seq = match job.kind {
            JobKind::Resize { .. } => {
                let is_due = replace(&mut stage, Recall::Complete) == Recall::NOT_BEGUN;
                (is_due && host.obeys(Rule::ResizeInvalidates)).then(|| self.invalidate_all(extent))
            }
            _ => self.recall(host, extent, &mut stage),
        };
        if let Some((seq, job)) = seq.zip(self.jobs.get_mut(id)) {
            (job.seq, job.recall) = (seq, stage);
            Trace::emit(host, || {
                let (requester, tag, ..) = self.describe(id)?;
                Some(Trace::Invalidate {
                    requester,
                    tag,
                    seq,
                    extent,
                })
            });
        }
        if seq.is_some() || self.in_grace(host) {
            self.invalidating.push(host, id);
        } else {
            self.proceed(host, id);
        }
    }

    /// Takes out the first job in `invalidating`, if it waits for no member any more.
    pub(super) fn next_invalidated(&mut self, host: &H) -> Option<JobId> {
        let id = self.invalidating.front()?;
        // A holder whose lease has ended has dropped out, but has not said whom it has served.
        let since = match self.tracking {
            Tracking::On => Instant(0),
            _ => host.now(),
        };
        let mut laggard = self.awaited_by(self.jobs.get(id)?, since);
        if (laggard.and_then(|it| self.member(it))).is_some_and(|it| host.now() >= it.lease_until) {
            self.lose_track(host);
            laggard = self.awaited_by(self.jobs.get(id)?, host.now());
        }
        self.laggard = laggard.unwrap_or_default();
        let is_clear = laggard.is_none() || !host.obeys(Rule::WriteAwaitsMembers);
        (is_clear && !self.in_grace(host)).then(|| self.invalidating.pop())?
    }

    /// A member whose cache may still hold the blocks of `job`.
    fn awaited_by(&self, job: &Job<H>, now: Instant) -> Option<NodeId> {
        // A writer does not cache its blocks until the answer, which follows the invalidation.
        let is_write = matches!(job.kind, JobKind::Change { op: Op::Write, .. });
        let writer = job.requester.as_ref().filter(|_| is_write);
        (job.seq != Seq(0)).then(|| self.laggard(job.seq, writer.map(|it| &it.0), now))?
    }

    /// Lets a change go to the disk. A change of size just takes effect.
    fn proceed(&mut self, host: &H, id: JobId) {
        let in_grace = self.in_grace(host);
        let job = self.jobs.get(id);
        let is_safe =
            !in_grace && job.is_some_and(|job| self.awaited_by(job, host.now()).is_none());
        host.check(is_safe, "a change went ahead of its invalidation");
        if let Some(JobKind::Resize { sectors }) = job.map(|job| job.kind) {
            self.terms.geometry.sectors = sectors;
            self.broadcast(&Head::of(Resized { sectors }));
            self.jobs.remove(host, id);
        } else {
            self.shares.push(host, id);
        }
    }
}
