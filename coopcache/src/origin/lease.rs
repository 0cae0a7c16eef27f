// SPDX-License-Identifier: GPL-2.0-only

//! Leases, as the disk node keeps them: a write waits for each member that may still use its cache.

use super::Origin;
use crate::limits::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use crate::wire::{Head, Lease, Renew};
use crate::{Host, Instant, Link, NodeId, Seq};

impl<H: Host> Origin<H> {
    pub(crate) fn on_renew(&mut self, host: &H, id: NodeId, link: &H::Link, renew: &Renew) {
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
        member.catch_up(seq);
        let asked_at = granted.then_some(renew.asked_at);
        link.send(&Head::of(Lease { asked_at }));
        if core::mem::replace(&mut member.profile, renew.profile) != renew.profile {
            self.announce(id);
        }
    }

    pub(crate) fn on_invalidated(&mut self, host: &H, id: NodeId, link: &H::Link, seq: Seq) {
        let seq = seq.min(self.stamp.seq);
        if let Some(member) = self.member_on(id, link) {
            member.acknowledged = member.acknowledged.max(seq);
            self.advance(host);
        }
    }

    /// A member other than the one on `exempt` that has a lease, and owes an invalidation up to `seq`.
    ///
    /// The search starts at the last one found, so that all acknowledgements together take one pass.
    pub(super) fn laggard(
        &self,
        seq: Seq,
        exempt: Option<&H::Link>,
        now: Instant,
    ) -> Option<NodeId> {
        let first = self.laggard.index();
        let mut members = self.records(self.ids().skip(first).chain(self.ids().take(first)));
        let found = members.find(|(_, member)| {
            member.acknowledged < member.told.min(seq)
                && now < member.lease_until
                && (exempt.is_none() || member.link.as_ref() != exempt)
        });
        Some(found?.0)
    }

    /// Whether a lease that the incarnation before this one has granted may still run.
    pub(super) fn in_grace(&mut self, host: &H) -> bool {
        self.grace_until.take_if(|until| host.now() >= *until);
        self.grace_until.is_some()
    }

    /// Keeps sessions alive, closes silent ones, and forgets members with neither link nor lease.
    pub(super) fn tick_leases(&mut self, host: &H) {
        let now = host.now();
        for id in self.ids() {
            let Some(Some(member)) = self.members.get_mut(id.index()) else {
                continue;
            };
            match member.link.clone() {
                Some(link) if now >= link.heard_at() + KEEPALIVE_TIMEOUT => {
                    self.on_close(host, id, &link)
                }
                Some(link) if now >= member.keepalive_at => {
                    member.keepalive_at = now + KEEPALIVE_INTERVAL;
                    link.send(&Head::of(Lease { asked_at: None }));
                }
                None if now >= member.lease_until => self.forget(host, id, false),
                _ => {}
            }
        }
    }
}
