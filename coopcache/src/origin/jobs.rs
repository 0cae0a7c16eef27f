// SPDX-License-Identifier: GPL-2.0-only

//! The table of disk operations, which keeps those that overlap in their order of arrival.
//!
//! A job waits for each earlier one that shares a block with it, unless both are reads. So a read
//! never sees half a write, and a write that was held up never lands on top of a later one.

use super::tracking::Recall;
use crate::{ring::Ring, Extent, Host, NodeId, Op, Pages, Rule, Seq, Tag, Wait};

/// Names a disk operation in progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JobId(u16);

impl JobId {
    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// What a job is to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JobKind {
    Read {
        /// The member that may cache the blocks.
        keeper: Option<NodeId>,
        exclusive: bool,
        is_ahead: bool,
    },
    Change {
        op: Op,
        fua: bool,
    },
    Resize {
        sectors: u64,
    },
}

impl JobKind {
    /// The operation on the backing disk. A change of size never gets there.
    pub(super) fn op(self) -> Op {
        match self {
            Self::Change { op, .. } => op,
            _ => Op::Read,
        }
    }
}

pub(super) struct Job<H: Host> {
    pub(super) kind: JobKind,
    pub(super) extent: Extent,
    /// Where the answer goes.
    pub(super) requester: Option<(H::Link, Tag)>,
    /// The invalidation that the job waits for.
    pub(super) seq: Seq,
    pub(super) recall: Recall,
    /// The earlier jobs that it waits for.
    blockers: u16,
    ticket: u64,
    /// Its place in `Jobs::order`.
    place: usize,
}

impl<H: Host> Job<H> {
    fn reads(&self) -> bool {
        matches!(self.kind, JobKind::Read { .. })
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        !(self.reads() && other.reads()) && self.extent.shares_block_with(other.extent)
    }
}

/// A queue of jobs. It has room for all, and none is in it twice, so it is never full.
pub(super) type JobQueue<H> = Ring<H, JobId>;

/// How many jobs there are on the stripes that share a counter.
#[derive(Clone, Copy, Default)]
struct Counts {
    reads: u16,
    changes: u16,
}

/// # Invariants
///
/// `order` holds each id once: the first `live` are those in use.
pub(super) struct Jobs<H: Host> {
    jobs: H::Array<Option<Job<H>>>,
    data: H::Array<Pages<H::Page>>,
    order: H::Array<JobId>,
    live: usize,
    /// Lets most jobs skip the search for conflicts. The last is for jobs on many stripes.
    counts: H::Array<Counts>,
    /// How many jobs wait for others.
    blocked: usize,
    /// The jobs that wait for no other any more, and have not been started.
    pub(super) unblocked: JobQueue<H>,
    tickets: u64,
}

impl<H: Host> Jobs<H> {
    pub(super) fn new(host: &H, len: usize) -> Option<Self> {
        let mut ids = (0..=u16::MAX).map(JobId);
        Some(Self {
            jobs: host.new_array(len, Wait::Allowed, || Some(None))?,
            data: host.new_array(len, Wait::Allowed, || Some(Pages::default()))?,
            order: host.new_array(len, Wait::Allowed, || ids.next())?,
            live: 0,
            counts: host.new_array(4 * len + 1, Wait::Allowed, || Some(Counts::default()))?,
            blocked: 0,
            unblocked: JobQueue::new(host, len)?,
            tickets: 0,
        })
    }

    pub(super) fn get(&self, id: JobId) -> Option<&Job<H>> {
        self.jobs.get(id.index())?.as_ref()
    }

    pub(super) fn get_mut(&mut self, id: JobId) -> Option<&mut Job<H>> {
        self.jobs.get_mut(id.index())?.as_mut()
    }

    /// The data of a write that has not reached the disk.
    pub(super) fn data(&mut self, id: JobId) -> Option<&mut Pages<H::Page>> {
        self.data.get_mut(id.index())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Job<H>> {
        let ids = self.order.iter().take(self.live);
        ids.filter_map(|&id| self.get(id))
    }

    /// How many jobs there are, and how many fit.
    pub(super) fn occupancy(&self) -> (u32, u32) {
        (self.live as u32, self.order.len() as u32)
    }

    fn counts_of(&self, extent: Extent) -> usize {
        let wide = self.counts.len() - 1;
        extent.within_stripe().map_or(wide, |blocks| {
            ((u64::from(blocks.stripe.hash()) * wide as u64) >> 32) as usize
        })
    }

    fn counter(&mut self, job: &Job<H>) -> &mut u16 {
        let nth = self.counts_of(job.extent);
        let counts = &mut self.counts[nth];
        if job.reads() {
            &mut counts.reads
        } else {
            &mut counts.changes
        }
    }

    /// The other jobs that conflict with `job`, which has been counted.
    fn conflicts<'a>(&'a self, job: &'a Job<H>) -> impl Iterator<Item = &'a Job<H>> {
        let (nth, wide) = (self.counts_of(job.extent), self.counts.len() - 1);
        let Counts { reads, changes } = self.counts[nth];
        let is_possible =
            nth == wide || self.counts[wide].changes > 0 || (changes > 0 && reads + changes > 1);
        let others = self.iter().take_while(move |_| is_possible);
        others.filter(|other| other.ticket != job.ticket && job.conflicts_with(other))
    }

    /// Whether every job that conflicts with job `id` is still waiting for its turn.
    pub(super) fn runs_alone(&self, id: JobId) -> bool {
        let job = self.get(id);
        job.is_some_and(|job| self.conflicts(job).all(|other| other.blockers > 0))
    }

    /// Adds a job behind all others. `None` if the table is full.
    pub(super) fn add(
        &mut self,
        host: &H,
        kind: JobKind,
        extent: Extent,
        requester: Option<(H::Link, Tag)>,
    ) -> Option<JobId> {
        let id = *self.order.get(self.live)?;
        self.tickets = self.tickets.saturating_add(1);
        let mut job = Job {
            kind,
            extent,
            requester,
            seq: Seq(0),
            recall: Recall::NOT_BEGUN,
            blockers: 0,
            ticket: self.tickets,
            place: self.live,
        };
        *self.counter(&job) += 1;
        if host.obeys(Rule::OverlapsTakeTurns) {
            job.blockers = self.conflicts(&job).count() as u16;
        }
        if job.blockers == 0 {
            self.unblocked.push(host, id);
        } else {
            self.blocked += 1;
        }
        *self.jobs.get_mut(id.index())? = Some(job);
        self.live += 1;
        Some(id)
    }

    /// Removes a job that is in no queue, and unblocks those that waited for it alone.
    pub(super) fn remove(&mut self, host: &H, id: JobId) -> Option<Job<H>> {
        let job = self.jobs.get_mut(id.index()).and_then(Option::take);
        host.check(job.is_some(), "a job ended twice");
        let job = job?;
        self.data(id)?.clear();
        *self.counter(&job) -= 1;
        self.live -= 1;
        self.order.swap(job.place, self.live);
        if let Some(moved) = self.get_mut(self.order[job.place]) {
            moved.place = job.place;
        }

        for place in 0..if self.blocked > 0 { self.live } else { 0 } {
            let id = self.order[place];
            let waiter = self
                .get_mut(id)
                .filter(|other| other.blockers > 0 && other.ticket > job.ticket);
            if let Some(waiter) = waiter.filter(|other| other.conflicts_with(&job)) {
                waiter.blockers -= 1;
                if waiter.blockers == 0 {
                    self.blocked -= 1;
                    self.unblocked.push(host, id);
                }
            }
        }
        Some(job)
    }

    /// Sees to it that no job is answered.
    pub(super) fn forget_requesters(&mut self) {
        let jobs = self.jobs.iter_mut().flatten();
        jobs.for_each(|job| job.requester = None);
    }

    /// Drops every job's link and data. The jobs stay, for those at the disk to be removed.
    pub(super) fn abandon(&mut self) {
        self.forget_requesters();
        self.data.iter_mut().for_each(Pages::clear);
    }
}
