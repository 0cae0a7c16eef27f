// SPDX-License-Identifier: GPL-2.0-only

//! The cluster that a trace is played on, and how.

use std::time::Duration;

use anyhow::{anyhow, ensure, Result};
use clap::ValueEnum;
use coopcache::limits::{MAX_CACHE_BLOCKS, MAX_MEMBERS};
use coopcache::policy::Table;
use serde::Serialize;

use super::{Cost, Preset};

/// The most client nodes. The disk node is a member too.
pub const MAX_NODES: usize = MAX_MEMBERS - 1;

/// A policy, or none.
#[derive(Clone, Copy)]
pub struct Policy {
    /// What reports call it.
    pub name: &'static str,
    /// Its hooks.
    pub table: Option<Table>,
}

impl Policy {
    /// No policy, and then each of [`card_policies::ALL`].
    pub fn all() -> impl Iterator<Item = Self> {
        let policies = card_policies::ALL.iter();
        std::iter::once(("none", None))
            .chain(policies.map(|&(name, table)| (name, Some(table))))
            .map(|(name, table)| Self { name, table })
    }

    /// The one of [`Policy::all`] that has this name.
    pub fn named(name: &str) -> Result<Self> {
        let found = Self::all().find(|policy| policy.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let names: Vec<_> = Self::all().map(|policy| policy.name).collect();
            anyhow!("there is no policy {name:?}; give {}", names.join(", "))
        })
    }
}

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
#[derive(Clone, Copy, Debug)]
pub struct Kill {
    /// Its number, from 1.
    pub node: usize,
    /// The share of all requests that have started by then.
    pub percent: f64,
}

/// A client node all of whose messages are late.
#[derive(Clone, Copy, Debug)]
pub struct Slow {
    /// Its number, from 1.
    pub node: usize,
    /// By how much.
    pub delay: Duration,
}

/// One run. Node 0 is the disk node, and the clients are 1 to `nodes`.
#[derive(Clone, Copy)]
pub struct Setup {
    /// What every node runs.
    pub policy: Policy,
    /// The client nodes.
    pub nodes: usize,
    /// The size of each node's cache, the disk node's too.
    pub cache_blocks: u64,
    /// The parts that each cache is split into.
    pub shards: usize,
    /// Whether every client makes each request, instead of one.
    pub everyone: bool,
    /// When requests start.
    pub pace: Pace,
    /// The requests that a node keeps in flight under [`Pace::Parallel`].
    pub depth: usize,
    /// The hardware.
    pub cost: Cost,
    /// A death.
    pub kill: Option<Kill>,
    /// A slow node.
    pub slow: Option<Slow>,
}

impl Setup {
    /// One request at a time on today's hardware, without faults.
    pub fn new(policy: Policy, nodes: usize, cache_blocks: u64) -> Self {
        Self {
            policy,
            nodes,
            cache_blocks,
            shards: 1,
            everyone: false,
            pace: Pace::Serial,
            depth: 1,
            cost: Preset::Nvme.cost(),
            kill: None,
            slow: None,
        }
    }

    /// The blocks that all caches together hold.
    pub fn pooled_blocks(&self) -> u64 {
        (self.cache_blocks).saturating_mul((self.nodes as u64).saturating_add(1))
    }

    /// How many nodes make each request of the trace.
    pub fn copies(&self) -> usize {
        if self.everyone {
            self.nodes
        } else {
            1
        }
    }

    /// Checks that there can be such a cluster.
    pub fn validate(&self) -> Result<()> {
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
            self.depth > 0,
            "a depth of 0 starts nothing; give 1 or more"
        );
        let faulty = [self.kill.map(|it| it.node), self.slow.map(|it| it.node)];
        for node in faulty.into_iter().flatten() {
            ensure!(
                (1..=nodes).contains(&node),
                "node {node} is not a client; give 1 to {nodes}"
            );
            ensure!(
                nodes > 1,
                "a fault needs a healthy client too; give 2 nodes or more"
            );
        }
        Ok(())
    }
}
