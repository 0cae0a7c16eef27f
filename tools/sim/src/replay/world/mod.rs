// SPDX-License-Identifier: GPL-2.0-only

//! A cluster that is built for speed: it has no data, no history and no chance.
//!
//! The nodes run [`coopcache::Disk`] and exchange its real frames. Only a payload is just a length.

mod echo;
mod host;
mod meter;
mod net;

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::{bail, ensure, Result};
use coopcache::limits::{
    DEFAULT_LEASE, MAX_CELLS, MAX_HOLDER_RECORDS, MAX_JOBS, MAX_SEATS, STREAM_BLOCKS,
    STRIPE_BLOCKS, STRIPE_SECTORS, TICK,
};
use coopcache::{
    Access, BlockNo, Config, Connection, Counter, DiskIo, IoError, Op, Pages, Role, Sizes,
};
use slab::Slab;

use super::backing::{Backing, Usage};
use super::cost::Nanos;
use super::tally::Tally;
use super::{NodeLoad, Setup, Trace, MAX_NODES};
use crate::{terms, NodeNo, EXPORT, PORT};
use echo::{Echo, Work};
use host::{Disk, Host, Link, Node};
use meter::Meter;
use net::{Net, SocketId, Task};

pub(super) use host::Piece;

/// The disk node's number.
pub(super) const ORIGIN: usize = 0;
/// The requests that a node's device has in flight.
pub(super) const SLOTS: usize = 128;

// A task names its node in 16 bits.
const _: () = assert!(MAX_NODES <= u16::MAX as usize);

const TICK_NANOS: Nanos = TICK.as_nanos() as Nanos;

/// What the world has to tell whoever makes the requests.
pub(super) enum News {
    /// The piece in this slot has ended, or the fail-I/O timer has `failed` it.
    Ended {
        node: usize,
        slot: usize,
        failed: bool,
    },
    /// An alarm has gone off.
    Alarm,
    /// This node's time to start has come.
    Start(usize),
    /// The nodes have run their timers.
    Tick,
}

pub(super) struct World {
    net: Rc<RefCell<Net>>,
    nodes: Vec<Node>,
    /// By socket.
    connections: Vec<Option<Box<Connection<Host, Node>>>>,
    pub(super) backing: Backing,
    /// The operations that the disk has under way.
    ios: Slab<DiskIo>,
}

impl World {
    /// Starts a cluster for `trace`, and returns once it is ready for requests.
    pub(super) fn start(trace: &Trace, setup: &Setup) -> Result<Self> {
        let mut world = Self {
            net: Rc::new(Net::new(setup.nodes + 1).into()),
            nodes: Vec::new(),
            connections: Vec::new(),
            backing: Backing::new(&setup.cost),
            ios: Slab::new(),
        };
        for no in 0..=setup.nodes {
            let host = Host::new(&world.net, no);
            let Some(disk) = Disk::new(host, config(trace, setup, no)) else {
                bail!("there is no memory for node {no}; give fewer nodes or smaller caches");
            };
            let group = match setup.groups {
                Some(groups) if groups.hidden => 0,
                _ => setup.group_of(no) as u16,
            };
            disk.set_policy(setup.policy.table.map(|table| table.in_group(group)));
            disk.set_read_ahead(setup.read_ahead.then_some(STREAM_BLOCKS));
            disk.tick();
            world.nodes.push(Node::new(disk));
            while !world.is_quiet() {
                world.step()?;
            }
        }
        // A new export holds writes back for one lease.
        world.net.borrow_mut().schedule(TICK_NANOS, Task::Tick);
        while world.now() <= DEFAULT_LEASE.as_nanos() as Nanos || !world.is_quiet() {
            world.step()?;
        }
        world.net.borrow_mut().begin(setup);
        Ok(world)
    }

    /// Sets every count to zero.
    pub(super) fn count_afresh(&mut self) {
        self.net.borrow_mut().meter = Meter::new(self.nodes.len());
        self.backing.usage = Usage::default();
        for node in &self.nodes {
            node.disk.host().count_afresh();
        }
    }

    /// What has been counted since.
    pub(super) fn tally(&self) -> Tally {
        use Counter::*;

        let meter = &self.net.borrow().meter;
        let load = |(node, traffic): (usize, &meter::Traffic)| {
            let count = |counter| self.counter(node, counter);
            NodeLoad {
                local_hits: count(LocalHits),
                peer_hits: count(PeerHits),
                origin_reads: count(OriginReads),
                evicted: count(Evicted),
                offers_sent: count(OffersSent),
                offers_kept: count(OffersKept),
                forwarded: count(Forwarded),
                fallbacks: count(FallbackPolicy) + count(FallbackPeer) + count(FallbackStale),
                unwanted: count(Unwanted),
                messages: traffic.messages,
                bytes_sent: traffic.bytes_sent,
                bytes_received: traffic.bytes_received,
                ..NodeLoad::default()
            }
        };
        Tally {
            nodes: meter.nodes.iter().enumerate().map(load).collect(),
            sending: meter.nodes.iter().map(|node| node.sending).collect(),
            block_writes: (0..self.nodes.len())
                .map(|node| self.counter(node, Writes))
                .sum(),
            disk_reads: self.counter(ORIGIN, DiskReads),
            disk: self.backing.usage,
            upkeep_messages: meter.upkeep_messages,
            crossing_bytes: meter.crossing_bytes,
            cooperation: meter.cooperation,
        }
    }

    pub(super) fn now(&self) -> Nanos {
        self.net.borrow().now
    }

    /// Whether nothing is under way but the next tick.
    pub(super) fn is_quiet(&self) -> bool {
        self.net.borrow().is_quiet()
    }

    pub(super) fn set_alarm(&self, time: Nanos) {
        self.net.borrow_mut().schedule(time, Task::Alarm);
    }

    pub(super) fn start_at(&self, time: Nanos, node: usize) {
        (self.net.borrow_mut()).schedule(time, Task::Start(node as u16));
    }

    /// Hands a piece to a node's device, in a slot that is free.
    pub(super) fn submit(&self, node: usize, slot: usize, piece: Piece) {
        let disk = &self.nodes[node].disk;
        disk.submit(slot, disk.host().request(slot, piece));
    }

    /// Stops a node for good, and resets its connections.
    pub(super) fn kill(&mut self, node: usize) {
        self.net.borrow_mut().kill(node);
    }

    fn counter(&self, node: usize, counter: Counter) -> u64 {
        self.nodes[node].disk.host().counter(counter)
    }

    pub(super) fn is_cached(&self, node: usize, block: BlockNo) -> bool {
        self.nodes[node].disk.is_cached(block)
    }

    /// Moves the time on to the next task, and runs it.
    pub(super) fn step(&mut self) -> Result<Option<News>> {
        let task = self.net.borrow_mut().next_task();
        match task {
            Task::Tick => {
                self.tick()?;
                return Ok(Some(News::Tick));
            }
            Task::Alarm => return Ok(Some(News::Alarm)),
            Task::Start(node) => return Ok(Some(News::Start(node.into()))),
            Task::End(node, slot, result) => {
                let failed = match result {
                    Ok(()) => false,
                    Err(IoError::TimedOut) => true,
                    Err(error) => bail!("a request failed on node {node} with {error:?}"),
                };
                let (node, slot) = (node.into(), slot.into());
                return Ok(Some(News::Ended { node, slot, failed }));
            }
            Task::Connect(socket) => self.connect(socket),
            Task::Arrive(frame) => self.net.borrow_mut().arrive(frame),
            Task::Deliver(frame) => self.deliver(frame),
            Task::Closed(socket) => self.closed(socket),
            Task::WakeDiskThread => self.start_ios(),
            Task::FinishIo(io) => self.finish_io(io),
            Task::Echo(echo) => self.echo(echo),
        }
        Ok(None)
    }

    fn tick(&self) -> Result<()> {
        for (no, node) in self.nodes.iter().enumerate() {
            let fault = node.fault.get();
            ensure!(fault.is_none(), "node {no} closed a connection: {fault:?}");
            if !self.net.borrow().ports[no].dead {
                node.disk.tick();
            }
        }
        let next = self.now() + TICK_NANOS;
        self.net.borrow_mut().schedule(next, Task::Tick);
        Ok(())
    }

    fn connect(&mut self, socket: SocketId) {
        let dial = self.net.borrow_mut().take_dial(socket);
        let link = |socket| Link::new(&self.net, socket);
        let mut outbound = Box::new(Connection::outbound(link(socket), dial));
        let inbound = Box::new(Connection::inbound(link(socket.peer())));
        if let Some(node) = self.owner(socket) {
            outbound.connected(node);
        }
        let len = self.connections.len().max(socket.peer().index() + 1);
        self.connections.resize_with(len, || None);
        self.connections[socket.index()] = Some(outbound);
        self.connections[socket.peer().index()] = Some(inbound);
    }

    /// The node that has the socket, while it lives.
    fn owner(&self, socket: SocketId) -> Option<&Node> {
        self.net.borrow().owner(socket).map(|no| &self.nodes[no])
    }

    fn deliver(&mut self, frame: u32) {
        let Some((node, frame)) = self.net.borrow_mut().deliver(frame) else {
            return;
        };
        if let Some(connection) = &mut self.connections[frame.to.index()] {
            connection.receive(&self.nodes[node], &frame);
        }
    }

    fn closed(&mut self, socket: SocketId) {
        let connection = self.connections[socket.index()].take();
        if let (Some(mut connection), Some(node)) = (connection, self.owner(socket)) {
            connection.closed(node);
        }
    }

    fn start_ios(&mut self) {
        let mut pages = Pages::default();
        while let Some(io) = self.nodes[ORIGIN].disk.next_io(&mut pages) {
            pages.clear();
            let mut net = self.net.borrow_mut();
            let end = self.backing.book(&net.cost, net.now, io.extent);
            net.start_echo(Work::Read(io.extent));
            net.schedule(end, Task::FinishIo(self.ios.insert(io) as u32));
        }
    }

    fn echo(&mut self, echo: Echo) {
        let mut net = self.net.borrow_mut();
        match echo.work {
            Work::Send(blocks) => net.send_to_nobody(blocks),
            Work::Read(extent) => _ = self.backing.book(&net.cost, net.now, extent),
        }
        net.schedule_echo(echo);
    }

    fn finish_io(&mut self, id: u32) {
        let io = self.ios.remove(id as usize);
        let mut pages = Pages::default();
        if io.op == Op::Read {
            io.extent.blocks().for_each(|_| pages.push(()));
        }
        let disk = &self.nodes[ORIGIN].disk;
        disk.finish_io(io.job, Ok(()), &mut pages);
    }
}

fn config(trace: &Trace, setup: &Setup, no: usize) -> Config {
    let summary = trace.summary();
    let write = summary.writes > 0;
    let mut terms = terms(if write {
        Access::SharedWrite
    } else {
        Access::ReadOnly
    });
    terms.geometry.sectors = trace.stripes() * STRIPE_SECTORS;
    // The index has a part that is allocated at once. Spare it the room that nothing could fill.
    let ample = trace.footprint().len() as u64 * STRIPE_BLOCKS * 8 * setup.shards as u64;
    Config {
        name: EXPORT,
        server: NodeNo(ORIGIN).address(),
        mirrors: Default::default(),
        revision: Default::default(),
        is_checked: false,
        port: PORT,
        role: match no {
            ORIGIN => Role::Export(terms),
            _ => Role::Attach { write },
        },
        seed: fastrand::Rng::with_seed(no as u64).u64(..),
        cache_blocks: setup.cache_of(no).min(ample),
        io_timeout: setup.io_timeout,
        sizes: Sizes {
            slots: SLOTS,
            shards: setup.shards,
            // A client hears only of its cell and its partners.
            members: match no {
                ORIGIN => setup.nodes + 1,
                _ => (setup.nodes + 1).min(usize::from(MAX_SEATS) + MAX_CELLS),
            },
            seats: MAX_SEATS,
            jobs: MAX_JOBS,
            holder_records: MAX_HOLDER_RECORDS,
        },
    }
}
