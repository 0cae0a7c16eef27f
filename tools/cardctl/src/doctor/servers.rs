// SPDX-License-Identifier: GPL-2.0-only

//! The checks of the disk nodes.

use std::fs;
use std::net::SocketAddr;

use card_uapi::{Access, Disk, ExportName, Key, Listed};

use super::Report;
use crate::config::findings::Findings;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::mount::fstab;
use crate::notes::Note;
use crate::spec::Spec;
use crate::values::{self, Parsed, Source};
use crate::{parallel, remote};

/// A disk node, and what this node expects of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    host: String,
    port: Option<u16>,
    export: Option<ExportName>,
    write: bool,
}

impl Server {
    pub fn parse(text: &str) -> Parsed<Self> {
        match values::lone_host(text) {
            Ok(host) => Ok(Self {
                host,
                port: None,
                export: None,
                write: false,
            }),
            Err(_) => Ok(Self::of(values::source(text)?, None, false)),
        }
    }

    fn of(Source { hosts, name, .. }: Source, port: Option<u16>, write: bool) -> Self {
        let host = hosts[0].clone();
        Self {
            host,
            port,
            export: Some(name),
            write,
        }
    }

    pub fn on_port(&self, port: Option<u16>) -> Self {
        Self {
            port,
            ..self.clone()
        }
    }

    fn judge(&self, exports: &[Listed]) -> Result<String> {
        let host = &self.host;
        let names: Vec<_> = exports.iter().map(|export| export.name.as_str()).collect();
        let names = if names.is_empty() {
            "nothing".into()
        } else {
            names.join(", ")
        };
        let Some(name) = &self.export else {
            return Ok(format!("{host} answers, and exports {names}"));
        };
        match exports.iter().find(|export| export.name == *name) {
            None => Err(Error::new(
                Kind::NotFound,
                format!("{host} does not export {name} to this node, but {names}"),
                "check the name, and the export's allow list",
            )),
            Some(export) if self.write && export.access == Access::ReadOnly => Err(Error::new(
                Kind::Denied,
                format!("{host} exports {name} read-only, and this node asks to write"),
                "change the access on one of them",
            )),
            Some(_) => Ok(format!("{host} answers, and exports {name}")),
        }
    }
}

pub fn gather(
    named: impl Iterator<Item = Server>,
    config: Option<&Config>,
    disks: &[Disk],
    own_port: u16,
) -> Vec<Server> {
    let configured = config
        .iter()
        .flat_map(|config| &config.disks)
        .map(|(_, spec)| spec.clone());
    let running = disks
        .iter()
        .map(|disk| Spec::of(disk, Note::of(disk.raw.index), own_port));
    let attached = configured.chain(running).filter_map(|spec| match spec {
        Spec::Attach(attachment) => Some(Server::of(
            attachment.source,
            attachment.port,
            attachment.write,
        )),
        Spec::Export(_) => None,
    });
    let fstab = in_fstab(&fs::read(fstab::PATH).unwrap_or_default());
    let mut servers = Vec::<Server>::new();
    for server in named.chain(attached).chain(fstab) {
        let server = server.on_port(server.port.filter(|&port| port != own_port));
        let key = |server: &Server| Server {
            write: false,
            ..server.clone()
        };
        match servers.iter_mut().find(|other| key(other) == key(&server)) {
            Some(other) => other.write |= server.write,
            None => servers.push(server),
        }
    }
    servers
}

/// A mount makes do with a read-only export.
fn in_fstab(fstab: &[u8]) -> Vec<Server> {
    let entries = fstab::entries(fstab::PATH.as_ref(), fstab, &mut Findings::default());
    let server = |entry: fstab::Entry| Server::of(entry.source, entry.options.port, false);
    entries.into_iter().map(server).collect()
}

pub fn ask(report: &mut Report, servers: &[Server], own: SocketAddr, key: &Key) {
    let ask = |server: &Server| {
        let exports = remote::list(
            &server.host,
            server.port.unwrap_or(own.port()),
            own.ip(),
            key,
        );
        server.judge(&exports.map_err(|error| error.during(format!("ask {}", server.host)))?)
    };
    // A node lets only so many strangers prove the key at once.
    for answer in servers.chunks(8).flat_map(|some| parallel::map(some, ask)) {
        if let Some(text) = report.unless_failed("server", answer) {
            report.ok("server", text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_card_lines_of_fstab_count() {
        let fstab = b"#a:old /a card ro\nb:home /b nfs ro\nc:data\t/c  card _netdev,port=9 0 0\n\nd:x /d card";
        let server = |text| Server::parse(text).unwrap();
        assert_eq!(
            in_fstab(fstab),
            [server("c:data").on_port(Some(9)), server("d:x")]
        );
    }
}
