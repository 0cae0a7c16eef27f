// SPDX-License-Identifier: GPL-2.0-only

//! The table of disk operations, which keeps those that overlap in their order of arrival.
//!
//! A job waits for each earlier one that shares a block with it, unless both are reads. So a read
//! never sees half a write, and a write that was held up never lands on top of a later one.

use crate::{Extent, Host, Op, Pages, Rule, Seq, Tag, Wait};

/// Names a disk operation in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(u16);

/// What a job is to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Task {
    Read { keep: bool, exclusive: bool },
    Change { op: Op, fua: bool },
    Resize { sectors: u64 },
}

pub(super) struct Job<H: Host> {
    pub(super) task: Task,
    pub(super) extent: Extent,
    /// Where the answer goes.
    pub(super) requester: Option<(H::Link, Tag)>,
    /// The invalidation that the job waits for.
    pub(super) seq: Seq,
    /// The earlier jobs that it waits for.
    blockers: u16,
    ticket: u64,
    /// Its place in `Jobs::order`.
    place: usize,
}

impl<H: Host> Job<H> {
    fn reads(&self) -> bool {
        matches!(self.task, Task::Read { .. })
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        !(self.reads() && other.reads()) && self.extent.shares_block_with(other.extent)
    }
}

/// A queue of jobs. It is as long as the table, and no job is in it twice, so it is never full.
pub(super) struct Line<H: Host> {
    ids: H::Array<JobId>,
    front: usize,
    len: usize,
}

impl<H: Host> Line<H> {
    pub(super) fn new(host: &H, jobs: usize) -> Option<Self> {
        let ids = host.new_array(jobs, Wait::Allowed, || Some(JobId(0)))?;
        Some(Self {
            ids,
            front: 0,
            len: 0,
        })
    }

    /// The place that lies `steps` behind the front, which is at most a lap.
    fn place(&self, steps: usize) -> usize {
        let place = self.front + steps;
        place.checked_sub(self.ids.len()).unwrap_or(place)
    }

    pub(super) fn push(&mut self, id: JobId) {
        let back = self.place(self.len);
        self.ids[back] = id;
        self.len = self.ids.len().min(self.len + 1);
    }

    pub(super) fn front(&self) -> Option<JobId> {
        self.ids.get(self.front).copied().filter(|_| self.len > 0)
    }

    pub(super) fn pop(&mut self) -> Option<JobId> {
        let id = self.front()?;
        (self.front, self.len) = (self.place(1), self.len - 1);
        Some(id)
    }
}

/// How many jobs there are on the stripes that share a counter.
#[derive(Clone, Copy, Default)]
struct Load {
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
    loads: H::Array<Load>,
    /// How many jobs wait for others.
    blocked: usize,
    /// The jobs that wait for no other any more, and have not been started.
    pub(super) unblocked: Line<H>,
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
            loads: host.new_array(4 * len + 1, Wait::Allowed, || Some(Load::default()))?,
            blocked: 0,
            unblocked: Line::new(host, len)?,
            tickets: 0,
        })
    }

    pub(super) fn get(&self, id: JobId) -> Option<&Job<H>> {
        self.jobs.get(usize::from(id.0))?.as_ref()
    }

    pub(super) fn get_mut(&mut self, id: JobId) -> Option<&mut Job<H>> {
        self.jobs.get_mut(usize::from(id.0))?.as_mut()
    }

    /// The data of a write that has not reached the disk.
    pub(super) fn data(&mut self, id: JobId) -> Option<&mut Pages<H::Page>> {
        self.data.get_mut(usize::from(id.0))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Job<H>> {
        self.order
            .iter()
            .take(self.live)
            .filter_map(|&id| self.get(id))
    }

    /// How many jobs there are, and how many fit.
    pub(super) fn occupancy(&self) -> (u32, u32) {
        (self.live as u32, self.order.len() as u32)
    }

    fn load_of(&self, extent: Extent) -> usize {
        let wide = self.loads.len() - 1;
        extent.within_stripe().map_or(wide, |blocks| {
            ((u64::from(blocks.stripe.hash()) * wide as u64) >> 32) as usize
        })
    }

    fn load_counter(&mut self, job: &Job<H>) -> &mut u16 {
        let nth = self.load_of(job.extent);
        let load = &mut self.loads[nth];
        if job.reads() {
            &mut load.reads
        } else {
            &mut load.changes
        }
    }

    fn may_conflict(&self, job: &Job<H>) -> bool {
        let (nth, wide) = (self.load_of(job.extent), self.loads.len() - 1);
        let load = self.loads[nth];
        nth == wide
            || self.loads[wide].changes > 0
            || load.changes > 0
            || (load.reads > 0 && !job.reads())
    }

    /// Adds a job behind all others. `None` if the table is full.
    pub(super) fn add(
        &mut self,
        host: &H,
        task: Task,
        extent: Extent,
        requester: Option<(H::Link, Tag)>,
    ) -> Option<JobId> {
        let id = *self.order.get(self.live)?;
        self.tickets = self.tickets.saturating_add(1);
        let mut job = Job {
            task,
            extent,
            requester,
            seq: Seq(0),
            blockers: 0,
            ticket: self.tickets,
            place: self.live,
        };
        if self.may_conflict(&job) && host.obeys(Rule::OverlapsTakeTurns) {
            job.blockers = self
                .iter()
                .filter(|other| job.conflicts_with(other))
                .count() as u16;
        }
        if job.blockers == 0 {
            self.unblocked.push(id);
        } else {
            self.blocked += 1;
        }
        *self.load_counter(&job) += 1;
        *self.jobs.get_mut(usize::from(id.0))? = Some(job);
        self.live += 1;
        Some(id)
    }

    /// Removes a job that is in no line, and unblocks those that waited for it alone.
    pub(super) fn remove(&mut self, id: JobId) -> Option<Job<H>> {
        let job = self.jobs.get_mut(usize::from(id.0))?.take()?;
        self.data(id)?.clear();
        *self.load_counter(&job) -= 1;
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
                    self.unblocked.push(id);
                }
            }
        }
        Some(job)
    }

    /// Drops every job's link and data. The jobs stay, for those at the disk to be removed.
    pub(super) fn abandon(&mut self) {
        self.jobs
            .iter_mut()
            .flatten()
            .for_each(|job| job.requester = None);
        self.data.iter_mut().for_each(Pages::clear);
    }
}
