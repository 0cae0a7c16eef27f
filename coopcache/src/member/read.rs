// SPDX-License-Identifier: GPL-2.0-only

//! A read, as its requester sees it: the local cache, the lookup, and the replies.

use super::request::{Flight, Outcome, Stage};
use crate::cache::{Displaced, Gather, Shard, Turn};
use crate::connection::Remote;
use crate::limits::{BLOCK_SECTORS, PEER_TIMEOUT, SECTOR_BYTES};
use crate::payload::Payload;
use crate::policy::{self, Answer, Lookup, PolicyId, Source};
use crate::wire::{Data, Fetch, Head};
use crate::{BlockNo, Blocks, Counter, Disk, Extent, Host, Input, IoError, Link, Op, Request};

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
fn fetch<H: Host>(shard: &Shard<H>, flight: &Flight<H>, blocks: Blocks) -> Fetch {
    Fetch {
        tag: flight.tag,
        requester: shard.view.me,
        blocks,
        policy: PolicyId::NONE,
        hops: 1,
        keep: shard.advisor.id() != PolicyId::NONE,
        exclusive: flight.exclusive,
        retry: None,
        late: false,
    }
}

impl<H: Host> Disk<H> {
    pub(super) fn start_read(&self, flight: &mut Flight<H>) -> Outcome {
        self.turn(flight.stripe(), 0, |turn| {
            if turn.shard.view.offline {
                return Some(Err(IoError::Offline));
            }
            if turn.leased() && turn.shard.index.cached() > 0 {
                self.read_cached(turn.shard, flight);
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
                link.send(&Head::of(fetch(turn.shard, flight, flight.missing)));
            }
            None
        })
    }

    fn read_cached(&self, shard: &mut Shard<H>, flight: &mut Flight<H>) {
        let mut hits = flight.missing.none();
        for block in flight.missing.iter() {
            if let Some(page) = shard.index.use_page(block) {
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
        let mut gather = Gather::new();
        for block in flight.missing.iter() {
            let lookup = turn.consult(block, |table, cx| (table.lookup)(cx));
            if let Some(batch) = lookup.and_then(|lookup| gather.add(lookup, block)) {
                self.ask_source(turn, flight, batch);
            }
        }
        if let Some(batch) = gather.take() {
            self.ask_source(turn, flight, batch);
        }
    }

    fn ask_source(
        &self,
        turn: &Turn<'_, H>,
        flight: &mut Flight<H>,
        (lookup, blocks): (Lookup, Blocks),
    ) {
        flight.exclusive = lookup.exclusive;
        let fetch = fetch(turn.shard, flight, blocks);
        if let Source::Member(peer) = lookup.source {
            match turn.link_to(peer) {
                Ok(link) => {
                    flight.stage = Stage::AtPeers(turn.now + PEER_TIMEOUT);
                    return link.send(&Head::of(Fetch {
                        policy: turn.shard.advisor.id(),
                        ..fetch
                    }));
                }
                Err(why) => self.host.count(why, blocks.len()),
            }
        }
        if let Some(link) = &turn.shard.view.link {
            link.send(&Head::of(fetch));
        }
    }

    /// Falls back to the disk node for all that is missing.
    pub(super) fn ask_origin(&self, shard: &Shard<H>, flight: &mut Flight<H>, late: bool) {
        flight.stage = Stage::Waiting;
        if let Some(link) = &shard.view.link {
            flight.stage = Stage::AtOrigin(shard.view.attempt);
            link.send(&Head::of(Fetch {
                retry: Some(flight.age(self.host.now())),
                late,
                ..fetch(shard, flight, flight.missing)
            }));
        }
    }

    /// Takes a reply, or a part of one.
    pub(crate) fn take_data<I: Input<H>>(
        &self,
        from: Remote,
        data: &Data,
        payload: &Payload<'_, H, I>,
    ) {
        let mut wanted = data.blocks.none();
        self.with_flight(data.tag, |flight| {
            if flight.op == Op::Read {
                wanted = data.blocks.and(flight.missing);
            }
            if wanted.is_empty() || !self.vet_and_keep(from, flight, data, wanted, payload) {
                return None;
            }
            for (nth, block) in data
                .blocks
                .iter()
                .enumerate()
                .filter(|&(_, block)| wanted.contains(block))
            {
                let part = Overlap::of(flight.extent, block);
                payload.copy(
                    nth,
                    part.in_block,
                    &mut flight.request,
                    part.in_request,
                    part.len,
                );
            }
            let counter = if from == Remote::Server {
                Counter::OriginReads
            } else {
                Counter::PeerHits
            };
            self.host.count(counter, wanted.len());
            flight.missing = flight.missing.without(wanted);
            flight.missing.is_empty().then_some(Ok(()))
        });
        if wanted != data.blocks {
            self.host
                .count(Counter::Unwanted, data.blocks.without(wanted).len());
        }
    }

    /// Returns whether the blocks may be read, and caches those that the policy wants.
    ///
    /// What the disk node sends was current at some time during the request, which is enough to
    /// read it. To read a peer's copy, or to keep any, it must be current now.
    fn vet_and_keep<I: Input<H>>(
        &self,
        from: Remote,
        flight: &mut Flight<H>,
        data: &Data,
        wanted: Blocks,
        payload: &Payload<'_, H, I>,
    ) -> bool {
        if from == Remote::Server && !data.keep {
            return true;
        }
        self.turn(wanted.stripe, 0, |turn| {
            let fresh = turn.leased() && turn.shard.is_fresh(&self.host, wanted.stripe, data.stamp);
            if !fresh && from != Remote::Server {
                self.host.count(Counter::FallbackStale, wanted.len());
                if matches!(flight.stage, Stage::AtPeers(_)) {
                    self.ask_origin(turn.shard, flight, false);
                }
                return false;
            }
            let source = if data.cached {
                Source::Member(from.id())
            } else {
                Source::Disk
            };
            for (nth, block) in data.blocks.iter().enumerate() {
                if fresh
                    && wanted.contains(block)
                    && turn.ask(block, policy::Request::Reply { source }) == Some(Answer::Accept)
                {
                    turn.keep(block, Displaced::MayBeOffered, || {
                        payload.page(nth, &self.host)
                    });
                }
            }
            true
        })
    }
}
