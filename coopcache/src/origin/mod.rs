// SPDX-License-Identifier: GPL-2.0-only

//! The half of a disk that only the disk node has: it orders all disk I/O and keeps the members.
//!
//! A job takes its turn among those that overlap it. If it changes blocks that may be cached, they
//! are invalidated everywhere. Only then does it go to the disk, so no cache is ever older than
//! the disk, and reads of the blocks wait until it is done.

mod amend;
mod io;
mod jobs;
mod members;
mod sharing;

pub use {io::DiskIo, jobs::JobId};

use core::net::IpAddr;
use core::time::Duration;

use crate::limits::{
    BLOCK_SECTORS, EXPORT_BACKLOG_BYTES, LEAN_BACKLOG_BYTES, MAX_SECTORS, MAX_TRIM_SECTORS,
    MAX_WRITE_BLOCKS, PARKING_TIMEOUT, PEER_TIMEOUT, RETRY_RESERVE, SECTOR_BYTES,
};
use crate::wire::{Busy, Change, Done, Fetch, Head, Invalidate, Resized};
use crate::{
    Access, Allowed, Blocks, Config, Disk, Epoch, Extent, Host, Incarnation, Instant, IoError,
    Link, NodeId, Op, Pages, Refusal, Rule, Sector, Seq, Stamp, Terms, Wait,
};
use jobs::{Jobs, Line, Task};
use members::{Claim, Member};
use sharing::Sharing;

pub(crate) struct Origin<H: Host> {
    terms: Terms,
    allowed: Allowed,
    /// The random name of the disk node's own member.
    instance: u64,
    /// Where that member dials from. Its name is no secret.
    own_address: IpAddr,
    /// The incarnation, and the last invalidation sent.
    stamp: Stamp,
    /// Until then, a lease from the incarnation before may still run.
    grace_until: Instant,
    /// The size that the disk will have once all jobs are done.
    coming_sectors: u64,
    closed: bool,

    members: H::Array<Option<Member<H>>>,
    /// There is no member from here on.
    members_end: usize,
    epoch: Epoch,
    claim: Option<Claim>,

    sharing: Sharing<H>,
    jobs: Jobs<H>,
    /// The jobs that wait for members or for the grace period, in the order of their invalidations.
    invalidating: Line<H>,
    /// The jobs that wait for the disk thread.
    ready: Line<H>,
    /// The blocks of all writes in the table.
    write_blocks: u32,
    /// The blocks of the reads at the disk.
    read_blocks: u32,
    /// Whether the replies that wait to be sent held too much memory at the last tick.
    congested: bool,
    /// The age from which a retry may use the reserve: just below that of the oldest turned away.
    seniority: Duration,
}

/// The pages that the data of `extent` takes. It is at most a stripe long.
fn pages_for(extent: Extent) -> u32 {
    extent.sectors().div_ceil(BLOCK_SECTORS) as u32
}

impl<H: Host> Origin<H> {
    pub(crate) fn new(host: &H, config: &Config, terms: Terms) -> Option<Self> {
        let sizes = config.sizes;
        let leases = terms.access != Access::ReadOnly && host.obeys(Rule::RestartWaitsOutLeases);
        Some(Self {
            terms,
            allowed: Allowed::ANY,
            instance: config.seed,
            own_address: config.server.ip().to_canonical(),
            stamp: Stamp {
                incarnation: Incarnation(config.seed.max(1)),
                seq: Seq(0),
            },
            grace_until: if leases {
                host.now() + terms.lease
            } else {
                Instant(0)
            },
            coming_sectors: terms.geometry.sectors,
            closed: false,
            members: host.new_array(sizes.members, Wait::Allowed, || Some(None))?,
            members_end: 0,
            epoch: Epoch(0),
            claim: None,
            sharing: Sharing::new(host, &terms)?,
            jobs: Jobs::new(host, sizes.jobs)?,
            invalidating: Line::new(host, sizes.jobs)?,
            ready: Line::new(host, sizes.jobs)?,
            write_blocks: 0,
            read_blocks: 0,
            congested: false,
            seniority: Duration::ZERO,
        })
    }

    pub(crate) fn tick(&mut self, host: &H) {
        self.tend_members(host);
        self.congested = self.backlog() > EXPORT_BACKLOG_BYTES;
        self.seniority = self.seniority * 3 / 4;
        self.advance(host);
    }

    pub(crate) fn shut_down(&mut self) {
        self.closed = true;
        self.dismiss_members();
        self.jobs.abandon();
    }

    /// Reads `blocks` from the disk for `fetch`, a run at a time, and answers on `link`.
    pub(crate) fn read(&mut self, host: &H, link: &H::Link, fetch: &Fetch, mut blocks: Blocks) {
        if self.closed {
            return;
        }
        // A member that is loading the blocks may well have this very request parked, unless that is
        // too young to have given up on its peers, or too old to be remembered.
        let may_be_parked = |age| (PEER_TIMEOUT..PARKING_TIMEOUT).contains(&age);
        let mut loading = false;
        for job in self.jobs.iter().take_while(|_| fetch.retry.is_some()) {
            let overlap = blocks.and(job.extent.blocks_in(blocks.stripe));
            match &job.requester {
                Some((to, tag)) if to == link && *tag == fetch.tag => {
                    blocks = blocks.without(overlap)
                }
                Some((_, tag)) => loading |= tag.load().is_some() && !overlap.is_empty(),
                None => {}
            }
        }
        // `Busy` travels behind any answer that is queued, so the member asks again only if it must.
        let backlog = link.backlog();
        let put_off = (loading && fetch.retry.is_some_and(may_be_parked))
            || (fetch.late && backlog > 0)
            || (self.congested && backlog > LEAN_BACKLOG_BYTES);
        let task = Task::Read {
            keep: fetch.keep,
            exclusive: fetch.exclusive,
        };
        while let Some(run) = blocks.take_run() {
            if put_off || !self.admits(0, fetch.retry) {
                link.send(&Head::of(Busy { tag: fetch.tag }));
                break;
            }
            self.jobs
                .add(host, task, run, Some((link.clone(), fetch.tag)));
        }
        self.advance(host);
    }

    /// Takes a change from member `by`. A write without its `pages` is one that ran out of memory.
    pub(crate) fn change(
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
        let &Change {
            tag,
            op,
            extent,
            fua,
            retry,
        } = change;
        let write_back = self.terms.geometry.write_back;
        let error = self.check(by, change).err();
        if error.is_some() || (op == Op::Flush && !write_back) {
            return link.send(&Head::of(Done { tag, error }));
        }

        let blocks = if op == Op::Write {
            pages_for(extent)
        } else {
            0
        };
        let fua = fua || (!write_back && host.obeys(Rule::WritesAreDurable));
        let fits = pages.len() == blocks as usize && self.admits(blocks, retry);
        let add = || {
            self.jobs.add(
                host,
                Task::Change { op, fua },
                extent,
                Some((link.clone(), tag)),
            )
        };
        let Some(data) = fits.then(add).flatten().and_then(|id| self.jobs.data(id)) else {
            return link.send(&Head::of(Busy { tag }));
        };
        data.append(pages);
        self.write_blocks += blocks;
        self.advance(host);
    }

    /// Whether there is room for one more job, with `blocks` of write data.
    ///
    /// The reserve is for the oldest retries. Were it for all, a member whose timer ticks just
    /// after another's would find it taken every time.
    fn admits(&mut self, blocks: u32, retry: Option<Duration>) -> bool {
        let is_senior = retry.is_some_and(|age| age >= self.seniority);
        let share = |limit: u32| {
            if is_senior {
                limit
            } else {
                limit - limit / RETRY_RESERVE
            }
        };
        let (jobs, limit) = self.jobs.occupancy();
        let fits = jobs < share(limit) && self.write_blocks + blocks <= share(MAX_WRITE_BLOCKS);
        if !fits {
            self.seniority = self.seniority.max(retry.unwrap_or_default());
        }
        fits
    }

    fn check(&self, by: NodeId, change: &Change) -> Result<(), IoError> {
        let Extent { start, end } = change.extent;
        let unit = u64::from(self.terms.geometry.logical_block_bytes) / SECTOR_BYTES as u64;
        let aligned = |sector: Sector| sector.0.checked_rem(unit) == Some(0);
        let sectors = change.extent.sectors();
        match change.op {
            Op::Flush if end.0 == 0 => Ok(()),
            Op::Flush => Err(IoError::OutOfRange),
            _ if !self.may_write(by) => Err(IoError::NotWriter),
            _ if aligned(start)
                && aligned(end)
                && (1..=MAX_TRIM_SECTORS.into()).contains(&sectors) =>
            {
                Ok(())
            }
            _ => Err(IoError::OutOfRange),
        }
    }

    fn resize(&mut self, host: &H, sectors: u64) {
        if sectors == self.coming_sectors || self.closed {
            return;
        }
        let extent = Extent {
            start: Sector(sectors.min(self.coming_sectors)),
            end: Sector(MAX_SECTORS),
        };
        if self
            .jobs
            .add(host, Task::Resize { sectors }, extent, None)
            .is_some()
        {
            self.coming_sectors = sectors;
            self.advance(host);
        }
    }

    /// Moves every job on as far as it can go.
    fn advance(&mut self, host: &H) {
        let was_idle = self.ready.front().is_none();
        loop {
            if let Some(id) = self.jobs.unblocked.pop() {
                self.start(host, id);
            } else if let Some(id) = self.next_invalidated(host) {
                self.release(id);
            } else {
                break;
            }
        }
        if was_idle && self.ready.front().is_some() {
            host.wake_disk_thread();
        }
    }

    /// It is the job's turn: invalidates what it will change.
    fn start(&mut self, host: &H, id: JobId) {
        let Some(job) = self.jobs.get_mut(id) else {
            return;
        };
        let extent = job.extent;
        let shared = match job.task {
            Task::Read { .. } => return self.ready.push(id),
            Task::Change { .. } => self.sharing.recall(extent),
            Task::Resize { .. } => host.obeys(Rule::ResizeInvalidates),
        };
        if shared {
            self.stamp.seq.0 = self.stamp.seq.0.saturating_add(1);
            job.seq = self.stamp.seq;
            self.broadcast(&Head::of(Invalidate {
                seq: self.stamp.seq,
                extent,
            }));
            self.trace_invalidation(host, id);
        }
        if shared || self.in_grace(host) {
            self.invalidating.push(id);
        } else {
            self.release(id);
        }
    }

    fn in_grace(&mut self, host: &H) -> bool {
        if self.grace_until > Instant(0) && host.now() >= self.grace_until {
            self.grace_until = Instant(0);
        }
        self.grace_until > Instant(0)
    }

    /// Takes out the first job in `invalidating`, if no cache can hold its blocks any more.
    fn next_invalidated(&mut self, host: &H) -> Option<JobId> {
        let id = self.invalidating.front()?;
        let in_grace = self.in_grace(host);
        let job = self.jobs.get(id)?;
        // A writer stays off its blocks until the answer, which follows the invalidation.
        let writer = match (job.task, &job.requester) {
            (Task::Change { op: Op::Write, .. }, Some((link, _))) => Some(link),
            _ => None,
        };
        let clear =
            self.all_are_past(job.seq, writer, host.now()) || !host.obeys(Rule::WriteAwaitsMembers);
        (clear && !in_grace).then(|| self.invalidating.pop())?
    }

    /// Lets a job go to the disk. A change of size just takes effect.
    fn release(&mut self, id: JobId) {
        if let Some(Task::Resize { sectors }) = self.jobs.get(id).map(|job| job.task) {
            self.terms.geometry.sectors = sectors;
            self.broadcast(&Head::of(Resized { sectors }));
            self.jobs.remove(id);
        } else {
            self.ready.push(id);
        }
    }
}

impl<H: Host> Disk<H> {
    /// Tells the disk node the size of the backing disk, which may be the same as before.
    pub fn resize(&self, sectors: u64) {
        self.with_origin(|origin, host| origin.resize(host, sectors.min(MAX_SECTORS)));
    }

    /// Lets the disk node's own device write, until [`Disk::release_claim`].
    pub fn claim(&self) -> Result<(), Refusal> {
        let address = self.config.server.ip();
        let claimed = self.with_origin(|origin, host| Some(origin.claim_locally(host, address)));
        claimed.unwrap_or(Ok(()))
    }

    /// Lets another member be the one writer again.
    pub fn release_claim(&self) {
        self.with_origin(|origin, _| origin.release_claim(NodeId::ORIGIN));
    }
}
