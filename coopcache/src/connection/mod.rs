// SPDX-License-Identifier: GPL-2.0-only

//! The receiving side of a link: bytes become messages, and each goes to its handler.

mod bind;
mod dispatch;
pub(crate) mod handshake;
mod listing;
mod payload;

pub(crate) use payload::Payload;

use crate::limits::MAX_HEAD_BYTES;
use crate::wire::{Change, Claim, Data, FrameHeader, Message, Offer, Wish, HEADER_BYTES};
use crate::{member::Closing, member::Preamble, read::Reply};
use crate::{
    subflows, Disk, Fault, Features, Grant, Host, Input, KeyId, Link, Node, NodeId, Refusal,
};
use {handshake::Handshake, payload::Reassembler};

/// What a link is being dialled for.
#[derive(Clone, Copy, Debug)]
pub struct Dial {
    pub(crate) instance: u64,
    pub(crate) remote: Remote,
    pub(crate) is_subflow: bool,
}

impl Dial {
    /// Whether `disk` is the one that dials.
    pub fn is_by<H: Host>(&self, disk: &Disk<H>) -> bool {
        disk.instance() == self.instance
    }
}

/// Who is at the other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remote {
    /// The disk node: this is our session.
    Origin,
    /// A member: this is its session with us, the disk node.
    Member(NodeId),
    /// Another member.
    Peer(NodeId),
}

impl Remote {
    pub(crate) fn id(self) -> NodeId {
        match self {
            Self::Origin => NodeId::ORIGIN,
            Self::Member(id) | Self::Peer(id) => id,
        }
    }
}

/// The message whose payload is arriving. Its blocks are those that are still to come.
enum Arriving {
    Data(Data),
    Offer(Offer),
    Write(Change, usize),
}

fn is_of_read(message: &Message) -> bool {
    use Message::{Data, Fetch, RankedFetch};
    matches!(message, Fetch(_) | RankedFetch(_) | Data(_))
}

/// The receiving side of one link. The host makes one call to it at a time.
pub struct Connection<H: Host, N: Node<H>> {
    link: H::Link,
    dial: Option<Dial>,
    /// Present until the other end has proved the key.
    handshake: Option<Handshake>,
    /// The features that the other end offers, and those that both ends do.
    offered: Features,
    agreed: Features,
    /// The key that a dialler has proved, and what that opens the disk for.
    key: KeyId,
    grant: Grant,
    /// What has come ahead of a `Join`, and ahead of a `Welcome`.
    claim: Option<Claim>,
    wish: Wish,
    preamble: Preamble,
    bound: Option<(N::DiskRef, Remote)>,
    /// If this is a subflow, its link.
    main_link: Option<H::Link>,
    /// Whether blocks may be on it, so that its link has to close with it.
    may_lose_data: bool,
    /// Set once the rest of the stream is to be ignored.
    ended: Option<Refusal>,
    head: [u8; MAX_HEAD_BYTES],
    head_len: usize,
    read_frames: u32,
    arriving: Option<Arriving>,
    reassembler: Reassembler<H>,
    /// Whether this input held an invalidation. One acknowledgement covers them all.
    invalidated: bool,
}

impl<H: Host, N: Node<H>> Connection<H, N> {
    /// For a link that the listener has accepted.
    pub fn inbound(link: H::Link) -> Self {
        Self::new(link, None)
    }

    /// For a link that [`Host::dial`] has made.
    pub fn outbound(link: H::Link, dial: Dial) -> Self {
        Self::new(link, Some(dial))
    }

    fn new(link: H::Link, dial: Option<Dial>) -> Self {
        Self {
            link,
            dial,
            handshake: Some(Handshake::new(dial)),
            offered: Features::NONE,
            agreed: Features::NONE,
            key: KeyId::default(),
            grant: Grant::All,
            claim: None,
            wish: Wish::default(),
            preamble: Preamble::default(),
            bound: None,
            main_link: None,
            may_lose_data: false,
            ended: None,
            head: [0; MAX_HEAD_BYTES],
            head_len: 0,
            read_frames: 0,
            arriving: None,
            reassembler: Reassembler::new(),
            invalidated: false,
        }
    }

    /// The disk that the link serves, once the other end has proved the key and named one.
    pub fn disk(&self) -> Option<&N::DiskRef> {
        self.bound.as_ref().map(|(disk, _)| disk)
    }

    /// Whether the link serves no disk yet. The host limits such links in number and time.
    pub fn is_stranger(&self) -> bool {
        self.bound.is_none()
    }

    /// Whether this node's own writes travel on the link.
    pub fn is_own_session(&self) -> bool {
        matches!(self.bound, Some((_, Remote::Origin))) || self.is_loopback()
    }

    /// Whether this is the disk node's session with itself.
    pub fn is_loopback(&self) -> bool {
        match &self.bound {
            Some((disk, Remote::Origin)) => disk.is_origin(),
            Some((_, remote)) => *remote == Remote::Member(NodeId::ORIGIN),
            None => false,
        }
    }

    /// An outbound link has connected.
    pub fn connected(&mut self, node: &N) {
        if let Some(handshake) = &mut self.handshake {
            handshake.greet(node, &self.link);
        }
    }

    /// How many fetches and answers to them have arrived since the last call.
    pub fn take_read_frames(&mut self) -> u32 {
        core::mem::take(&mut self.read_frames)
    }

    /// Consumes all of `input`, which may start and end anywhere in a frame.
    pub fn receive(&mut self, node: &N, input: &impl Input<H>) {
        let mut at = 0;
        while at < input.size() && self.ended.is_none() {
            if self.arriving.is_some() {
                self.receive_payload(input, &mut at);
            } else if let Err(fault) = self.receive_head(node, input, &mut at) {
                // Our greeting tells the other end which version we speak.
                if let (Fault::Version(_), Some(handshake)) = (fault, &mut self.handshake) {
                    handshake.greet(node, &self.link);
                }
                self.report(node, fault);
                self.end(Refusal::Fault(fault));
            }
        }
        if let (true, Some(disk)) = (core::mem::take(&mut self.invalidated), self.disk()) {
            disk.acknowledge_invalidations(&self.link);
        }
    }

    /// The link has ended, for whatever reason.
    pub fn closed(&mut self, node: &N) {
        if self.ended.is_none() && (self.head_len > 0 || self.arriving.is_some()) {
            self.report(node, Fault::Truncated);
        }
        (self.main_link.take().filter(|_| self.may_lose_data)).inspect(Link::close);
        subflows::close(&self.link);
        let reason = *self.ended.get_or_insert(Refusal::Unreachable);
        let Some((disk, remote)) = self.bound.take().or_else(|| self.dialler(node)) else {
            return;
        };
        match remote {
            Remote::Origin => disk.lose_session(&self.link, reason),
            Remote::Member(id) => {
                disk.with_origin(|origin, host| origin.on_close(host, id, &self.link))
            }
            Remote::Peer(id) => disk.lose_link(id, &self.link, Closing::Unexpected),
        }
    }

    fn report(&self, node: &N, fault: Fault) {
        let dialler = self.dialler(node);
        match self.bound.as_ref().or(dialler.as_ref()) {
            Some((disk, _)) => node.report_on(disk, self.link.remote(), fault),
            None => node.report(self.link.remote(), fault),
        }
    }

    fn end(&mut self, reason: Refusal) {
        self.ended = Some(reason);
        self.link.close();
    }

    /// Reads on until `self.head` holds `len` bytes. Returns whether it does.
    fn fill_head(&mut self, input: &impl Input<H>, at: &mut usize, len: usize) -> bool {
        let end = len.min(self.head_len + (input.size() - *at));
        let room = self.head.get_mut(self.head_len..end);
        if let Some(room) = room.filter(|room| !room.is_empty()) {
            input.read(*at, room);
            *at += room.len();
            self.head_len = end;
        }
        self.head_len >= len
    }

    fn receive_head(
        &mut self,
        node: &N,
        input: &impl Input<H>,
        at: &mut usize,
    ) -> Result<(), Fault> {
        if !self.fill_head(input, at, HEADER_BYTES) {
            return Ok(());
        }
        let header = FrameHeader::decode(*self.head.first_chunk().ok_or(Fault::BadFrame)?)?;
        if !self.fill_head(input, at, header.head_bytes()) {
            return Ok(());
        }
        let fields = self.head.get(HEADER_BYTES..header.head_bytes());
        let message = Message::decode(header, fields.ok_or(Fault::BadFrame)?)?;
        self.head_len = 0;
        self.read_frames = self.read_frames.saturating_add(is_of_read(&message).into());

        if self.main_link.is_some() {
            self.dispatch_on_subflow(&message)
        } else if self.bound.is_some() {
            self.dispatch(&message, header.payload_bytes)
        } else {
            self.on_stranger(node, &message)
        }
    }

    fn receive_payload<I: Input<H>>(&mut self, input: &I, at: &mut usize) {
        let Some((disk, from)) = self.bound.as_ref().map(|(disk, from)| (disk, *from)) else {
            return self.end(Refusal::Unreachable);
        };
        let (host, link, reassembler) = (disk.host(), &self.link, &mut self.reassembler);
        let finished = match &mut self.arriving {
            Some(Arriving::Data(rest)) => {
                let mut data = *rest;
                reassembler.next_blocks(host, (input, at), &mut rest.blocks, |payload| {
                    let Some(payload) = payload else {
                        return disk.defer(data.tag, data.blocks.take_lowest(1));
                    };
                    data.blocks = payload.blocks;
                    disk.on_data(&Reply {
                        from,
                        link: self.main_link.as_ref().unwrap_or(link),
                        agreed: self.agreed,
                        data,
                        payload,
                    });
                });
                rest.blocks.is_empty()
            }
            Some(Arriving::Offer(rest)) => {
                let (offer, stripe) = (*rest, rest.blocks.stripe);
                reassembler.next_blocks(host, (input, at), &mut rest.blocks, |payload| {
                    if let Some(it) = payload {
                        disk.lock_stripe(stripe, offer.hops, |shard| shard.on_offer(&offer, &it));
                    }
                });
                rest.blocks.is_empty()
            }
            Some(Arriving::Write(change, bytes)) => {
                let (by, finished) = (from.id(), reassembler.collect(host, input, at, *bytes));
                if finished {
                    reassembler.finish(|data| {
                        disk.with_origin(|origin, _| {
                            origin.on_change(host, by, link, change, data)
                        });
                    });
                }
                finished
            }
            None => true,
        };
        if finished {
            self.arriving = None;
        }
    }
}
