// SPDX-License-Identifier: GPL-2.0-only

//! Parking: one fetch serves many readers, which wait for the blocks on their way to this node.
//!
//! A waiter gets a block only if it is fresh enough to be cached, so it sees nothing that the cache
//! could not have served it. If anything goes wrong, it is released and asks elsewhere.

use core::ops::RangeBounds;

use super::pending::{Entry, Pending};
use super::Purpose;
use crate::cache::LockedShard;
use crate::limits::{MAX_LOAD_BLOCKS, MAX_PARKED, MAX_SHARDS, STRIPE_BLOCKS};
use crate::policy::Word;
use crate::read::{Asker, Reply};
use crate::request::Inflight;
use crate::wire::{Data, Fetch, Head, Later};
use crate::{Blocks, Counter, Disk, Host, Input, Link, Rank, Rule, Tag};

// Even the smallest shard has room to load a stripe for each rank.
const _: () =
    assert!(MAX_LOAD_BLOCKS as u64 / MAX_SHARDS as u64 >= Rank::REFERRED.0 * STRIPE_BLOCKS);

#[derive(Clone)]
struct Waiter<Link> {
    fetch: Fetch,
    /// The member that has asked, unless the read is this node's own.
    asker: Option<Asker<Link>>,
    /// Whether its blocks were coming anyway, rather than being loaded for its sake.
    was_coming: bool,
}

/// One shard's parked fetches. Each block that they wait for is among its outstanding ones.
pub(crate) struct Parking<H: Host> {
    waiters: Pending<H, Waiter<H::Link>>,
    /// The last rank that a referral has given out.
    pub(crate) last_rank: Rank,
}

impl<H: Host> Parking<H> {
    pub(crate) const EMPTY: Self = Self {
        waiters: Pending::EMPTY,
        last_rank: Rank::REFERRED,
    };

    pub(crate) fn len(&self) -> usize {
        self.waiters.len
    }

    pub(super) fn trim(&mut self, stay: bool) {
        self.waiters.trim(stay);
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Parks a read of this node's own for its blocks that are coming, and returns those.
    pub(crate) fn park_own(&mut self, read: &Inflight<H>) -> Blocks {
        let ahead = Tag::of_read_ahead(read.stripe());
        let (coming, _) = self.outstanding.coming(read.missing, Rank::NONE);
        let parked = self.add_waiter(self.new_fetch(read.tag, coming, read.exclusive), None, true);
        self.used_ahead += self.outstanding.asked_under(ahead, parked).len();
        parked
    }

    /// Asks the disk node for those blocks of `read` that are neither outstanding nor awaited here.
    /// Returns whether none is left without a fetch.
    pub(crate) fn keep_tracking(&mut self, read: &Inflight<H>) -> bool {
        let rest = (read.missing).without(self.outstanding.asked_under(read.tag, read.missing));
        let is_its_own = |it: &Waiter<_>| it.asker.is_none() && it.fetch.tag == read.tag;
        let lost = rest.without(self.parking.waiters.among(rest, is_its_own));
        let mut fetch = self.new_fetch(read.tag, lost, read.exclusive);
        (fetch.retry, fetch.late) = (Some(self.now - read.started), true);
        lost.is_empty() || self.track_at_origin(fetch, Purpose::Read)
    }

    /// Parks `blocks` of a member's fetch, and loads those that are not coming. Returns those that
    /// the caller need not pass on.
    pub(crate) fn park(&mut self, fetch: &Fetch, blocks: Blocks, asker: &Asker<H::Link>) -> Blocks {
        if self.session.link.is_none() && !self.is_in_outage() {
            return blocks.none();
        }
        let mut absent = blocks.without(self.input.coming);
        let coming = fetch.part(blocks.without(absent), Word::EMPTY);
        let mut parked = self.add_waiter(coming, Some(asker), true);
        let loading = self.outstanding.blocks_for(Purpose::Load);
        let room = MAX_LOAD_BLOCKS as usize / self.disk.shards.len().max(1);
        if loading as usize >= asker.rank.share_of(room, STRIPE_BLOCKS as usize) {
            absent = absent.none();
        }
        let absent = self.add_waiter(fetch.part(absent, Word::EMPTY), Some(asker), false);
        if !absent.is_empty() {
            let tag = match fetch.tag.is_read_ahead() {
                true => Tag::of_read_ahead(blocks.stripe),
                false => Tag::of_load(blocks.stripe),
            };
            let load = self.new_fetch(tag, absent, fetch.exclusive);
            self.load(load.on_behalf_of(fetch.requester), asker.rank);
            parked.mask |= absent.mask;
        }
        // The disk node would have to read the blocks for each asker, so they come back here.
        match asker.ranked_link().filter(|_| parked != blocks) {
            Some(link) => link.send(&Head::of(Later {
                tag: fetch.tag,
                blocks: blocks.without(parked),
                credit: false,
            })),
            None => return parked,
        }
        blocks
    }

    /// Returns the blocks of `fetch`, or none if there is no room for it.
    fn add_waiter(
        &mut self,
        fetch: Fetch,
        asker: Option<&Asker<H::Link>>,
        was_coming: bool,
    ) -> Blocks {
        let room = asker
            .map_or(Rank::FIRST_HAND, |it| it.rank)
            .share_of(MAX_PARKED, 1);
        let (host, blocks, since) = (self.host(), fetch.blocks, self.now);
        let waiters = &mut self.parking.waiters;
        if blocks.is_empty() || waiters.len >= room {
            return blocks.none();
        }
        let what = Waiter {
            fetch,
            asker: asker.cloned(),
            was_coming,
        };
        let entry = Entry {
            blocks,
            since,
            what,
        };
        waiters.add(host, entry).map_or(blocks.none(), |()| blocks)
    }

    /// Sends those who wait for `blocks` elsewhere, if their rank is among `ranks`.
    pub(super) fn release_waiters(&mut self, blocks: Blocks, ranks: impl RangeBounds<Rank>) {
        let is_due =
            |it: &Waiter<_>| ranks.contains(&it.asker.as_ref().map_or(Rank::NONE, |it| it.rank));
        while let Some(waiter) = self.parking.waiters.take(blocks, is_due) {
            self.release(waiter);
        }
    }

    /// Releases the fetches of all other members, since this node can't load blocks any more.
    pub(crate) fn release_members(&mut self) {
        let mut cursor = 0;
        while let Some(waiter) = self.parking.waiters.next(&mut cursor) {
            let is_remote = waiter.what.asker.is_some();
            if let Some(Some(waiter)) = is_remote.then(|| self.parking.waiters.remove_last(cursor))
            {
                self.release(waiter);
            }
        }
    }

    fn release(&mut self, waiter: Entry<Waiter<H::Link>>) {
        let fetch = waiter.what.fetch.part(waiter.blocks, Word::EMPTY);
        match &waiter.what.asker {
            Some(asker) => self.pass_to_origin(fetch, asker),
            None => self.ask_origin(fetch),
        }
    }

    /// Whether waiters may have the `blocks` of `data`. If not, they are released.
    fn release_if_stale(&mut self, data: &Data, blocks: Blocks) -> bool {
        let is_fresh = data.keep && self.is_fresh(blocks.stripe, data.stamp);
        let is_stale = !is_fresh && self.host().obeys(Rule::WaitersGetFreshBlocks);
        if is_stale {
            self.release_waiters(blocks, ..);
        }
        is_stale
    }

    /// Ends the fetches that `reply` answers. Returns the blocks that their waiters may have.
    fn end_fetches<I: Input<H>>(&mut self, reply: &Reply<'_, H, I>) -> Blocks {
        let (data, from, now) = (&reply.data, reply.from.id(), self.now);
        let (mut fresh, mut unwanted) = (data.blocks.none(), data.blocks);
        let request = (data.tag, data.blocks);
        while let Some((purpose, blocks)) = self.outstanding.arrived(request, from, now) {
            unwanted = unwanted.without(blocks);
            let ahead = match purpose {
                Purpose::Ahead => {
                    blocks.without(self.parking.waiters.among(blocks, |it| it.asker.is_none()))
                }
                _ => blocks.none(),
            };
            if self.release_if_stale(data, blocks) {
                self.host().count(Counter::ReadAheadUnused, ahead.len());
                continue;
            }
            fresh.mask |= blocks.mask;
            if purpose != Purpose::Read {
                self.keep_reply(reply, blocks.without(ahead));
                self.keep_ahead(reply, ahead);
            }
        }
        if data.tag.load().is_some() {
            self.host().count(Counter::Unwanted, unwanted.len());
        }
        fresh
    }

    /// Answers the fetches of other members that wait for `arrived`.
    fn answer_waiters<I: Input<H>>(&mut self, reply: &Reply<'_, H, I>, arrived: Blocks) {
        while let Some(mut waiter) = self.parking.waiters.take(arrived, |it| it.asker.is_some()) {
            let fetch = waiter.what.fetch.part(waiter.blocks, Word::EMPTY);
            let link = waiter.what.asker.as_ref().and_then(|it| it.link.as_ref());
            let cached = reply.data.cached || waiter.what.was_coming;
            let sent = self.send_blocks(link, &fetch, cached, |block| {
                let kept = self.index.page_of(block).cloned();
                kept.or_else(|| reply.payload.page(block, self.host(), None))
            });
            waiter.blocks = waiter.blocks.without(sent);
            self.release(waiter);
        }
    }
}

impl<H: Host, I: Input<H>> Reply<'_, H, I> {
    /// Gives the blocks of the reply to all who wait for them, and caches those of no request.
    #[inline(never)]
    pub(crate) fn wake_waiters(&self, disk: &Disk<H>) {
        let (data, stripe) = (&self.data, self.data.blocks.stripe);
        let (arrived, has_more) = disk.lock_stripe(stripe, 0, |shard| {
            let arrived = shard.end_fetches(self);
            shard.answer_waiters(self, arrived);
            let has_more = shard.parking.waiters.iter(arrived).next().is_some();
            (arrived, has_more)
        });

        // A request's lock comes before its shard's, so this node's own reads wake one at a time.
        for _ in (0..MAX_PARKED).take_while(|_| has_more) {
            let next = disk.lock_stripe(stripe, 0, |shard| {
                shard.release_if_stale(data, arrived);
                shard.parking.waiters.take(arrived, |it| it.asker.is_none())
            });
            let Some(waiter) = next else {
                break;
            };
            disk.with_request(waiter.what.fetch.tag, |read| {
                self.fill(disk, read, read.lacks(waiter.blocks)?)
            });
        }
    }
}
