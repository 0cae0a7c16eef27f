// SPDX-License-Identifier: GPL-2.0-only

//! The start of a connection: once the other end has proved the key, the link gets bound to a disk.

use super::{Connection, Remote};
use crate::wire::{Head, Join, Leave, ListEnd, Message, Ping, Refused, Subflow};
use crate::{Fault, Features, Host, Link, Lock, Node, Refusal};

impl<H: Host, N: Node<H>> Connection<H, N> {
    /// Takes a frame on a link that serves no disk yet.
    pub(super) fn on_stranger(&mut self, node: &N, message: &Message) -> Result<(), Fault> {
        if let Some(handshake) = &mut self.handshake {
            let Some(offered) = handshake.receive(node, &self.link, message)? else {
                return Ok(());
            };
            let name = Some(handshake.link_name());
            self.link.with_subflows(|all| all.name = name);
            (self.handshake, self.offered) = (None, offered);
            self.agreed = Features(offered.0 & node.features().0);
            self.bound = self.dialler(node);
            match self.dial {
                Some(dial) if dial.is_subflow => self.name_subflow(),
                _ => self.tell_claim(),
            }
            self.link.open();
            if self.dial.is_none() {
                return Ok(());
            }
        } else {
            self.bound = match message {
                Message::Join(join) => self
                    .on_join(node, join)
                    .map_err(|reason| reason.within(self.agreed))
                    .inspect_err(|&reason| self.link.send(&Head::of(Refused { reason })))
                    .ok(),
                Message::Meet(meet) => node
                    .find_disk(|disk| {
                        disk.with_peers(|peers, _| peers.on_meet(&self.link, meet, self.agreed))
                    })
                    .map(|disk| (disk, Remote::Peer(meet.from))),
                Message::Subflow(subflow) if self.agreed.has(Features::SUBFLOWS) => {
                    let bound = self.on_subflow(node, subflow);
                    if bound.is_none() {
                        self.link.send(&Head::of(Leave {}));
                    }
                    bound
                }
                Message::Claim(claim) if self.agreed.has(Features::CLAIMS) => {
                    self.claim = Some(*claim);
                    return Ok(());
                }
                Message::List(_) => {
                    self.on_list(node);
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

    /// On a new session, puts the last claim that this node knows ahead of the queued `Join`.
    fn tell_claim(&self) {
        if let Some((disk, Remote::Origin)) = &self.bound {
            let claim = disk.session.with(|session| session.claim);
            if let Some(claim) = claim.filter(|_| self.agreed.has(Features::CLAIMS)) {
                self.link.send_handshake(&Head::of(claim));
            }
        }
    }

    /// Tells the other end which link the subflow is for, or gives it up if that is gone.
    fn name_subflow(&mut self) {
        let bound = self
            .bound
            .as_ref()
            .filter(|_| self.agreed.has(Features::SUBFLOWS));
        let found = bound.and_then(|(disk, remote)| disk.link_for_subflow(*remote));
        match found.and_then(|(link, frame)| self.join_link(link).and(Some(frame))) {
            Some(frame) => self.link.send(&Head::of(frame)),
            None => self.bound = None,
        }
    }

    fn on_subflow(&mut self, node: &N, subflow: &Subflow) -> Option<(N::DiskRef, Remote)> {
        let disk = node.find_disk(|disk| disk.link_named_by(subflow).is_some())?;
        let (link, remote) = disk.link_named_by(subflow)?;
        // Only the link's address has been admitted to the export.
        (link.remote() == self.link.remote()).then_some(())?;
        self.join_link(link)?;
        self.link.send(&Head::of(Ping {}));
        Some((disk, remote))
    }

    fn join_link(&mut self, link: H::Link) -> Option<()> {
        link.with_subflows(|all| all.add_named(&self.link))??;
        self.main_link = Some(link);
        Some(())
    }

    /// The disk that dialled this link, if it is still there.
    pub(super) fn dialler(&self, node: &N) -> Option<(N::DiskRef, Remote)> {
        let dial = self.dial?;
        let disk = node.find_disk(|disk| disk.instance() == dial.instance)?;
        Some((disk, dial.remote))
    }

    /// Describes the exports, and ignores the rest of the stream.
    ///
    /// Closing could cut the list short, so that is left to the asker or the timer for strangers.
    #[inline(never)]
    fn on_list(&mut self, node: &N) {
        node.find_disk(|disk| {
            if let Some(listed) = disk.listed_for(self.link.remote()) {
                self.link.send(&Head::of(listed));
            }
            false
        });
        self.link.send(&Head::of(ListEnd {}));
        self.ended = Some(Refusal::Unreachable);
    }

    fn on_join(&self, node: &N, join: &Join) -> Result<(N::DiskRef, Remote), Refusal> {
        let disk = node
            .find_disk(|disk| disk.is_origin() && disk.config().name == join.name)
            .ok_or(Refusal::UnknownExport)?;
        let local = node.find_disk(|disk| disk.instance() == join.instance);
        if local.is_some() && disk.instance() != join.instance {
            return Err(Refusal::OwnExport);
        }
        let features = (self.offered, self.agreed);
        let id = disk.with_origin(|origin, host| {
            Some(origin.on_join(host, &self.link, join, self.claim, features))
        });
        Ok((
            disk,
            Remote::Member(id.unwrap_or(Err(Refusal::UnknownExport))?),
        ))
    }
}
