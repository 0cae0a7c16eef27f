// SPDX-License-Identifier: GPL-2.0-only

//! This node's end of a link: it connects the socket, exchanges frames on it and closes it.
//!
//! Frames are exchanged in either context. The other steps may sleep, so a thread runs them.

use core::{net::SocketAddr, time::Duration};

use coopcache::{limits::HANDSHAKE_TIMEOUT, Dial, Instant};
use kernel::{prelude::*, sync::Arc};

use super::link::{Link, LinkInner};
use super::poll_run::{Budget, Bursts, Events, ExecContext, PollRun};
use super::{acceptor::Permit, receiver, sender::Sender, traffic_of, Connection};
use crate::sys::locked_socket::{LockedSocket, TcpState};
use crate::sys::{clock, socket::Socket};
use crate::{device::is_writable, node::Node};

/// How long the other end has to acknowledge a closed link's last bytes before it is reset.
const LINGER: Duration = Duration::from_secs(1);

/// Where a link's socket comes from.
pub(super) enum SocketSource {
    /// It is yet to be connected to this address.
    Dial(SocketAddr, Dial),
    /// It was accepted, and counts as a stranger while the permit is held.
    Accepted(Socket<LinkInner>, Permit),
}

/// The outcome of [`Endpoint::process`].
pub(super) enum Progress {
    /// These events, if any, are left for the next poll run, in a thread.
    Pending(Events),
    /// The caller must drop the endpoint. Only a run in a thread gets this result.
    Finished,
}

/// The part of a link that only its poll run touches. Dropping it may sleep if it has a socket.
pub(super) struct Endpoint {
    node: Arc<Node>,
    socket: Option<Socket<LinkInner>>,
    /// This exists from the first poll run until the protocol has been told of the link's end.
    connection: Option<Connection>,
    /// What the link is dialled for.
    dial: Option<Dial>,
    pub(super) sender: Sender,
    pub(super) bursts: Bursts,
    /// The address that is being dialled, until TCP is up.
    dialling: Option<SocketAddr>,
    permit: Option<Permit>,
    /// When the handshake, or the lingering, has taken too long.
    deadline: Instant,
    /// What the link's timer is set to.
    timer_at: Instant,
}

impl Endpoint {
    /// The first poll run makes the connection, which is too large for a dialler's deep stack.
    pub(super) fn new(node: Arc<Node>, source: SocketSource) -> Self {
        let (dialling, dial, socket, permit) = match source {
            SocketSource::Dial(address, dial) => (Some(address), Some(dial), None, None),
            SocketSource::Accepted(socket, permit) => (None, None, Some(socket), Some(permit)),
        };
        Self {
            node,
            socket,
            connection: None,
            dial,
            sender: Sender::default(),
            bursts: Bursts::default(),
            dialling,
            permit,
            deadline: clock::now() + HANDSHAKE_TIMEOUT,
            timer_at: Instant::NEVER,
        }
    }

    /// Does what `events` call for, as far as `run` allows.
    pub(super) fn process(&mut self, link: &Link, events: Events, run: &mut PollRun) -> Progress {
        self.sender.wake(events);
        let progress = match run.context {
            ExecContext::Softirq => Progress::Pending(self.exchange(link, events, run)),
            ExecContext::Thread => self.process_in_thread(link, events, run),
        };
        let timer_at = self.deadline.min(self.sender.deadline());
        if timer_at != self.timer_at || events.any(Events::TIMER) {
            self.timer_at = timer_at;
            link.set_timer(timer_at);
        }
        progress
    }

    /// Processes one round of events in a thread, which may also open and close the socket.
    fn process_in_thread(
        &mut self,
        link: &Link,
        mut events: Events,
        run: &mut PollRun,
    ) -> Progress {
        if events.any(Events::START) {
            self.make_connection(link);
        }
        if events.any(Events::ABORT) {
            return self.abort(link);
        }
        if self.deadline != Instant::NEVER && clock::now() >= self.deadline {
            if self.connection.is_some() && self.permit.is_some() {
                self.node.count_stranger_dropped();
            }
            self.end_dial(link, Err(ETIMEDOUT));
            return self.abort(link);
        }
        if events.any(Events::START) {
            if let Err(error) = self.start(link) {
                self.end_dial(link, Err(error));
                return self.abort(link);
            }
            // An accepted socket may have had bytes before it was watched.
            events |= Events::INPUT;
        }
        if self.connection.is_none() {
            self.linger()
        } else if events.any(Events::CLOSE) {
            self.close(link, run)
        } else {
            Progress::Pending(self.exchange(link, events, run))
        }
    }

    #[inline(never)]
    fn make_connection(&mut self, link: &Link) {
        self.connection = Some(match self.dial {
            Some(dial) => Connection::outbound(link.clone(), dial),
            None => Connection::inbound(link.clone()),
        });
    }

    fn start(&mut self, link: &Link) -> Result {
        if let Some(socket) = &mut self.socket {
            socket.watch(link.0.clone())?;
        } else if let Some(address) = self.dialling {
            let from = link.0.network.address().ip();
            self.socket = Some(Socket::connect(address, from, link.0.clone())?);
        }
        Ok(())
    }

    fn end_dial(&mut self, link: &Link, result: Result) {
        if let Some(address) = self.dialling.take() {
            link.0.network.note_connect(address, result);
        }
    }

    /// Receives, and then sends the replies and all other queued frames. Returns the events left.
    fn exchange(&mut self, link: &Link, events: Events, run: &mut PollRun) -> Events {
        let (Some(socket), Some(connection)) = (&mut self.socket, &mut self.connection) else {
            return events;
        };
        let locked = match run.context {
            ExecContext::Softirq => LockedSocket::lock_atomic(socket),
            ExecContext::Thread => Some(LockedSocket::lock(socket)),
        };
        let Some(mut locked) = locked else {
            return events;
        };

        if let Some(address) = self.dialling {
            if locked.tcp_state() == TcpState::Connecting {
                return Events::NONE;
            }
            let result = locked.take_error();
            link.0.network.note_connect(address, result);
            self.dialling = None;
            if result.is_err() {
                return Events::CLOSE;
            }
            connection.connected(&self.node);
        }

        let mut left = Events::NONE;
        if events.any(Events::INPUT) {
            // What arrived before the end of the stream, or before a reset, still counts.
            match receiver::receive(&mut locked, connection, &self.node, &mut run.receiving) {
                Ok(false) => left |= Events::INPUT,
                Ok(true) if locked.tcp_state() == TcpState::Open => {}
                Ok(true) | Err(_) => return Events::CLOSE,
            }
            self.bursts.note_input(connection.take_read_frames());
            if self.deadline != Instant::NEVER && !connection.is_stranger() {
                self.deadline = Instant::NEVER;
                self.permit = None;
                if carries_writeback(connection) {
                    locked.use_reserves();
                    link.0.use_reserves();
                }
            }
        }

        let host = connection.disk().map(|disk| disk.host());
        let (traffic, sender) = (traffic_of(connection), &mut self.sender);
        match sender.flush(&mut locked, &link.0, host, traffic, run) {
            Ok(true) => left,
            Ok(false) => left | Events::OUTPUT,
            // The reset that failed the send may have brought a refusal, which is still unread.
            Err(_) if locked.tcp_state() != TcpState::Open => Events::INPUT,
            Err(_) => Events::ABORT,
        }
    }

    /// Sends what the socket has room for and ends the stream, so that a reset comes only after it.
    fn close(&mut self, link: &Link, run: &mut PollRun) -> Progress {
        link.0.refuse_frames();
        let (Some(socket), Some(connection), None) =
            (&mut self.socket, &self.connection, self.dialling)
        else {
            return self.abort(link);
        };
        let host = connection.disk().map(|disk| disk.host());
        run.sending = Budget::UNLIMITED;
        let mut locked = LockedSocket::lock(socket);
        let flushed = self.sender.flush(&mut locked, &link.0, host, None, run);
        drop(locked);
        if flushed.and_then(|_| socket.finish_sending()).is_err() {
            return self.abort(link);
        }
        self.disconnect();
        self.sender = Sender::default();
        self.deadline = clock::now() + LINGER;
        self.linger()
    }

    fn linger(&mut self) -> Progress {
        let socket = self.socket.as_mut();
        match socket.map(|socket| LockedSocket::lock(socket).tcp_state()) {
            Some(TcpState::Closing) => Progress::Pending(Events::NONE),
            _ => Progress::Finished,
        }
    }

    fn abort(&mut self, link: &Link) -> Progress {
        link.0.refuse_frames();
        self.disconnect();
        Progress::Finished
    }

    /// Tells the protocol of the link's end, and drops the connection's references to link and
    /// disk.
    fn disconnect(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.closed(&self.node);
        }
        self.connection = None;
    }
}

/// Whether this node's reclaim may wait for `connection`.
///
/// No other link gets the emergency reserves: a disk node has a thousand, and their members must
/// not be able to drain them.
fn carries_writeback(connection: &Connection) -> bool {
    let role = connection.disk().map(|disk| &disk.config().role);
    connection.is_own_session() && role.is_some_and(is_writable)
}
