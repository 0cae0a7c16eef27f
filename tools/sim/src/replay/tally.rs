// SPDX-License-Identifier: GPL-2.0-only

//! The counts and the times that a [`Report`](super::Report) is made from.

use coopcache::Op;
use hdrhistogram::Histogram;

use super::backing::Usage;
use super::cost::{micros, Nanos};
use super::trace::Request;
use super::{Cooperation, Latency, NodeLoad, Setup};

/// What a cluster has counted.
#[derive(Default)]
pub(super) struct Tally {
    /// Each node's counts. The report adds its number, its sum and its times.
    pub(super) nodes: Vec<NodeLoad>,
    /// How long each node's link has been sending.
    pub(super) sending: Vec<Nanos>,
    pub(super) block_writes: u64,
    pub(super) disk_reads: u64,
    pub(super) disk: Usage,
    pub(super) upkeep_messages: u64,
    pub(super) crossing_bytes: u64,
    pub(super) cooperation: Cooperation,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, time: Nanos) {
        self.sum += time as f64;
        self.count += 1;
    }

    pub(super) fn micros(self) -> f64 {
        self.sum / 1e3 / self.count.max(1) as f64
    }

    /// The mean of the times in both.
    pub(super) fn with(self, other: Self) -> Self {
        Self {
            sum: self.sum + other.sum,
            count: self.count + other.count,
        }
    }
}

/// Counts and times the requests.
pub(super) struct Stopwatch {
    began: Nanos,
    ended: Nanos,
    slow_node: Option<usize>,
    spread: Histogram<u64>,
    /// For each node that has made any, the start of its first request and the end of its last.
    spans: Vec<Option<(Nanos, Nanos)>>,
    pub(super) requests: u64,
    pub(super) failed_requests: u64,
    pub(super) block_reads: u64,
    pub(super) block_writes: u64,
    pub(super) reads: Mean,
    pub(super) writes: Mean,
    pub(super) reads_by_node: Vec<Mean>,
}

impl Stopwatch {
    pub(super) fn new(setup: &Setup, now: Nanos) -> Self {
        Self {
            began: now,
            ended: now,
            slow_node: setup.slow.map(|slow| slow.node),
            spread: Histogram::new(3).expect("a histogram can have three digits"),
            spans: vec![None; setup.nodes + 1],
            requests: 0,
            failed_requests: 0,
            block_reads: 0,
            block_writes: 0,
            reads: Mean::default(),
            writes: Mean::default(),
            reads_by_node: vec![Mean::default(); setup.nodes + 1],
        }
    }

    /// Counts a request that a node is to make.
    pub(super) fn expect(&mut self, request: &Request) {
        let blocks = request.extent().blocks().count() as u64;
        self.requests += 1;
        if request.write {
            self.block_writes += blocks;
        } else {
            self.block_reads += blocks;
        }
    }

    /// Times one that has ended.
    pub(super) fn record(&mut self, node: usize, op: Op, started: Nanos, now: Nanos) {
        self.ended = now;
        let first = self.spans[node].map_or(started, |(first, _)| first.min(started));
        self.spans[node] = Some((first, now));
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

    pub(super) fn elapsed(&self) -> Nanos {
        self.ended - self.began
    }

    /// How long a node takes over all its requests.
    pub(super) fn node_time(&self) -> Mean {
        let mut mean = Mean::default();
        (self.spans.iter().flatten()).for_each(|(first, last)| mean.add(last - first));
        mean
    }

    pub(super) fn share(&self, span: Nanos) -> f64 {
        span as f64 / self.elapsed().max(1) as f64
    }

    pub(super) fn latency(&self) -> Latency {
        let percentile = |percent| micros(self.spread.value_at_percentile(percent));
        Latency {
            p50: percentile(50.0),
            p90: percentile(90.0),
            p99: percentile(99.0),
            p999: percentile(99.9),
            max: percentile(100.0),
        }
    }
}
