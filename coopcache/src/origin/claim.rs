// SPDX-License-Identifier: GPL-2.0-only

//! The write claim: which member may write to an export that has one writer at a time.
//!
//! A writer that another has displaced must stay out, even after the disk node has restarted. So
//! each claim has a number, and a new incarnation finds the last claim in two places: the host
//! saves it before its holder writes, and every member is told of it and repeats it when it joins.

use core::net::IpAddr;

use super::Origin;
use crate::limits::REDIAL_DELAY;
use crate::wire::{Claim, Join};
use crate::{Access, Disk, Host, NodeId, Refusal};

/// The last claim that the disk node knows of.
#[derive(Clone, Copy)]
pub(super) struct LastClaim {
    claim: Claim,
    /// Whether this incarnation has granted it. If not, a member may yet tell of a later one.
    is_granted: bool,
    /// The writer's id, for as long as it holds the claim.
    holder: Option<NodeId>,
}

impl<H: Host> Origin<H> {
    /// Lets a member that joins as `id`, from `address`, write.
    pub(super) fn admit_writer(
        &mut self,
        host: &H,
        id: NodeId,
        join: &Join,
        address: IpAddr,
    ) -> Result<(), Refusal> {
        let is_back = join.terms.is_some() && self.terms.access == Access::OneWriter;
        let is_certain = self.claim.is_some_and(|it| it.is_granted);
        match self.last_claim() {
            // The grace period holds writes back anyway, and lets the other members have their say.
            last if is_back && !is_certain && self.in_grace(host) => {
                self.waiting_writer = Some((address, host.now() + 3 * REDIAL_DELAY));
                Err(Refusal::WriterLapsing(
                    last.map_or(address, |it| it.address),
                ))
            }
            Some(last) if is_back && last.instance != join.instance => {
                self.waiting_writer
                    .take_if(|(waiter, _)| *waiter == address);
                Err(Refusal::ClaimLost(last.address))
            }
            _ => {
                self.waiting_writer.take_if(|_| is_back);
                self.take_claim(host, id, join.instance, address)
            }
        }
    }

    fn take_claim(
        &mut self,
        host: &H,
        id: NodeId,
        instance: u64,
        address: IpAddr,
    ) -> Result<(), Refusal> {
        match self.terms.access {
            Access::ReadOnly => return Err(Refusal::ReadOnly),
            Access::SharedWrite => return Ok(()),
            Access::OneWriter => {}
        }
        let own = self.claim.as_mut();
        if let Some(last) = own.filter(|last| last.claim.instance == instance) {
            (last.holder, last.claim.address) = (Some(id), address);
            return Ok(());
        }
        if let Some((rival, holder)) = self.claim.and_then(|it| Some((it.claim, it.holder?))) {
            let linked = self.link_of(holder).is_some();
            let leased = self
                .member(holder)
                .is_some_and(|it| host.now() < it.lease_until);
            // A rival at the newcomer's own address is most likely its former self.
            if holder == NodeId::ORIGIN || (linked && leased && rival.address != address) {
                return Err(Refusal::WriterBusy(rival.address));
            }
            if linked || leased {
                return Err(Refusal::WriterLapsing(rival.address));
            }
        }
        if let Some((rival, _)) = self.waiting_writer.filter(|&(_, until)| host.now() < until) {
            return Err(Refusal::WriterLapsing(rival));
        }
        // The time of day puts it above the claims that this incarnation has not heard of.
        let claim = Claim {
            number: host
                .time_of_day()
                .max(self.claim_number().saturating_add(1)),
            instance,
            address,
        };
        self.set_claim(claim, true, Some(id));
        Ok(())
    }

    /// A joining member tells of the last claim that it knows.
    pub(super) fn hear_of_claim(&mut self, host: &H, mut told: Claim) {
        if self.terms.access != Access::OneWriter || told.number <= self.claim_number() {
            return;
        }
        match self.claim {
            Some(mut last) if last.is_granted => {
                last.claim.number = told.number.saturating_add(1);
                return self.set_claim(last.claim, true, last.holder);
            }
            // A displaced writer has been let back in. Now neither of the two knows the disk.
            Some(LastClaim {
                claim,
                holder: Some(holder),
                ..
            }) if claim.instance != told.instance => {
                self.refuse(host, holder, Refusal::ClaimLost(told.address));
                (told.number, told.instance) = (told.number.saturating_add(1), 0);
                return self.set_claim(told, true, None);
            }
            _ => {}
        }
        let holder = self.claim.and_then(|last| last.holder);
        self.set_claim(told, false, holder);
    }

    fn set_claim(&mut self, claim: Claim, is_granted: bool, holder: Option<NodeId>) {
        self.claim = Some(LastClaim {
            claim,
            is_granted,
            holder,
        });
        self.broadcast_feature(claim);
    }

    pub(super) fn last_claim(&self) -> Option<Claim> {
        self.claim.map(|last| last.claim)
    }

    pub(super) fn claim_number(&self) -> u64 {
        self.claim.map_or(0, |last| last.claim.number)
    }

    pub(super) fn release_claim(&mut self, id: NodeId) {
        if let Some(last) = &mut self.claim {
            last.holder.take_if(|holder| *holder == id);
        }
    }

    /// The address of the one writer.
    pub(crate) fn writer(&self) -> Option<IpAddr> {
        self.claim
            .and_then(|last| last.holder.and(Some(last.claim.address)))
    }

    pub(super) fn may_write(&self, host: &H, id: NodeId) -> bool {
        match (self.terms.access, self.member(id), self.claim) {
            (Access::SharedWrite, Some(member), _) => member.writes,
            (Access::OneWriter, Some(member), Some(last)) if last.holder == Some(id) => host.check(
                last.claim.instance == member.instance,
                "a claim outlived its holder",
            ),
            _ => false,
        }
    }
}

impl<H: Host> Disk<H> {
    /// Lets the disk node's own device write, until [`Disk::release_claim`].
    pub fn claim(&self) -> Result<(), Refusal> {
        let (me, instance, address) = (NodeId::ORIGIN, self.instance(), self.config.server.ip());
        self.with_origin(|origin, host| Some(origin.take_claim(host, me, instance, address)))
            .unwrap_or(Ok(()))
    }

    /// Lets another member be the one writer again.
    pub fn release_claim(&self) {
        self.with_origin(|origin, _| origin.release_claim(NodeId::ORIGIN));
    }

    /// The claim for the host to save: see [`DiskIo::claim`](crate::DiskIo::claim).
    pub fn last_claim(&self) -> Option<Claim> {
        self.with_origin(|origin, _| origin.last_claim())
    }

    /// Gives a new export the claim that the host has saved last. No member may have joined yet.
    pub fn restore_claim(&self, claim: Claim) {
        self.with_origin(|origin, _| origin.set_claim(claim, false, None));
    }
}
