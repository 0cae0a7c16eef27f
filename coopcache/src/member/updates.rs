// SPDX-License-Identifier: GPL-2.0-only

//! What the disk node tells a member: leases, invalidations, the member list and changed terms.
//!
//! All of this arrives on one link, in order. So a member that gets a lease has carried out every
//! invalidation that was sent before it.

use super::{Peers, Session};
use crate::cache::Shard;
use crate::limits::MAX_SECTORS;
use crate::wire::{
    Amended, Cell, Claim, Details, Head, Invalidate, Invalidated, Lease, MemberDown, MemberUp,
    Seal, Track,
};
use crate::{Disk, Epoch, Event, Fault, Features, Host, Link, Lock, Trace};

impl<H: Host> Disk<H> {
    /// Runs `f` if `link` is the one on which this node is a member.
    pub(crate) fn if_joined_on(&self, link: &H::Link, f: impl FnOnce(&mut Session<H>)) {
        self.session.with(|session| {
            if session.joined && session.link.as_ref() == Some(link) {
                f(session);
            }
        });
    }

    pub(crate) fn on_lease(&self, link: &H::Link, lease: &Lease) {
        self.if_joined_on(link, |session| {
            if let Some(asked_at) = lease.asked_at {
                session.grant(&self.host, asked_at);
                self.with_peers(|peers, host| peers.set_origin_round_trip(host.now() - asked_at));
            }
            self.each_shard(|shard| session.publish(&self.host, shard));
        });
    }

    /// The first claim comes ahead of the welcome, so that a writer never lacks its own.
    pub(crate) fn on_claim(&self, link: &H::Link, claim: &Claim) {
        self.session.with(|session| {
            let is_later = session.claim.is_none_or(|it| it.number <= claim.number);
            if is_later && session.link.as_ref() == Some(link) {
                session.claim = Some(*claim);
            }
        });
    }

    pub(crate) fn on_invalidate(&self, link: &H::Link, &Invalidate { seq, extent }: &Invalidate) {
        self.if_joined_on(link, |session| {
            session.stamp.seq = seq;
            Trace::emit(&self.host, || Some(Trace::Invalidated { seq, extent }));
            let invalidate = |shard: &mut Shard<H>| {
                shard.fence.raise(extent, seq);
                shard.run(self, self.host.now(), |shard| shard.invalidate(extent));
                shard.session.stamp.seq = seq;
            };
            match extent.within_stripe() {
                Some(blocks) => self.with_shard(blocks.stripe, invalidate),
                None => self.each_shard(invalidate),
            }
        });
    }

    pub(crate) fn acknowledge_invalidations(&self, link: &H::Link) {
        self.if_joined_on(link, |session| {
            let seq = session.stamp.seq;
            link.send(&Head::of(Invalidated { seq }));
        });
    }

    pub(crate) fn on_track(&self, link: &H::Link, track: &Track) {
        self.if_joined_on(link, |_| {
            self.each_shard(|shard| shard.session.reports_passing = track.on);
        });
    }

    pub(crate) fn on_cell(&self, link: &H::Link, &cell: &Cell) {
        self.if_joined_on(link, |_| {
            self.with_peers(|peers, _| peers.cell = cell);
            self.each_shard(|shard| shard.session.cell = cell);
        });
    }

    pub(crate) fn on_member_up(&self, link: &H::Link, up: &MemberUp, features: Option<Features>) {
        self.change_peers(link, up.epoch, |peers| peers.add(*up, features));
    }

    pub(crate) fn on_member_down(&self, link: &H::Link, down: &MemberDown) {
        self.change_peers(link, down.epoch, |peers| {
            peers.remove(down.id);
            peers.lost_at = self.host.now();
        });
        self.leave_lost_peers();
    }

    fn change_peers(&self, link: &H::Link, epoch: Epoch, change: impl FnOnce(&mut Peers<H>)) {
        self.if_joined_on(link, |session| {
            session.epoch = epoch;
            self.peers.with(change);
            self.each_shard(|shard| {
                session.publish(&self.host, shard);
                shard.policy.outdated = true;
            });
        });
    }

    pub(crate) fn on_resized(&self, link: &H::Link, sectors: u64) -> Result<(), Fault> {
        if sectors > MAX_SECTORS || self.session.with(|session| session.seal.is_some()) {
            return Err(Fault::BadFrame);
        }
        self.if_joined_on(link, |session| {
            if let Some(terms) = &mut session.terms {
                terms.geometry.sectors = sectors;
                self.each_shard(|shard| session.publish(&self.host, shard));
                self.host.notify(Event::Resized(sectors));
            }
        });
        Ok(())
    }

    pub(crate) fn on_details(&self, link: &H::Link, details: &Details) {
        self.if_joined_on(link, |session| session.details = *details);
    }

    pub(crate) fn on_seal(&self, link: &H::Link, seal: &Seal) {
        self.if_joined_on(link, |session| {
            if let Some(ours) = session.seal.as_mut().filter(|it| it.digest == seal.digest) {
                *ours = *seal;
            }
        });
    }

    pub(crate) fn on_amended(&self, link: &H::Link, amended: &Amended) {
        self.if_joined_on(link, |session| {
            session.name_policy(&self.host, amended.policy);
            self.with_peers(|peers, _| peers.restrict(amended.restricted));
        });
    }
}
