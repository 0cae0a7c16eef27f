// SPDX-License-Identifier: GPL-2.0-only

//! What a run has measured. Counts are of 4 KiB blocks, unless their names say otherwise.

use coopcache::{Counter, Op};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::cost::{micros, Nanos};
use super::trace::Summary;
use super::world::{World, ORIGIN};
use super::{Bounds, Cost, Pace, Setup, Trace};

/// The figures of one run.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// The policy.
    pub policy: &'static str,
    /// The client nodes.
    pub nodes: usize,
    /// The size of each node's cache.
    pub cache_blocks: u64,
    /// Read by the trace. The next three add up to this.
    pub block_reads: u64,
    /// Read from the reader's own cache.
    pub local_hits: u64,
    /// Read from another client.
    pub peer_hits: u64,
    /// Read from the disk node, whether from its cache or its disk.
    pub origin_reads: u64,
    /// Read from the disk.
    pub disk_reads: u64,
    /// Written by the trace.
    pub block_writes: u64,
    /// The messages between nodes that reads, writes and evictions took.
    pub messages: u64,
    /// Those for handshakes, probes, leases and the member list.
    pub upkeep_messages: u64,
    /// The bytes in both.
    pub bytes_sent: u64,
    /// The mean time of a read request. A slow node's own are left out, here and in `latency_us`.
    pub mean_latency_us: f64,
    /// How the times of read requests are spread.
    pub latency_us: Latency,
    /// The mean time of a write request.
    pub mean_write_latency_us: f64,
    /// From the start of the first request to the end of the last.
    pub elapsed_us: f64,
    /// The share of that time in which the disk had work.
    pub disk_busy: f64,
    /// The client node with the highest mean latency.
    pub worst_client: Option<NodeLoad>,
    /// What a death has cost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub death: Option<Death>,
    /// What one cache as large as all together would miss.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bounds: Option<Bounds>,
    /// What was played.
    pub trace: Summary,
    /// Whether every client node made each request.
    pub everyone: bool,
    /// When requests started.
    pub pace: Pace,
    /// The hardware.
    pub cost: Cost,
    /// Each node's part, the disk node's first.
    pub per_node: Vec<NodeLoad>,
}

/// Percentiles, to three digits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// What one node has done.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct NodeLoad {
    /// Its number. The disk node's is 0.
    pub node: usize,
    /// Read by its clients.
    pub block_reads: u64,
    /// Read from its own cache.
    pub local_hits: u64,
    /// Read from another client.
    pub peer_hits: u64,
    /// Read from the disk node.
    pub origin_reads: u64,
    /// The mean time of its read requests.
    pub mean_latency_us: f64,
    /// Evicted from its cache.
    pub evicted: u64,
    /// Evicted and offered to another node.
    pub offers_sent: u64,
    /// Offered to it and kept.
    pub offers_kept: u64,
    /// Asked of it and passed on.
    pub forwarded: u64,
    /// Left to the disk node because a peer was dead, late, stale or wrongly named.
    pub fallbacks: u64,
    /// Received without being needed.
    pub unwanted: u64,
    /// The messages that it sent for reads, writes and evictions.
    pub messages: u64,
    /// All that it sent to other nodes.
    pub bytes_sent: u64,
    /// All that it received from them.
    pub bytes_received: u64,
    /// The share of the run in which its link was sending.
    pub link_busy: f64,
}

/// What the death of a node has cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Death {
    /// The node.
    pub node: usize,
    /// The different blocks that the cluster held at that moment.
    pub cached_blocks: u64,
    /// Those that no other node held.
    pub lost_blocks: u64,
    /// How many more were read from the disk than in the same run without the death.
    pub read_again: i64,
}

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, time: Nanos) {
        self.sum += time as f64;
        self.count += 1;
    }

    fn micros(self) -> f64 {
        self.sum / 1e3 / self.count.max(1) as f64
    }
}

/// Times the requests.
pub(super) struct Stopwatch {
    began: Nanos,
    ended: Nanos,
    slow_node: Option<usize>,
    spread: Histogram<u64>,
    reads: Mean,
    writes: Mean,
    reads_by_node: Vec<Mean>,
}

impl Stopwatch {
    pub(super) fn new(setup: &Setup, now: Nanos) -> Self {
        Self {
            began: now,
            ended: now,
            slow_node: setup.slow.map(|slow| slow.node),
            spread: Histogram::new(3).expect("a histogram can have three digits"),
            reads: Mean::default(),
            writes: Mean::default(),
            reads_by_node: vec![Mean::default(); setup.nodes + 1],
        }
    }

    pub(super) fn record(&mut self, node: usize, op: Op, started: Nanos, now: Nanos) {
        self.ended = now;
        let time = now - started;
        if op != Op::Read {
            return self.writes.add(time);
        }
        self.reads_by_node[node].add(time);
        if self.slow_node != Some(node) {
            self.reads.add(time);
            self.spread += time;
        }
    }

    fn share(&self, span: Nanos) -> f64 {
        span as f64 / (self.ended - self.began).max(1) as f64
    }
}

impl NodeLoad {
    fn new(node: usize, world: &World, stopwatch: &Stopwatch) -> Self {
        use Counter::*;

        let count = |counter| world.counter(node, counter);
        let port = world.port(node);
        Self {
            node,
            block_reads: count(LocalHits) + count(PeerHits) + count(OriginReads),
            local_hits: count(LocalHits),
            peer_hits: count(PeerHits),
            origin_reads: count(OriginReads),
            mean_latency_us: stopwatch.reads_by_node[node].micros(),
            evicted: count(Evicted),
            offers_sent: count(OffersSent),
            offers_kept: count(OffersKept),
            forwarded: count(Forwarded),
            fallbacks: count(FallbackPolicy) + count(FallbackPeer) + count(FallbackStale),
            unwanted: count(Unwanted),
            messages: port.messages,
            bytes_sent: port.bytes_sent,
            bytes_received: port.bytes_received,
            link_busy: stopwatch.share(port.outward.busy),
        }
    }
}

impl Report {
    pub(super) fn new(trace: &Trace, setup: &Setup, world: &World, stopwatch: &Stopwatch) -> Self {
        let nodes = || 0..=setup.nodes;
        let per_node: Vec<_> = nodes()
            .map(|node| NodeLoad::new(node, world, stopwatch))
            .collect();
        let total = |count: fn(&NodeLoad) -> u64| per_node.iter().map(count).sum();
        let readers = per_node.iter().filter(|load| load.block_reads > 0);
        let percentile = |percent| micros(stopwatch.spread.value_at_percentile(percent));
        let (summary, copies) = (*trace.summary(), setup.copies() as u64);
        Self {
            policy: setup.policy.name,
            nodes: setup.nodes,
            cache_blocks: setup.cache_blocks,
            block_reads: summary.block_reads * copies,
            local_hits: total(|load| load.local_hits),
            peer_hits: total(|load| load.peer_hits),
            origin_reads: total(|load| load.origin_reads),
            disk_reads: world.counter(ORIGIN, Counter::DiskReads),
            block_writes: summary.block_writes * copies,
            messages: total(|load| load.messages),
            upkeep_messages: nodes().map(|node| world.port(node).upkeep_messages).sum(),
            bytes_sent: total(|load| load.bytes_sent),
            mean_latency_us: stopwatch.reads.micros(),
            latency_us: Latency {
                p50: percentile(50.0),
                p90: percentile(90.0),
                p99: percentile(99.0),
                p999: percentile(99.9),
                max: percentile(100.0),
            },
            mean_write_latency_us: stopwatch.writes.micros(),
            elapsed_us: micros(stopwatch.ended - stopwatch.began),
            disk_busy: stopwatch.share(world.disk_busy()),
            worst_client: readers
                .max_by(|a, b| a.mean_latency_us.total_cmp(&b.mean_latency_us))
                .copied(),
            death: None,
            bounds: None,
            trace: summary,
            everyone: setup.everyone,
            pace: setup.pace,
            cost: setup.cost,
            per_node,
        }
    }

    /// The share of the blocks read that did not come from the disk.
    pub fn hit_ratio(&self) -> f64 {
        self.block_reads.saturating_sub(self.disk_reads) as f64 / self.block_reads.max(1) as f64
    }
}
