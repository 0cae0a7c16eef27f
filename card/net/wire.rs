// SPDX-License-Identifier: GPL-2.0-only

//! A link's socket and connection through their life: connecting, exchanging frames, closing.
//!
//! Exchanging works in either context. All else may sleep, and is left to a thread.

use core::{net::SocketAddr, time::Duration};

use coopcache::{limits::HANDSHAKE_TIMEOUT, Dial, Instant};
use kernel::{prelude::*, sync::Arc};

use super::{
    acceptor::Pass,
    input,
    link::{Channel, Link},
    sender::Sender,
    traffic_of,
    turn::{Budget, Context, Events, Turn},
    Connection,
};
use crate::{
    node::Node,
    sys::{
        clock,
        socket::Socket,
        stream::{Stage, Stream},
    },
};

/// How long the other end has to acknowledge a closed link's last bytes before it is reset.
const LINGER: Duration = Duration::from_secs(1);

/// Where a link's socket comes from.
pub(super) enum Source {
    /// It is yet to be connected to this address.
    Dial(SocketAddr, Dial),
    /// It was accepted, and counts as a stranger while the pass is held.
    Accepted(Socket<Channel>, Pass),
}

/// The outcome of [`Wire::serve`].
pub(super) enum Progress {
    /// These events, if any, are left to a thread's next turn.
    Left(Events),
    /// The wire is to be dropped. Only a thread is told so.
    Over,
}

/// What only the one who serves a link may touch. Dropping it may sleep once it has a socket.
pub(super) struct Wire {
    node: Arc<Node>,
    socket: Option<Socket<Channel>>,
    /// Present from the first turn until the protocol has been told that the link is closed.
    connection: Option<Connection>,
    /// What the link is dialled for.
    dial: Option<Dial>,
    pub(super) sender: Sender,
    /// The address that is being dialled, until TCP is up.
    dialling: Option<SocketAddr>,
    pass: Option<Pass>,
    /// When the handshake, or the lingering, has taken too long.
    deadline: Instant,
    /// What the link's timer is set to.
    alarm: Instant,
}

impl Wire {
    /// Leaves the connection to the first turn: it is large, and a dial may come on a deep stack.
    pub(super) fn new(node: Arc<Node>, source: Source) -> Self {
        let (dialling, dial, socket, pass) = match source {
            Source::Dial(address, dial) => (Some(address), Some(dial), None, None),
            Source::Accepted(socket, pass) => (None, None, Some(socket), Some(pass)),
        };
        Self {
            node,
            socket,
            connection: None,
            dial,
            sender: Sender::default(),
            dialling,
            pass,
            deadline: clock::now() + HANDSHAKE_TIMEOUT,
            alarm: Instant::NEVER,
        }
    }

    /// Does what `events` call for, as far as `turn` allows.
    pub(super) fn serve(&mut self, link: &Link, events: Events, turn: &mut Turn) -> Progress {
        self.sender.wake(events);
        let progress = match turn.context {
            Context::Softirq => Progress::Left(self.exchange(link, events, turn)),
            Context::Thread => self.attend(link, events, turn),
        };
        let alarm = self.deadline.min(self.sender.deadline());
        if alarm != self.alarm || events.any(Events::ALARM) {
            self.alarm = alarm;
            link.set_alarm(alarm);
        }
        progress
    }

    /// A thread's round.
    fn attend(&mut self, link: &Link, mut events: Events, turn: &mut Turn) -> Progress {
        if events.any(Events::START) {
            self.make_connection(link);
        }
        if events.any(Events::ABORT) {
            return self.abort(link);
        }
        if self.deadline != Instant::NEVER && clock::now() >= self.deadline {
            if self.connection.is_some() && self.pass.is_some() {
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
            Progress::Left(self.exchange(link, events, turn))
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
    fn exchange(&mut self, link: &Link, events: Events, turn: &mut Turn) -> Events {
        let (Some(socket), Some(connection)) = (&mut self.socket, &mut self.connection) else {
            return events;
        };
        let stream = match turn.context {
            Context::Softirq => Stream::lock_atomic(socket),
            Context::Thread => Some(Stream::lock(socket)),
        };
        let Some(mut stream) = stream else {
            return events;
        };

        if let Some(address) = self.dialling {
            if stream.stage() == Stage::Connecting {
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
            match input::receive(&mut stream, connection, &self.node, &mut turn.receiving) {
                Ok(false) => left |= Events::INPUT,
                Ok(true) if stream.stage() == Stage::Open => {}
                Ok(true) | Err(_) => return Events::CLOSE,
            }
            if self.deadline != Instant::NEVER && !connection.is_stranger() {
                self.deadline = Instant::NEVER;
                self.pass = None;
            }
        }

        let host = connection.disk().map(|disk| disk.host());
        let flushed =
            self.sender
                .flush(&mut stream, &link.0, host, turn.context, &mut turn.sending);
        let sent = self.sender.take_sent();
        if let Some(traffic) = traffic_of(connection) {
            traffic.count_sent(sent);
        }
        match flushed {
            Ok(true) => left,
            Ok(false) => left | Events::OUTPUT,
            // The reset that failed the send may have brought a refusal, which is still unread.
            Err(_) if stream.stage() != Stage::Open => Events::INPUT,
            Err(_) => Events::ABORT,
        }
    }

    /// Sends what the socket has room for and ends the stream, so that a reset comes only after it.
    fn close(&mut self, link: &Link) -> Progress {
        link.0.seal();
        let (Some(socket), Some(connection), None) =
            (&mut self.socket, &self.connection, self.dialling)
        else {
            return self.abort(link);
        };
        let host = connection.disk().map(|disk| disk.host());
        let mut budget = Budget::UNLIMITED;
        let flushed = self.sender.flush(
            &mut Stream::lock(socket),
            &link.0,
            host,
            Context::Thread,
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
            .map(|socket| Stream::lock(socket).stage())
        {
            Some(Stage::Closing) => Progress::Left(Events::NONE),
            _ => Progress::Over,
        }
    }

    fn abort(&mut self, link: &Link) -> Progress {
        link.0.seal();
        self.disconnect();
        Progress::Over
    }

    /// Tells the protocol, once, and drops the connection's references to the link and the disk.
    fn disconnect(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.closed(&self.node);
        }
        self.connection = None;
    }
}
