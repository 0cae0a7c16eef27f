// SPDX-License-Identifier: GPL-2.0-only

//! The part of a disk that only the disk node has: it orders all disk I/O and keeps the members.
//!
//! Each disk operation is a job. It waits for the earlier jobs that overlap it, then for its
//! invalidation if it changes cached blocks, and then for its turn at the host's disk thread.

mod amend;
mod announce;
mod backing;
mod claim;
mod credits;
mod elevator;
mod holders;
mod io;
mod jobs;
mod lease;
mod members;
mod paged;
mod read;
mod seal;
mod shares;
mod sharing;
mod tracking;
mod write;

pub(crate) use members::Candidacy;
pub use {io::DiskIo, jobs::JobId};

use core::net::IpAddr;
use core::time::Duration;

use crate::limits::{
    BLOCK_SECTORS, EXPORT_BACKLOG_BYTES, LIGHT_RESERVE, MAX_WRITE_BLOCKS, RETRY_RESERVE,
};
use crate::wire::{Details, Seal};
use crate::{
    subflows, Access, Allowed, BackingFault, Config, Disk, Epoch, Extent, Host, Incarnation,
    Instant, IoError, Link, NodeId, Pages, Rule, Selector, Seq, Sizes, Stamp, Terms, Wait,
};
use jobs::{JobQueue, Jobs};
use {
    claim::LastClaim, credits::Credits, elevator::Elevator, holders::Holders, members::Member,
    paged::Paged, seal::DiskHealth, shares::Shares, sharing::Sharing, tracking::Tracking,
};

pub(crate) struct Origin<H: Host> {
    terms: Terms,
    details: Details,
    backing_fault: Option<BackingFault>,
    /// The revision, if the image is sealed.
    seal: Option<Seal>,
    health: DiskHealth,
    /// One list. It is as large as all the rest, and the kernel makes this struct on its stack.
    allowed: H::Array<Allowed>,
    /// The random name of the disk node's own member.
    instance: u64,
    /// Where that member dials from. Its name is no secret.
    own_address: IpAddr,
    /// The incarnation, and the last invalidation sent.
    stamp: Stamp,
    /// Until then, a lease from the incarnation before may still run.
    grace_until: Option<Instant>,
    /// The size that the disk will have once all jobs are done.
    coming_sectors: u64,
    closed: bool,

    sizes: Sizes,
    members: Paged<H, Option<Member<H>>>,
    /// There is no member from here on.
    members_end: usize,
    /// The last member that a change was found to wait for.
    laggard: NodeId,
    /// Bit `i` is set if cell `i` takes a share of the stripes.
    full_cells: u64,
    epoch: Epoch,
    claim: Option<LastClaim>,
    /// A returning writer that has been told to wait, and until when no newcomer may overtake it.
    waiting_writer: Option<(IpAddr, Instant)>,

    sharing: Sharing<H>,
    holders: Holders<H>,
    tracking: Tracking,
    /// The messages that tracking has saved or would have, less those that it has cost.
    savings: u32,
    jobs: Jobs<H>,
    /// The jobs that wait for members or for the grace period, in the order of their invalidations.
    invalidating: JobQueue<H>,
    /// Whose the jobs are, and which of them wait for the disk thread.
    shares: Shares<H>,
    /// The read-ahead that is yet to join those.
    elevator: Elevator<H>,
    credits: Credits<H>,
    /// The blocks of all writes in the table.
    write_blocks: u32,
    /// The blocks of the reads at the disk.
    read_blocks: u32,
    /// Whether the replies that wait to be sent held too much memory at the last tick.
    congested: bool,
    /// The age from which a retry may use the reserve: just below that of the oldest turned away.
    reserve_age: Duration,
}

/// The pages that the data of `extent` takes. It is at most a stripe long.
fn pages_for(extent: Extent) -> u32 {
    extent.sectors().div_ceil(BLOCK_SECTORS) as u32
}

impl<H: Host> Origin<H> {
    pub(crate) fn new(host: &H, config: &Config, terms: Terms) -> Option<Self> {
        let sizes = config.sizes;
        let (sharing, is_writable) = (
            Sharing::new(host, &terms)?,
            terms.access != Access::ReadOnly,
        );
        let leases = is_writable && host.obeys(Rule::RestartWaitsOutLeases);
        let (seal, incarnation) = match config.revision {
            Selector::Digest(digest) => (
                Some(Seal {
                    digest,
                    ..Seal::default()
                }),
                Incarnation::sealed(config.name, terms.identity),
            ),
            _ => (None, Incarnation(config.seed.max(1))),
        };
        Some(Self {
            terms,
            details: Details::default(),
            backing_fault: None,
            seal,
            health: DiskHealth::default(),
            allowed: host.new_array(1, Wait::Allowed, || Some(Allowed::ANY))?,
            instance: config.seed,
            own_address: config.server.ip().to_canonical(),
            stamp: Stamp {
                incarnation,
                seq: Seq(0),
            },
            grace_until: leases.then(|| host.now() + terms.lease),
            coming_sectors: terms.geometry.sectors,
            closed: false,
            sizes,
            members: Paged::by_member(host, sizes)?,
            members_end: 0,
            laggard: NodeId::ORIGIN,
            full_cells: 0,
            epoch: Epoch(0),
            claim: None,
            waiting_writer: None,
            holders: Holders::new(
                host,
                sharing.rows(),
                sizes.holder_records * u32::from(is_writable),
            )?,
            sharing,
            tracking: Tracking::Off,
            savings: 0,
            jobs: Jobs::new(host, sizes.jobs)?,
            invalidating: JobQueue::new(host, sizes.jobs)?,
            shares: Shares::new(host, sizes)?,
            elevator: Elevator::new(host, sizes)?,
            credits: Credits::new(host, sizes)?,
            write_blocks: 0,
            read_blocks: 0,
            congested: false,
            reserve_age: Duration::ZERO,
        })
    }

    /// The addresses that may attach.
    pub(crate) fn allowed(&self) -> &Allowed {
        &self.allowed[0]
    }

    pub(crate) fn tick(&mut self, host: &H) {
        self.tick_leases(host);
        self.tick_health(host.now());
        let backlogs = self.sessions().map(|(_, link)| subflows::backlog(link));
        self.congested = backlogs.fold(0, usize::saturating_add) > EXPORT_BACKLOG_BYTES;
        self.reserve_age = self.reserve_age * 3 / 4;
        self.shares.tick(host);
        self.tick_read_ahead(host);
        self.tick_credits(host);
        self.advance(host);
    }

    pub(crate) fn shut_down(&mut self) {
        self.closed = true;
        let links = (self.ids()).filter_map(|id| self.members.get_mut(id.index())?.take()?.link);
        links.for_each(|link| link.close());
        self.jobs.abandon();
    }

    /// Whether a request of member `id` comes on a credit, which is then used up.
    fn redeem_credit(&mut self, id: NodeId, blocks: u32, retry: Option<Duration>) -> bool {
        retry.is_some() && self.takes_credits(id) && self.credits.redeem(blocks)
    }

    /// Whether there is room for one more job of `owner`, with `blocks` of write data.
    ///
    /// The retries' reserve is for those with a credit, and for the oldest. Were it for all, a
    /// member whose timer ticks just after another's would find it taken every time.
    fn has_room(
        &mut self,
        owner: NodeId,
        blocks: u32,
        retry: Option<Duration>,
        has_credit: bool,
    ) -> bool {
        let holds_little = self.shares.holds_little(owner, blocks);
        let share = |limit: u32, promised: u32| match retry {
            _ if holds_little || has_credit => limit,
            Some(age) if age >= self.reserve_age => limit - limit / LIGHT_RESERVE,
            _ => (limit - limit / RETRY_RESERVE).saturating_sub(promised),
        };
        let ((jobs, limit), granted) = (self.jobs.occupancy(), self.credits.granted);
        let write_limit = share(MAX_WRITE_BLOCKS, granted.write_blocks);
        let fits = jobs < share(limit, granted.requests)
            && (blocks == 0 || self.write_blocks + blocks <= write_limit);
        if !fits {
            self.reserve_age = self.reserve_age.max(retry.unwrap_or_default());
        }
        fits
    }

    /// Moves every job on as far as it can go.
    fn advance(&mut self, host: &H) {
        let was_idle = !self.shares.has_next();
        loop {
            if let Some(id) = self.jobs.unblocked.pop() {
                self.start(host, id);
            } else if let Some(id) = self.next_invalidated(host) {
                self.invalidate(host, id);
            } else {
                break;
            }
        }
        self.review_tracking(host);
        if was_idle && self.shares.has_next() {
            host.wake_disk_thread();
        }
    }
}

impl<H: Host> Disk<H> {
    /// Returns the next operation for the backing disk. A write's data goes into `pages`.
    pub fn next_io(&self, pages: &mut Pages<H::Page>) -> Option<DiskIo> {
        self.with_origin(|origin, host| origin.next_io(host, pages))
    }

    /// Ends an operation, and queues the answer.
    ///
    /// For a read, `pages` are those that the disk has filled, with zeros past its end.
    pub fn finish_io(&self, job: JobId, result: Result<(), IoError>, pages: &mut Pages<H::Page>) {
        let reply = self.with_origin(|origin, host| origin.finish_io(host, job, result.err()));
        if let Some(reply) = reply {
            reply.send(self, pages);
        }
        pages.clear();
    }
}
