// SPDX-License-Identifier: GPL-2.0-only

//! Nodes that a test plays by hand. Their links can send any message, or any bytes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use coopcache::limits::{BLOCK_SECTORS, KEEPALIVE_INTERVAL, PROTOCOL_VERSION};
use coopcache::wire::{
    Head, Hello, Invalidated, Join, Message, Pong, Profile, Proof, Renew, Welcome,
};
use coopcache::{Incarnation, Instant, Key as _, Link as _};

use super::data::Content;
use super::frame::{Frame, Input};
use super::net::{Arrival, Link};
use super::{Cluster, Io, NodeNo, Pattern, EXPORT, PORT};
use crate::history::Request;

struct State {
    link: Link,
    node: NodeNo,
    dialled: bool,
    /// Whether the link is yet to do the handshake by itself.
    greeting: Cell<bool>,
    nonce: [u8; 32],
    their_nonce: Cell<[u8; 32]>,
    polite: Cell<bool>,
    /// The profile that it joined with, and when it next renews its lease.
    session: Cell<Option<(Profile, Duration)>>,
    received: RefCell<Vec<Message>>,
}

/// A mock node's end of a connection.
///
/// Until told otherwise it is polite: it answers probes and invalidations, and renews its lease.
#[derive(Clone)]
pub struct MockLink(Rc<State>);

impl MockLink {
    fn new(link: Link, dialled: bool, greeting: bool) -> Self {
        let node = link.env.net.borrow_mut().socket(link.socket).node;
        if !greeting {
            link.open();
        }
        let nonce = link.env.machine(node).features.get().put_in([0x6d; 32]);
        Self(Rc::new(State {
            link,
            node,
            dialled,
            greeting: greeting.into(),
            nonce,
            their_nonce: Cell::default(),
            polite: true.into(),
            session: Cell::default(),
            received: RefCell::default(),
        }))
    }

    /// Sends the head of `message`, without any payload that it announces.
    pub fn send(&self, message: impl Into<Message>) {
        self.send_part(message, 0, 0);
    }

    /// Sends `message` with a payload of `pattern`, made for the sectors that it names.
    pub fn send_with(&self, message: impl Into<Message>, pattern: Pattern) {
        self.send_part(message, pattern, usize::MAX);
    }

    /// Like [`MockLink::send_with`], but the payload stops after `sectors` sectors.
    pub fn send_part(&self, message: impl Into<Message>, pattern: Pattern, sectors: usize) {
        let message = message.into();
        let of_blocks = |blocks: coopcache::Blocks| {
            let firsts = blocks.iter().map(|block| block.sector().0);
            Vec::from_iter(firsts.flat_map(|first| first..first + BLOCK_SECTORS))
        };
        let places = match message {
            Message::Data(data) => of_blocks(data.blocks),
            Message::Offer(offer) => of_blocks(offer.blocks),
            Message::Change(change) => {
                self.record(Io {
                    pattern,
                    ..Io::new(change.op, change.extent)
                });
                let has_payload = message.payload_bytes().is_some_and(|bytes| bytes > 0);
                let all = change.extent.start.0..change.extent.end.0;
                Vec::from_iter(all.take_while(|_| has_payload))
            }
            Message::Join(join) => {
                let due = self.0.link.env.now() + KEEPALIVE_INTERVAL;
                self.0.session.set(Some((join.profile, due)));
                Vec::new()
            }
            _ => Vec::new(),
        };
        let places = places.into_iter().take(sectors);
        let frame = Frame {
            head: Head::of(message).to_vec(),
            payload: places.map(|at| Content::new(pattern, at)).collect(),
        };
        self.0.link.send_frame(frame, false);
    }

    /// Enters a change in the history as one that may or may not land.
    fn record(&self, io: Io) {
        let env = &self.0.link.env;
        env.history.borrow_mut().requests.push(Request {
            node: self.0.node,
            attachment: env.serial(),
            image: None,
            is_checked: false,
            io,
            earlier_patterns: Vec::new(),
            started: Some(env.moment()),
            ended: Some((env.moment(), Err(coopcache::IoError::Offline))),
            data: Vec::new(),
        });
    }

    /// Sends raw bytes. Where they make up a payload, it reads as [`GARBAGE`](super::GARBAGE).
    pub fn send_bytes(&self, bytes: &[u8]) {
        self.0.link.send(bytes);
    }

    /// Takes the messages that have arrived, but for those of the link's own handshake.
    pub fn received(&self) -> Vec<Message> {
        self.0.received.take()
    }

    /// Takes the messages that have arrived, and returns the welcome, which must be among them.
    #[track_caller]
    pub fn welcome(&self) -> Welcome {
        let welcome = self.received().into_iter().find_map(|it| match it {
            Message::Welcome(welcome) => Some(welcome),
            _ => None,
        });
        welcome.expect("the mock is not welcome")
    }

    /// Sets whether the link answers probes and invalidations, and renews its lease.
    pub fn set_polite(&self, polite: bool) {
        self.0.polite.set(polite);
    }

    /// Closes the link.
    pub fn close(&self) {
        self.0.link.close();
    }

    /// Whether either end has closed the link.
    pub fn is_closed(&self) -> bool {
        self.0.link.is_closed()
    }

    pub(super) fn tick(&self) {
        let now = self.0.link.env.now();
        if let Some((profile, due)) = self.0.session.get() {
            if self.0.polite.get() && now >= due {
                self.0
                    .session
                    .set(Some((profile, now + KEEPALIVE_INTERVAL)));
                let asked_at = Instant(0);
                self.send(Renew { asked_at, profile });
            }
        }
    }

    pub(super) fn deliver(links: &RefCell<Vec<Self>>, link: Link, arrival: Arrival<Input>) {
        let known = links.borrow().iter().find(|it| it.0.link == link).cloned();
        match (arrival, known) {
            (Arrival::Syn, _) => links.borrow_mut().push(Self::new(link, false, true)),
            (Arrival::Bytes(input), Some(mock)) => {
                let messages = input.frames.iter().filter_map(|frame| frame.message());
                messages.for_each(|message| mock.receive(message));
            }
            _ => {}
        }
    }

    fn receive(&self, message: Message) {
        let state = &*self.0;
        match message {
            Message::Hello(hello) if state.greeting.get() => {
                state.their_nonce.set(hello.nonce);
                return if state.dialled {
                    self.prove()
                } else {
                    self.greet()
                };
            }
            Message::Proof(_) if state.greeting.replace(false) => {
                if !state.dialled {
                    self.prove();
                }
                return state.link.open();
            }
            Message::Ping(_) if state.polite.get() => self.send(Pong {}),
            Message::Invalidate(it) if state.polite.get() => self.send(Invalidated { seq: it.seq }),
            _ => {}
        }
        state.received.borrow_mut().push(message);
    }

    fn greet(&self) {
        let hello = Hello {
            nonce: self.0.nonce,
        };
        self.0.link.send_handshake(&Head::of(hello));
    }

    fn prove(&self) {
        let state = &*self.0;
        let mut nonces = [state.nonce, state.their_nonce.get()];
        if !state.dialled {
            nonces.reverse();
        }
        let role = [PROTOCOL_VERSION, state.dialled.into()];
        let transcript = [b"CARD", &role[..], nonces.as_flattened()].concat();
        let keys = state.link.env.machine(state.node).keys.get();
        let proof = keys.dial.sign(&transcript);
        state.link.send_handshake(&Head::of(Proof { proof }));
    }
}

/// The first join of `mock`, to read only and with no policy.
pub fn join_message(mock: NodeNo) -> Join {
    Join {
        name: EXPORT,
        instance: mock.0 as u64,
        attempt: 1,
        port: PORT,
        write: false,
        profile: Profile::default(),
        asked_at: Instant(0),
        incarnation: Incarnation(0),
        terms: None,
    }
}

impl Cluster {
    /// Adds a node that runs no protocol. It accepts every link, and does the handshake on it.
    pub fn add_mock(&self) -> NodeNo {
        self.add(true)
    }

    /// Connects `mock` to `node` and does the handshake.
    pub fn dial(&self, mock: NodeNo, node: NodeNo) -> MockLink {
        self.connect(mock, node, true)
    }

    /// Connects `mock` to `node` and sends nothing.
    pub fn dial_raw(&self, mock: NodeNo, node: NodeNo) -> MockLink {
        self.connect(mock, node, false)
    }

    fn connect(&self, mock: NodeNo, node: NodeNo, greeting: bool) -> MockLink {
        let (env, mock) = (&self.env, self.node(mock));
        let from = mock.machine.no;
        let socket = env
            .net
            .borrow_mut()
            .connect(env, from, node.address(), None);
        let link = MockLink::new(Link::new(env, &mock.machine, socket), true, greeting);
        let links = mock.mock.as_ref().expect("the node is no mock");
        links.borrow_mut().push(link.clone());
        if greeting {
            link.greet();
        }
        self.settle();
        link
    }

    /// The links that other nodes have dialled to `mock`, oldest first.
    pub fn accepted(&self, mock: NodeNo) -> Vec<MockLink> {
        let mock = self.node(mock);
        let links = mock.mock.as_ref().expect("the node is no mock").borrow();
        links.iter().filter(|it| !it.0.dialled).cloned().collect()
    }
}
