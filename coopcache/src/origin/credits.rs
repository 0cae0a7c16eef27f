// SPDX-License-Identifier: GPL-2.0-only

//! Credits: the disk node tells a member when it has room for the requests that it has put off.
//!
//! It owes the member one credit for each such request. The members that are owed any take turns,
//! so a request costs a fixed number of messages, however long it waits.

use super::{Origin, Paged};
use crate::limits::{LEAN_BACKLOG_BYTES, MAX_CREDITS, MAX_WRITE_BLOCKS, RETRY_RESERVE};
use crate::wire::{Busy, Credit, Head, Later};
use crate::{ring::Ring, subflows, Blocks, Features, Host, Link, NodeId, Sizes, Tag};

/// A number of requests, and the blocks of write data that they have.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) requests: u32,
    pub(super) write_blocks: u32,
}

impl Amount {
    fn add(&mut self, requests: u32, write_blocks: u32) {
        self.requests = self.requests.saturating_add(requests);
        self.write_blocks = self.write_blocks.saturating_add(write_blocks);
    }

    fn subtract(&mut self, requests: u32, write_blocks: u32) {
        self.requests = self.requests.saturating_sub(requests);
        self.write_blocks = self.write_blocks.saturating_sub(write_blocks);
    }
}

/// A request that is being put off.
pub(super) enum PutOff {
    Read(Blocks),
    /// A change with this many blocks of data.
    Change(u32),
}

pub(super) struct Credits<H: Host> {
    /// What each member is owed, and whether it is in `line`.
    pub(super) owed: Paged<H, (Amount, bool)>,
    line: Ring<H, NodeId>,
    /// The credits that have been granted, and not used yet.
    pub(super) granted: Amount,
    /// Whether any has been granted since the last tick.
    has_moved: bool,
}

impl<H: Host> Credits<H> {
    pub(super) fn new(host: &H, sizes: Sizes) -> Option<Self> {
        Some(Self {
            owed: Paged::by_member(host, sizes)?,
            line: Ring::new(host, sizes.members)?,
            granted: Amount::default(),
            has_moved: false,
        })
    }

    /// A member has begun a new session, and sends all its requests again by itself.
    pub(super) fn forget(&mut self, id: NodeId) {
        if let Some((owed, _)) = self.owed.get_mut(id.index()) {
            *owed = Amount::default();
        }
    }

    /// Uses one of the granted credits up, if there is any.
    pub(super) fn redeem(&mut self, write_blocks: u32) -> bool {
        let has_any = self.granted.requests > 0;
        self.granted.subtract(1, write_blocks);
        has_any
    }

    fn join_line(&mut self, host: &H, id: NodeId) {
        if let Some((owed, is_in_line @ false)) = self.owed.get_mut(id.index()) {
            if owed.requests > 0 {
                *is_in_line = true;
                self.line.push(host, id);
            }
        }
    }
}

impl<H: Host> Origin<H> {
    pub(super) fn takes_credits(&self, id: NodeId) -> bool {
        (self.member(id)).is_some_and(|member| member.agreed.has(Features::FLOW_CONTROL))
    }

    /// Puts a request of member `id` off. If it only `lacks_room`, it waits for no tick.
    pub(super) fn put_off(
        &mut self,
        host: &H,
        (id, link): (NodeId, &H::Link),
        (tag, request): (Tag, PutOff),
        lacks_room: bool,
    ) {
        let credit = self.takes_credits(id) && self.is_session(id, link);
        let (head, write_blocks) = match request {
            PutOff::Read(blocks) if credit => (
                Head::of(Later {
                    tag,
                    blocks,
                    credit,
                }),
                0,
            ),
            PutOff::Read(_) => (Head::of(Busy { tag }), 0),
            PutOff::Change(blocks) => (Head::of(Busy { tag }), blocks),
        };
        link.send(&head);
        if let Some((owed, _)) = self.credits.owed.get_mut(id.index()).filter(|_| credit) {
            owed.add(1, write_blocks);
            if lacks_room {
                self.credits.join_line(host, id);
            }
        }
    }

    /// Grants credits for as long as the requests would fit without the reserve.
    pub(super) fn grant_credits(&mut self, host: &H) {
        let is_below = |used: u32, limit: u32| used < limit - limit / RETRY_RESERVE;
        let (jobs, limit) = self.jobs.occupancy();
        loop {
            let granted = self.credits.granted;
            let has_room = is_below(jobs.saturating_add(granted.requests), limit)
                && is_below(
                    self.write_blocks.saturating_add(granted.write_blocks),
                    MAX_WRITE_BLOCKS,
                );
            if !has_room || self.grant_to_next(host).is_none() {
                break;
            }
        }
    }

    /// Gives the first member in the line its turn. One whose link is congested misses it.
    fn grant_to_next(&mut self, host: &H) -> Option<()> {
        let id = self.credits.line.pop()?;
        let is_clear =
            |link: &H::Link| !self.congested || subflows::backlog(link) <= LEAN_BACKLOG_BYTES;
        let link = self.link_of(id).filter(is_clear);
        let most = (self.jobs.occupancy().1 / 128).clamp(1, MAX_CREDITS);
        let credits = &mut self.credits;
        let (owed, is_in_line) = credits.owed.get_mut(id.index())?;
        *is_in_line = false;
        if let Some(link) = link.filter(|_| owed.requests > 0) {
            let requests = owed.requests.min(most);
            let write_blocks = owed.write_blocks.div_ceil(owed.requests.max(1));
            let write_blocks = write_blocks.saturating_mul(requests);
            owed.subtract(requests, write_blocks);
            credits.granted.add(requests, write_blocks);
            credits.has_moved = true;
            credits.join_line(host, id);
            let requests = requests as u16;
            link.send(&Head::of(Credit { requests }));
        }
        Some(())
    }

    pub(super) fn tick_credits(&mut self, host: &H) {
        // A member may have no use for its credits any more.
        let granted = &mut self.credits.granted;
        (granted.requests, granted.write_blocks) = (granted.requests / 2, granted.write_blocks / 2);
        for id in self.ids() {
            self.credits.join_line(host, id);
        }
        self.grant_credits(host);
        // Members of the first release retry without credits, and may keep the reserve in use.
        let (jobs, limit) = self.jobs.occupancy();
        if !self.credits.has_moved && jobs < limit {
            self.grant_to_next(host);
        }
        self.credits.has_moved = false;
    }
}
