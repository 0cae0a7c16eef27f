// SPDX-License-Identifier: GPL-2.0-only

//! The last step of a read: the reader checks a `Data` frame, copies it and perhaps caches it.

use super::Candidate;
use crate::cache::{Displaced, LockedShard};
use crate::connection::{Payload, Remote};
use crate::policy::{Answer, PolicyEvent, Source};
use crate::request::{Inflight, Outcome, RequestState};
use crate::wire::{Cell, Data};
use crate::{BlockNo, Blocks, Counter, Digest, Disk, Features, Host, Input, PageUse};

/// A `Data` frame, or as many of its blocks as have arrived.
pub(crate) struct Reply<'a, H: Host, I> {
    pub(crate) from: Remote,
    /// The link that it has come on or beside, and that link's features.
    pub(crate) link: &'a H::Link,
    pub(crate) agreed: Features,
    pub(crate) data: Data,
    pub(crate) payload: Payload<'a, H, I>,
}

/// What the reader may do with a reply.
#[derive(PartialEq)]
enum Freshness {
    /// It is current now, so the reader may also cache it.
    Cacheable,
    /// It comes from the disk node, so it was current at some time during the request.
    ReadOnce,
    /// It comes from a peer, and may be older than a write that has completed.
    Stale,
}

impl<H: Host> Disk<H> {
    pub(crate) fn on_data<I: Input<H>>(&self, reply: &Reply<'_, H, I>) {
        let Reply { from, data, .. } = reply;
        if data.tag.load().is_some() {
            return reply.wake_waiters(self);
        }
        let (mut wanted, mut is_awaited) = (data.blocks.none(), true);
        self.with_request(data.tag, |read| {
            wanted = read.lacks(data.blocks)?;
            is_awaited = false;
            // A reply that nobody will cache needs no check, and so no lock.
            if *from == Remote::Origin && !data.keep {
                return reply.fill(self, read, wanted);
            }
            let freshness = self.lock_stripe(wanted.stripe, 0, |shard| {
                is_awaited = !shard.outstanding.is_empty();
                let freshness = shard.check_reply(*from, data);
                match freshness {
                    Freshness::Cacheable => shard.keep_reply(reply, wanted),
                    Freshness::ReadOnce => {}
                    Freshness::Stale => shard.reject_reply(read, wanted),
                }
                freshness
            });
            (freshness != Freshness::Stale).then(|| reply.fill(self, read, wanted))?
        });
        if is_awaited {
            reply.wake_waiters(self);
        }
        self.host
            .count(Counter::Unwanted, data.blocks.without(wanted).len());
    }
}

impl<H: Host> LockedShard<'_, H> {
    fn check_reply(&self, from: Remote, data: &Data) -> Freshness {
        match from {
            _ if self.is_fresh(data.blocks.stripe, data.stamp) => Freshness::Cacheable,
            Remote::Origin => Freshness::ReadOnce,
            _ => Freshness::Stale,
        }
    }

    /// Caches those of `blocks` that the policy accepts.
    pub(crate) fn keep_reply<I: Input<H>>(&mut self, reply: &Reply<'_, H, I>, blocks: Blocks) {
        let (host, stamp) = (self.host(), reply.data.stamp);
        for block in blocks.iter() {
            let answer = self.hook_request(block, reply.event(self.session.cell));
            if let Some((Answer::Accept, output)) = answer {
                let page = |spare| reply.payload.page(block, host, spare);
                self.keep(block, stamp, output, Displaced::MayBeOffered, page);
            }
        }
    }

    /// Asks the disk node in place of the peer, unless the reader has done so already.
    fn reject_reply(&self, read: &mut Inflight<H>, blocks: Blocks) {
        self.host().count(Counter::FallbackStale, blocks.len());
        match read.state {
            RequestState::AtPeers(_) => self.retry_read(read, false),
            RequestState::Tracked => {
                self.ask_origin(self.new_fetch(read.tag, blocks, read.exclusive))
            }
            _ => {}
        }
    }
}

impl<H: Host, I: Input<H>> Reply<'_, H, I> {
    /// What the policy is told of each block.
    pub(super) fn event(&self, cell: Cell) -> PolicyEvent {
        let source = match self.data.cached || cell.is_partner(self.from.id()) {
            true => Source::Member(self.from.id()),
            false => Source::Disk,
        };
        let word = self.data.word;
        PolicyEvent::Reply { source, word }
    }

    /// Whether the blocks come from the cache of another client.
    pub(super) fn is_from_peer(&self) -> bool {
        self.from != Remote::Origin && self.data.cached
    }

    /// Copies `blocks` into `read`, which ends if they were the last that it lacked.
    pub(crate) fn fill(&self, disk: &Disk<H>, read: &mut Inflight<H>, blocks: Blocks) -> Outcome {
        let mut corrupt = blocks.none();
        for block in blocks.iter() {
            if !disk.deliver(read, block, &(&self.payload, block)) {
                corrupt.insert(block);
            }
        }
        let source = Counter::of_source(self.is_from_peer());
        disk.host.count(source, blocks.without(corrupt).len());
        if !corrupt.is_empty() {
            return disk.reject(read, self, corrupt);
        }
        read.missing.is_empty().then_some(Ok(()))
    }
}

impl<H: Host, I: Input<H>> Candidate<H> for (&Payload<'_, H, I>, BlockNo) {
    fn digest(&self, host: &H) -> Option<Digest> {
        self.0.digest(self.1, host)
    }

    fn page(&self, host: &H) -> Option<H::Page> {
        let page = |spare| self.0.page(self.1, host, spare);
        page(None).or_else(|| page(host.new_page(PageUse::Io)))
    }

    #[inline(always)]
    fn copy(&self, from: usize, request: &mut H::Request, to: usize, len: usize) {
        self.0.copy(self.1, from, request, to, len);
    }
}
