// SPDX-License-Identifier: GPL-2.0-only

//! The receiving side of a link: bytes become messages, and each goes to its handler.

use crate::handshake::Handshake;
use crate::limits::{BLOCK_BYTES, MAX_HEAD_BYTES};
use crate::payload::{Collector, Payload};
use crate::wire::{Change, Data, Head, Join, ListEnd, Message, Offer, Pong, Refused};
use crate::wire::{FrameHeader, HEADER_BYTES};
use crate::{Blocks, Disk, Fault, Host, Input, Link, Node, NodeId, Refusal};

/// What a link is being dialled for.
#[derive(Clone, Copy, Debug)]
pub struct Dial {
    pub(crate) instance: u64,
    pub(crate) remote: Remote,
}

/// Who is at the other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remote {
    /// The disk node: this is our session.
    Server,
    /// A member: this is its session with us, the disk node.
    Member(NodeId),
    /// Another member.
    Peer(NodeId),
}

impl Remote {
    pub(crate) fn id(self) -> NodeId {
        match self {
            Self::Server => NodeId::ORIGIN,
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

/// The receiving side of one link. The host makes one call to it at a time.
pub struct Connection<H: Host, N: Node<H>> {
    link: H::Link,
    dial: Option<Dial>,
    /// Present until the other end has proved the key.
    handshake: Option<Handshake>,
    bound: Option<(N::DiskRef, Remote)>,
    /// Set once the rest of the stream is to be ignored.
    ended: Option<Refusal>,
    head: [u8; MAX_HEAD_BYTES],
    head_len: usize,
    arriving: Option<Arriving>,
    collector: Collector<H>,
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
            handshake: Some(Handshake::new(dial.is_some())),
            bound: None,
            ended: None,
            head: [0; MAX_HEAD_BYTES],
            head_len: 0,
            arriving: None,
            collector: Collector::new(),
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

    /// Whether this is the disk node's session with itself.
    pub fn is_loopback(&self) -> bool {
        match &self.bound {
            Some((disk, Remote::Server)) => disk.origin.is_some(),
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
        let reason = *self.ended.get_or_insert(Refusal::Unreachable);
        let Some((disk, remote)) = self.bound.take().or_else(|| self.dialler(node)) else {
            return;
        };
        match remote {
            Remote::Server => disk.lose_session(&self.link, reason),
            Remote::Member(id) => {
                disk.with_origin(|origin, host| origin.lose(host, id, &self.link))
            }
            Remote::Peer(id) => disk.with_peers(|peers, host| peers.lose(host, id, &self.link)),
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

    /// The disk that dialled this link, if it is still there.
    fn dialler(&self, node: &N) -> Option<(N::DiskRef, Remote)> {
        let dial = self.dial?;
        let disk = node.find_disk(|disk| disk.instance() == dial.instance)?;
        Some((disk, dial.remote))
    }

    /// Reads on until `self.head` holds `len` bytes. Returns whether it does.
    fn fill_head(&mut self, input: &impl Input<H>, at: &mut usize, len: usize) -> bool {
        let end = len.min(self.head_len + (input.size() - *at));
        if let Some(room) = self
            .head
            .get_mut(self.head_len..end)
            .filter(|room| !room.is_empty())
        {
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

        if self.bound.is_some() {
            self.dispatch(&message, header.payload_bytes)
        } else {
            self.receive_from_stranger(node, &message)
        }
    }

    fn receive_from_stranger(&mut self, node: &N, message: &Message) -> Result<(), Fault> {
        if let Some(handshake) = &mut self.handshake {
            if !handshake.receive(node, &self.link, message)? {
                return Ok(());
            }
            self.handshake = None;
            self.link.open();
            if self.dial.is_none() {
                return Ok(());
            }
            self.bound = self.dialler(node);
        } else {
            self.bound = match message {
                Message::Join(join) => self
                    .admit(node, join)
                    .inspect_err(|&reason| self.link.send(&Head::of(Refused { reason })))
                    .ok(),
                Message::Meet(meet) => node
                    .find_disk(|disk| disk.accept_peer(&self.link, meet))
                    .map(|disk| (disk, Remote::Peer(meet.from))),
                Message::List(_) => {
                    self.list(node);
                    return Ok(());
                }
                _ => return Err(Fault::BadFrame),
            };
        }
        if self.bound.is_none() {
            self.end(Refusal::Unreachable);
        }
        Ok(())
    }

    /// Describes the exports, and ignores the rest of the stream.
    ///
    /// Closing could cut the list short, so that is left to the asker or the timer for strangers.
    #[inline(never)]
    fn list(&mut self, node: &N) {
        node.find_disk(|disk| {
            if let Some(listed) = disk.listed_for(self.link.remote()) {
                self.link.send(&Head::of(listed));
            }
            false
        });
        self.link.send(&Head::of(ListEnd {}));
        self.ended = Some(Refusal::Unreachable);
    }

    fn admit(&self, node: &N, join: &Join) -> Result<(N::DiskRef, Remote), Refusal> {
        let disk = node
            .find_disk(|disk| disk.origin.is_some() && disk.config().name == join.name)
            .ok_or(Refusal::UnknownExport)?;
        let is_local = node
            .find_disk(|disk| disk.instance() == join.instance)
            .is_some();
        if is_local && disk.instance() != join.instance {
            return Err(Refusal::OwnExport);
        }
        let id = disk.with_origin(|origin, host| Some(origin.admit(host, &self.link, join)));
        let id = id.unwrap_or(Err(Refusal::UnknownExport))?;
        Ok((disk, Remote::Member(id)))
    }

    /// Calls the message's handler, if the other end is one that may send it.
    fn dispatch(&mut self, message: &Message, payload_bytes: usize) -> Result<(), Fault> {
        use {Message as M, Remote::*};

        let (disk, remote) = self.bound.as_ref().ok_or(Fault::BadFrame)?;
        let (disk, link): (&Disk<H>, _) = (disk, &self.link);
        match (*remote, message) {
            (_, M::Data(data)) => {
                disk.trace_reply(link, data);
                self.arriving = Some(Arriving::Data(*data));
            }

            (Member(_) | Peer(_), M::Fetch(fetch)) => disk.serve(link, *remote, fetch),
            (Member(_) | Peer(_), M::Offer(offer)) => self.arriving = Some(Arriving::Offer(*offer)),
            (Member(id) | Peer(id), M::Notice(notice)) => disk.take_notice(id, notice),

            (Peer(id), M::Query(query)) => disk.take_query(link, id, query),
            (Peer(_), M::Verdict(verdict)) => disk.take_verdict(verdict),
            (Peer(id), M::Summary(summary)) => disk.take_summary(id, summary),
            (Peer(_), M::Ping(_)) => link.send(&Head::of(Pong {})),
            (Peer(id), M::Pong(_)) => disk.with_peers(|peers, host| peers.answered(host, id)),

            (Member(_), M::Change(change)) if payload_bytes > 0 => {
                self.arriving = Some(Arriving::Write(*change, payload_bytes));
            }
            (Member(id), M::Change(change)) => self.collector.finish(|none| {
                disk.with_origin(|origin, host| origin.change(host, id, link, change, none));
            }),
            (Member(id), M::Invalidated(done)) => {
                disk.with_origin(|origin, host| origin.invalidated(host, id, link, done.seq));
            }
            (Member(id), M::Renew(renew)) => {
                disk.with_origin(|origin, host| origin.renew(host, id, link, renew));
            }
            (Member(id), M::Leave(_)) => {
                disk.with_origin(|origin, host| origin.leave(host, id, link))
            }

            (Server, M::Done(done)) => disk.take_done(link, done),
            (Server, M::Busy(busy)) => disk.put_off(busy.tag),
            (Server, M::Invalidate(invalidate)) => {
                disk.take_invalidation(link, invalidate);
                self.invalidated = true;
            }
            (Server, M::Welcome(welcome)) => disk.take_welcome(link, welcome)?,
            (Server, M::Refused(refused)) => disk.lose_session(link, refused.reason),
            (Server, M::Lease(lease)) => disk.take_lease(link, lease),
            (Server, M::MemberUp(up)) => {
                disk.take_member(link, up.epoch, up.id, Some(*up));
            }
            (Server, M::MemberDown(down)) => disk.take_member(link, down.epoch, down.id, None),
            (Server, M::Resized(resized)) => disk.take_size(link, resized.sectors)?,
            (Server, M::Amended(amended)) => disk.take_amendment(link, amended),

            _ => return Err(Fault::BadFrame),
        }
        Ok(())
    }

    fn receive_payload<I: Input<H>>(&mut self, input: &I, at: &mut usize) {
        let Some((disk, remote)) = &self.bound else {
            return self.end(Refusal::Unreachable);
        };
        let (link, collector) = (&self.link, &mut self.collector);
        let finished = match &mut self.arriving {
            Some(Arriving::Data(data)) => {
                let whole = *data;
                next_blocks(
                    disk.host(),
                    collector,
                    input,
                    at,
                    &mut data.blocks,
                    |blocks, payload| match payload {
                        Some(payload) => {
                            disk.take_data(*remote, &Data { blocks, ..whole }, payload)
                        }
                        None => disk.put_off(whole.tag),
                    },
                )
            }
            Some(Arriving::Offer(offer)) => {
                let whole = *offer;
                next_blocks(
                    disk.host(),
                    collector,
                    input,
                    at,
                    &mut offer.blocks,
                    |blocks, payload| {
                        if let Some(payload) = payload {
                            disk.take_offer(&Offer { blocks, ..whole }, payload);
                        }
                    },
                )
            }
            Some(Arriving::Write(change, bytes)) => {
                let finished = collector.collect(disk.host(), input, at, *bytes);
                if finished {
                    collector.finish(|pages| {
                        disk.with_origin(|origin, host| {
                            origin.change(host, remote.id(), link, change, pages);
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

/// Passes the next of `rest` that have arrived to `take`, without a payload if memory ran out.
///
/// Returns whether those were the last.
fn next_blocks<H: Host, I: Input<H>>(
    host: &H,
    collector: &mut Collector<H>,
    input: &I,
    at: &mut usize,
    rest: &mut Blocks,
    take: impl FnOnce(Blocks, Option<&Payload<'_, H, I>>),
) -> bool {
    let whole = (input.size() - *at) / BLOCK_BYTES;
    if collector.is_empty() && whole > 0 {
        let blocks = rest.take_lowest(whole);
        take(blocks, Some(&Payload::Wire(input, *at)));
        *at += blocks.len() as usize * BLOCK_BYTES;
    } else if collector.collect(host, input, at, BLOCK_BYTES) {
        let block = rest.take_lowest(1);
        collector.finish(|pages| take(block, pages.iter().next().map(Payload::Page).as_ref()));
    }
    rest.is_empty()
}
