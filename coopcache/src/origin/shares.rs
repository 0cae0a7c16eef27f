// SPDX-License-Identifier: GPL-2.0-only

//! Shares the disk among the members, so that a busy one can't crowd out the others.
//!
//! A job may wait in three places, and each has its rule:
//!
//! - For room in the table. Part of the table is kept for members that hold little of it.
//! - For the disk thread. Each member has a queue, and the queues take turns by cost.
//! - In the backing device, whose queue we can't reorder. If that delays a member which asks for
//!   little, the *window* shrinks, and the waiting moves to the members' queues.

use core::time::Duration;

use super::{jobs::JobId, Paged};
use crate::limits::{BLOCKS_PER_COST, MAX_WRITE_BLOCKS, MIN_WINDOW, QUEUEING_MARGIN};
use crate::{ring::Ring, Host, Instant, NodeId, Op, Sizes, Wait};

/// What one member has in the table.
#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    jobs: u32,
    cost: u32,
    write_blocks: u32,
    /// The first and the last of its jobs that wait for the disk thread.
    ready: Option<(JobId, JobId)>,
    /// The turns that it must sit out, to pay for its last job.
    debt: u32,
}

/// What one job is charged, and to whom.
#[derive(Clone, Copy)]
struct Charge {
    owner: NodeId,
    op: Op,
    blocks: u32,
    /// The job behind it in its owner's queue.
    next: Option<JobId>,
    /// When it went to the disk, and the cost of all that was then there.
    started: Option<(Instant, u32)>,
}

impl Charge {
    fn cost(&self) -> u32 {
        1 + self.blocks / BLOCKS_PER_COST
    }

    fn write_blocks(&self) -> u32 {
        self.blocks * u32::from(self.op == Op::Write)
    }
}

/// # Invariants
///
/// `turns` holds each member that has ready jobs once. The counts are sums over `charges`.
pub(super) struct Shares<H: Host> {
    pub(super) accounts: Paged<H, Account>,
    charges: H::Array<Option<Charge>>,
    turns: Ring<H, NodeId>,
    /// The members that have jobs, and the cost of those.
    active: u32,
    cost: u32,
    /// The cost of the jobs at the disk, and the cost from which no more go there.
    at_disk: u32,
    window: u32,
    /// The least time that the disk has taken for a read, and for a write, with a short queue.
    fastest: [Option<Duration>; 2],
}

impl<H: Host> Shares<H> {
    pub(super) fn new(host: &H, sizes: Sizes) -> Option<Self> {
        Some(Self {
            accounts: Paged::by_member(host, sizes)?,
            charges: host.new_array(sizes.jobs, Wait::Allowed, || Some(None))?,
            turns: Ring::new(host, sizes.members)?,
            active: 0,
            cost: 0,
            at_disk: 0,
            window: u32::MAX,
            fastest: [None; 2],
        })
    }

    /// Whether `owner` stays within half an equal share of the table if it adds a job with
    /// `write_blocks`. One share is left over for a member that has yet to come.
    pub(super) fn holds_little(&self, owner: NodeId, write_blocks: u32) -> bool {
        let share = |limit: u32| limit / 2 / (self.active + 1);
        self.accounts.get(owner.index()).is_some_and(|account| {
            account.jobs < share(self.charges.len() as u32)
                && (write_blocks == 0
                    || account.write_blocks + write_blocks <= share(MAX_WRITE_BLOCKS))
        })
    }

    /// Charges a new job, which moves `blocks` of data, to `owner`.
    pub(super) fn open(&mut self, id: JobId, owner: NodeId, op: Op, blocks: u32) -> Option<()> {
        let charge = self.charges.get_mut(id.index())?.insert(Charge {
            owner,
            op,
            blocks,
            next: None,
            started: None,
        });
        let account = self.accounts.get_mut(charge.owner.index())?;
        self.active += u32::from(account.jobs == 0);
        self.cost += charge.cost();
        account.jobs += 1;
        account.cost += charge.cost();
        account.write_blocks += charge.write_blocks();
        Some(())
    }

    fn charge(&mut self, id: JobId) -> Option<&mut Charge> {
        self.charges.get_mut(id.index())?.as_mut()
    }

    /// The member that a job is charged to.
    pub(super) fn owner(&mut self, id: JobId) -> Option<NodeId> {
        Some(self.charge(id)?.owner)
    }

    /// Whether no job waits for the disk thread.
    pub(super) fn is_idle(&self) -> bool {
        self.turns.front().is_none()
    }

    /// Queues a job for the disk thread.
    pub(super) fn push(&mut self, host: &H, id: JobId) {
        let owner = self.owner(id);
        let account = owner.and_then(|owner| Some((owner, self.accounts.get_mut(owner.index())?)));
        let Some((owner, account)) = account else {
            return host.bug("a job was charged to nobody");
        };
        let (first, last) = account.ready.unzip();
        account.ready = Some((first.unwrap_or(id), id));
        match last.and_then(|last| self.charge(last)) {
            Some(last) => last.next = Some(id),
            None => self.turns.push(host, owner),
        }
    }

    /// Whether a job is ready, and the window has room for it.
    pub(super) fn has_next(&self) -> bool {
        self.turns.front().is_some() && self.at_disk < self.window
    }

    /// The job whose turn it is. Each round lowers every debt, so there are few.
    pub(super) fn front(&mut self, host: &H) -> Option<JobId> {
        while self.has_next() {
            let account = self.accounts.get_mut(self.turns.front()?.index())?;
            let Some(debt) = account.debt.checked_sub(1) else {
                return Some(account.ready?.0);
            };
            account.debt = debt;
            let owner = self.turns.pop()?;
            self.turns.push(host, owner);
        }
        None
    }

    /// The job that [`Shares::front`] has returned goes to the disk.
    pub(super) fn pop(&mut self, host: &H) -> Option<()> {
        let owner = self.turns.pop()?;
        let account = self.accounts.get_mut(owner.index())?;
        let (first, last) = account.ready?;
        let charge = self.charges.get_mut(first.index())?.as_mut()?;
        self.at_disk += charge.cost();
        charge.started = Some((host.now(), self.at_disk));
        account.debt = charge.cost() - 1;
        account.ready = charge.next.map(|next| (next, last));
        if account.ready.is_some() {
            self.turns.push(host, owner);
        }
        Some(())
    }

    /// A job has come back from the disk. The time that a failed one took says nothing.
    pub(super) fn close(&mut self, host: &H, id: JobId, has_failed: bool) -> Option<()> {
        let charge = self.charges.get_mut(id.index())?.take()?;
        let account = self.accounts.get_mut(charge.owner.index())?;
        // A light member has less than half as much in the table as the average one.
        let is_light = 2 * account.cost * self.active < self.cost;
        account.jobs -= 1;
        account.cost -= charge.cost();
        account.write_blocks -= charge.write_blocks();
        self.active -= u32::from(account.jobs == 0);
        self.cost -= charge.cost();
        let (started, depth) = charge.started?;
        self.at_disk -= charge.cost();

        let fastest = match charge.op {
            Op::Read if !has_failed => &mut self.fastest[0],
            Op::Write if !has_failed => &mut self.fastest[1],
            _ => return None,
        };
        let took = host.now() - started;
        if depth <= 2 * MIN_WINDOW {
            *fastest = Some(fastest.map_or(took, |least| least.min(took)));
        }
        let least = fastest.unwrap_or_default();
        let bearable = least.saturating_mul(2).saturating_add(QUEUEING_MARGIN);
        if is_light && took > bearable {
            // The wait grows with the depth. One odd delay must not close the window at once.
            let excess = took.as_millis() as u64 * 16 / (bearable.as_millis() as u64).max(1);
            let fitting = depth * 16 / excess.clamp(16, 64) as u32;
            self.window = self.window.min(fitting.max(MIN_WINDOW));
        }
        Some(())
    }

    /// Widens the window, which so doubles in under three seconds.
    pub(super) fn tick(&mut self, host: &H) {
        let was_stalled = !self.has_next();
        self.window = self.window.saturating_add(self.window / MIN_WINDOW);
        if was_stalled && self.has_next() {
            host.wake_disk_thread();
        }
    }
}
