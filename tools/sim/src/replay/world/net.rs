// SPDX-License-Identifier: GPL-2.0-only

//! The clock, the agenda and the network. Nothing here calls back into the protocol.
//!
//! A payload takes its turn at the sender's link and at the receiver's, and every frame at the
//! receiver's CPU. A frame without a payload overtakes those of other connections, as it would
//! under fair queueing, but never one of its own. Between groups, a payload takes its turn at both
//! groups' links as well.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::take;

use coopcache::limits::{BLOCK_BYTES, MAX_BACKLOG_BYTES, MAX_HEAD_BYTES};
use coopcache::{Blocks, Dial, IoError};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::echo::{Echo, Echoes, Work};
use super::meter::Meter;
use super::ORIGIN;
use crate::replay::cost::{link_time, nanos, Cost, Nanos, Server};
use crate::replay::{Groups, Setup};

/// One end of a connection. The even end dialled the odd one that follows it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct SocketId(u32);

impl SocketId {
    pub(super) fn peer(self) -> Self {
        Self(self.0 ^ 1)
    }

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Something that is to happen.
#[derive(Clone, Copy)]
pub(super) enum Task {
    Tick,
    Alarm,
    Start(u16),
    /// The request in this node's slot ends.
    End(u16, u16, Result<(), IoError>),
    Connect(SocketId),
    /// A frame's first byte reaches the receiver.
    Arrive(u32),
    /// The receiver has all of the frame, and time for it.
    Deliver(u32),
    Closed(SocketId),
    WakeDiskThread,
    FinishIo(u32),
    Echo(Echo),
}

/// A head and the length of its payload. An empty frame ends the stream.
pub(super) struct Frame {
    pub(super) to: SocketId,
    head: [u8; MAX_HEAD_BYTES],
    head_bytes: usize,
    payload_bytes: usize,
    /// How long the sender's link takes over it.
    pub(super) sending: Nanos,
}

impl Frame {
    pub(super) fn head(&self) -> &[u8] {
        &self.head[..self.head_bytes]
    }

    pub(super) fn bytes(&self) -> usize {
        self.head_bytes + self.payload_bytes
    }
}

#[derive(Default)]
struct Socket {
    node: usize,
    open: bool,
    closed: bool,
    /// The frames that wait for the handshake.
    unopened: Vec<u32>,
    backlog: usize,
    heard_at: Nanos,
    /// When its last frame starts to leave.
    sent_at: Nanos,
    /// When the last frame for it is delivered.
    due_at: Nanos,
}

/// A link's two directions.
#[derive(Clone, Copy, Default)]
struct Duplex {
    outward: Server,
    inward: Server,
}

/// A node's hardware.
#[derive(Clone, Copy, Default)]
pub(super) struct Port {
    pub(super) dead: bool,
    group: usize,
    link: Duplex,
    cpu: Server,
    /// The reader's CPU, which is another than the one that takes messages.
    copier: Server,
    /// How late all its messages are.
    delay: Nanos,
}

pub(super) struct Net {
    pub(super) now: Nanos,
    pub(super) cost: Cost,
    pub(super) ports: Vec<Port>,
    pub(super) meter: Meter,
    echoes: Echoes,
    groups: Option<Groups>,
    /// By group.
    uplinks: Vec<Duplex>,
    /// When each task is due, a number that keeps ties in order, and its key in `tasks`.
    agenda: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    tasks: Slab<Task>,
    serial: u64,
    /// The tasks that are not ticks.
    work: usize,
    sockets: Vec<Socket>,
    frames: Slab<Frame>,
    dials: FxHashMap<SocketId, Dial>,
}

impl Net {
    /// A network on which nothing takes time until [`Net::begin`].
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            now: 0,
            cost: Cost::FREE,
            ports: vec![Port::default(); nodes],
            meter: Meter::new(nodes),
            echoes: Echoes::default(),
            groups: None,
            uplinks: Vec::new(),
            agenda: BinaryHeap::new(),
            tasks: Slab::new(),
            serial: 0,
            work: 0,
            sockets: Vec::new(),
            frames: Slab::new(),
            dials: FxHashMap::default(),
        }
    }

    /// Starts to charge.
    pub(super) fn begin(&mut self, setup: &Setup) {
        self.cost = setup.cost;
        self.echoes = Echoes::new(setup);
        self.groups = setup.groups;
        self.uplinks = vec![Duplex::default(); setup.group_count() + 1];
        for (node, port) in self.ports.iter_mut().enumerate() {
            port.group = setup.group_of(node);
        }
        if let Some(slow) = setup.slow {
            self.ports[slow.node].delay = slow.delay.as_nanos() as Nanos;
        }
    }

    pub(super) fn schedule(&mut self, time: Nanos, task: Task) {
        self.serial += 1;
        self.work += usize::from(!matches!(task, Task::Tick));
        let key = self.tasks.insert(task);
        self.agenda.push(Reverse((time, self.serial, key)));
    }

    pub(super) fn next_task(&mut self) -> Task {
        let Reverse((time, _, key)) = self.agenda.pop().expect("a tick is always due");
        let task = self.tasks.remove(key);
        self.work -= usize::from(!matches!(task, Task::Tick));
        self.now = time;
        task
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.work == 0
    }

    /// Books a copy on `node`. Returns when it ends.
    pub(super) fn copy(&mut self, node: usize, span: Nanos) -> Nanos {
        self.ports[node].copier.book(&self.cost, self.now, span) + span
    }

    /// Has the disk node repeat this work for the readers that a scaled run leaves out.
    pub(super) fn start_echo(&mut self, work: Work) {
        if let Some(echo) = self.echoes.of(work) {
            self.schedule_echo(echo);
        }
    }

    /// Schedules the next repeat, if there is one.
    pub(super) fn schedule_echo(&mut self, echo: Echo) {
        if let Some(times) = echo.times.checked_sub(1) {
            self.schedule(
                self.now + self.echoes.gap,
                Task::Echo(Echo { times, ..echo }),
            );
        }
    }

    /// Keeps the disk node's link busy for as long as these blocks would.
    pub(super) fn send_to_nobody(&mut self, blocks: Blocks) {
        let span = link_time(
            blocks.len() as usize * BLOCK_BYTES,
            self.cost.origin_link_gbit,
        );
        (self.ports[ORIGIN].link.outward).book(&self.cost, self.now, span);
        self.meter.nodes[ORIGIN].sending += span;
    }

    /// The node that has the socket, while it lives.
    pub(super) fn owner(&self, id: SocketId) -> Option<usize> {
        Some(self.sockets[id.index()].node).filter(|&node| !self.ports[node].dead)
    }

    pub(super) fn remote(&self, id: SocketId) -> usize {
        self.sockets[id.peer().index()].node
    }

    pub(super) fn backlog(&self, id: SocketId) -> usize {
        self.sockets[id.index()].backlog
    }

    /// A real link is shared by the packet, so bytes trickle in for as long as any are queued.
    pub(super) fn heard_at(&self, id: SocketId) -> Nanos {
        match self.backlog(id.peer()) {
            0 => self.sockets[id.index()].heard_at,
            _ => self.now,
        }
    }

    fn hop(&self, from: usize, to: usize) -> Nanos {
        if from == to {
            return 0;
        }
        let detour = self.between(from, to).map_or(0.0, |groups| groups.hop_us);
        nanos(self.cost.hop_us + detour) + self.ports[from].delay
    }

    /// What lies between the two nodes, if they are in different groups.
    fn between(&self, from: usize, to: usize) -> Option<Groups> {
        (self.groups).filter(|_| self.ports[from].group != self.ports[to].group)
    }

    pub(super) fn connect(&mut self, from: usize, to: usize, dial: Dial) -> SocketId {
        let id = SocketId(self.sockets.len() as u32);
        let connected = self.now + self.hop(from, to) + self.hop(to, from);
        self.sockets.extend([from, to].map(|node| Socket {
            node,
            heard_at: self.now,
            sent_at: connected,
            due_at: connected,
            ..Socket::default()
        }));
        self.dials.insert(id, dial);
        self.schedule(connected, Task::Connect(id));
        if self.ports[to].dead {
            self.close(id.peer());
        }
        id
    }

    pub(super) fn take_dial(&mut self, id: SocketId) -> Dial {
        self.dials.remove(&id).expect("a socket connects once")
    }

    /// Queues a frame. Unless it is `urgent`, it waits for the socket to be opened.
    pub(super) fn send(&mut self, id: SocketId, head: &[u8], payload_bytes: usize, urgent: bool) {
        let socket = &mut self.sockets[id.index()];
        if socket.closed {
            return;
        }
        let bytes = head.len() + payload_bytes;
        if bytes > 0 && socket.backlog + bytes > MAX_BACKLOG_BYTES {
            return self.close(id);
        }
        socket.backlog += bytes;
        let key = self.frames.insert(Frame {
            to: id.peer(),
            head: [0; MAX_HEAD_BYTES],
            head_bytes: head.len(),
            payload_bytes,
            sending: 0,
        });
        self.frames[key].head[..head.len()].copy_from_slice(head);
        if socket.open || urgent {
            self.transmit(id, key as u32);
        } else {
            socket.unopened.push(key as u32);
        }
    }

    pub(super) fn open(&mut self, id: SocketId) {
        let socket = &mut self.sockets[id.index()];
        socket.open = true;
        for frame in take(&mut socket.unopened) {
            self.transmit(id, frame);
        }
    }

    fn transmit(&mut self, id: SocketId, key: u32) {
        let (from, to) = (self.sockets[id.index()].node, self.remote(id));
        let mut start = self.now;
        if from != to {
            let crosses = self.between(from, to).is_some();
            let frame = &mut self.frames[key as usize];
            frame.sending = link_time(frame.payload_bytes, self.cost.gbit_of(from));
            if frame.sending > 0 {
                start = (self.ports[from].link.outward).book(&self.cost, start, frame.sending);
            }
            if let (Some(blocks), ORIGIN) = (self.meter.send(from, frame, crosses), from) {
                self.start_echo(Work::Send(blocks));
            }
        }
        let socket = &mut self.sockets[id.index()];
        socket.sent_at = socket.sent_at.max(start);
        let arrival = socket.sent_at + self.hop(from, to);
        self.schedule(arrival, Task::Arrive(key));
    }

    pub(super) fn arrive(&mut self, key: u32) {
        let frame = &self.frames[key as usize];
        let (from, to) = (self.remote(frame.to), self.sockets[frame.to.index()].node);
        let mut due = self.now;
        if from != to {
            self.meter.nodes[to].bytes_received += frame.bytes() as u64;
            let (between, cost, now) = (self.between(from, to), &self.cost, self.now);
            let mut pass = |link: &mut Server, gbit| {
                let span = link_time(frame.payload_bytes, gbit);
                if span > 0 {
                    due = due.max(link.book(cost, now, span) + span);
                }
            };
            pass(&mut self.ports[to].link.inward, cost.gbit_of(to));
            if let Some(Groups { gbit, .. }) = between {
                pass(&mut self.uplinks[self.ports[from].group].outward, gbit);
                pass(&mut self.uplinks[self.ports[to].group].inward, gbit);
            }
            let handling = nanos(cost.message_us);
            let attended = self.ports[to].cpu.book(&self.cost, self.now, handling);
            due = due.max(self.now + frame.sending).max(attended) + handling;
        }
        let socket = &mut self.sockets[frame.to.index()];
        socket.due_at = socket.due_at.max(due);
        let due = socket.due_at;
        self.schedule(due, Task::Deliver(key));
    }

    /// Takes the frame off the network. Returns it and its receiver, if that still listens.
    pub(super) fn deliver(&mut self, key: u32) -> Option<(usize, Frame)> {
        let frame = self.frames.remove(key as usize);
        self.sockets[frame.to.peer().index()].backlog -= frame.bytes();
        if frame.bytes() == 0 {
            self.shut(frame.to);
        }
        let socket = &mut self.sockets[frame.to.index()];
        socket.heard_at = self.now;
        (!socket.closed).then_some((socket.node, frame))
    }

    /// Closes the socket. What it has sent still arrives, and then the end of the stream.
    pub(super) fn close(&mut self, id: SocketId) {
        self.send(id, &[], 0, true);
        self.shut(id);
    }

    fn shut(&mut self, id: SocketId) {
        let socket = &mut self.sockets[id.index()];
        if !std::mem::replace(&mut socket.closed, true) {
            for key in take(&mut socket.unopened) {
                socket.backlog -= self.frames.remove(key as usize).bytes();
            }
            let due = socket.due_at.max(self.now);
            self.schedule(due, Task::Closed(id));
        }
    }

    pub(super) fn kill(&mut self, node: usize) {
        self.ports[node].dead = true;
        for id in (0..self.sockets.len() as u32).map(SocketId) {
            if self.sockets[id.index()].node == node {
                self.close(id);
            }
        }
    }
}
