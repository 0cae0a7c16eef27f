// SPDX-License-Identifier: GPL-2.0-only

//! The disk node's list of members, and how they join and leave.
//!
//! A member that loses its link leaves the list that others see at once, but its record stays
//! until its lease has run out: it may not know yet, and may still be using its cache.

use core::net::SocketAddr;

use super::Origin;
use crate::limits::KEEPALIVE_INTERVAL;
use crate::wire::{Claim, Head, Join, Message, Profile, Refused, Report, Usage, Welcome};
use crate::{Access, Event, Features, Host, Instant, Link, NodeId, Refusal, Rule, Seq};
use crate::{Counter, Grant, Health, MemberStatus, Tenure, Wait, Wanted};

/// What the connection knows of a node that sends a [`Join`].
pub(crate) struct Candidacy {
    /// What its key opens.
    pub(crate) grant: Grant,
    /// The features that it offers, and those that the link has.
    pub(crate) offered: Features,
    pub(crate) agreed: Features,
    /// What it has sent ahead: the last claim that it knows, and the id that it had.
    pub(crate) claim: Option<Claim>,
    pub(crate) old_id: NodeId,
}

pub(super) struct Member<H: Host> {
    pub(super) instance: u64,
    attempt: u64,
    pub(super) address: SocketAddr,
    pub(super) profile: Profile,
    /// The features that it offers, and those that its session has.
    pub(super) offered: Features,
    pub(super) agreed: Features,
    pub(super) grant: Grant,
    pub(super) report: Option<Report>,
    usage: Option<Usage>,
    /// Whether it joined in order to write.
    pub(super) writes: bool,
    pub(super) link: Option<H::Link>,
    pub(super) lease_until: Instant,
    /// The last invalidation that it was to get, and the last that it has carried out.
    pub(super) told: Seq,
    pub(super) acknowledged: Seq,
    /// The last invalidation when its lease was last granted.
    pub(super) granted_at: Seq,
    /// When to send it a keep-alive, should its renewals be stuck behind its data.
    pub(super) keepalive_at: Instant,
}

impl<H: Host> Member<H> {
    pub(super) fn has_cells(&self) -> bool {
        self.agreed.has(Features::CELLS)
    }
}

impl<H: Host> Origin<H> {
    pub(super) fn member(&self, id: NodeId) -> Option<&Member<H>> {
        self.members.get(id.index())?.as_ref()
    }

    /// The ids that members may have at present.
    pub(super) fn ids(&self) -> impl Iterator<Item = NodeId> + use<H> {
        (0..self.members_end as u16).map(NodeId)
    }

    /// Those of `ids` that are members, with their records.
    pub(super) fn records(
        &self,
        ids: impl Iterator<Item = NodeId>,
    ) -> impl Iterator<Item = (NodeId, &Member<H>)> {
        ids.filter_map(|id| Some((id, self.member(id)?)))
    }

    pub(super) fn each_member(&self) -> impl Iterator<Item = (NodeId, &Member<H>)> {
        self.records(self.ids())
    }

    /// The member `id`, if `link` is its session.
    pub(super) fn member_on(&mut self, id: NodeId, link: &H::Link) -> Option<&mut Member<H>> {
        let member = self.members.get_mut(id.index())?.as_mut()?;
        (member.link.as_ref() == Some(link)).then_some(member)
    }

    pub(super) fn is_session(&self, id: NodeId, link: &H::Link) -> bool {
        self.member(id).and_then(|member| member.link.as_ref()) == Some(link)
    }

    /// Whether `id` is a member that has joined with the export's own key.
    pub(crate) fn has_own_key(&self, id: NodeId) -> bool {
        self.member(id).is_some_and(|it| it.grant == Grant::Read)
    }

    pub(crate) fn link_of(&self, id: NodeId) -> Option<H::Link> {
        self.member(id)?.link.clone()
    }

    /// The members that have a session.
    pub(super) fn sessions(&self) -> impl Iterator<Item = (NodeId, &H::Link)> {
        self.each_member()
            .filter_map(|(id, member)| Some((id, member.link.as_ref()?)))
    }

    /// Describes the first member from `first` on, except for its health.
    pub(crate) fn member_from(&self, host: &H, first: NodeId) -> Option<MemberStatus> {
        let (id, member) = self.records(self.ids().skip(first.index())).next()?;
        let has_lease = self.terms.access != Access::ReadOnly;
        Some(MemberStatus {
            id,
            address: member.address,
            profile: member.profile,
            features: Some(member.offered),
            report: member.report,
            health: Health::default(),
            tenure: Some(Tenure {
                linked: member.link.is_some(),
                writer: self.may_write(host, id),
                lease: has_lease.then(|| member.lease_until - host.now()),
                grant: member.grant,
                usage: member.usage,
            }),
        })
    }

    pub(super) fn broadcast(&self, head: &Head) {
        self.sessions().for_each(|(_, link)| link.send(head));
    }

    /// Sends `message` on each session that has its feature.
    pub(super) fn broadcast_feature(&self, message: impl Into<Message>) {
        let message = message.into();
        let (head, feature) = (Head::of(message), message.feature());
        for (_, to) in self.each_member().filter(|(_, to)| to.agreed.has(feature)) {
            to.link.iter().for_each(|link| link.send(&head));
        }
    }

    /// How many members there are besides the disk node, with a session or without.
    pub(crate) fn count_clients(&self) -> u32 {
        self.records(self.ids().skip(1)).count() as u32
    }

    /// Records a member's usage. The first after a rejoin only says where its counters stand.
    pub(crate) fn on_usage(&mut self, host: &H, id: NodeId, link: &H::Link, usage: Usage) {
        let old = self
            .member_on(id, link)
            .and_then(|it| it.usage.replace(usage));
        if let Some(old) = old.filter(|_| id != NodeId::ORIGIN) {
            let hits = |it: Usage| it.local_hits.saturating_add(it.peer_hits);
            let saved = hits(usage).saturating_sub(hits(old));
            host.count(Counter::Saved, saved.try_into().unwrap_or(u32::MAX));
        }
    }

    /// Whether this is what a join wants. A revision that is closing can be opened again.
    pub(crate) fn offers(&self, wanted: Wanted) -> bool {
        wanted.matches(self.seal.as_ref(), self.terms.geometry.sectors)
            && !(self.closed && self.seal.is_some())
    }

    /// Makes `link` the member's session, in place of any other.
    pub(crate) fn on_join(
        &mut self,
        host: &H,
        link: &H::Link,
        join: &Join,
        candidacy: &Candidacy,
    ) -> Result<NodeId, Refusal> {
        let (now, stamp) = (host.now(), self.stamp);
        let &Candidacy {
            grant,
            offered,
            agreed,
            ..
        } = candidacy;
        let is_own = join.instance == self.instance && link.remote() == self.own_address;
        if !is_own && !self.allowed().admits(link.remote()) {
            return Err(Refusal::NotAllowed(link.remote()));
        }
        if let Some(fault) = self.backing_fault {
            return Err(Refusal::Backing(fault));
        }
        if join.write && grant == Grant::Read {
            return Err(Refusal::ReadOnly);
        }
        let id = self.id_for(host, join, candidacy)?;
        self.make_rows(host, id).ok_or(Refusal::Full)?;
        if let Some(claim) = candidacy.claim.filter(|_| grant == Grant::All) {
            self.hear_of_claim(host, claim);
        }
        if join.write {
            self.admit_writer(host, id, join, link.remote())?;
        }
        self.disconnect(host, id);
        // Copies may still be on their way to it that were reported under the id that it had before.
        if join.terms.is_some() {
            self.lose_track(host);
        }
        let address = SocketAddr::new(link.remote(), join.port);
        // The last writes of the node's earlier attachment may still be on their way. If that is
        // another node behind the same address after all, it just joins again.
        let is_first = join.terms.is_none() && host.obeys(Rule::OldLinkIsFenced);
        // A node may attach one revision twice, and nobody writes to that.
        let is_first = is_first && self.seal.is_none();
        for other in self.ids().skip(1) {
            if is_first
                && self
                    .member(other)
                    .is_some_and(|it| (it.address, it.grant) == (address, grant))
            {
                self.disconnect(host, other);
            }
        }

        if agreed.has(Features::BACKING) {
            link.send(&Head::of(self.details));
        }
        if let Some(claim) = self.last_claim().filter(|_| agreed.has(Features::CLAIMS)) {
            link.send(&Head::of(claim));
        }
        if let Some(seal) = self.seal.filter(|_| agreed.has(Features::SEALED)) {
            link.send(&Head::of(seal));
        }
        // The welcome lets the member pass copies on, so it must know by then how to report them.
        if agreed.has(Features::CELLS) {
            link.send(&Head::of(self.cell_of(id)));
        }
        self.track_newcomer(link, agreed);
        link.send(&Head::of(Welcome {
            id: self.cell_of(id).name_of(id),
            stamp,
            asked_at: join.asked_at,
            terms: self.terms,
            restricted: self.allowed().is_restricted(),
        }));
        *self.members.get_mut(id.index()).ok_or(Refusal::Full)? = Some(Member {
            instance: join.instance,
            attempt: join.attempt,
            address,
            profile: join.profile,
            offered,
            agreed,
            grant,
            report: None,
            usage: (join.terms.is_none() && agreed.has(Features::USAGE)).then(Usage::default),
            writes: join.write || id == NodeId::ORIGIN,
            link: Some(link.clone()),
            lease_until: now + self.terms.lease,
            // It gave up its lease before it dialled, and will see the welcome before it has another.
            told: stamp.seq,
            acknowledged: stamp.seq,
            granted_at: stamp.seq,
            keepalive_at: now + 2 * KEEPALIVE_INTERVAL,
        });
        self.credits.forget(id);
        self.members_end = self.members_end.max(id.index() + 1);
        self.introduce(id);
        self.announce(id);
        self.advance(host);
        Ok(id)
    }

    /// Gives `id` its row in each table. Beyond the first cell, that may take memory.
    fn make_rows(&mut self, host: &H, id: NodeId) -> Option<()> {
        let (row, wait) = (id.index(), Wait::Never);
        self.members.reserve(host, row, wait)?;
        self.shares.accounts.reserve(host, row, wait)?;
        self.elevator.lanes.reserve(host, row, wait)?;
        self.credits.owed.reserve(host, row, wait).map(drop)
    }

    /// The id that the member had, or else the lowest that is free. A sealed image's caches outlive
    /// its servers, so there that may be an id from another server.
    fn id_for(&self, host: &H, join: &Join, candidacy: &Candidacy) -> Result<NodeId, Refusal> {
        let known = self
            .each_member()
            .find(|(_, it)| it.instance == join.instance);
        let is_overtaken = known.is_some_and(|(_, member)| join.attempt <= member.attempt);
        let is_own = join.instance == self.instance;
        // An instance is no secret, so a lesser key must not take another's place.
        let outranks = candidacy.grant == Grant::Read
            && (is_own || known.is_some_and(|(_, it)| it.grant == Grant::All));
        let ids = (1..self.sizes.members as u16).map(NodeId);
        let old_id = self
            .seal
            .and(ids.clone().find(|&id| id == candidacy.old_id));
        match known {
            _ if self.closed && self.seal.is_some() => Err(Refusal::Opening),
            _ if self.closed || outranks => Err(Refusal::UnknownExport),
            _ if join.terms.is_some_and(|it| !it.same_disk(&self.terms)) => Err(Refusal::OtherDisk),
            _ if is_overtaken && host.obeys(Rule::OldJoinIsIgnored) => Err(Refusal::UnknownExport),
            Some((id, _)) => Ok(id),
            None if is_own => Ok(NodeId::ORIGIN),
            None => (old_id.into_iter().chain(ids))
                .find(|&id| self.member(id).is_none())
                .ok_or(Refusal::Full),
        }
    }

    pub(crate) fn on_leave(&mut self, host: &H, id: NodeId, link: &H::Link) {
        if self.is_session(id, link) {
            self.end_session(id);
            self.forget(host, id, true);
            self.advance(host);
        }
    }

    /// A member's link has closed, or has been silent for too long.
    pub(crate) fn on_close(&mut self, host: &H, id: NodeId, link: &H::Link) {
        if self.is_session(id, link) {
            host.notify(Event::MemberLost(link.remote()));
            self.disconnect(host, id);
        }
    }

    /// Ends the member's session, if it has one, and tells it why.
    pub(super) fn refuse(&mut self, host: &H, id: NodeId, reason: Refusal) {
        if let Some((link, member)) = self.link_of(id).zip(self.member(id)) {
            let reason = reason.within(member.agreed);
            link.send(&Head::of(Refused { reason }));
            self.disconnect(host, id);
        }
    }

    /// Ends a session whose last frames may not have arrived.
    fn disconnect(&mut self, host: &H, id: NodeId) {
        if self.end_session(id).is_some() {
            self.lose_track(host);
        }
    }

    fn end_session(&mut self, id: NodeId) -> Option<()> {
        let member = self.members.get_mut(id.index())?.as_mut()?;
        member.link.take()?.close();
        self.announce(id);
        Some(())
    }

    /// Frees the id of a member that has left, or whose lease has ended. Writes stop waiting for it.
    pub(super) fn forget(&mut self, host: &H, id: NodeId, has_left: bool) {
        let member = self.members.get_mut(id.index()).and_then(Option::take);
        let is_gone =
            |it: Member<H>| it.link.is_none() && (has_left || host.now() >= it.lease_until);
        host.check(member.is_some_and(is_gone), "a live member was forgotten");
        // The disk node's own claim lasts as long as its device is open.
        if id != NodeId::ORIGIN {
            self.release_claim(id);
        }
    }
}
