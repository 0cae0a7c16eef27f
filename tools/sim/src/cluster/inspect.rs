// SPDX-License-Identifier: GPL-2.0-only

//! Looking at a cluster. No time passes here.

use std::cell::Ref;
use std::mem::take;
use std::net::IpAddr;
use std::rc::Rc;

use coopcache::{
    Counter, Event, Extent, Fault, Features, MemberStatus, NodeId, Role, Status, Trace,
};

use super::{Cluster, NodeNo, Options, Pattern};
use crate::history::{History, Sent};

/// What a node's memory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The pages, but for those that links and the backing disk have taken over.
    pub pages: usize,
    /// The most such pages that there have been.
    pub peak_pages: usize,
    /// The references to links.
    pub links: usize,
    /// The connections.
    pub connections: usize,
}

impl Cluster {
    /// All nodes, mocks and those that are down included.
    pub fn nodes(&self) -> impl Iterator<Item = NodeNo> {
        (0..self.nodes.borrow().len()).map(NodeNo)
    }

    /// What the node does for its disk, if it has one.
    pub fn role(&self, node: NodeNo) -> Option<Role> {
        self.node(node).disk().map(|disk| disk.config().role)
    }

    /// Whether the node exports or has attached a disk.
    pub fn has_disk(&self, node: NodeNo) -> bool {
        self.node(node).disk().is_some()
    }

    /// Whether the node is frozen.
    pub fn is_frozen(&self, node: NodeNo) -> bool {
        self.env.machine(node).frozen.get()
    }

    /// The features that the node offers.
    pub fn features(&self, node: NodeNo) -> Features {
        self.env.machine(node).features.get()
    }

    /// The node's options.
    pub fn options(&self, node: NodeNo) -> Options {
        self.node(node).options.get()
    }

    /// The status of the node's disk.
    pub fn status(&self, node: NodeNo) -> Status {
        self.disk(node).status()
    }

    /// The members, as the node sees them.
    pub fn members(&self, node: NodeNo) -> Vec<MemberStatus> {
        let disk = self.disk(node);
        let next = |last: &MemberStatus| disk.member_from(NodeId(last.id.0 + 1));
        std::iter::successors(disk.member_from(NodeId::ORIGIN), next).collect()
    }

    /// The steps of requests on the node since the last call. The first call starts recording them.
    pub fn take_steps(&self, node: NodeNo) -> Vec<Trace> {
        let steps = self.disk(node).host().steps.replace(Some(Vec::new()));
        steps.unwrap_or_default()
    }

    /// A counter of the node's disk. Those that the kernel's transport keeps stay at zero.
    pub fn counter(&self, node: NodeNo, counter: Counter) -> u64 {
        self.disk(node).host().counters[counter as usize].get()
    }

    /// The sum of a counter over all disks.
    pub fn total(&self, counter: Counter) -> u64 {
        let nodes = self.nodes().filter(|&node| self.has_disk(node));
        nodes.map(|node| self.counter(node, counter)).sum()
    }

    /// What the node's disk has reported.
    pub fn events(&self, node: NodeNo) -> Vec<Event> {
        self.disk(node).host().events.borrow().clone()
    }

    /// The faults for which the node has closed connections.
    pub fn faults(&self, node: NodeNo) -> Vec<(IpAddr, Fault)> {
        self.env.machine(node).faults.borrow().clone()
    }

    /// What the node's backing disk holds, its volatile cache included.
    pub fn on_disk(&self, node: NodeNo, extent: Extent) -> Vec<Pattern> {
        let sectors = extent.start.0..extent.end.0;
        self.node(node)
            .with_backing(|backing| sectors.map(|at| backing.pattern_at(at)).collect())
    }

    /// The size of the node's backing disk.
    pub fn disk_sectors(&self, node: NodeNo) -> u64 {
        self.node(node).with_backing(|backing| backing.sectors)
    }

    /// What the node's memory holds.
    pub fn usage(&self, node: NodeNo) -> Usage {
        let node = self.node(node);
        let connections = node.connections.borrow().len();
        Usage {
            pages: Rc::strong_count(&node.machine.pages) - 1,
            peak_pages: node.machine.peak_pages.get(),
            links: Rc::strong_count(&node.machine.links) - 1,
            connections,
        }
    }

    /// The bytes in the tables that the node's disk was set up with.
    pub fn table_bytes(&self, node: NodeNo) -> usize {
        self.disk(node).host().table_bytes.get()
    }

    /// The bytes in the arrays that the node's disk has allocated on the I/O path, freed or not.
    pub fn lazy_bytes(&self, node: NodeNo) -> usize {
        self.disk(node).host().lazy_bytes.get()
    }

    /// The most extra notes that any policy of the node's disk has asked room for.
    pub fn most_extra_notes(&self, node: NodeNo) -> u8 {
        self.disk(node).host().extra_notes.get()
    }

    /// All that has happened. Drop it before the cluster runs on.
    pub fn history(&self) -> Ref<'_, History> {
        self.env.history.borrow()
    }

    /// Ends the cluster, and returns all that has happened.
    pub fn into_history(self) -> History {
        self.env.history.take()
    }

    /// Empties the log of messages. Returns them, but for keep-alives.
    pub fn take_messages(&self) -> Vec<Sent> {
        let mut messages = take(&mut self.env.history.borrow_mut().messages);
        messages.retain(|sent| !sent.is_keepalive());
        messages
    }
}
