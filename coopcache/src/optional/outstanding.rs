// SPDX-License-Identifier: GPL-2.0-only

//! The fetches that a node has under way for a parking policy or for read-ahead, and who holds each.
//!
//! A holder with [`Features::FLOW_CONTROL`](crate::Features::FLOW_CONTROL) never forwards a ranked
//! fetch. It answers on the same link, with the blocks or with the member to ask next. So the reader
//! always knows whom it waits for, and waits for as long as that link is alive. A timeout would
//! turn overload into more work.

use core::time::Duration;

use super::pending::{Entry, Pending};
use crate::cache::LockedShard;
use crate::limits::{HOLDER_PATIENCE, PEER_TIMEOUT, SLOW_FACTOR};
use crate::policy::{PolicyId, Source, Word};
use crate::read::Advice;
use crate::wire::{Fetch, Head, RankedFetch, Refer};
use crate::{Blocks, BlocksStep, Counter, Host, Instant, Link, NodeId, Rank, Tag, Trace};

/// Why a node has asked for blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Its own device wants them.
    Read,
    /// Its own device will probably want them.
    Ahead,
    /// Another member's fetch is parked here.
    Load,
    /// A member that is leaving has them. They are not worth a read of the disk.
    Inheritance,
}

/// What a fetch waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaits {
    /// The holder's answer, for as long as the link lasts.
    Answer,
    /// An answer until this time, from peers that may pass the fetch on or lose it.
    AnswerUntil(Instant),
    /// The next tick, because the holder had no room.
    Tick,
    /// A credit, because the disk node had no room.
    Credit,
    /// Until this time, the answers of this many more peers to a search.
    Search(Instant, u16),
}

#[derive(Clone)]
pub(super) struct Sent<Link> {
    /// The fetch as it went to `home`, except that it counts all hops so far.
    pub(super) fetch: Fetch,
    pub(super) purpose: Purpose,
    /// The member that was asked first, and the one that has the fetch now.
    pub(super) home: NodeId,
    pub(super) holder: NodeId,
    /// The link to the holder. A poll has none.
    pub(super) link: Option<Link>,
    pub(super) rank: Rank,
    pub(super) awaits: Awaits,
    /// Whether all peers have had their chance, so that only the disk node is left to ask.
    pub(super) was_searched: bool,
}

impl<Link> Sent<Link> {
    fn may_be_referred(&self) -> bool {
        self.rank >= Rank::FIRST_HAND && !self.fetch.late
    }
}

pub(super) type SentEntry<H> = Entry<Sent<<H as Host>::Link>>;

/// One shard's outstanding fetches.
pub(crate) struct Outstanding<H: Host> {
    sent: Pending<H, Sent<H::Link>>,
    /// Their blocks, for each [`Purpose`].
    blocks: [u32; 4],
    /// The answers since the last tick.
    pub(crate) latency: Latency,
}

/// How long answers take. This is a geometric mean, so that a few slow ones count for little.
#[derive(Clone, Copy, Default)]
pub(crate) struct Latency {
    answers: u64,
    /// The sum of the base-2 logarithms of their nanoseconds.
    logarithms: u64,
}

impl Latency {
    pub(crate) fn add(&mut self, other: Self) {
        self.answers = self.answers.saturating_add(other.answers);
        self.logarithms = self.logarithms.saturating_add(other.logarithms);
    }

    /// The mean, rounded up to a power of two.
    pub(crate) fn mean(self) -> Option<Duration> {
        let logarithm = self.logarithms.checked_div(self.answers)?;
        Some(Duration::from_nanos(2 << logarithm.min(48)))
    }
}

impl<H: Host> Outstanding<H> {
    pub(crate) const EMPTY: Self = Self {
        sent: Pending::EMPTY,
        blocks: [0; 4],
        latency: Latency {
            answers: 0,
            logarithms: 0,
        },
    };

    pub(crate) fn len(&self) -> usize {
        self.sent.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sent.len == 0
    }

    pub(crate) fn blocks_for(&self, purpose: Purpose) -> u32 {
        self.blocks[purpose as usize]
    }

    pub(super) fn trim(&mut self, stay: bool) {
        self.sent.trim(stay);
    }

    /// Those of `blocks` that a fetch of `rank` may wait for, and when any was last asked for.
    ///
    /// A fetch waits only behind those of a lower rank, so members never wait in a circle.
    pub(crate) fn coming(&self, blocks: Blocks, rank: Rank) -> (Blocks, Instant) {
        let (mut absent, mut asked_at) = (blocks, Instant(0));
        for sent in self.sent.iter(blocks).filter(|it| it.what.rank < rank) {
            (absent, asked_at) = (absent.without(sent.blocks), asked_at.max(sent.since));
        }
        (blocks.without(absent), asked_at)
    }

    /// Those of `blocks` that have been asked for under `tag`.
    pub(super) fn asked_under(&self, tag: Tag, blocks: Blocks) -> Blocks {
        self.sent.among(blocks, |sent| sent.fetch.tag == tag)
    }

    pub(super) fn take(
        &mut self,
        (tag, blocks): (Tag, Blocks),
        wanted: impl Fn(&Sent<H::Link>) -> bool,
    ) -> Option<SentEntry<H>> {
        let entry = (self.sent).take(blocks, |sent| sent.fetch.tag == tag && wanted(sent))?;
        Some(self.uncount(entry))
    }

    fn uncount(&mut self, entry: SentEntry<H>) -> SentEntry<H> {
        let blocks = &mut self.blocks[entry.what.purpose as usize];
        *blocks = blocks.saturating_sub(entry.blocks.len());
        entry
    }

    /// Ends a fetch for some of `blocks`, which have come from `from`. Returns why it was made.
    pub(super) fn arrived(
        &mut self,
        (tag, blocks): (Tag, Blocks),
        from: NodeId,
        now: Instant,
    ) -> Option<(Purpose, Blocks)> {
        // A load may have the same tag as this node's own read-ahead, which is at a peer.
        let is_fit = |sent: &Sent<_>| {
            from == NodeId::ORIGIN || (sent.purpose, sent.rank) != (Purpose::Load, Rank::AT_ORIGIN)
        };
        let entry = self.take((tag, blocks), is_fit)?;
        self.latency.add(Latency {
            answers: 1,
            logarithms: (now.0.saturating_sub(entry.since.0) | 1).ilog2().into(),
        });
        Some((entry.what.purpose, entry.blocks))
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Asks for `blocks` where the policy says, and keeps track of them.
    pub(crate) fn fetch_tracked(&mut self, tag: Tag, purpose: Purpose, blocks: Blocks) {
        if self.policy.id() == PolicyId::NONE {
            let fetch = self.new_fetch(tag, blocks, true);
            self.track_at_origin(fetch, purpose);
        } else {
            self.look_up(blocks, |shard, advice, blocks| {
                shard.ask_tracked(shard.advised_fetch(tag, advice, blocks), purpose, advice);
            });
        }
    }

    /// Sends `fetch` where `advice` says, or to the disk node if that is not possible.
    pub(crate) fn ask_tracked(&mut self, fetch: Fetch, purpose: Purpose, advice: Advice) {
        let mut entry = self.new_entry(fetch, purpose);
        match (advice.lookup.source, advice.poll) {
            (Source::Member(home), _) => self.move_to_home(entry, home, Rank::FIRST_HAND),
            (Source::Disk, Some(audience)) if self.start_poll(audience, fetch) => {
                (entry.what.holder, entry.what.rank) = (self.session.me, Rank::FIRST_HAND);
                entry.what.awaits = Awaits::AnswerUntil(self.now + PEER_TIMEOUT);
                self.track(entry);
            }
            (Source::Disk, _) => self.move_out_of_cell(entry),
        }
    }

    /// Loads the blocks of `fetch` for a member whose own fetch has `rank`, and stays below that.
    pub(super) fn load(&mut self, fetch: Fetch, rank: Rank) {
        match rank {
            Rank::AT_PARTNER => self.load_for_partner(fetch.tag, fetch.blocks),
            _ if rank > Rank::AT_PARTNER => {
                self.move_out_of_cell(self.new_entry(fetch, Purpose::Load))
            }
            _ => _ = self.track_at_origin(fetch, Purpose::Load),
        }
    }

    /// A partner's cell may have other members than this one, so the home may be another seat.
    fn load_for_partner(&mut self, tag: Tag, blocks: Blocks) {
        self.look_up(blocks, |shard, advice, blocks| {
            let mut entry =
                shard.new_entry(shard.advised_fetch(tag, advice, blocks), Purpose::Load);
            match advice.lookup.source {
                Source::Member(home) => {
                    // A referral would raise the rank above the partner's.
                    entry.what.fetch.late = true;
                    shard.move_to_home(entry, home, Rank::FOR_PARTNER);
                }
                Source::Disk => _ = shard.move_to_origin(entry),
            }
        });
    }

    /// Has the disk node answer `fetch` by itself. Returns whether the fetch is being tracked.
    pub(super) fn track_at_origin(&mut self, fetch: Fetch, purpose: Purpose) -> bool {
        self.move_to_origin(self.new_entry(fetch, purpose))
    }

    pub(super) fn new_entry(&self, fetch: Fetch, purpose: Purpose) -> SentEntry<H> {
        let what = Sent {
            fetch: Fetch {
                keep: true,
                hops: self.hops,
                ..fetch
            },
            purpose,
            home: NodeId::ORIGIN,
            holder: NodeId::ORIGIN,
            link: None,
            rank: Rank::AT_ORIGIN,
            awaits: Awaits::Answer,
            was_searched: false,
        };
        let (blocks, since) = (fetch.blocks, self.now);
        Entry {
            blocks,
            since,
            what,
        }
    }

    /// Puts `entry` into the table, or else gives it up. A read of its own then retries by itself.
    pub(super) fn track(&mut self, entry: SentEntry<H>) -> bool {
        let (host, blocks, purpose) = (self.host(), entry.blocks, entry.what.purpose);
        let is_added = self.outstanding.sent.add(host, entry).is_some();
        match is_added {
            true => self.outstanding.blocks[purpose as usize] += blocks.len(),
            false => self.give_up(purpose, blocks),
        }
        is_added
    }

    fn give_up(&mut self, purpose: Purpose, blocks: Blocks) {
        if purpose == Purpose::Ahead {
            self.host().count(Counter::ReadAheadUnused, blocks.len());
        }
        self.release_waiters(blocks, ..);
    }

    /// Tracks `entry`, and sends it on `link` as `fetch`. A `rank` asks for an answer on that link.
    pub(super) fn send_tracked(
        &mut self,
        mut entry: SentEntry<H>,
        link: H::Link,
        mut fetch: Fetch,
        rank: Option<Rank>,
    ) -> bool {
        fetch.blocks = entry.blocks;
        fetch.requester = match rank {
            Some(Rank::AT_PARTNER) => self.session.cell.alias(),
            _ => self.session.me,
        };
        entry.what.link = Some(link.clone());
        let is_tracked = self.track(entry);
        if is_tracked {
            let request = || (fetch.requester, fetch.tag);
            Trace::blocks(self.host(), BlocksStep::Fetch, &link, request, fetch.blocks);
            link.send(&rank.map_or_else(
                || Head::of(fetch),
                |rank| Head::of(RankedFetch { fetch, rank }),
            ));
        }
        is_tracked
    }

    fn move_to_home(&mut self, mut entry: SentEntry<H>, home: NodeId, rank: Rank) {
        (entry.what.home, entry.what.rank) = (home, rank);
        let word = entry.what.fetch.word;
        self.move_to_peer(entry, home, word);
    }

    /// Asks for blocks that this cell lacks: in the cell that they belong to, or at the disk node.
    fn move_out_of_cell(&mut self, mut entry: SentEntry<H>) {
        let Some(partner) = self.partner_for(entry.blocks.stripe) else {
            self.move_to_origin(entry);
            return;
        };
        (entry.what.fetch.policy, entry.what.fetch.hops) = (self.policy.id(), 0);
        self.move_to_home(entry, partner, Rank::AT_PARTNER);
    }

    pub(super) fn move_to_origin(&mut self, mut entry: SentEntry<H>) -> bool {
        if entry.what.purpose == Purpose::Inheritance {
            self.give_up(Purpose::Inheritance, entry.blocks);
            return false;
        }
        if self.is_worth_a_search(&entry) {
            let Some(unasked) = self.search(entry) else {
                return true;
            };
            entry = unasked;
        }
        let Some(link) = self.session.link.clone() else {
            self.give_up(entry.what.purpose, entry.blocks);
            return false;
        };
        let sent = &mut entry.what;
        // The disk node would take a policy's word for the name of a reader.
        let had_policy = sent.fetch.policy != PolicyId::NONE;
        (sent.home, sent.holder) = (NodeId::ORIGIN, NodeId::ORIGIN);
        (sent.rank, sent.awaits) = (Rank::AT_ORIGIN, Awaits::Answer);
        (sent.fetch.policy, sent.fetch.hops) = (PolicyId::NONE, 1);
        if sent.purpose != Purpose::Load || had_policy {
            sent.fetch.word = Word::EMPTY;
        }
        let fetch = sent.fetch;
        sent.fetch.late = false;
        self.send_tracked(entry, link, fetch, None)
    }

    /// Asks the disk node again. `late` says that an answer may be on its way all the same.
    fn retry_at_origin(&mut self, mut entry: SentEntry<H>, late: bool) {
        let fetch = &mut entry.what.fetch;
        (fetch.retry, fetch.late) = (Some(self.now - entry.since), late);
        self.move_to_origin(entry);
    }

    /// Sends the fetch on its next hop, to `peer` with `word`, or else falls back.
    fn move_to_peer(&mut self, mut entry: SentEntry<H>, peer: NodeId, word: Word) {
        let hops = core::mem::replace(&mut self.hops, entry.what.fetch.hops);
        let is_partner = entry.what.rank == Rank::AT_PARTNER;
        let is_straggler = self.is_straggler(peer);
        let link = match is_partner {
            _ if is_straggler && !self.has_flow_control(peer) => Err(Counter::FallbackPeer),
            true => self.link_to(peer).ok_or(Counter::FallbackPeer),
            false => self.checked_link_to(peer),
        };
        self.hops = hops;
        let sent = &mut entry.what;
        sent.holder = peer;
        let link = match link {
            Ok(link) => link,
            Err(why) => {
                self.host().count(why, entry.blocks.len());
                return self.fall_back(entry);
            }
        };
        // Without a policy, a ranked fetch is answered at once, from the cache or not at all.
        if is_straggler {
            (sent.fetch.policy, sent.fetch.word) = (PolicyId::NONE, Word::EMPTY);
        }
        let is_ranked = is_partner
            || is_straggler
            || (self.policy.needs().parking && self.has_flow_control(peer));
        sent.fetch.hops += 1;
        sent.awaits = match is_ranked {
            true => Awaits::Answer,
            false => Awaits::AnswerUntil(self.now + PEER_TIMEOUT),
        };
        let (fetch, rank) = (Fetch { word, ..sent.fetch }, sent.rank);
        self.send_tracked(entry, link, fetch, is_ranked.then_some(rank));
    }

    /// The holder can't answer. The home is asked to do so by itself, and after it the disk node.
    fn fall_back(&mut self, mut entry: SentEntry<H>) {
        let sent = &mut entry.what;
        let (home, word) = (sent.home, sent.fetch.word);
        if sent.holder == home {
            sent.fetch.late = false;
            self.move_to_origin(entry);
        } else {
            (sent.rank, sent.fetch.late) = (Rank::FIRST_HAND, true);
            self.move_to_peer(entry, home, word);
        }
    }

    /// The holder of a fetch names the member to ask next, or none.
    pub(crate) fn on_refer(&mut self, from: NodeId, refer: &Refer) {
        let is_held = |sent: &Sent<_>| sent.holder == from && sent.rank != Rank::AT_ORIGIN;
        let Some(mut entry) = self.outstanding.take((refer.tag, refer.blocks), is_held) else {
            return;
        };
        let Some(holder) = refer.holder.filter(|_| entry.what.may_be_referred()) else {
            return self.fall_back(entry);
        };
        // A rank rises only here, so only here can a waiter come to be behind a higher one.
        if entry.what.rank == Rank::FIRST_HAND {
            entry.what.rank = refer.rank.clamp(Rank::REFERRED, Rank::HIGHEST);
            self.release_waiters(entry.blocks, Rank::REFERRED..=entry.what.rank);
        }
        self.move_to_peer(entry, holder, refer.word);
    }

    /// `from` has no room for `blocks` now.
    pub(crate) fn put_off(&mut self, from: NodeId, request: (Tag, Blocks), until: Awaits) {
        // The disk node also gets the fetches that peers of the first release have passed on.
        let is_held = |sent: &Sent<_>| match sent.awaits {
            Awaits::Answer => sent.holder == from,
            Awaits::AnswerUntil(_) => from == NodeId::ORIGIN,
            Awaits::Tick | Awaits::Credit | Awaits::Search(..) => false,
        };
        while let Some(mut entry) = self.outstanding.take(request, is_held) {
            let sent = &mut entry.what;
            if sent.awaits != Awaits::Answer || until == Awaits::Credit {
                (sent.home, sent.holder, sent.rank) = (from, from, Rank::AT_ORIGIN);
                sent.link = self.session.link.clone();
            }
            if sent.holder == sent.home {
                sent.awaits = until;
                self.track(entry);
            } else {
                self.fall_back(entry);
            }
        }
    }

    /// A credit has come for the fetches of `request` that the disk node had no room for.
    pub(crate) fn resume(&mut self, request: (Tag, Blocks)) {
        let is_due = |sent: &Sent<_>| sent.awaits == Awaits::Credit;
        while let Some(entry) = self.outstanding.take(request, is_due) {
            self.retry_at_origin(entry, false);
        }
    }

    /// The fetches of `request` will not be answered, so those who wait for them must ask elsewhere.
    pub(crate) fn cancel_fetch(&mut self, request: (Tag, Blocks)) {
        while let Some(entry) = self.outstanding.take(request, |_| true) {
            self.give_up(entry.what.purpose, entry.blocks);
        }
    }

    /// Moves the fetches whose holder is lost. On a tick, also runs their timers.
    pub(crate) fn review_outstanding(&mut self, is_tick: bool) {
        // Only a bug in a holder leaves a fetch unanswered on a live link.
        let usual = self.disk.with_peers(|peers, _| peers.latency);
        let patience = HOLDER_PATIENCE + 2 * SLOW_FACTOR * usual;
        let mut cursor = 0;
        while let Some(entry) = self.outstanding.sent.next(&mut cursor) {
            let sent = &entry.what;
            // Asking for the link also keeps the probes going.
            let is_lost = sent.link.is_some() && sent.link != self.link_to(sent.holder);
            let is_late = match sent.awaits {
                Awaits::AnswerUntil(deadline) | Awaits::Search(deadline, _) => self.now >= deadline,
                // The session may have ended just as the fetch was put off.
                Awaits::Credit => sent.link.is_none(),
                Awaits::Answer | Awaits::Tick => self.now >= entry.since + patience,
            };
            let is_due = is_lost || (is_tick && (is_late || sent.awaits == Awaits::Tick));
            let may_be_parked = sent.fetch.policy != PolicyId::NONE && sent.link.is_some();
            let holder = sent.holder;
            if is_due || (is_tick && may_be_parked && self.is_straggler(holder)) {
                let Some(entry) = self.outstanding.sent.remove_last(cursor) else {
                    break;
                };
                let entry = self.outstanding.uncount(entry);
                match is_due {
                    true => self.ask_again(entry, is_lost, is_late),
                    false => self.move_to_peer(entry, holder, Word::EMPTY),
                }
            }
        }
    }

    fn ask_again(&mut self, mut entry: SentEntry<H>, is_lost: bool, is_late: bool) {
        if matches!(entry.what.awaits, Awaits::Search(..)) {
            return self.end_search(entry);
        }
        let (sent, blocks) = (&mut entry.what, entry.blocks);
        let is_at_origin = sent.rank == Rank::AT_ORIGIN;
        if !is_at_origin && (is_lost || is_late) {
            self.host().count(Counter::FallbackPeer, blocks.len());
        }
        let (home, Fetch { tag, word, .. }) = (sent.home, sent.fetch);
        let is_timed = matches!(sent.awaits, Awaits::AnswerUntil(_));
        if is_at_origin || is_late || is_timed || sent.was_searched {
            if is_late && !is_timed {
                entry.since = self.now;
            }
            self.retry_at_origin(entry, is_late);
        } else if !is_lost {
            sent.fetch.hops = sent.fetch.hops.saturating_sub(1);
            self.move_to_peer(entry, home, word);
        } else if sent.holder != home && self.link_to(home).is_some() {
            self.fall_back(entry);
        } else if sent.rank == Rank::AT_PARTNER {
            self.move_out_of_cell(entry);
        } else {
            // All readers of a lost home choose the same new one, which reads the disk once.
            (self.hops, self.input.read_blocks) = (sent.fetch.hops, blocks.len() as u8);
            match sent.rank {
                Rank::FOR_PARTNER => self.load_for_partner(tag, blocks),
                _ => self.fetch_tracked(tag, sent.purpose, blocks),
            }
            self.hops = 0;
        }
    }
}
