// SPDX-License-Identifier: GPL-2.0-only

//! Attaching on a node that is itself one of the source's hosts.

use std::net::SocketAddr;

use card_uapi::{Access, Cause, Disk, Revision};

use crate::driver::Driver;
use crate::error::Result;
use crate::spec::Attachment;
use crate::{explain, output, remote};

impl Attachment {
    /// The revision that is asked for, if this node is one of the `servers` and has it.
    pub(super) fn own_revision(
        &self,
        driver: &Driver,
        servers: &[SocketAddr],
    ) -> Result<Option<Revision>> {
        let port = driver.node()?.listener().port();
        if !remote::includes_this_node(servers, port) {
            return Ok(None);
        }
        driver.find_revision(&self.source.pinned())
    }

    /// The device that this node has for its own export.
    pub(super) fn own_export(&self, driver: &Driver) -> Result<Disk> {
        let name = &self.source.name;
        let is_image = !driver.revisions_of(name)?.is_empty();
        let mut disks = driver.disks()?.into_iter();
        let disk = disks.find(|disk| disk.is_export() && disk.name == *name);
        let disk = match disk {
            _ if is_image => return Err(explain::cause(Cause::UnknownRevision, None)),
            Some(_) if self.source.is_pinned() => {
                return Err(explain::cause(Cause::UnknownRevision, None))
            }
            Some(disk) => disk,
            None => return Err(explain::cause(Cause::UnknownExport, None)),
        };
        if self.write && disk.access() == Access::ReadOnly {
            return Err(explain::cause(Cause::ReadOnly, None));
        }
        self.warn_of_client_settings();
        Ok(disk)
    }

    pub(super) fn warn_of_client_settings(&self) {
        let name = &self.source.name;
        if self.serve_limit.0.is_some() {
            output::note(format!(
                "warning: this node exports {name}, so it serves it without a limit"
            ));
        }
        if self.connections.0.is_some() {
            output::note(format!(
                "warning: this node exports {name}, so it needs no further connections to read it"
            ));
        }
    }
}
