// SPDX-License-Identifier: GPL-2.0-only

//! The disk node's list of members: their sessions, their leases, and the claim to write.
//!
//! A member that loses its link leaves the list that others see at once, but its record stays
//! until its lease has run out: it may not know yet, and may still be using its cache.

use core::net::{IpAddr, SocketAddr};

use super::Origin;
use crate::limits::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};

use crate::wire::{Head, Join, Lease, MemberDown, MemberUp, Profile, Renew, Welcome};
use crate::{Access, Event, Host, Instant, Link, NodeId, Refusal, Rule, Seq};
use crate::{Health, MemberStatus, Tenure};

pub(super) struct Member<H: Host> {
    instance: u64,
    attempt: u64,
    address: SocketAddr,
    profile: Profile,
    /// Whether it joined in order to write.
    writes: bool,
    link: Option<H::Link>,
    lease_until: Instant,
    /// The last invalidation that it has carried out.
    acknowledged: Seq,
    /// The last invalidation when its lease was last granted.
    granted_at: Seq,
    /// When to show a sign of life, should its renewals be stuck behind its data.
    keepalive_at: Instant,
}

/// The last member to have been the one writer.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    instance: u64,
    address: IpAddr,
    /// Its id, for as long as it holds the claim.
    holder: Option<NodeId>,
}

impl<H: Host> Origin<H> {
    fn member(&self, id: NodeId) -> Option<&Member<H>> {
        self.members.get(id.index())?.as_ref()
    }

    fn each_member(&self) -> impl Iterator<Item = (NodeId, &Member<H>)> {
        let records = self.members.iter().take(self.members_end).zip(0..=u16::MAX);
        records.filter_map(|(member, id)| Some((NodeId(id), member.as_ref()?)))
    }

    /// The member `id`, if `link` is its session.
    fn member_on(&mut self, id: NodeId, link: &H::Link) -> Option<&mut Member<H>> {
        let member = self.members.get_mut(id.index())?.as_mut()?;
        (member.link.as_ref() == Some(link)).then_some(member)
    }

    pub(crate) fn link_of(&self, id: NodeId) -> Option<H::Link> {
        self.member(id)?.link.clone()
    }

    /// The members that have a session.
    pub(super) fn sessions(&self) -> impl Iterator<Item = (NodeId, &H::Link)> {
        self.each_member()
            .filter_map(|(id, member)| Some((id, member.link.as_ref()?)))
    }

    /// The member whose session is `link`.
    pub(super) fn id_on(&self, link: &H::Link) -> Option<NodeId> {
        self.sessions()
            .find_map(|(id, session)| (session == link).then_some(id))
    }

    /// Describes the first member from `first` on, but for its health.
    pub(crate) fn member_from(&self, host: &H, first: NodeId) -> Option<MemberStatus> {
        let (id, member) = self.each_member().find(|&(id, _)| id >= first)?;
        let has_lease = self.terms.access != Access::ReadOnly;
        Some(MemberStatus {
            id,
            address: member.address,
            profile: member.profile,
            health: Health::default(),
            tenure: Some(Tenure {
                linked: member.link.is_some(),
                writer: self.may_write(id),
                lease: has_lease.then(|| member.lease_until - host.now()),
            }),
        })
    }

    pub(super) fn broadcast(&self, head: &Head) {
        self.sessions().for_each(|(_, link)| link.send(head));
    }

    fn member_up(&self, id: NodeId, member: &Member<H>) -> Head {
        Head::of(MemberUp {
            epoch: self.epoch,
            id,
            address: member.address,
            profile: member.profile,
        })
    }

    /// Tells all members how `id` stands now.
    fn announce(&mut self, id: NodeId) {
        self.epoch.0 = self.epoch.0.saturating_add(1);
        self.broadcast(
            &match self.member(id).filter(|member| member.link.is_some()) {
                Some(member) => self.member_up(id, member),
                None => Head::of(MemberDown {
                    epoch: self.epoch,
                    id,
                }),
            },
        );
    }

    /// Makes `link` the member's session, in place of any other.
    pub(crate) fn admit(
        &mut self,
        host: &H,
        link: &H::Link,
        join: &Join,
    ) -> Result<NodeId, Refusal> {
        let now = host.now();
        let is_own = join.instance == self.instance && link.remote() == self.own_address;
        if !is_own && !self.allowed.admits(link.remote()) {
            return Err(Refusal::NotAllowed(link.remote()));
        }
        let id = self.place_for(host, join)?;
        if join.write {
            self.admit_writer(id, join, link.remote(), now)?;
        }
        self.hang_up(id);
        let address = SocketAddr::new(link.remote(), join.port);
        if join.terms.is_none() && host.obeys(Rule::OldLinkIsFenced) {
            self.hang_up_on_address(address);
        }

        let stamp = self.stamp;
        link.send(&Head::of(Welcome {
            id,
            stamp,
            asked_at: join.asked_at,
            terms: self.terms,
            restricted: self.allowed.is_restricted(),
        }));
        for (other, member) in self
            .each_member()
            .filter(|(_, member)| member.link.is_some())
        {
            link.send(&self.member_up(other, member));
        }
        *self.members.get_mut(id.index()).ok_or(Refusal::Full)? = Some(Member {
            instance: join.instance,
            attempt: join.attempt,
            address,
            profile: join.profile,
            writes: join.write || id == NodeId::ORIGIN,
            link: Some(link.clone()),
            lease_until: now + self.terms.lease,
            // It gave up its lease before it dialled, and will see the welcome before it has another.
            acknowledged: stamp.seq,
            granted_at: stamp.seq,
            keepalive_at: now + 2 * KEEPALIVE_INTERVAL,
        });
        self.members_end = self.members_end.max(id.index() + 1);
        self.announce(id);
        self.advance(host);
        Ok(id)
    }

    fn place_for(&self, host: &H, join: &Join) -> Result<NodeId, Refusal> {
        if self.closed {
            return Err(Refusal::UnknownExport);
        }
        if join
            .terms
            .is_some_and(|terms| !terms.same_disk(&self.terms))
        {
            return Err(Refusal::OtherDisk);
        }
        match self
            .each_member()
            .find(|(_, member)| member.instance == join.instance)
        {
            Some((_, member))
                if join.attempt <= member.attempt && host.obeys(Rule::OldJoinIsIgnored) =>
            {
                Err(Refusal::UnknownExport)
            }
            Some((id, _)) => Ok(id),
            None if join.instance == self.instance => Ok(NodeId::ORIGIN),
            None => (1..self.members.len() as u16)
                .map(NodeId)
                .find(|&id| self.member(id).is_none())
                .ok_or(Refusal::Full),
        }
    }

    fn admit_writer(
        &mut self,
        id: NodeId,
        join: &Join,
        address: IpAddr,
        now: Instant,
    ) -> Result<(), Refusal> {
        let resumes = join.terms.is_some();
        match (self.terms.access, self.claim) {
            (Access::ReadOnly, _) => Err(Refusal::ReadOnly),
            (Access::SharedWrite, _) => Ok(()),
            (_, Some(last)) if resumes && last.instance != join.instance => {
                Err(Refusal::ClaimLost(last.address))
            }
            _ => self.take_claim(
                Claim {
                    instance: join.instance,
                    address,
                    holder: Some(id),
                },
                now,
            ),
        }
    }

    fn holder(&self) -> Option<NodeId> {
        self.claim?.holder
    }

    fn take_claim(&mut self, claim: Claim, now: Instant) -> Result<(), Refusal> {
        let rival = self.claim.filter(|last| last.instance != claim.instance);
        if let Some(Claim {
            holder: Some(id),
            address,
            ..
        }) = rival
        {
            let (linked, leased) = self.member(id).map_or((false, false), |member| {
                (member.link.is_some(), now < member.lease_until)
            });
            // A rival at the newcomer's own address is most likely its former self.
            if id == NodeId::ORIGIN || (linked && leased && address != claim.address) {
                return Err(Refusal::WriterBusy(address));
            }
            if linked || leased {
                return Err(Refusal::WriterLapsing(address));
            }
        }
        self.claim = Some(claim);
        Ok(())
    }

    /// Lets the disk node's own device write.
    pub(super) fn claim_locally(&mut self, host: &H, address: IpAddr) -> Result<(), Refusal> {
        match self.terms.access {
            Access::ReadOnly => Err(Refusal::ReadOnly),
            Access::SharedWrite => Ok(()),
            Access::OneWriter => {
                let claim = Claim {
                    instance: self.instance,
                    address,
                    holder: Some(NodeId::ORIGIN),
                };
                self.take_claim(claim, host.now())
            }
        }
    }

    pub(super) fn release_claim(&mut self, id: NodeId) {
        if let Some(claim) = &mut self.claim {
            claim.holder.take_if(|holder| *holder == id);
        }
    }

    /// The address of the one writer.
    pub(crate) fn writer(&self) -> Option<IpAddr> {
        self.holder().and(self.claim).map(|claim| claim.address)
    }

    pub(super) fn is_session(&self, id: NodeId, link: &H::Link) -> bool {
        self.member(id)
            .is_some_and(|member| member.link.as_ref() == Some(link))
    }

    pub(super) fn may_write(&self, id: NodeId) -> bool {
        match self.terms.access {
            Access::ReadOnly => false,
            Access::OneWriter => self.holder() == Some(id),
            Access::SharedWrite => self.member(id).is_some_and(|member| member.writes),
        }
    }

    /// Whether each member, but the one on the link `exempt`, is past invalidation `seq` or has no lease.
    pub(super) fn all_are_past(&self, seq: Seq, exempt: Option<&H::Link>, now: Instant) -> bool {
        self.each_member().all(|(_, member)| {
            member.acknowledged >= seq
                || now >= member.lease_until
                || (exempt.is_some() && member.link.as_ref() == exempt)
        })
    }

    pub(crate) fn renew(&mut self, host: &H, id: NodeId, link: &H::Link, renew: &Renew) {
        let (seq, lease) = (self.stamp.seq, self.terms.lease);
        let Some(member) = self.member_on(id, link) else {
            return;
        };
        member.keepalive_at = host.now() + 2 * KEEPALIVE_INTERVAL;
        // A member that can talk but not hear must not hold writes up for ever.
        let granted = member.acknowledged >= member.granted_at;
        if granted {
            (member.lease_until, member.granted_at) = (host.now() + lease, seq);
        }
        link.send(&Head::of(Lease {
            asked_at: granted.then_some(renew.asked_at),
        }));
        if core::mem::replace(&mut member.profile, renew.profile) != renew.profile {
            self.announce(id);
        }
    }

    pub(crate) fn invalidated(&mut self, host: &H, id: NodeId, link: &H::Link, seq: Seq) {
        let seq = seq.min(self.stamp.seq);
        if let Some(member) = self.member_on(id, link) {
            member.acknowledged = member.acknowledged.max(seq);
            self.advance(host);
        }
    }

    pub(crate) fn leave(&mut self, host: &H, id: NodeId, link: &H::Link) {
        if self.is_session(id, link) {
            self.hang_up(id);
            self.forget(id);
            self.advance(host);
        }
    }

    /// A member's link has closed.
    pub(crate) fn lose(&mut self, host: &H, id: NodeId, link: &H::Link) {
        if self.is_session(id, link) {
            host.notify(Event::MemberLost(link.remote()));
            self.hang_up(id);
        }
    }

    pub(super) fn hang_up(&mut self, id: NodeId) {
        let member = self.members.get_mut(id.index()).and_then(Option::as_mut);
        if let Some(link) = member.and_then(|member| member.link.take()) {
            link.close();
            self.announce(id);
        }
    }

    /// Fences a node's earlier attachment, whose last writes may still be on their way.
    ///
    /// If that is another node behind the same address after all, it just joins again.
    fn hang_up_on_address(&mut self, address: SocketAddr) {
        for id in (1..self.members_end as u16).map(NodeId) {
            if self
                .member(id)
                .is_some_and(|member| member.address == address)
            {
                self.hang_up(id);
            }
        }
    }

    fn forget(&mut self, id: NodeId) {
        if let Some(record) = self.members.get_mut(id.index()) {
            *record = None;
        }
        // The disk node's own claim lasts as long as its device is open.
        if id != NodeId::ORIGIN {
            self.release_claim(id);
        }
    }

    /// The bytes that wait to be sent to members.
    pub(super) fn backlog(&self) -> usize {
        self.sessions()
            .fold(0, |sum, (_, link)| sum.saturating_add(link.backlog()))
    }

    /// Keeps sessions alive, hangs up on silent members, and forgets those without a link or a lease.
    pub(super) fn tend_members(&mut self, host: &H) {
        let now = host.now();
        for id in (0..self.members_end as u16).map(NodeId) {
            let Some(Some(member)) = self.members.get_mut(id.index()) else {
                continue;
            };
            match member.link.clone() {
                Some(link) if now >= link.heard_at() + KEEPALIVE_TIMEOUT => {
                    self.lose(host, id, &link)
                }
                Some(link) if now >= member.keepalive_at => {
                    member.keepalive_at = now + KEEPALIVE_INTERVAL;
                    link.send(&Head::of(Lease { asked_at: None }));
                }
                None if now >= member.lease_until => self.forget(id),
                _ => {}
            }
        }
    }

    pub(super) fn dismiss_members(&mut self) {
        let links = self
            .members
            .iter_mut()
            .filter_map(|member| member.take()?.link);
        links.for_each(|link| link.close());
    }
}
