// SPDX-License-Identifier: GPL-2.0-only

//! What a run has measured. Counts are of 4 KiB blocks, unless their names say otherwise.

use serde::Serialize;

use super::cost::micros;
use super::tally::{Stopwatch, Tally};
use super::trace::Summary;
use super::world::ORIGIN;
use super::{Bounds, CacheSize, Cost, Groups, NodeCache, Pace, Policy, Scaled, Setup, Trace};

/// The figures of one run, after its warm-up.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// The policy.
    pub policy: &'static str,
    /// Whether it has no module.
    pub simulator_only: bool,
    /// If the figures are estimates, the smaller run that they come from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scaled: Option<Scaled>,
    /// The client nodes.
    pub nodes: usize,
    /// The size of each client's cache.
    pub cache_blocks: u64,
    /// The same in the unit that tables and charts are to use.
    #[serde(skip)]
    pub asked: CacheSize,
    /// The size of the disk node's.
    pub origin_cache_blocks: u64,
    /// The clients whose caches have another size.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub node_caches: Vec<NodeCache>,
    /// The size of all caches together.
    pub pooled_blocks: u64,
    /// The reads and writes that the nodes made.
    pub requests: u64,
    /// Those that the fail-I/O timer ended, if it was on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_requests: Option<u64>,
    /// Read by the trace. The next three add up to this, unless requests have failed.
    pub block_reads: u64,
    /// Read from the reader's own cache.
    pub local_hits: u64,
    /// Read from another client.
    pub peer_hits: u64,
    /// Read from the disk node, whether from its cache or its disk.
    pub origin_reads: u64,
    /// Read from the disk.
    pub disk_reads: u64,
    /// At the serial pace: the parts of 64 KiB, from each request's start, that needed the disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_chunks: Option<u64>,
    /// Written by the trace.
    pub block_writes: u64,
    /// The messages between nodes that reads, writes and evictions took.
    pub messages: u64,
    /// Those for handshakes, probes, leases and the member list.
    pub upkeep_messages: u64,
    /// The bytes in both.
    pub bytes_sent: u64,
    /// Those of them that went from one group to another.
    pub crossing_bytes: u64,
    /// What the disk node sent, in images. An image is the trace's footprint.
    pub origin_images_sent: f64,
    /// What the busiest client sent, in images.
    pub peer_images_sent: f64,
    /// The part of `bytes_sent` that a plain remote disk would not need.
    pub cooperation: Cooperation,
    /// Their sum, for each of `requests`.
    pub cooperation_bytes_per_request: f64,
    /// The mean time of a read request. A slow node's own are left out, here and in `latency_us`.
    pub mean_latency_us: f64,
    /// How the times of read requests are spread.
    pub latency_us: Latency,
    /// The mean time of a write request.
    pub mean_write_latency_us: f64,
    /// The mean time of a request of either kind.
    pub mean_request_us: f64,
    /// From the start of a node's first request to the end of its last, on average.
    pub mean_node_time_us: f64,
    /// From the start of the first request to the end of the last.
    pub elapsed_us: f64,
    /// The share of that time in which the disk had work.
    pub disk_busy: f64,
    /// The client node with the highest mean latency.
    pub worst_client: Option<NodeLoad>,
    /// The same run without a policy, and without the fail-I/O timer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_policy: Option<NoPolicy>,
    /// Its `mean_request_us` over this run's, unless requests have failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gain: Option<f64>,
    /// What a death has cost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub death: Option<Death>,
    /// What one cache as large as all together would miss.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bounds: Option<Bounds>,
    /// What was played.
    pub trace: Summary,
    /// How many of its requests came before the counting.
    pub warm_up: u64,
    /// Whether every reader made each request.
    pub everyone: bool,
    /// The clients of each group that made none.
    pub idle: usize,
    /// When requests started.
    pub pace: Pace,
    /// The time from one reader's start to the next one's.
    pub stagger_us: f64,
    /// The hardware.
    pub cost: Cost,
    /// The groups, and the links between them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<Groups>,
    /// Each node's part, the disk node's first.
    pub per_node: Vec<NodeLoad>,
}

/// The main figures of a run without a policy. They mean what they do in a [`Report`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct NoPolicy {
    pub disk_reads: u64,
    pub origin_images_sent: f64,
    pub mean_latency_us: f64,
    pub mean_request_us: f64,
    pub mean_node_time_us: f64,
    pub elapsed_us: f64,
}

impl NoPolicy {
    pub(super) fn of(run: &Report) -> Self {
        Self {
            disk_reads: run.disk_reads,
            origin_images_sent: run.origin_images_sent,
            mean_latency_us: run.mean_latency_us,
            mean_request_us: run.mean_request_us,
            mean_node_time_us: run.mean_node_time_us,
            elapsed_us: run.elapsed_us,
        }
    }
}

/// The bytes that went into finding blocks and into keeping them in the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Cooperation {
    /// In what policies tell each other: hints, queries and summaries.
    pub notice_bytes: u64,
    /// In requests that were passed on.
    pub forward_bytes: u64,
    /// In evicted blocks that were offered to another node.
    pub offer_bytes: u64,
    /// Those of all three that went from one group to another.
    pub crossing_bytes: u64,
}

impl Cooperation {
    /// The bytes of all three kinds.
    pub fn bytes(&self) -> u64 {
        self.notice_bytes + self.forward_bytes + self.offer_bytes
    }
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct NodeLoad {
    /// Its number. The disk node's is 0.
    pub node: usize,
    /// The size of its cache.
    pub cache_blocks: u64,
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

impl Report {
    pub(super) fn new(trace: &Trace, setup: &Setup, tally: Tally, stopwatch: &Stopwatch) -> Self {
        let mut per_node = tally.nodes;
        for (node, load) in per_node.iter_mut().enumerate() {
            load.node = node;
            load.cache_blocks = setup.cache_of(node);
            load.block_reads = load.local_hits + load.peer_hits + load.origin_reads;
            load.mean_latency_us = stopwatch.reads_by_node[node].micros();
            load.link_busy = stopwatch.share(tally.sending[node]);
        }
        let total = |count: fn(&NodeLoad) -> u64| per_node.iter().map(count).sum();
        let counted = (total(|load| load.block_reads), tally.block_writes);
        assert!(
            counted == (stopwatch.block_reads, stopwatch.block_writes)
                || stopwatch.failed_requests > 0,
            "the nodes count each block of the trace once"
        );
        let images = |load: &NodeLoad| trace.summary().images(load.bytes_sent);
        let readers = per_node.iter().filter(|load| load.block_reads > 0);
        Self {
            policy: setup.policy.name,
            simulator_only: setup.policy.is_simulator_only(),
            scaled: None,
            nodes: setup.nodes,
            cache_blocks: setup.cache_blocks,
            asked: CacheSize::Blocks(setup.cache_blocks),
            origin_cache_blocks: setup.cache_of(ORIGIN),
            node_caches: setup.node_caches.iter().collect(),
            pooled_blocks: setup.pooled_blocks(),
            requests: stopwatch.requests,
            failed_requests: setup.io_timeout.and(Some(stopwatch.failed_requests)),
            block_reads: stopwatch.block_reads,
            local_hits: total(|load| load.local_hits),
            peer_hits: total(|load| load.peer_hits),
            origin_reads: total(|load| load.origin_reads),
            disk_reads: tally.disk_reads,
            disk_chunks: (setup.pace == Pace::Serial).then_some(tally.disk.chunks),
            block_writes: stopwatch.block_writes,
            messages: total(|load| load.messages),
            upkeep_messages: tally.upkeep_messages,
            bytes_sent: total(|load| load.bytes_sent),
            crossing_bytes: tally.crossing_bytes,
            origin_images_sent: images(&per_node[ORIGIN]),
            peer_images_sent: per_node[1..].iter().map(images).fold(0.0, f64::max),
            cooperation: tally.cooperation,
            cooperation_bytes_per_request: tally.cooperation.bytes() as f64
                / stopwatch.requests as f64,
            mean_latency_us: stopwatch.reads.micros(),
            latency_us: stopwatch.latency(),
            mean_write_latency_us: stopwatch.writes.micros(),
            mean_request_us: stopwatch.reads.with(stopwatch.writes).micros(),
            mean_node_time_us: stopwatch.node_time().micros(),
            elapsed_us: micros(stopwatch.elapsed()),
            disk_busy: stopwatch.share(tally.disk.busy),
            worst_client: readers
                .max_by(|a, b| a.mean_latency_us.total_cmp(&b.mean_latency_us))
                .copied(),
            no_policy: None,
            gain: None,
            death: None,
            bounds: None,
            trace: *trace.summary(),
            warm_up: setup.warm_up,
            everyone: setup.everyone,
            idle: setup.idle,
            pace: setup.pace,
            stagger_us: setup.stagger.as_secs_f64() * 1e6,
            cost: setup.cost,
            groups: setup.groups,
            per_node,
        }
    }

    /// The policy's name, with a warning if it has no module.
    pub fn label(&self) -> String {
        let warning = if self.simulator_only {
            " (simulator only)"
        } else {
            ""
        };
        format!("{}{warning}", self.policy)
    }

    /// The bounds, if it is fair to hold the disk reads against them.
    ///
    /// They count written blocks too, and have all nodes make a request at one time.
    pub fn fair_bounds(&self) -> Option<Bounds> {
        (self.bounds).filter(|_| self.block_writes == 0 && self.stagger_us == 0.0)
    }

    /// Whether it is of a plain remote disk.
    pub fn has_no_policy(&self) -> bool {
        self.policy == Policy::NONE.name
    }

    /// The share of the blocks read that did not come from the disk.
    pub fn hit_ratio(&self) -> f64 {
        self.block_reads.saturating_sub(self.disk_reads) as f64 / self.block_reads.max(1) as f64
    }
}
