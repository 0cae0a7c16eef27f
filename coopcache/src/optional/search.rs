// SPDX-License-Identifier: GPL-2.0-only

//! Searches: a member of a sealed image asks all its peers for blocks, wherever the policy put them.
//!
//! That is the only way to a block while no disk node answers, or when every server has it corrupt.
//! After a join it also spares the disk the blocks whose homes have changed. But it takes two
//! messages for each peer, so there a member goes on only while its searches find something.

use super::outstanding::{Awaits, SentEntry};
use super::Purpose;
use crate::cache::LockedShard;
use crate::limits::{MAX_INHERITED_BLOCKS, PEER_TIMEOUT, SEARCH_INTERVAL};
use crate::policy::Source;
use crate::request::{Inflight, RequestState};
use crate::wire::{Fetch, Found, Head, Search};
use crate::{Blocks, Counter, Features, Host, Link, NodeId, Rank, Tag};

/// What a peer needs in order to be searched.
pub(crate) const SEARCHABLE: Features = Features(Features::SEALED.0 | Features::FLOW_CONTROL.0);

/// What a member may spend on searches that find nothing, while it could ask the disk node.
#[derive(Default)]
pub(crate) struct SearchAllowance(u32);

impl SearchAllowance {
    /// A search costs this much for each peer, and each fetch that is not searched for earns 1.
    const PER_PEER: u32 = 8;
    /// With fewer peers it costs as much as with this many, since it still takes a round trip.
    const LEAST_PEERS: u32 = 16;
    /// This pays for 64 searches of a few peers, or four of a full cell.
    pub(crate) const FULL: Self = Self(1024 * Self::PER_PEER);

    fn cost(peers: u32) -> u32 {
        peers.max(Self::LEAST_PEERS) * Self::PER_PEER
    }

    /// Whether to search `peers` for a fetch that the disk node could answer.
    pub(crate) fn permits(&mut self, peers: u32) -> bool {
        let is_short = self.0 < Self::cost(peers);
        self.0 += u32::from(is_short);
        !is_short
    }

    /// A search of `peers` has found nothing.
    pub(crate) fn spend(&mut self, peers: u32) {
        self.0 = self.0.saturating_sub(Self::cost(peers));
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Whether the image is sealed, and no server has taken this node in.
    pub(crate) fn is_in_outage(&self) -> bool {
        self.session.link.is_none() && self.now >= self.session.outage_from
    }

    /// Searches for all that `read` lacks, if it is time. Returns whether it was.
    pub(crate) fn search_if_due(&mut self, read: &mut Inflight<H>) -> bool {
        let is_due = (read.searched_at).is_none_or(|at| self.now >= at + SEARCH_INTERVAL);
        if !(read.repair.take_search() || (is_due && self.is_in_outage())) {
            return false;
        }
        (read.state, read.searched_at) = (RequestState::Tracked, Some(self.now));
        let fetch = self.new_fetch(read.tag, read.missing, read.exclusive);
        if let Some(entry) = self.search(self.new_entry(fetch, Purpose::Read)) {
            self.move_to_origin(entry);
        }
        true
    }

    /// Whether `entry`, which is bound for the disk node, is to be searched for first.
    pub(super) fn is_worth_a_search(&self, entry: &SentEntry<H>) -> bool {
        let is_new = !entry.what.was_searched && entry.what.fetch.retry.is_none();
        match &self.session.link {
            _ if !(self.session.is_sealed() && is_new) => false,
            Some(_) => (self.disk).with_peers(|peers, _| peers.permits_search()),
            None => self.is_in_outage(),
        }
    }

    /// Asks the peers who has the blocks of `entry`. Gives it back if there are none to ask.
    pub(super) fn search(&mut self, mut entry: SentEntry<H>) -> Option<SentEntry<H>> {
        entry.what.was_searched = true;
        let (tag, blocks) = (entry.what.fetch.tag, entry.blocks);
        let head = Head::of(Search { tag, blocks });
        let asked = (self.disk).with_peers(|peers, host| peers.search(host, &head, self.now));
        if asked == 0 {
            return Some(entry);
        }
        let sent = &mut entry.what;
        (sent.holder, sent.rank, sent.link) = (self.session.me, Rank::FOR_PARTNER, None);
        sent.awaits = Awaits::Search(self.now + PEER_TIMEOUT, asked);
        self.track(entry);
        None
    }

    /// Tells a peer which of the blocks that it searches for are here.
    pub(crate) fn on_search(&self, link: &H::Link, &Search { tag, blocks }: &Search) {
        let held = match self.leased() {
            true => self.index.among(blocks).mask,
            false => 0,
        };
        link.send(&Head::of(Found { tag, blocks, held }));
    }

    /// Fetches what `from` has found. After the last answer, the rest goes to the disk node.
    pub(crate) fn on_found(&mut self, from: NodeId, found: &Found) {
        let request = (found.tag, found.blocks);
        let Some(mut rest) =
            (self.outstanding).take(request, |it| matches!(it.awaits, Awaits::Search(..)))
        else {
            return;
        };
        let mut part = SentEntry::<H> {
            what: rest.what.clone(),
            ..rest
        };
        part.blocks.mask &= found.held;
        rest.blocks = rest.blocks.without(part.blocks);
        if !part.blocks.is_empty() {
            self.host().count(Counter::Found, part.blocks.len());
            (self.disk).with_peers(|peers, _| peers.allowance = SearchAllowance::FULL);
            self.fetch_copy(part, from);
        }
        match rest.what.awaits {
            _ if rest.blocks.is_empty() => {}
            Awaits::Search(until, asked @ 2..) => {
                rest.what.awaits = Awaits::Search(until, asked - 1);
                self.track(rest);
            }
            _ => self.end_search(rest),
        }
    }

    /// No peer has named the blocks of `entry`.
    pub(super) fn end_search(&mut self, entry: SentEntry<H>) {
        if self.session.link.is_some() {
            (self.disk).with_peers(|peers, _| peers.charge_search());
        }
        self.move_to_origin(entry);
    }

    /// Fetches those of the `blocks` of a leaving peer that this node lacks and is to look after.
    pub(crate) fn on_bequest(&mut self, from: NodeId, blocks: Blocks) {
        let has_room = self.outstanding.blocks_for(Purpose::Inheritance) < MAX_INHERITED_BLOCKS;
        if !(has_room && self.leased() && self.has_flow_control(from)) {
            return;
        }
        let coming = self.outstanding.coming(blocks, Rank::NONE).0;
        let absent = blocks.without(coming).without(self.index.among(blocks));
        self.look_up(absent, |shard, advice, blocks| {
            if [Source::Disk, Source::Member(from)].contains(&advice.lookup.source) {
                shard.host().count(Counter::Inherited, blocks.len());
                let fetch = shard.new_fetch(Tag::of_load(blocks.stripe), blocks, true);
                shard.fetch_copy(shard.new_entry(fetch, Purpose::Inheritance), from);
            }
        });
    }

    /// Asks `holder` for its own copies. The fetch names no policy, so it is never parked.
    fn fetch_copy(&mut self, mut entry: SentEntry<H>, holder: NodeId) {
        let sent = &mut entry.what;
        (sent.home, sent.holder, sent.was_searched) = (holder, holder, true);
        (sent.rank, sent.awaits) = (Rank::FOR_PARTNER, Awaits::Answer);
        let fetch = Fetch {
            hops: 1,
            ..self.new_fetch(sent.fetch.tag, entry.blocks, sent.fetch.exclusive)
        };
        match self.link_to(holder) {
            Some(link) => self.send_tracked(entry, link, fetch, Some(Rank::FOR_PARTNER)),
            None => self.move_to_origin(entry),
        };
    }
}
