// SPDX-License-Identifier: GPL-2.0-only

//! The cluster that a trace is played on, and how.

use std::time::Duration;

use anyhow::{ensure, Result};
use clap::ValueEnum;
use coopcache::limits::{MAX_CACHE_BLOCKS, MAX_MEMBERS};
use serde::Serialize;

use super::trace::{Request, Summary};
use super::world::ORIGIN;
use super::{Cost, NodeCaches, Policy, Preset};

/// The most client nodes. The disk node is a member too.
pub const MAX_NODES: usize = MAX_MEMBERS - 1;

/// When a request starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Pace {
    /// When the one before it in the trace has ended
    Serial,
    /// As soon as its node has fewer than --depth in flight
    Parallel,
    /// At its time in the trace
    Timed,
}

/// A client node that dies. The next node takes its requests over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kill {
    /// Its number, from 1.
    pub node: usize,
    /// The share of all requests that have started by then.
    pub percent: f64,
}

/// A client node all of whose messages are late.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slow {
    /// Its number, from 1.
    pub node: usize,
    /// By how much.
    pub delay: Duration,
}

/// Racks or zones. Each has one link to the rest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Groups {
    /// How many there are. Each is a run of neighbouring clients.
    pub count: usize,
    /// Whether the disk node is in a further one by itself, instead of in the first.
    pub origin_apart: bool,
    /// Whether the policies are told nothing of them, as when no module has a `group`.
    pub hidden: bool,
    /// What a message takes longer from one to another.
    pub hop_us: f64,
    /// The rate at which a group's link sends blocks, and at which it receives them.
    pub gbit: f64,
}

/// One run. Node 0 is the disk node, and the clients are 1 to `nodes`.
#[derive(Clone, Copy, PartialEq)]
pub struct Setup {
    /// What every node runs.
    pub policy: Policy,
    /// The client nodes.
    pub nodes: usize,
    /// The size of each node's cache.
    pub cache_blocks: u64,
    /// The size of the disk node's, if it differs.
    pub origin_cache_blocks: Option<u64>,
    /// The clients whose caches differ.
    pub node_caches: NodeCaches,
    /// The parts that each cache is split into.
    pub shards: usize,
    /// Whether every client makes each request, instead of one.
    pub everyone: bool,
    /// How many clients at the start of each group make no requests.
    pub idle: usize,
    /// Whether the disk node makes its share of the requests.
    pub origin_is_reader: bool,
    /// How many of the trace's requests are played before anything is counted.
    pub warm_up: u64,
    /// When requests start.
    pub pace: Pace,
    /// The requests that a node keeps in flight under [`Pace::Parallel`].
    pub depth: usize,
    /// The hardware.
    pub cost: Cost,
    /// Slow links between groups of nodes.
    pub groups: Option<Groups>,
    /// A death.
    pub kill: Option<Kill>,
    /// A slow node.
    pub slow: Option<Slow>,
    /// The time from one reader's start to the next one's, under [`Pace::Parallel`].
    pub stagger: Duration,
    /// Whether the nodes fetch ahead of their streams.
    pub read_ahead: bool,
    /// The fail-I/O timer.
    pub io_timeout: Option<Duration>,
    /// How many readers' misses the disk node has to serve for each one's. It is 1 unless scaled.
    pub stands_for: f64,
}

impl Setup {
    /// One request at a time on today's hardware, without faults.
    pub fn new(policy: Policy, nodes: usize, cache_blocks: u64) -> Self {
        Self {
            policy,
            nodes,
            cache_blocks,
            origin_cache_blocks: None,
            node_caches: NodeCaches::NONE,
            shards: 1,
            everyone: false,
            idle: 0,
            origin_is_reader: false,
            warm_up: 0,
            pace: Pace::Serial,
            depth: 1,
            cost: Preset::Nvme.cost(),
            groups: None,
            kill: None,
            slow: None,
            stagger: Duration::ZERO,
            read_ahead: false,
            io_timeout: None,
            stands_for: 1.0,
        }
    }

    /// The size of a node's cache.
    pub fn cache_of(&self, node: usize) -> u64 {
        self.own_cache_of(node).unwrap_or(self.cache_blocks)
    }

    /// The same, if the node has been given a size of its own.
    pub fn own_cache_of(&self, node: usize) -> Option<u64> {
        match node {
            ORIGIN => self.origin_cache_blocks,
            _ => self.node_caches.of(node),
        }
    }

    /// The blocks that all caches together hold.
    pub fn pooled_blocks(&self) -> u64 {
        (0..=self.nodes).map(|node| self.cache_of(node)).sum()
    }

    /// A node's group, from 0. Their sizes differ by one client at most.
    pub fn group_of(&self, node: usize) -> usize {
        match self.groups {
            Some(groups) if node == ORIGIN && groups.origin_apart => groups.count,
            _ => node.saturating_sub(1) * self.group_count() / self.nodes,
        }
    }

    /// The groups of clients.
    pub(super) fn group_count(&self) -> usize {
        self.groups.map_or(1, |groups| groups.count)
    }

    /// The nodes that make requests, in ascending order.
    pub fn readers(&self) -> Vec<usize> {
        let is_reader = |&node: &usize| match node {
            ORIGIN => self.origin_is_reader,
            _ => node > self.idle && self.group_of(node - self.idle) == self.group_of(node),
        };
        (0..=self.nodes).filter(is_reader).collect()
    }

    /// How many nodes make each request of the trace.
    pub fn copies(&self) -> usize {
        if self.everyone {
            self.readers().len()
        } else {
            1
        }
    }

    /// What the run takes to compute with so many `copies`, in the time of a block under a policy.
    pub(super) fn work(&self, trace: &Summary, copies: usize) -> u64 {
        let blocks = match self.policy == Policy::NONE && !self.read_ahead {
            true => 0,
            false => trace.block_reads + trace.block_writes,
        };
        (blocks + 3 * trace.requests).saturating_mul(copies as u64 * self.passes())
    }

    /// How often the trace is played.
    pub(super) fn passes(&self) -> u64 {
        1 + u64::from(self.kill.is_some())
    }

    /// Checks that there can be such a cluster, and that it has some of `trace` to count.
    pub fn validate(&self, trace: &Summary) -> Result<()> {
        ensure!(
            self.warm_up < trace.requests,
            "the warm-up takes the whole trace; give less than 100%"
        );
        let Self { nodes, .. } = *self;
        ensure!(
            (1..=MAX_NODES).contains(&nodes),
            "an export can't have {nodes} clients; give 1 to {MAX_NODES} nodes"
        );
        ensure!(
            (1..=MAX_CACHE_BLOCKS).contains(&self.cache_blocks),
            "each of the {} caches would hold {} blocks; give a size that leaves each 1 to \
             {MAX_CACHE_BLOCKS}",
            nodes + 1,
            self.cache_blocks
        );
        ensure!(
            self.cache_of(ORIGIN) <= MAX_CACHE_BLOCKS,
            "the disk node's cache would hold {} blocks; give it at most {MAX_CACHE_BLOCKS}",
            self.cache_of(ORIGIN)
        );
        for node in self.node_caches.iter().flat_map(|it| [it.first, it.last]) {
            self.validate_client(node)?;
        }
        let groups = self.group_count();
        ensure!(
            (1..=nodes).contains(&groups),
            "{nodes} clients can't form {groups} groups; give 1 to {nodes}"
        );
        ensure!(
            self.idle < nodes / groups,
            "that leaves a group without a reader; give at most {} idle nodes",
            nodes / groups - 1
        );
        let is_plain = self.pace == Pace::Serial
            && !(self.origin_is_reader || self.read_ahead)
            && (self.groups.is_none() && self.kill.is_none() && self.slow.is_none());
        ensure!(
            is_plain || self.policy.oracle.is_none(),
            "{} is a model of the caches alone; give it --pace serial and no groups, faults or read-ahead",
            self.policy.name
        );
        let is_uniform = self.io_timeout.is_none() && self.node_caches == NodeCaches::NONE;
        ensure!(
            is_uniform || self.policy.oracle.is_none(),
            "{} is a model of equal caches without timers; drop --node-cache and --io-timeout",
            self.policy.name
        );
        ensure!(
            self.depth > 0,
            "a depth of 0 starts nothing; give 1 or more"
        );
        let faulty = [self.kill.map(|it| it.node), self.slow.map(|it| it.node)];
        for node in faulty.into_iter().flatten() {
            self.validate_client(node)?;
            ensure!(
                self.readers() != [node],
                "a fault needs a healthy reader too; give {} nodes or more",
                nodes + 1
            );
        }
        Ok(())
    }

    fn validate_client(&self, node: usize) -> Result<()> {
        let Self { nodes, .. } = *self;
        ensure!(
            (1..=nodes).contains(&node),
            "node {node} is not a client; give 1 to {nodes}"
        );
        Ok(())
    }
}

/// Says which node makes a request.
pub(super) struct Dealer {
    readers: Vec<usize>,
    /// How many nodes make each request.
    pub(super) copies: usize,
    has_one_client: bool,
}

impl Dealer {
    pub(super) fn new(setup: &Setup, trace: &Summary) -> Self {
        Self {
            readers: setup.readers(),
            copies: setup.copies(),
            has_one_client: trace.clients == 1,
        }
    }

    /// The node for one copy of the request in this row of the trace.
    pub(super) fn node_of(&self, request: &Request, row: u64, copy: usize) -> usize {
        let turn = match self.copies {
            2.. => copy as u64,
            _ if self.has_one_client => row,
            _ => request.client,
        };
        self.readers[(turn % self.readers.len() as u64) as usize]
    }

    /// The next reader after `node`.
    pub(super) fn after(&self, node: usize) -> usize {
        self.readers[self.readers.partition_point(|&it| it <= node) % self.readers.len()]
    }
}
