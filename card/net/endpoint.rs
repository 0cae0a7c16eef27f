// SPDX-License-Identifier: GPL-2.0-only

//! A link's socket and connection through their life: connecting, exchanging frames, closing.
//!
//! Exchanging works in either context. All else may sleep, and is left to a thread.

use core::{net::SocketAddr, time::Duration};

use coopcache::{limits::HANDSHAKE_TIMEOUT, Dial, Instant};
use kernel::{prelude::*, sync::Arc};

use super::{
    acceptor::Permit,
    link::{Link, LinkInner},
    poll_run::{Budget, Events, ExecContext, PollRun},
    receiver,
    sender::Sender,
    traffic_of, Connection,
};
use crate::{
    node::Node,
    sys::{
        clock,
        locked_socket::{LockedSocket, TcpState},
        socket::Socket,
    },
};

/// How long the other end has to acknowledge a closed link's last bytes before it is reset.
const LINGER: Duration = Duration::from_secs(1);

/// Where a link's socket comes from.
pub(super) enum SocketSource {
    /// It is yet to be connected to this address.
    Dial(SocketAddr, Dial),
    /// It was accepted, and counts as a stranger while the permit is held.
    Accepted(Socket<LinkInner>, Permit),
}

/// The outcome of [`Endpoint::serve`].
pub(super) enum Progress {
    /// These events, if any, are left to a thread's next turn.
    Pending(Events),
    /// The endpoint is to be dropped. Only a thread is told so.
    Finished,
}

/// What only the one who serves a link may touch. Dropping it may sleep once it has a socket.
pub(super) struct Endpoint {
    node: Arc<Node>,
    socket: Option<Socket<LinkInner>>,
    /// Present from the first turn until the protocol has been told that the link is closed.
    connection: Option<Connection>,
    /// What the link is dialled for.
    dial: Option<Dial>,
    pub(super) sender: Sender,
    /// The address that is being dialled, until TCP is up.
    dialling: Option<SocketAddr>,
    permit: Option<Permit>,
    /// When the handshake, or the lingering, has taken too long.
    deadline: Instant,
    /// What the link's timer is set to.
    timer_at: Instant,
}

impl Endpoint {
    /// Leaves the connection to the first turn: it is large, and a dial may come on a deep stack.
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
            dialling,
            permit,
            deadline: clock::now() + HANDSHAKE_TIMEOUT,
            timer_at: Instant::NEVER,
        }
    }

    /// Does what `events` call for, as far as `run` allows.
    pub(super) fn serve(&mut self, link: &Link, events: Events, run: &mut PollRun) -> Progress {
        self.sender.wake(events);
        let progress = match run.context {
            ExecContext::Softirq => Progress::Pending(self.exchange(link, events, run)),
            ExecContext::Thread => self.serve_in_thread(link, events, run),
        };
        let timer_at = self.deadline.min(self.sender.deadline());
        if timer_at != self.timer_at || events.any(Events::TIMER) {
            self.timer_at = timer_at;
            link.set_timer(timer_at);
        }
        progress
    }

    /// A thread's round.
    fn serve_in_thread(&mut self, link: &Link, mut events: Events, run: &mut PollRun) -> Progress {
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
            self.close(link)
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

    /// Receives, and then sends the replies with all else that is queued. Returns what is left.
    fn exchange(&mut self, link: &Link, events: Events, run: &mut PollRun) -> Events {
        let (Some(socket), Some(connection)) = (&mut self.socket, &mut self.connection) else {
            return events;
        };
        let stream = match run.context {
            ExecContext::Softirq => LockedSocket::lock_atomic(socket),
            ExecContext::Thread => Some(LockedSocket::lock(socket)),
        };
        let Some(mut stream) = stream else {
            return events;
        };

        if let Some(address) = self.dialling {
            if stream.tcp_state() == TcpState::Connecting {
                return Events::NONE;
            }
            let result = stream.take_error();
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
            match receiver::receive(&mut stream, connection, &self.node, &mut run.receiving) {
                Ok(false) => left |= Events::INPUT,
                Ok(true) if stream.tcp_state() == TcpState::Open => {}
                Ok(true) | Err(_) => return Events::CLOSE,
            }
            if self.deadline != Instant::NEVER && !connection.is_stranger() {
                self.deadline = Instant::NEVER;
                self.permit = None;
            }
        }

        let host = connection.disk().map(|disk| disk.host());
        let flushed = self
            .sender
            .flush(&mut stream, &link.0, host, run.context, &mut run.sending);
        let sent = self.sender.take_sent();
        if let Some(traffic) = traffic_of(connection) {
            traffic.count_sent(sent);
        }
        match flushed {
            Ok(true) => left,
            Ok(false) => left | Events::OUTPUT,
            // The reset that failed the send may have brought a refusal, which is still unread.
            Err(_) if stream.tcp_state() != TcpState::Open => Events::INPUT,
            Err(_) => Events::ABORT,
        }
    }

    /// Sends what the socket has room for and ends the stream, so that a reset comes only after it.
    fn close(&mut self, link: &Link) -> Progress {
        link.0.refuse_frames();
        let (Some(socket), Some(connection), None) =
            (&mut self.socket, &self.connection, self.dialling)
        else {
            return self.abort(link);
        };
        let host = connection.disk().map(|disk| disk.host());
        let mut budget = Budget::UNLIMITED;
        let flushed = self.sender.flush(
            &mut LockedSocket::lock(socket),
            &link.0,
            host,
            ExecContext::Thread,
            &mut budget,
        );
        if flushed.and_then(|_| socket.finish_sending()).is_err() {
            return self.abort(link);
        }
        self.disconnect();
        self.sender = Sender::default();
        self.deadline = clock::now() + LINGER;
        self.linger()
    }

    fn linger(&mut self) -> Progress {
        match self
            .socket
            .as_mut()
            .map(|socket| LockedSocket::lock(socket).tcp_state())
        {
            Some(TcpState::Closing) => Progress::Pending(Events::NONE),
            _ => Progress::Finished,
        }
    }

    fn abort(&mut self, link: &Link) -> Progress {
        link.0.refuse_frames();
        self.disconnect();
        Progress::Finished
    }

    /// Tells the protocol, once, and drops the connection's references to the link and the disk.
    fn disconnect(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.closed(&self.node);
        }
        self.connection = None;
    }
}
