// SPDX-License-Identifier: GPL-2.0-only

//! The requests that a seed picks.
//!
//! They come in bursts on a few blocks. A stale copy may live for only a moment, so a request that
//! succeeds is often followed at once by reads of its blocks on other nodes.

use std::time::Duration;

use coopcache::limits::{BLOCK_SECTORS, STRIPE_SECTORS};
use coopcache::policy::Policy as _;
use coopcache::{Access, Extent, Op, Role, Sector};
use fastrand::Rng;

use super::dice::Dice;
use super::plan::{Plan, SERVER};
use crate::history::RequestId;
use crate::rogue::Storm;
use crate::{sectors, Cluster, Io, NodeNo, Pattern};

/// The requests that may wait on a node beyond its slots.
const MAX_QUEUED: usize = 2;

pub(super) struct Workload<'a> {
    cluster: &'a Cluster,
    plan: &'a Plan,
    rng: Rng,
    /// The mean time between bursts, in milliseconds.
    pause: u64,
    /// Of 16 requests, how many are changes.
    changes: u8,
    pattern: Pattern,
    /// When the next burst is.
    pub(super) due: Duration,
    /// How many completions have been followed up.
    pub(super) seen: usize,
    /// Each node's requests that may not have ended.
    pending: Vec<Vec<RequestId>>,
}

impl<'a> Workload<'a> {
    pub(super) fn new(cluster: &'a Cluster, plan: &'a Plan, mut rng: Rng) -> Self {
        let is_costly = plan.policy.name() == Storm::NAME || plan.hot_sectors == STRIPE_SECTORS;
        Self {
            cluster,
            plan,
            pause: rng.pick(&[40, 80, 160]) * if is_costly { 6 } else { 1 },
            changes: match plan.terms.access {
                Access::ReadOnly => 0,
                _ => rng.pick(&[1, 2, 4, 8]),
            },
            rng,
            pattern: 0,
            due: Duration::ZERO,
            seen: 0,
            pending: vec![Vec::new(); plan.nodes],
        }
    }

    /// Follows up what has completed, and starts a burst if one is due.
    pub(super) fn advance(&mut self) {
        while let Some((io, succeeded)) = self.next_completed() {
            let readers = match io.op {
                _ if !succeeded => self.rng.u8(..2),
                Op::Flush => 0,
                Op::Read => self.rng.one_in(4).into(),
                _ => self.rng.pick(&[0, 1, u8::MAX]),
            };
            let first = self.plan.any_node(&mut self.rng).0;
            for nth in (0..self.plan.nodes).take(readers.into()) {
                let extent = match io.extent.within_stripe() {
                    Some(_) => io.extent,
                    None => self.extent(),
                };
                let node = NodeNo((first + nth) % self.plan.nodes);
                self.submit(Duration::ZERO, node, Io::read(extent));
            }
        }
        if self.cluster.now() >= self.due {
            self.burst();
            self.due = self.cluster.now() + self.rng.millis(0..=2 * self.pause);
        }
    }

    fn next_completed(&mut self) -> Option<(Io, bool)> {
        let history = self.cluster.history();
        let request = &history.requests[history.completed.get(self.seen)?.0];
        self.seen += 1;
        Some((request.io, request.success().is_some()))
    }

    /// Makes a few requests at nearly the same time.
    pub(super) fn burst(&mut self) {
        let spread = self.rng.pick(&[0, 1, 5]);
        for _ in 0..self.rng.u8(1..=6) {
            let delay = self.rng.millis(0..=spread);
            // Now and then a node tries a change that it may have no right to.
            if self.rng.u8(..16) < self.changes || self.rng.one_in(100) {
                let (node, io) = (self.writer(), self.change());
                self.submit(delay, node, io);
            } else {
                let (node, extent) = (self.plan.any_node(&mut self.rng), self.extent());
                self.submit(delay, node, Io::read(extent));
            }
        }
    }

    /// Reads or writes the first block that the workload uses, which plots revolve around.
    pub(super) fn touch_first_block(&mut self, node: NodeNo, op: Op) {
        let extent = Extent::new(Sector(self.plan.hot[0]), BLOCK_SECTORS);
        let io = match op {
            Op::Read => Io::read(extent),
            _ => self.write(extent),
        };
        self.submit(Duration::ZERO, node, io);
    }

    /// A node that has asked to write, most of the time.
    pub(super) fn writer(&mut self) -> NodeNo {
        let mut node = SERVER;
        for _ in 0..8 {
            node = self.plan.any_node(&mut self.rng);
            let writes = |role| match role {
                Role::Attach { write } => write,
                Role::Export(terms) if terms.access == Access::SharedWrite => true,
                Role::Export(_) => {
                    let writer = self.cluster.status(node).writer;
                    writer.is_some_and(|address| address.is_loopback())
                }
            };
            if self.cluster.role(node).is_some_and(writes) {
                break;
            }
        }
        node
    }

    pub(super) fn write(&mut self, extent: Extent) -> Io {
        self.pattern += 1;
        Io::write(extent, self.pattern)
    }

    fn change(&mut self) -> Io {
        let mut extent = self.extent();
        let op = match self.rng.u8(..12) {
            0 | 1 => return Io::flush(),
            2 => Op::Discard,
            3 => Op::WriteZeroes {
                unmap: self.rng.bool(),
            },
            _ => Op::Write,
        };
        if op != Op::Write && self.rng.one_in(3) {
            extent.end.0 += self.rng.u64(1..4) * STRIPE_SECTORS;
        }
        Io {
            op,
            fua: self.rng.one_in(5),
            ..self.write(extent)
        }
    }

    /// Part of a block, a few blocks, or many, within one hot stretch.
    fn extent(&mut self) -> Extent {
        let all = self.plan.hot_sectors;
        let (unit, most) = match self.rng.u8(..8) {
            0 | 1 => (self.plan.unit(), BLOCK_SECTORS),
            2 => (self.plan.unit(), all),
            3 | 4 => (BLOCK_SECTORS, all),
            _ => (BLOCK_SECTORS, BLOCK_SECTORS),
        };
        let len = self.rng.u64(1..=most / unit) * unit;
        let start = self.rng.pick(&self.plan.hot) + self.rng.u64(..=(all - len) / unit) * unit;
        sectors(start..start + len)
    }

    /// Like the block layer, keeps the request within the size that the node knows.
    fn submit(&mut self, delay: Duration, node: NodeNo, mut io: Io) {
        let cluster = self.cluster;
        let pending = &mut self.pending[node.0];
        pending.retain(|&request| !cluster.is_done(request));
        let has_room = pending.len() < cluster.options(node).sizes.slots + MAX_QUEUED;
        let terms = (has_room && cluster.has_disk(node)).then(|| cluster.status(node).terms);
        if let Some(terms) = terms.flatten() {
            io.extent.end = io.extent.end.min(Sector(terms.geometry.sectors));
            if io.op == Op::Flush || io.extent.sectors() > 0 {
                pending.push(cluster.submit_after(delay, node, io));
            }
        }
    }
}
