// SPDX-License-Identifier: GPL-2.0-only

//! The write claim: which member may write to an export that has one writer at a time.

use core::net::IpAddr;

use super::Origin;
use crate::{wire::Join, Access, Host, NodeId, Refusal};

/// The last member to have been the one writer.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    instance: u64,
    address: IpAddr,
    /// Its id, for as long as it holds the claim.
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
        match self.claim {
            Some(last) if join.terms.is_some() && last.instance != join.instance => {
                Err(Refusal::ClaimLost(last.address))
            }
            _ => self.take_claim(host, id, join.instance, address),
        }
    }

    pub(super) fn take_claim(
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
        let rival = self.claim.filter(|last| last.instance != instance);
        if let Some((rival, holder)) = rival.and_then(|rival| Some((rival, rival.holder?))) {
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
        let holder = Some(id);
        self.claim = Some(Claim {
            instance,
            address,
            holder,
        });
        Ok(())
    }

    pub(super) fn release_claim(&mut self, id: NodeId) {
        if let Some(claim) = &mut self.claim {
            claim.holder.take_if(|holder| *holder == id);
        }
    }

    /// The address of the one writer.
    pub(crate) fn writer(&self) -> Option<IpAddr> {
        self.claim.and_then(|it| it.holder.and(Some(it.address)))
    }

    pub(super) fn may_write(&self, host: &H, id: NodeId) -> bool {
        match (self.terms.access, self.member(id), self.claim) {
            (Access::SharedWrite, Some(member), _) => member.writes,
            (Access::OneWriter, Some(member), Some(claim)) if claim.holder == Some(id) => host
                .check(
                    claim.instance == member.instance,
                    "a claim outlived its holder",
                ),
            _ => false,
        }
    }
}
