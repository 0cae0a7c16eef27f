// SPDX-License-Identifier: GPL-2.0-only

//! What a read of a sealed image does about a corrupt block, or one that the server can't read.
//!
//! A corrupt copy is dropped wherever it came from, and the disk node is asked. If the fault is in
//! its disk, the member moves to the next server. When all have failed, it searches its peers, and
//! only then does the read fail.

use core::mem::{replace, take};

use super::Reply;
use crate::cache::LockedShard;
use crate::connection::Remote;
use crate::limits::MAX_CORRUPT_COPIES;
use crate::request::{Inflight, Outcome, RequestState};
use crate::wire::{Corrupt, Head};
use crate::{BlockNo, Blocks, Counter, Culprit, Disk, Event, Features, Host, Input, IoError, Link};

/// What has gone wrong with one read.
#[derive(Default)]
pub(crate) struct Repair {
    /// The tries that a server's disk has failed, and those that a cached copy has.
    at_disks: u8,
    at_caches: u8,
    /// Whether the present try has been counted. Its blocks may arrive in many parts.
    is_counted: bool,
    wants_search: bool,
    /// Whether the walk down the tree has to start again.
    pub(crate) has_lost_way: bool,
}

impl Repair {
    /// The read asks anew, so a bad answer calls for a remedy again.
    pub(super) fn start_try(&mut self) {
        self.is_counted = false;
    }

    /// Starts the next try, and returns whether that is to be a search.
    pub(crate) fn take_search(&mut self) -> bool {
        self.start_try();
        take(&mut self.wants_search)
    }
}

impl<H: Host> Disk<H> {
    /// The `blocks` of `reply` have failed their check.
    #[cold]
    pub(super) fn reject<I: Input<H>>(
        &self,
        read: &mut Inflight<H>,
        reply: &Reply<'_, H, I>,
        blocks: Blocks,
    ) -> Outcome {
        if let Some(parent) = self.corrupt_parent(read) {
            self.forget_tree();
            self.discard(Blocks::of(parent), Culprit::OwnCache);
            (read.repair.has_lost_way, read.state) = (true, RequestState::Waiting);
            return None;
        }
        if reply.agreed.has(Features::SEALED) {
            reply.link.send(&Head::of(Corrupt { blocks }));
        }
        if reply.from == Remote::Origin && !reply.data.cached {
            self.discard(blocks, Culprit::Disk(reply.link.remote()));
            return self.on_bad_disk(read, reply.link);
        }
        self.discard(blocks, Culprit::Cache(reply.link.remote()));
        let (servers, repair) = (self.server_count(), &mut read.repair);
        if !replace(&mut repair.is_counted, true) {
            repair.at_caches = repair.at_caches.saturating_add(1);
            repair.wants_search = repair.at_disks >= tries_at(servers) || self.is_cut_off();
            read.state = RequestState::Waiting;
        }
        (repair.at_caches > MAX_CORRUPT_COPIES).then_some(Err(IoError::Disk))
    }

    fn discard(&self, blocks: Blocks, culprit: Culprit) {
        self.lock_stripe(blocks.stripe, 0, |shard| shard.discard(blocks, culprit));
    }

    fn server_count(&self) -> u8 {
        self.with_shard(Default::default(), |shard| shard.session.servers)
    }

    /// The disk of the server on `link` has failed `read`. The next tick carries the remedy out.
    pub(crate) fn on_bad_disk(&self, read: &mut Inflight<H>, link: &H::Link) -> Outcome {
        let (attempt, servers) = self.with_shard(read.stripe(), |shard| {
            let session = &shard.session;
            (session.link.as_ref() == Some(link)).then_some((session.attempt, session.servers))
        })?;
        let repair = &mut read.repair;
        if replace(&mut repair.is_counted, true) {
            return None;
        }
        repair.at_disks = repair.at_disks.saturating_add(1);
        if repair.at_disks < tries_at(servers) {
            self.with_peers(|peers, _| peers.failed_attempt = Some(attempt));
            read.state = RequestState::AtOrigin(attempt);
        } else {
            (repair.wants_search, read.state) = (true, RequestState::Waiting);
        }
        (repair.at_disks > tries_at(servers)).then_some(Err(IoError::Disk))
    }

    /// The member on `link` has found this node's `blocks` corrupt.
    pub(crate) fn on_corrupt(&self, link: &H::Link, blocks: Blocks) {
        self.lock_stripe(blocks.stripe, 0, |shard| {
            if let (true, Some(block)) = (shard.session.is_sealed(), blocks.iter().next()) {
                blocks.iter().for_each(|it| shard.invalidate_block(it));
                self.host.notify(Event::Blamed(block, link.remote()));
            }
        });
    }
}

/// The tries that a read gets at its servers. Another read may move the member before a server has
/// answered, so it goes round almost twice.
fn tries_at(servers: u8) -> u8 {
    (2 * servers).saturating_sub(1)
}

impl<H: Host> LockedShard<'_, H> {
    /// Reports corrupt `blocks`, and drops this node's copies of them.
    #[cold]
    pub(super) fn discard(&mut self, blocks: Blocks, culprit: Culprit) {
        let first: BlockNo = blocks.iter().next().unwrap_or_default();
        self.host().count(Counter::Corrupt, blocks.len());
        self.host().notify(Event::Corrupt(first, culprit));
        blocks.iter().for_each(|it| self.invalidate_block(it));
    }
}
