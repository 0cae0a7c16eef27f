// SPDX-License-Identifier: GPL-2.0-only

//! The start of a connection: once the other end has proved the key, the link gets bound to a disk.

use super::{Connection, Remote};
use crate::wire::{Head, Join, Leave, Meet, Message, Ping, Refused, Subflow};
use crate::{origin::Candidacy, Applicant, Disk, Fault, Features, Grant, Host, Link, Lock, Node};
use crate::{NodeId, Refusal, Wanted};

impl<H: Host, N: Node<H>> Connection<H, N> {
    /// Takes a frame on a link that serves no disk yet.
    pub(super) fn on_stranger(&mut self, node: &N, message: &Message) -> Result<(), Fault> {
        if let Some(handshake) = &mut self.handshake {
            let Some((offered, key)) = handshake.receive(node, &self.link, message)? else {
                return Ok(());
            };
            let name = Some(handshake.link_name());
            self.link.with_subflows(|all| all.name = name);
            (self.handshake, self.offered, self.key) = (None, offered, key);
            self.agreed = Features(offered.0 & node.features().0);
            self.bound = self.dialler(node);
            match self.dial {
                Some(dial) if dial.is_subflow => self.name_subflow(),
                _ => self.prepare_join(),
            }
            self.link.open();
            if self.dial.is_none() {
                return Ok(());
            }
        } else {
            self.bound = match message {
                Message::Join(join) => (self.on_join(node, join))
                    .inspect_err(|&reason| self.refuse(reason))
                    .ok(),
                Message::Meet(meet) => self.on_meet(node, meet),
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
                Message::Wish(wish) if self.agreed.has(Features::SEALED) => {
                    self.wish = *wish;
                    return Ok(());
                }
                Message::ListRevisions(list) if self.agreed.has(Features::SEALED) => {
                    self.on_list_revisions(node, list.name);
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

    /// On a new session, puts the frames that depend on its features ahead of the queued `Join`.
    fn prepare_join(&self) {
        if let Some((disk, Remote::Origin)) = &self.bound {
            let claim = disk.session.with(|session| session.claim);
            if let Some(claim) = claim.filter(|_| self.agreed.has(Features::CLAIMS)) {
                self.link.send_handshake(&Head::of(claim));
            }
            if self.agreed.has(Features::SEALED) {
                self.link.send_handshake(&Head::of(disk.wish()));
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
        node.grant(self.key, &disk)?;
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
        let disk = node.find_disk(|disk| dial.is_by(disk))?;
        Some((disk, dial.remote))
    }

    pub(super) fn applicant(&self) -> Applicant {
        Applicant {
            key: self.key,
            address: self.link.remote(),
        }
    }

    fn on_meet(&self, node: &N, meet: &Meet) -> Option<(N::DiskRef, Remote)> {
        let disk = node.find_disk(|disk| {
            node.grant(self.key, disk) == Some(Grant::All)
                && disk.with_peers(|peers, _| peers.on_meet(&self.link, meet, self.agreed))
        });
        Some((disk?, Remote::Peer(meet.from)))
    }

    /// Tells the dialler why it is not a member, if it has a word for that. Else it just tries again.
    fn refuse(&self, reason: Refusal) {
        match reason.within(self.agreed) {
            Refusal::Unreachable => {}
            reason => self.link.send(&Head::of(Refused { reason })),
        }
    }

    /// The export that `join` asks for. To a key that does not open it, it does not exist.
    fn find_export(&self, node: &N, join: &Join) -> Result<(N::DiskRef, Grant), Refusal> {
        let wanted = Wanted {
            revision: self.wish.revision,
            identity: join.terms.map(|terms| terms.identity),
        };
        let is_named = |disk: &Disk<H>| {
            disk.is_origin()
                && disk.config.name == join.name
                && node.grant(self.key, disk).is_some()
        };
        let is_wanted = |it: &Disk<H>| is_named(it) && it.with_origin(|it, _| it.offers(wanted));
        // A revision may still be open although its image is no longer served.
        let is_ordinary = |it: &Disk<H>| is_named(it) && it.seal().is_none();
        let Some(disk) = node.find_disk(is_wanted) else {
            return Err(
                match node.open_revision(self.applicant(), join.name, wanted) {
                    Refusal::UnknownExport if node.find_disk(is_ordinary).is_some() => {
                        Refusal::UnknownRevision
                    }
                    reason => reason,
                },
            );
        };
        let grant = node.grant(self.key, &disk).ok_or(Refusal::UnknownExport)?;
        Ok((disk, grant))
    }

    #[inline(never)]
    fn on_join(&mut self, node: &N, join: &Join) -> Result<(N::DiskRef, Remote), Refusal> {
        let (disk, grant) = self.find_export(node, join)?;
        // A node has a device for its own export. But that neither checks nor fails over.
        let local = node.find_disk(|it| it.instance() == join.instance && !it.is_origin());
        if local.is_some_and(|it| !it.config.is_checked && it.seal().is_none()) {
            return Err(Refusal::OwnExport);
        }
        let candidacy = Candidacy {
            grant,
            offered: self.offered,
            agreed: self.agreed,
            claim: self.claim,
            old_id: NodeId(self.wish.id),
        };
        let id = disk.with_origin(|it, host| Some(it.on_join(host, &self.link, join, &candidacy)));
        let id = id.unwrap_or(Err(Refusal::UnknownExport))?;
        self.grant = grant;
        Ok((disk, Remote::Member(id)))
    }
}
