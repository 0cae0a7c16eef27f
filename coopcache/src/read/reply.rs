// SPDX-License-Identifier: GPL-2.0-only

//! The last step of a read: the reader checks a `Data` frame, copies it and perhaps caches it.

use crate::cache::{Displaced, LockedShard};
use crate::connection::{Payload, Remote};
use crate::policy::{Answer, PolicyEvent, Source};
use crate::request::{Inflight, Outcome, RequestState};
use crate::wire::Data;
use crate::{Blocks, Counter, Disk, Host, Input};

/// A `Data` frame, or as many of its blocks as have arrived.
pub(crate) struct Reply<'a, H: Host, I> {
    pub(crate) from: Remote,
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
        if data.tag.load().is_some() && *from == Remote::Origin {
            return reply.wake_waiters(self);
        }
        let (mut wanted, mut is_awaited) = (data.blocks.none(), false);
        self.with_request(data.tag, |read| {
            wanted = read.lacks(data.blocks)?;
            // A reply that nobody will cache needs no check, and so no lock.
            if *from == Remote::Origin && !data.keep {
                return reply.fill(&self.host, read, wanted);
            }
            let freshness = self.lock_stripe(wanted.stripe, 0, |shard| {
                is_awaited = !shard.parking.is_empty();
                let freshness = shard.check_reply(*from, data);
                match freshness {
                    Freshness::Cacheable => shard.keep_reply(reply, wanted),
                    Freshness::ReadOnce => {}
                    Freshness::Stale => shard.reject_reply(read, wanted),
                }
                freshness
            });
            (freshness != Freshness::Stale).then(|| reply.fill(&self.host, read, wanted))?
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
        let (host, Data { stamp, word, .. }) = (self.host(), reply.data);
        let source = match reply.data.cached {
            true => Source::Member(reply.from.id()),
            false => Source::Disk,
        };
        for block in blocks.iter() {
            let answer = self.hook_request(block, PolicyEvent::Reply { source, word });
            if let Some((Answer::Accept, output)) = answer {
                let page = || reply.payload.page(block, host);
                self.keep(block, stamp, output, Displaced::MayBeOffered, page);
            }
        }
    }

    /// Asks the disk node in place of the peer, unless the reader has done so already.
    fn reject_reply(&self, read: &mut Inflight<H>, blocks: Blocks) {
        self.host().count(Counter::FallbackStale, blocks.len());
        if matches!(read.state, RequestState::AtPeers(_)) {
            self.retry_read(read, false);
        }
    }
}

impl<H: Host, I: Input<H>> Reply<'_, H, I> {
    /// Copies `blocks` into `read`, which ends if they were the last that it lacked.
    pub(crate) fn fill(&self, host: &H, read: &mut Inflight<H>, blocks: Blocks) -> Outcome {
        let counter = match self.from != Remote::Origin && self.data.cached {
            true => Counter::PeerHits,
            false => Counter::OriginReads,
        };
        host.count(counter, blocks.len());
        for block in blocks.iter() {
            let (from, to, len) = read.part_of(block);
            self.payload.copy(block, from, &mut read.request, to, len);
        }
        read.missing = read.missing.without(blocks);
        read.missing.is_empty().then_some(Ok(()))
    }
}
