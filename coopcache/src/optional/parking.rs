// SPDX-License-Identifier: GPL-2.0-only

//! Parking: one fetch serves many readers, which wait for the blocks on their way to this node.
//!
//! A waiter gets a block only if it is fresh enough to be cached, so it sees nothing that the cache
//! could not have served it. If anything goes wrong, its fetch goes to the disk node.

use super::pending::Pending;
use crate::cache::LockedShard;
use crate::limits::{MAX_PARKED, PEER_TIMEOUT};
use crate::policy::Word;
use crate::read::Reply;
use crate::request::{Inflight, RequestState};
use crate::wire::{Data, Fetch};
use crate::{Blocks, Disk, Host, Input, Instant, Rule, Stripe, Tag};

#[derive(Clone, Copy)]
struct Waiter {
    fetch: Fetch,
    /// Whether its blocks were coming anyway, rather than being loaded for its sake.
    was_coming: bool,
}

/// One shard's parked fetches. The two lists hold at most [`MAX_PARKED`] entries together.
pub(crate) struct Parking<H: Host> {
    /// The fetches that this node has sent, by their tags.
    sent: Pending<H, Tag>,
    waiters: Pending<H, Waiter>,
}

impl<H: Host> Parking<H> {
    pub(crate) const EMPTY: Self = Self {
        sent: Pending::EMPTY,
        waiters: Pending::EMPTY,
    };

    pub(crate) fn is_empty(&self) -> bool {
        self.room() == MAX_PARKED
    }

    fn room(&self) -> usize {
        MAX_PARKED.saturating_sub(self.sent.len + self.waiters.len)
    }

    /// Those of `blocks` that this node has asked for, and when it last asked for any of them.
    pub(crate) fn coming(&self, blocks: Blocks) -> (Blocks, Instant) {
        let (mut absent, mut asked_at) = (blocks, Instant(0));
        for sent in self
            .sent
            .iter()
            .filter(|it| !it.blocks.and(blocks).is_empty())
        {
            (absent, asked_at) = (absent.without(sent.blocks), asked_at.max(sent.since));
        }
        (blocks.without(absent), asked_at)
    }

    /// Returns those of `blocks` that were coming for `tag`, and forgets that they were.
    fn take_sent(&mut self, tag: Tag, blocks: Blocks) -> Blocks {
        let mut rest = blocks;
        while let Some((_, taken)) = self.sent.take(blocks, |&sent| sent == tag) {
            rest = rest.without(taken);
        }
        blocks.without(rest)
    }

    pub(super) fn expire(&mut self, now: Instant, stay: bool) {
        self.sent.expire(now, stay);
        self.waiters.expire(now, stay);
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Parks a read of this node's own for its blocks that are coming, and returns those.
    ///
    /// The caller asks for the rest, so they count as coming from now on.
    pub(crate) fn park_own(&mut self, read: &mut Inflight<H>) -> Blocks {
        let (coming, _) = self.parking.coming(read.missing);
        let parked = self.add_waiter(self.new_fetch(read.tag, coming, read.exclusive), true);
        if !parked.is_empty() {
            read.state = RequestState::AtPeers(self.now + PEER_TIMEOUT);
        }
        self.add_sent(read.tag, read.missing.without(parked));
        parked
    }

    /// Parks `blocks` of a member's fetch, and loads those that are not coming. Returns those parked.
    pub(crate) fn park(&mut self, fetch: &Fetch, blocks: Blocks) -> Blocks {
        let link = self.session.link.clone();
        let Some(link) = link.filter(|_| self.parking.room() >= 3) else {
            return blocks.none();
        };
        let (absent, tag) = (
            blocks.without(self.input.coming),
            Tag::of_load(blocks.stripe),
        );
        let mut parked = self.add_waiter(fetch.part(blocks.without(absent), Word::EMPTY), true);
        if self.add_sent(tag, absent) {
            parked.mask |= self.add_waiter(fetch.part(absent, Word::EMPTY), false).mask;
            let load = self.new_fetch(tag, absent, true);
            self.send_fetch(&link, load.on_behalf_of(fetch.requester));
        }
        parked
    }

    /// Returns the blocks of `fetch`, or none if there is no room for it.
    fn add_waiter(&mut self, fetch: Fetch, was_coming: bool) -> Blocks {
        let (host, now, blocks) = (self.host(), self.now, fetch.blocks);
        let fits = self.parking.room() > 0;
        let added = fits.then(|| {
            self.parking
                .waiters
                .add(host, blocks, now, Waiter { fetch, was_coming })
        });
        added.flatten().map_or(blocks.none(), |()| blocks)
    }

    fn add_sent(&mut self, tag: Tag, blocks: Blocks) -> bool {
        let (host, now) = (self.host(), self.now);
        self.parking.room() > 0 && self.parking.sent.add(host, blocks, now, tag).is_some()
    }

    /// The fetch with this tag will not be answered, so those who wait for it go to the disk node.
    pub(crate) fn cancel_fetch(&mut self, stripe: Stripe, tag: Tag) {
        let mask = u64::MAX;
        let lost = self.parking.take_sent(tag, Blocks { stripe, mask });
        self.redirect(lost);
    }

    /// Sends all who wait for `blocks` to the disk node.
    fn redirect(&mut self, blocks: Blocks) {
        while let Some((waiter, blocks)) = self.parking.waiters.take(blocks, |_| true) {
            self.ask_origin(waiter.fetch.part(blocks, Word::EMPTY));
        }
    }

    /// Whether waiters may have the `blocks` of `data`. If not, they go to the disk node.
    fn redirect_if_stale(&mut self, data: &Data, blocks: Blocks) -> bool {
        let is_fresh = data.keep && self.is_fresh(blocks.stripe, data.stamp);
        let is_stale = !is_fresh && self.host().obeys(Rule::WaitersGetFreshBlocks);
        if is_stale {
            self.redirect(blocks);
        }
        is_stale
    }

    /// Answers the fetches of other members that wait for `arrived`.
    fn answer_waiters<I: Input<H>>(&mut self, reply: &Reply<'_, H, I>, arrived: Blocks) {
        let me = self.session.me;
        let is_remote = |waiter: &Waiter| waiter.fetch.requester != me;
        while let Some((waiter, blocks)) = self.parking.waiters.take(arrived, is_remote) {
            let fetch = waiter.fetch.part(blocks, Word::EMPTY);
            let sent = self.send_blocks(
                None,
                &fetch,
                reply.data.cached || waiter.was_coming,
                |block| {
                    let kept = self.index.page_of(block).cloned();
                    kept.or_else(|| reply.payload.page(block, self.host()))
                },
            );
            self.ask_origin(fetch.part(blocks.without(sent), Word::EMPTY));
        }
    }
}

impl<H: Host, I: Input<H>> Reply<'_, H, I> {
    /// Gives the blocks of the reply to all who wait for them, and caches those of a load.
    #[inline(never)]
    pub(crate) fn wake_waiters(&self, disk: &Disk<H>) {
        let (data, stripe) = (&self.data, self.data.blocks.stripe);
        let (arrived, has_more) = disk.lock_stripe(stripe, 0, |shard| {
            let arrived = shard.parking.take_sent(data.tag, data.blocks);
            if shard.redirect_if_stale(data, arrived) {
                return (arrived, false);
            }
            if data.tag.load().is_some() {
                shard.keep_reply(self, arrived);
            }
            shard.answer_waiters(self, arrived);
            (arrived, shard.parking.waiters.len > 0)
        });

        // A request's lock comes before its shard's, so this node's own reads wake one at a time.
        for _ in (0..MAX_PARKED).take_while(|_| has_more) {
            let next = disk.lock_stripe(stripe, 0, |shard| {
                shard.redirect_if_stale(data, arrived);
                let me = shard.session.me;
                shard
                    .parking
                    .waiters
                    .take(arrived, |it| it.fetch.requester == me)
            });
            let Some((waiter, blocks)) = next else {
                break;
            };
            disk.with_request(waiter.fetch.tag, |read| {
                self.fill(&disk.host, read, read.lacks(blocks)?)
            });
        }
    }
}
