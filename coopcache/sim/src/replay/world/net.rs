// SPDX-License-Identifier: GPL-2.0-only

//! The clock, the agenda and the network. Nothing here calls back into the protocol.
//!
//! A payload takes its turn at the sender's link and at the receiver's, and every frame at the
//! receiver's CPU. A frame without a payload overtakes those of other connections, as it would
//! under fair queueing, but never one of its own.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::take;

use coopcache::limits::{MAX_BACKLOG_BYTES, MAX_HEAD_BYTES};
use coopcache::wire::Prefix;
use coopcache::{Dial, IoError};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::ORIGIN;
use crate::replay::cost::{nanos, Cost, Nanos, Server};
use crate::replay::Setup;

/// The kinds of message below this keep up connections, leases and the member list.
const FIRST_IO_KIND: u8 = 30;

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
}

/// A head and the length of its payload. An empty frame ends the stream.
pub(super) struct Frame {
    pub(super) to: SocketId,
    head: [u8; MAX_HEAD_BYTES],
    head_bytes: usize,
    payload_bytes: usize,
    /// How long the sender's link takes over it.
    sending: Nanos,
}

impl Frame {
    pub(super) fn head(&self) -> &[u8] {
        &self.head[..self.head_bytes]
    }

    pub(super) fn bytes(&self) -> usize {
        self.head_bytes + self.payload_bytes
    }

    fn is_upkeep(&self) -> bool {
        let prefix = self.head().first_chunk().copied().map(Prefix::decode);
        prefix.is_some_and(|prefix| prefix.is_ok_and(|prefix| prefix.kind < FIRST_IO_KIND))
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

/// A node's hardware, and its traffic with other nodes.
#[derive(Clone, Copy, Default)]
pub(in crate::replay) struct Port {
    pub(in crate::replay) outward: Server,
    pub(in crate::replay) messages: u64,
    pub(in crate::replay) upkeep_messages: u64,
    pub(in crate::replay) bytes_sent: u64,
    pub(in crate::replay) bytes_received: u64,
    pub(super) dead: bool,
    inward: Server,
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
            agenda: BinaryHeap::new(),
            tasks: Slab::new(),
            serial: 0,
            work: 0,
            sockets: Vec::new(),
            frames: Slab::new(),
            dials: FxHashMap::default(),
        }
    }

    /// Starts to charge and to count.
    pub(super) fn begin(&mut self, setup: &Setup) {
        self.cost = setup.cost;
        self.ports.fill(Port::default());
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
        nanos(self.cost.hop_us) + self.ports[from].delay
    }

    fn link_time(&self, node: usize, bytes: usize) -> Nanos {
        let gbit = match node {
            ORIGIN => self.cost.origin_link_gbit,
            _ => self.cost.link_gbit,
        };
        nanos(bytes as f64 * 8e-3 / gbit)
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
            let sending = self.link_time(from, self.frames[key as usize].payload_bytes);
            let (frame, port) = (&mut self.frames[key as usize], &mut self.ports[from]);
            frame.sending = sending;
            if sending > 0 {
                start = port.outward.book(&self.cost, start, sending);
            }
            port.bytes_sent += frame.bytes() as u64;
            match frame.bytes() {
                0 => {}
                _ if frame.is_upkeep() => port.upkeep_messages += 1,
                _ => port.messages += 1,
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
            let receiving = self.link_time(to, frame.payload_bytes);
            let handling = nanos(self.cost.message_us);
            let port = &mut self.ports[to];
            port.bytes_received += frame.bytes() as u64;
            if receiving > 0 {
                due = port.inward.book(&self.cost, due, receiving) + receiving;
            }
            let attended = port.cpu.book(&self.cost, self.now, handling);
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
