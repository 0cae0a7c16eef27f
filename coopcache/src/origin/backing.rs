// SPDX-License-Identifier: GPL-2.0-only

//! What the host tells the disk node about the backing disk: its details, its size and its faults.

use super::Origin;
use crate::limits::MAX_SECTORS;
use crate::{wire::Details, BackingFault, Disk, Host, Refusal};

impl<H: Host> Origin<H> {
    fn set_details(&mut self, details: Details) {
        self.details = details;
        self.broadcast_feature(details);
    }

    fn set_backing_fault(&mut self, host: &H, fault: Option<BackingFault>) {
        self.backing_fault = fault;
        if let Some(fault) = fault {
            self.jobs.forget_requesters();
            for id in self.ids() {
                self.refuse(host, id, Refusal::Backing(fault));
            }
        }
    }
}

impl<H: Host> Disk<H> {
    /// Sets the details, and tells all members.
    pub fn set_details(&self, details: Details) {
        self.with_origin(|origin, _| origin.set_details(details));
    }

    /// Tells the disk node the size of the backing disk, which may be the same as before.
    pub fn resize(&self, sectors: u64) {
        self.with_origin(|origin, host| {
            if origin.seal.is_none() {
                origin.resize(host, sectors.min(MAX_SECTORS));
            }
        });
    }

    /// Refuses every member for as long as the backing disk has a `fault`.
    ///
    /// No operation that is under way gets an answer. So a host that looks for faults before each
    /// [`Disk::finish_io`] never passes on what it has read from a changed disk.
    pub fn set_backing_fault(&self, fault: Option<BackingFault>) {
        self.with_origin(|origin, host| origin.set_backing_fault(host, fault));
    }
}
