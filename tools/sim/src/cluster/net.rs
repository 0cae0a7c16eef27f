// SPDX-License-Identifier: GPL-2.0-only

//! The fake network: ordered byte streams that can be slow, stall, or break.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::take;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use coopcache::limits::MAX_BACKLOG_BYTES;
use coopcache::{Dial, Instant, Pages, PayloadKind, Subflows};

use super::data::{contents, Page};
use super::env::{Env, Machine, Task};
use super::frame::{Frame, Input};
use super::lock::preemption_point;
use super::NodeNo;
use crate::history::Sent;

/// The frames in one input.
const MAX_BATCH: usize = 16;

/// One end of a connection. The even end dialled the odd one that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SocketId(usize);

impl SocketId {
    pub(super) fn peer(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// What reaches a socket.
pub(super) enum Arrival<Bytes> {
    /// The protocol has dialled it.
    Dialled(Dial),
    /// The other end asks to connect.
    Syn,
    /// The other end has accepted.
    SynAck,
    Bytes(Bytes),
    /// Either end has closed it.
    End,
}

pub(super) struct Socket {
    pub(super) node: NodeNo,
    pub(super) remote: NodeNo,
    /// Whether its receiver is stalled. What has arrived stays, even if the socket is closed.
    pub(super) held: bool,
    /// Whether it takes no more arrivals and sends nothing.
    pub(super) closed: bool,
    /// Whether it went down with its node, so that the other end was not told.
    vanished: bool,
    inbox: VecDeque<(Duration, Arrival<Rc<Frame>>)>,
    /// The bytes of the inbox's first frame that have been delivered.
    consumed: usize,
    /// The frames that wait for the handshake, until it is over.
    unopened: Option<Vec<Frame>>,
    backlog: usize,
    heard_at: Instant,
    /// Whether a delivery is due, parked or running.
    attended: bool,
    subflows: Subflows<Link>,
}

#[derive(Default)]
pub(super) struct Net {
    sockets: Vec<Socket>,
    /// The directions, from and to, in which nothing gets through.
    pub(super) cuts: BTreeSet<(NodeNo, NodeNo)>,
    /// The most that a frame is delayed, by direction.
    pub(super) delays: BTreeMap<(NodeNo, NodeNo), Duration>,
    /// The sockets whose arrivals wait for a fault to end.
    parked: Vec<SocketId>,
}

impl Net {
    pub(super) fn socket(&mut self, id: SocketId) -> &mut Socket {
        &mut self.sockets[id.0]
    }

    /// The sockets of `node` that are connected to `remote`, or were.
    pub(super) fn between(&self, node: NodeNo, remote: NodeNo) -> Vec<SocketId> {
        let ends = |id: &usize| (self.sockets[*id].node, self.sockets[*id].remote);
        let ids = (0..self.sockets.len()).filter(|id| ends(id) == (node, remote));
        ids.map(SocketId).collect()
    }

    /// Starts to connect. Without a `dial`, the caller sets up the receiving side itself.
    pub(super) fn connect(
        &mut self,
        env: &Env,
        from: NodeNo,
        address: SocketAddr,
        dial: Option<Dial>,
    ) -> SocketId {
        let to = if address.ip().is_loopback() {
            Some(from)
        } else {
            NodeNo::at(address).filter(|to| to.0 < env.machines.borrow().len())
        };
        let id = SocketId(self.sockets.len());
        for (node, remote) in [(from, to.unwrap_or(from)), (to.unwrap_or(from), from)] {
            self.sockets.push(Socket {
                node,
                remote,
                held: false,
                closed: false,
                vanished: false,
                inbox: VecDeque::new(),
                consumed: 0,
                unopened: Some(Vec::new()),
                backlog: 0,
                heard_at: env.machine(node).clock(env.now()),
                attended: false,
                subflows: Subflows::default(),
            });
        }
        if let Some(dial) = dial {
            self.push(env, id, Duration::ZERO, Arrival::Dialled(dial));
        }
        match to {
            Some(_) => self.transmit(env, id, Arrival::Syn),
            None => self.close(env, id),
        }
        id
    }

    fn push(&mut self, env: &Env, id: SocketId, delay: Duration, arrival: Arrival<Rc<Frame>>) {
        let due = env.now() + delay;
        self.socket(id).inbox.push_back((due, arrival));
        self.attend(env, id);
    }

    fn attend(&mut self, env: &Env, id: SocketId) {
        let socket = self.socket(id);
        if let (false, Some((due, _))) = (socket.attended, socket.inbox.front()) {
            socket.attended = true;
            let delay = due.saturating_sub(env.now());
            env.schedule(delay, socket.node, Task::Deliver(id));
        }
    }

    /// Sends `arrival` from socket `id` to its peer.
    pub(super) fn transmit(&mut self, env: &Env, id: SocketId, arrival: Arrival<Rc<Frame>>) {
        let Socket { node, remote, .. } = *self.socket(id);
        let mut delay = env.span(&env.settings.latency);
        if let Some(&most) = self.delays.get(&(node, remote)) {
            delay += env.span(&(Duration::ZERO..=most));
        }
        let peer = self.socket(id.peer());
        if !peer.closed {
            self.push(env, id.peer(), delay, arrival);
        } else if peer.vanished && env.machine(remote).powered.get() {
            // A node that does not know the connection resets it.
            if !self.cuts.contains(&(node, remote)) && !self.socket(id).closed {
                self.push(env, id, 2 * delay, Arrival::End);
            }
        }
    }

    /// Queues `frame`. Unless it is `urgent`, it waits for the socket to be opened.
    pub(super) fn send(&mut self, env: &Env, id: SocketId, frame: Frame, urgent: bool) {
        let socket = &mut self.sockets[id.0];
        if socket.closed || frame.size() == 0 {
            return;
        }
        socket.backlog += frame.size();
        match &mut socket.unopened {
            _ if socket.backlog > MAX_BACKLOG_BYTES => self.close(env, id),
            Some(waiting) if !urgent => waiting.push(frame),
            _ => self.transmit(env, id, Arrival::Bytes(frame.into())),
        }
    }

    pub(super) fn open(&mut self, env: &Env, id: SocketId) {
        for frame in self.socket(id).unopened.take().unwrap_or_default() {
            self.transmit(env, id, Arrival::Bytes(frame.into()));
        }
    }

    /// Closes the socket. What it has sent still arrives, and then the end of the stream.
    pub(super) fn close(&mut self, env: &Env, id: SocketId) {
        if !self.socket(id).closed {
            self.abort(env, id);
            self.transmit(env, id, Arrival::End);
        }
    }

    /// Closes the socket without a word to the other end, which finds out when it next sends.
    pub(super) fn abort(&mut self, env: &Env, id: SocketId) {
        let socket = self.socket(id);
        if socket.closed {
            return;
        }
        (socket.closed, socket.unopened) = (true, None);
        if !socket.held {
            let is_local = |arrival: &Arrival<_>| matches!(arrival, Arrival::Dialled(_));
            socket.inbox.retain(|(_, arrival)| is_local(arrival));
        }
        self.push(env, id, env.span(&env.settings.latency), Arrival::End);
    }

    /// Makes the socket unknown to its node, which has crashed or has reset it.
    pub(super) fn forget(&mut self, env: &Env, id: SocketId) {
        self.abort(env, id);
        self.socket(id).vanished = true;
    }

    /// Drops all that waits at the sockets of a node that has lost power.
    pub(super) fn crash(&mut self, node: NodeNo) {
        for socket in self.sockets.iter_mut().filter(|socket| socket.node == node) {
            (socket.closed, socket.vanished) = (true, true);
            socket.inbox.clear();
            socket.subflows = Subflows::default();
        }
    }

    /// Lets every parked socket try again.
    pub(super) fn unpark(&mut self, env: &Env) {
        for id in take(&mut self.parked) {
            self.delivered(env, id);
        }
    }

    /// Takes what is due at the socket. The caller must then call [`Net::delivered`].
    pub(super) fn take_arrival(
        &mut self,
        env: &Env,
        id: SocketId,
        slicing: f32,
    ) -> Option<Arrival<Input>> {
        let socket = &mut self.sockets[id.0];
        let machine = env.machine(socket.node);
        let Some((_, first)) = socket.inbox.front().filter(|(due, _)| *due <= env.now()) else {
            self.delivered(env, id);
            return None;
        };
        let is_local = socket.closed || matches!(first, Arrival::Dialled(_));
        let is_cut = !is_local && self.cuts.contains(&(socket.remote, socket.node));
        if is_cut || socket.held || !machine.powered.get() {
            self.parked.push(id);
            return None;
        }
        let arrival = match *first {
            Arrival::Bytes(_) => {
                socket.heard_at = machine.clock(env.now());
                return Some(Arrival::Bytes(self.take_input(env, id, slicing)));
            }
            Arrival::Dialled(dial) => Arrival::Dialled(dial),
            Arrival::SynAck => Arrival::SynAck,
            Arrival::Syn => {
                socket.heard_at = machine.clock(env.now());
                Arrival::Syn
            }
            Arrival::End => {
                (socket.closed, socket.unopened) = (true, None);
                socket.inbox.clear();
                Arrival::End
            }
        };
        socket.inbox.pop_front();
        Some(arrival)
    }

    fn take_input(&mut self, env: &Env, id: SocketId, slicing: f32) -> Input {
        let socket = self.socket(id);
        let mut input = Input {
            skip: socket.consumed,
            ..Input::default()
        };
        while let Some((due, Arrival::Bytes(frame))) = socket.inbox.front_mut() {
            if *due > env.now() || input.frames.len() == MAX_BATCH {
                break;
            }
            input.frames.push(frame.clone());
            let rest = frame.size() - socket.consumed;
            if rest > 1 && env.chance(slicing) {
                let len = env.rng.borrow_mut().usize(1..rest);
                input.size += len;
                socket.consumed += len;
                *due = env.now() + env.span(&env.settings.latency) / 4;
                break;
            }
            input.size += rest;
            socket.consumed = 0;
            socket.inbox.pop_front();
        }
        self.socket(id.peer()).backlog -= input.size;
        input
    }

    pub(super) fn delivered(&mut self, env: &Env, id: SocketId) {
        self.socket(id).attended = false;
        self.attend(env, id);
    }
}

/// A counted reference to one end of a connection.
#[derive(Clone)]
pub struct Link {
    pub(super) env: Rc<Env>,
    pub(super) socket: SocketId,
    machine: Rc<Machine>,
    _census: Rc<()>,
}

impl Link {
    pub(super) fn new(env: &Rc<Env>, machine: &Rc<Machine>, socket: SocketId) -> Self {
        Self {
            env: env.clone(),
            socket,
            machine: machine.clone(),
            _census: machine.links.clone(),
        }
    }

    pub(super) fn send_frame(&self, frame: Frame, urgent: bool) {
        preemption_point();
        let env = &*self.env;
        let mut net = env.net.borrow_mut();
        let Socket { remote, closed, .. } = *net.socket(self.socket);
        // A link keeps some memory in reserve, so it fails less often than a page does.
        if env.chance(self.machine.allocation_failures.get() / 16.0) {
            return net.close(env, self.socket);
        }
        let logged = !closed && (env.settings.log_messages || env.settings.trace);
        if let Some(message) = logged.then(|| frame.message()).flatten() {
            let (from, connection) = (self.machine.no, self.socket.0 / 2);
            env.trace(
                from,
                format_args!("-> {remote:?} on link {connection}: {message:?}"),
            );
            env.history.borrow_mut().messages.push(Sent {
                at: env.now(),
                from,
                to: remote,
                connection,
                message,
            });
        }
        net.send(env, self.socket, frame, urgent);
    }

    fn with_socket<R>(&self, f: impl FnOnce(&Socket) -> R) -> R {
        f(self.env.net.borrow_mut().socket(self.socket))
    }

    pub(super) fn is_closed(&self) -> bool {
        self.with_socket(|socket| socket.closed)
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.socket == other.socket
    }
}

impl coopcache::Link<Page> for Link {
    fn send(&self, head: &[u8]) {
        self.send_frame(Frame::bare(head), false);
    }

    fn send_with(&self, head: &[u8], pages: &mut Pages<Page>, len: usize, _: PayloadKind) {
        let frame = Frame {
            head: head.to_vec(),
            payload: contents(pages.drain(), len),
        };
        assert!(frame.message().is_some(), "a payload belies its head");
        self.send_frame(frame, false);
    }

    fn send_handshake(&self, head: &[u8]) {
        self.send_frame(Frame::bare(head), true);
    }

    fn open(&self) {
        self.env.net.borrow_mut().open(&self.env, self.socket);
    }

    fn close(&self) {
        if !self.is_closed() {
            self.env.trace(
                self.machine.no,
                format_args!("closes link {}", self.socket.0 / 2),
            );
        }
        self.env.net.borrow_mut().close(&self.env, self.socket);
    }

    fn backlog(&self) -> usize {
        self.with_socket(|socket| socket.backlog)
    }

    fn heard_at(&self) -> Instant {
        self.with_socket(|socket| socket.heard_at)
    }

    fn remote(&self) -> IpAddr {
        match self.with_socket(|socket| socket.remote) {
            remote if remote == self.machine.no => Ipv4Addr::LOCALHOST.into(),
            remote => remote.address().ip(),
        }
    }

    fn with_subflows<R>(&self, f: impl FnOnce(&mut Subflows<Self>) -> R) -> Option<R> {
        Some(f(&mut self
            .env
            .net
            .borrow_mut()
            .socket(self.socket)
            .subflows))
    }
}
