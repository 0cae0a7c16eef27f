// SPDX-License-Identifier: GPL-2.0-only

//! Algorithms that know every cache at once, which no node can. They are simulator only.
//!
//! They run no protocol. The requests are played one at a time, each charged for the shortest way
//! to its blocks under the same cost model. Knowing, evicting and invalidating take no time.

mod best;
mod lard;
mod lru;
mod weighted;

use anyhow::Result;
use coopcache::limits::{BLOCK_BYTES, SECTOR_BYTES, STRIPE_SECTORS};
use coopcache::{BlockNo, Blocks, Extent, Stripe};

use super::backing::{Backing, Usage};
use super::cost::{link_time, nanos, Nanos, Server};
use super::setup::Dealer;
use super::tally::{Stopwatch, Tally};
use super::trace::Request;
use super::world::ORIGIN;
use super::{Cost, NodeLoad, Progress, Report, Setup, Trace};

pub(super) use best::best_case;
pub(super) use lard::ideal_distribution;
pub(super) use weighted::weighted_lru;

/// Makes an algorithm's empty caches.
pub(super) type Oracle = fn(&Setup) -> Box<dyn Caches>;

/// The caches of all nodes.
pub(super) trait Caches {
    /// Whether the node holds the block, which counts as a use.
    fn hit(&mut self, node: usize, block: BlockNo) -> bool;

    /// Who supplies a block that the reader lacks.
    fn find(&mut self, block: BlockNo) -> Source;

    /// The block has come. Returns the two nodes between which another has moved to make room.
    fn keep(&mut self, node: usize, block: BlockNo, source: Source) -> Option<(usize, usize)>;

    /// Drops every copy of a block that is written.
    fn invalidate(&mut self, block: BlockNo);
}

/// Where a block comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// The disk node's cache.
    Server,
    /// A client's, by way of the disk node.
    Client(usize),
    Disk,
}

/// Plays `trace` on the oracle's caches.
pub(super) fn play(
    oracle: Oracle,
    trace: &Trace,
    setup: &Setup,
    progress: Progress,
) -> Result<Report> {
    let dealer = Dealer::new(setup, trace.summary());
    let mut cluster = Cluster {
        caches: oracle(setup),
        cost: setup.cost,
        now: 0,
        backing: Backing::new(&setup.cost),
        link: Server::default(),
        copier: Server::default(),
        tally: blank_tally(setup),
    };
    let mut stopwatch = Stopwatch::new(setup, cluster.now);
    for (row, request) in (0..).zip(trace.requests(progress)) {
        if row == setup.warm_up {
            (cluster.tally, cluster.backing.usage) = (blank_tally(setup), Usage::default());
            stopwatch = Stopwatch::new(setup, cluster.now);
        }
        let request = request?;
        for node in (0..dealer.copies).map(|copy| dealer.node_of(&request, row, copy)) {
            let started = cluster.now;
            cluster.serve(node, &request);
            stopwatch.expect(&request);
            stopwatch.record(node, request.op(), started, cluster.now);
        }
    }
    cluster.tally.disk = cluster.backing.usage;
    Ok(Report::new(trace, setup, cluster.tally, &stopwatch))
}

fn blank_tally(setup: &Setup) -> Tally {
    Tally {
        nodes: vec![NodeLoad::default(); setup.nodes + 1],
        sending: vec![0; setup.nodes + 1],
        ..Tally::default()
    }
}

struct Cluster {
    caches: Box<dyn Caches>,
    cost: Cost,
    /// When the request in hand has started.
    now: Nanos,
    backing: Backing,
    /// The link and the CPU of whichever node makes it.
    link: Server,
    copier: Server,
    tally: Tally,
}

impl Cluster {
    /// Serves the request's parts side by side, a stripe each, and moves the clock to its end.
    fn serve(&mut self, node: usize, request: &Request) {
        let (whole, mut end) = (request.extent(), self.now);
        self.backing.expect(whole);
        for stripe in whole.stripes().map(Stripe) {
            let all = Extent::new(stripe.first_block().sector(), STRIPE_SECTORS);
            let piece = Extent {
                start: whole.start.max(all.start),
                end: whole.end.min(all.end),
            };
            let answered = if request.write {
                self.write(node, piece)
            } else {
                self.read(node, piece.blocks_in(stripe))
            };
            let copy = self.cost.copy_time(piece);
            end = end.max(self.copier.book(&self.cost, answered, copy) + copy);
        }
        self.now = end;
    }

    /// Returns when the last block has come.
    fn read(&mut self, node: usize, blocks: Blocks) -> Nanos {
        let mut missing = Vec::from_iter(blocks.iter());
        missing.retain(|&block| !self.caches.hit(node, block));
        self.tally.nodes[node].local_hits += u64::from(blocks.len()) - missing.len() as u64;
        if missing.is_empty() {
            return self.now;
        }
        let found = Vec::from_iter(
            missing
                .iter()
                .map(|&block| (block, self.caches.find(block))),
        );

        let asked = self.send(self.now, node, ORIGIN, 0);
        let mut replies = Vec::new();
        for run in found.chunk_by(|a, b| a.1 == b.1 && a.0 .0 + 1 == b.0 .0) {
            let ((first, source), count) = (run[0], run.len() as u64);
            let bytes = run.len() * BLOCK_BYTES;
            let (sender, ready) = match source {
                Source::Server => (ORIGIN, asked),
                Source::Client(holder) => {
                    self.tally.nodes[ORIGIN].forwarded += count;
                    (holder, self.send(asked, ORIGIN, holder, 0))
                }
                Source::Disk => {
                    self.tally.disk_reads += count;
                    let extent = Extent::new(first.sector(), (bytes / SECTOR_BYTES) as u64);
                    (ORIGIN, self.backing.book(&self.cost, asked, extent))
                }
            };
            match sender {
                ORIGIN => self.tally.nodes[node].origin_reads += count,
                _ => self.tally.nodes[node].peer_hits += count,
            }
            replies.push((ready, sender, bytes));
        }
        for (block, source) in found {
            if let Some((from, to)) = self.caches.keep(node, block, source) {
                self.count_message(from, to, BLOCK_BYTES);
                self.tally.nodes[from].offers_sent += 1;
                self.tally.nodes[to].offers_kept += 1;
                self.tally.cooperation.offer_bytes += BLOCK_BYTES as u64;
            }
        }
        replies.sort_unstable();
        let arrivals =
            (replies.into_iter()).map(|(ready, from, bytes)| self.send(ready, from, node, bytes));
        arrivals.fold(asked, Nanos::max)
    }

    /// Returns when the disk node's answer has come.
    fn write(&mut self, node: usize, piece: Extent) -> Nanos {
        for block in piece.blocks() {
            self.caches.invalidate(BlockNo(block));
            self.tally.block_writes += 1;
        }
        let sent = self.send(
            self.now,
            node,
            ORIGIN,
            piece.sectors() as usize * SECTOR_BYTES,
        );
        let written = self.backing.book(&self.cost, sent, piece);
        self.send(written, ORIGIN, node, 0)
    }

    /// Returns when the receiver has taken the message in.
    fn send(&mut self, time: Nanos, from: usize, to: usize, payload_bytes: usize) -> Nanos {
        self.count_message(from, to, payload_bytes);
        let mut arrived = time + nanos(self.cost.hop_us);
        let span = link_time(
            payload_bytes,
            self.cost.gbit_of(from).min(self.cost.gbit_of(to)),
        );
        if span > 0 {
            arrived = self.link.book(&self.cost, arrived, span) + span;
        }
        arrived + nanos(self.cost.message_us)
    }

    fn count_message(&mut self, from: usize, to: usize, payload_bytes: usize) {
        self.tally.nodes[from].messages += 1;
        self.tally.nodes[from].bytes_sent += payload_bytes as u64;
        self.tally.nodes[to].bytes_received += payload_bytes as u64;
        self.tally.sending[from] += link_time(payload_bytes, self.cost.gbit_of(from));
    }
}
