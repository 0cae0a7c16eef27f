// SPDX-License-Identifier: GPL-2.0-only

//! A read, as its requester sees it: the local cache, the lookup, and the replies.

use super::request::{Flight, Outcome, Stage};
use crate::cache::{Displaced, Gather, Reason, Shard, Turn};
use crate::connection::Remote;
use crate::limits::{BLOCK_SECTORS, PEER_TIMEOUT, SECTOR_BYTES};
use crate::payload::Payload;
use crate::policy::{self, Answer, Audience, Lookup, PolicyId, Source, Word};
use crate::wire::{Data, Fetch};
use crate::{BlockNo, BlockRequest, Blocks, Counter, Disk, Extent, Host, Input, IoError, Op, Tag};

/// The part of a block that a request wants, in bytes.
struct Overlap {
    in_block: usize,
    in_request: usize,
    len: usize,
}

impl Overlap {
    /// `extent` touches `block`, and is at most a stripe long.
    fn of(extent: Extent, block: BlockNo) -> Self {
        let whole = Extent::new(block.sector(), BLOCK_SECTORS);
        let (start, end) = (extent.start.max(whole.start), extent.end.min(whole.end));
        let bytes = |start, end| Extent { start, end }.sectors() as usize * SECTOR_BYTES;
        Self {
            in_block: bytes(whole.start, start),
            in_request: bytes(extent.start, start),
            len: bytes(start, end),
        }
    }
}

/// A request for `blocks` that the disk node is to answer by itself.
pub(super) fn fetch<H: Host>(shard: &Shard<H>, tag: Tag, blocks: Blocks, exclusive: bool) -> Fetch {
    Fetch {
        tag,
        requester: shard.view.me,
        blocks,
        policy: PolicyId::NONE,
        hops: 1,
        keep: shard.advisor.id() != PolicyId::NONE,
        exclusive,
        retry: None,
        late: false,
        word: Word::EMPTY,
    }
}

impl<H: Host> Flight<H> {
    fn fetch(&self, shard: &Shard<H>, blocks: Blocks) -> Fetch {
        fetch(shard, self.tag, blocks, self.exclusive)
    }

    /// Copies `wanted`, which are missing, from the payload of `data`.
    pub(super) fn fill<I: Input<H>>(
        &mut self,
        data: &Data,
        wanted: Blocks,
        payload: &Payload<'_, H, I>,
    ) -> Outcome {
        for (nth, block) in data.blocks.iter().enumerate() {
            if wanted.contains(block) {
                let part = Overlap::of(self.extent, block);
                payload.copy(
                    nth,
                    part.in_block,
                    &mut self.request,
                    part.in_request,
                    part.len,
                );
            }
        }
        self.missing = self.missing.without(wanted);
        self.missing.is_empty().then_some(Ok(()))
    }
}

/// The counter for blocks that were read in this way.
pub(super) fn supplier(from: Remote, cached: bool) -> Counter {
    if from == Remote::Server || !cached {
        Counter::OriginReads
    } else {
        Counter::PeerHits
    }
}

impl<H: Host> Disk<H> {
    pub(super) fn start_read(&self, flight: &mut Flight<H>) -> Outcome {
        let (stripe, now) = (flight.stripe(), flight.started);
        let read = |turn: &mut Turn<'_, H>| {
            if turn.shard.view.offline {
                return Some(Err(IoError::Offline));
            }
            turn.read_blocks = flight.missing.len() as u8;
            if turn.leased() && turn.shard.index.cached() > 0 {
                self.read_cached(turn, flight);
                if flight.missing.is_empty() {
                    return Some(Ok(()));
                }
            }
            let view = &turn.shard.view;
            if view.link.is_some() {
                flight.stage = Stage::AtOrigin(view.attempt);
            }
            if turn.leased() && turn.shard.advisor.id() != PolicyId::NONE {
                self.look_up(turn, flight);
            } else if let Some(link) = &view.link {
                self.send_fetch(link, flight.fetch(turn.shard, flight.missing));
            }
            None
        };
        self.with_shard(stripe, |shard| self.turn_at(shard, 0, now, read))
    }

    fn read_cached(&self, turn: &mut Turn<'_, H>, flight: &mut Flight<H>) {
        let mut hits = flight.missing.none();
        for block in flight.missing.iter() {
            if let Some(page) = turn.hit(block) {
                let part = Overlap::of(flight.extent, block);
                flight
                    .request
                    .copy_from_page(part.in_request, page, part.in_block, part.len);
                hits.insert(block);
            }
        }
        flight.missing = flight.missing.without(hits);
        self.host.count(Counter::LocalHits, hits.len());
    }

    /// Asks for each missing block where the policy says.
    fn look_up(&self, turn: &mut Turn<'_, H>, flight: &mut Flight<H>) {
        let mut blocks = flight.missing;
        if turn.shard.advisor.needs().parking {
            let (coming, _) = turn.shard.parking.coming(blocks);
            let fetch = flight.fetch(turn.shard, coming);
            if turn.park(fetch, Reason::Joined) {
                flight.stage = Stage::AtPeers(turn.now + PEER_TIMEOUT);
                blocks = blocks.without(coming);
            }
            turn.park(Fetch { blocks, ..fetch }, Reason::Asked);
        }
        let mut gather = Gather::new();
        for block in blocks.iter() {
            let lookup = turn.search(block, |table, cx| (table.lookup)(cx));
            let (word, poll) = (turn.wishes.word, turn.wishes.poll);
            if let Some(batch) = lookup.and_then(|lookup| gather.add((lookup, word, poll), block)) {
                self.ask_source(turn, flight, batch);
            }
        }
        if let Some(batch) = gather.take() {
            self.ask_source(turn, flight, batch);
        }
    }

    fn ask_source(
        &self,
        turn: &mut Turn<'_, H>,
        flight: &mut Flight<H>,
        ((lookup, word, poll), blocks): ((Lookup, Word, Option<Audience>), Blocks),
    ) {
        flight.exclusive = lookup.exclusive;
        let fetch = flight.fetch(turn.shard, blocks);
        let policy = turn.shard.advisor.id();
        let advised = Fetch {
            policy,
            word,
            ..fetch
        };
        let is_at_peers = match (lookup.source, poll) {
            (Source::Member(peer), _) => turn
                .link_to(peer)
                .map(|link| self.send_fetch(&link, advised))
                .inspect_err(|&why| self.host.count(why, blocks.len()))
                .is_ok(),
            (Source::Disk, Some(audience)) => {
                Self::poll(turn, Fetch { hops: 0, ..advised }, audience)
            }
            (Source::Disk, None) => false,
        };
        if is_at_peers {
            flight.stage = Stage::AtPeers(turn.now + PEER_TIMEOUT);
            return;
        }
        if let Some(link) = &turn.shard.view.link {
            self.send_fetch(link, fetch);
        }
    }

    /// Falls back to the disk node for all that is missing.
    pub(super) fn ask_origin(&self, shard: &Shard<H>, flight: &mut Flight<H>, late: bool) {
        flight.stage = Stage::Waiting;
        if let Some(link) = &shard.view.link {
            flight.stage = Stage::AtOrigin(shard.view.attempt);
            self.send_fetch(
                link,
                Fetch {
                    retry: Some(flight.age(self.host.now())),
                    late,
                    ..flight.fetch(shard, flight.missing)
                },
            );
        }
    }

    /// Takes a reply, or a part of one.
    pub(crate) fn take_data<I: Input<H>>(
        &self,
        from: Remote,
        data: &Data,
        payload: &Payload<'_, H, I>,
    ) {
        if data.tag.load().is_some() && from == Remote::Server {
            return self.hand_on(from, data, payload);
        }
        let (mut wanted, mut awaited) = (data.blocks.none(), false);
        self.with_flight(data.tag, |flight| {
            if flight.op == Op::Read {
                wanted = data.blocks.and(flight.missing);
            }
            if wanted.is_empty() {
                return None;
            }
            // What the disk node sends was current at some time during the request, which is enough
            // to read it. To read a peer's copy, or to keep any, it must be current now.
            let readable = (from == Remote::Server && !data.keep)
                || self.turn(wanted.stripe, 0, |turn| {
                    awaited = !turn.shard.parking.is_empty();
                    let fresh = turn.is_fresh(wanted.stripe, data.stamp);
                    if fresh {
                        self.keep_reply(turn, from, data, wanted, payload);
                    } else if from != Remote::Server {
                        self.host.count(Counter::FallbackStale, wanted.len());
                        if matches!(flight.stage, Stage::AtPeers(_)) {
                            self.ask_origin(turn.shard, flight, false);
                        }
                    }
                    fresh || from == Remote::Server
                });
            if !readable {
                return None;
            }
            self.host.count(supplier(from, data.cached), wanted.len());
            flight.fill(data, wanted, payload)
        });
        if awaited {
            self.hand_on(from, data, payload);
        }
        if wanted != data.blocks {
            self.host
                .count(Counter::Unwanted, data.blocks.without(wanted).len());
        }
    }

    /// Caches those of `blocks` that the policy wants. They are fresh.
    pub(super) fn keep_reply<I: Input<H>>(
        &self,
        turn: &mut Turn<'_, H>,
        from: Remote,
        data: &Data,
        blocks: Blocks,
        payload: &Payload<'_, H, I>,
    ) {
        let source = if data.cached {
            Source::Member(from.id())
        } else {
            Source::Disk
        };
        let reply = policy::Request::Reply {
            source,
            word: data.word,
        };
        for (nth, block) in data.blocks.iter().enumerate() {
            if blocks.contains(block) && turn.ask(block, reply) == Some(Answer::Accept) {
                turn.keep(block, Displaced::MayBeOffered, || {
                    payload.page(nth, &self.host)
                });
            }
        }
    }
}
