// SPDX-License-Identifier: GPL-2.0-only

//! What the operator may change about an export, and who gets to see it.

use core::net::IpAddr;

use super::Origin;
use crate::wire::{Amended, Head};
use crate::{Allowed, Event, Host, Link, PolicyName, Refusal, Terms};

impl<H: Host> Origin<H> {
    pub(crate) fn name_policy(&mut self, policy: Option<PolicyName>) {
        self.terms.policy = policy;
        self.announce_amendment();
    }

    /// A member that is dropped may not hear of it, so writes still wait for its lease to end.
    pub(crate) fn allow(&mut self, host: &H, allowed: &Allowed) {
        self.allowed[0] = *allowed;
        for id in self.ids().skip(1) {
            let link = self.link_of(id);
            if let Some(link) = link.filter(|link| !allowed.admits(link.remote())) {
                host.notify(Event::MemberDropped(link.remote()));
                self.refuse(host, id, Refusal::NotAllowed(link.remote()));
            }
        }
        self.announce_amendment();
    }

    fn announce_amendment(&self) {
        self.broadcast(&Head::of(Amended {
            policy: self.terms.policy,
            restricted: self.allowed().is_restricted(),
        }));
    }

    /// The terms and the number of members, if `asker` may attach the export.
    pub(crate) fn describe_to(&self, asker: IpAddr) -> Option<(Terms, u16)> {
        let is_open = !self.closed && self.allowed().admits(asker);
        is_open.then(|| (self.terms, self.sessions().count() as u16))
    }
}
