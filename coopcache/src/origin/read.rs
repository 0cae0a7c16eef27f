// SPDX-License-Identifier: GPL-2.0-only

//! Step 4 of a read: the disk node reads from its disk the blocks that no cache had.

use super::jobs::{Job, JobId, JobKind};
use super::{credits::PutOff, pages_for, Origin};
use crate::cache::{Displaced, HookOutput};
use crate::limits::{
    BLOCK_BYTES, LEAN_BACKLOG_BYTES, MAX_READ_BLOCKS, PARKING_TIMEOUT, PEER_TIMEOUT,
};
use crate::wire::{Data, Fetch, Head};
use crate::{policy::Word, subflows, Blocks, Disk, Extent, Host, NodeId, Op, Pages, PayloadKind};

/// The answer to a read, which is sent once the origin's lock is dropped.
pub(super) struct DiskReply<H: Host> {
    link: H::Link,
    data: Data,
    /// Whether the disk node is to keep no copy.
    exclusive: bool,
}

impl<H: Host> Origin<H> {
    /// Adds a job for each run of `blocks`, or puts them off. Replies go to `link`.
    pub(crate) fn queue_read(
        &mut self,
        host: &H,
        link: &H::Link,
        fetch: &Fetch,
        mut blocks: Blocks,
    ) {
        if self.closed || self.backing_fault.is_some() {
            return;
        }
        // A retry skips the blocks that the disk is reading for it already.
        let mut is_being_loaded = false;
        for job in self.jobs.iter().take_while(|_| fetch.retry.is_some()) {
            let overlap = blocks.and(job.extent.blocks_in(blocks.stripe));
            match &job.requester {
                Some((to, tag)) if to == link && *tag == fetch.tag => {
                    blocks = blocks.without(overlap)
                }
                Some((_, tag)) => is_being_loaded |= tag.load().is_some() && !overlap.is_empty(),
                None => {}
            }
        }
        // If a member is loading the blocks, it has probably parked this very request, and will
        // answer it. That holds only between the peer timeout and the end of parking.
        let is_timed_out = fetch.late || !self.takes_credits(fetch.requester);
        let may_be_parked = |age| is_timed_out && (PEER_TIMEOUT..PARKING_TIMEOUT).contains(&age);
        // `Busy` travels behind the answers that are queued on the link itself, so the member seldom
        // asks again for those.
        let backlog = || subflows::backlog(link);
        let is_busy = (is_being_loaded && fetch.retry.is_some_and(may_be_parked))
            || (fetch.late && backlog() > 0)
            || (self.congested && backlog() > LEAN_BACKLOG_BYTES);
        // A member may name any id as the reader, but only members have accounts.
        let reader = Some(fetch.reader()).filter(|&it| self.member(it).is_some());
        let (exclusive, owner) = (fetch.exclusive, reader.unwrap_or(fetch.requester));
        let has_credit = self.redeem_credit(fetch.requester, 0, fetch.retry);
        let kind = JobKind::Read {
            keeper: fetch.keep.then_some(fetch.requester),
            exclusive,
            is_ahead: fetch.tag.is_read_ahead(),
        };
        while !blocks.is_empty() {
            if is_busy || !self.has_room(owner, 0, fetch.retry, has_credit) {
                let request = (fetch.tag, PutOff::Read(blocks));
                self.put_off(host, (fetch.requester, link), request, !is_busy);
                break;
            }
            let (run, requester) = (blocks.take_run().unwrap_or_default(), link.clone());
            if let Some(id) = self.jobs.add(host, kind, run, Some((requester, fetch.tag))) {
                self.shares.open(id, owner, Op::Read, pages_for(run));
            }
        }
        self.advance(host);
    }

    /// Starts a job that no device is waiting for yet.
    pub(super) fn start_read_ahead(&mut self, host: &H, id: JobId, extent: Extent) {
        let owner = self.shares.owner(id).unwrap_or_default();
        self.elevator.hold(owner, id, extent, host.now());
        self.release_read_ahead(host, owner, false);
    }

    /// Passes as much read-ahead of `owner` to the disk thread as may go now.
    pub(super) fn release_read_ahead(&mut self, host: &H, owner: NodeId, may_skip: bool) {
        let (is_idle, now) = (self.shares.is_idle(), host.now());
        while let Some(id) = self.elevator.release(owner, is_idle, may_skip, now) {
            self.shares.push(host, id);
        }
    }

    /// Lets the read-ahead go that has been held for too long.
    pub(super) fn tick_read_ahead(&mut self, host: &H) {
        if !self.elevator.is_empty() {
            for owner in self.ids() {
                self.release_read_ahead(host, owner, false);
            }
            host.wake_disk_thread();
        }
    }

    /// Returns the sectors to read for `extent`, unless too many reads are at the disk.
    pub(super) fn admit_read(&mut self, extent: Extent) -> Option<Extent> {
        let blocks = self.read_blocks + pages_for(extent);
        self.read_blocks = Some(blocks).filter(|&blocks| blocks <= MAX_READ_BLOCKS)?;
        // The disk may end within the last block.
        let end = extent.end.min(self.readable_end());
        let clipped = Some(Extent { end, ..extent });
        clipped
            .filter(|&it| pages_for(it) == pages_for(extent))
            .or(Some(extent))
    }

    /// Stamps the blocks that `job` has read, and records that they may be cached from now on.
    pub(super) fn finish_read(
        &mut self,
        host: &H,
        job: Job<H>,
        keeper: Option<NodeId>,
        exclusive: bool,
    ) -> Option<DiskReply<H>> {
        let ((link, tag), blocks) = (job.requester?, job.extent.within_stripe()?);
        let keep = keeper.is_some();
        for holder in keeper
            .into_iter()
            .chain((!exclusive).then_some(NodeId::ORIGIN))
        {
            self.hand_out(host, blocks, holder);
        }
        let is_recorded = !keep || self.sharing.has(blocks);
        host.check(is_recorded, "blocks were handed out off the record");
        let data = Data {
            tag,
            blocks,
            stamp: self.stamp,
            cached: false,
            keep,
            word: Word::EMPTY,
        };
        Some(DiskReply {
            link,
            data,
            exclusive,
        })
    }
}

impl<H: Host> DiskReply<H> {
    /// Sends the pages that the disk has filled. Without the exclusive flag, caches the same pages.
    pub(super) fn send(self, disk: &Disk<H>, pages: &mut Pages<H::Page>) {
        let Data { blocks, stamp, .. } = self.data;
        if !self.exclusive {
            disk.lock_stripe(blocks.stripe, 0, |shard| {
                let is_fresh = shard.is_fresh(blocks.stripe, stamp);
                for (block, page) in blocks.iter().zip(pages.iter()).take_while(|_| is_fresh) {
                    let (plain, page) = (HookOutput::default(), |_| Some(page.clone()));
                    shard.keep(block, stamp, plain, Displaced::MayBeOffered, page);
                }
            });
        }
        let (head, len) = (Head::of(self.data), blocks.len() as usize * BLOCK_BYTES);
        subflows::send_data(&self.link, &head, (pages, len), PayloadKind::DiskReply);
    }
}
