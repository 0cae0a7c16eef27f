// SPDX-License-Identifier: GPL-2.0-only

//! The checks of the disk nodes.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use card_uapi::{Access, Cause, Disk, ExportName, Seal, Selector};

use super::Report;
use crate::attach::KeyFiles;
use crate::config::findings::Findings;
use crate::config::Config;
use crate::driver::is_auxiliary;
use crate::error::{Error, Kind, Result};
use crate::mount::fstab;
use crate::naming::{self, Pinned, Source};
use crate::notes::Note;
use crate::remote::Offer;
use crate::spec::Spec;
use crate::values::Parsed;
use crate::{explain, parallel, remote};

/// A disk node, and what this node expects of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    host: String,
    port: Option<u16>,
    export: Option<ExportName>,
    revision: Selector,
    write: bool,
    /// That of an fstab line.
    key_file: Option<PathBuf>,
}

/// The disk nodes of one argument.
#[derive(Clone, Debug)]
pub struct Named(pub Vec<Server>);

impl Named {
    pub fn parse(text: &str) -> Parsed<Self> {
        let hosts: Parsed<Vec<_>> = text.split(',').map(naming::lone_host).collect();
        Ok(Self(match hosts {
            Ok(hosts) => hosts.into_iter().map(Server::at).collect(),
            Err(_) => Server::of(naming::source(text)?, None, false),
        }))
    }
}

/// What a disk node that has passed has said.
struct Answer {
    text: String,
    /// The revision that it would give, if it was asked for an image.
    seal: Option<Seal>,
}

impl Server {
    fn at(host: String) -> Self {
        Self {
            host,
            port: None,
            export: None,
            revision: Selector::Current,
            write: false,
            key_file: None,
        }
    }

    fn of(source: Source, port: Option<u16>, write: bool) -> Vec<Self> {
        let server = |host| Self {
            port,
            export: Some(source.name.clone()),
            revision: source.revision,
            write,
            ..Self::at(host)
        };
        source.hosts.into_iter().map(server).collect()
    }

    pub fn on_port(&self, port: Option<u16>) -> Self {
        Self {
            port,
            ..self.clone()
        }
    }

    fn offers(&self, own: SocketAddr, key_files: &KeyFiles) -> Result<Vec<Offer>> {
        let key_files = KeyFiles {
            named: self.key_file.clone().or(key_files.named.clone()),
            cluster: key_files.cluster.clone(),
        };
        let (host, port) = (&self.host, self.port.unwrap_or(own.port()));
        let Some(name) = &self.export else {
            return Offer::all(host, port, own.ip(), &key_files);
        };
        let chosen = key_files.choose(name, self.write)?;
        Offer::with_key(host, port, own.ip(), &chosen.keys.dial).map_err(|error| {
            match error.refusal == Some(Cause::WrongKey) && chosen.own {
                true => explain::own_key_refused(host, error),
                false => error,
            }
        })
    }

    fn judge(&self, offers: &[Offer]) -> Result<Answer> {
        let host = &self.host;
        let names: Vec<_> = offers.iter().map(|it| it.listed.name.as_str()).collect();
        let names = if names.is_empty() {
            "nothing".into()
        } else {
            names.join(", ")
        };
        let Some(name) = &self.export else {
            let (text, seal) = (format!("{host} answers, and exports {names}"), None);
            return Ok(Answer { text, seal });
        };
        match offers.iter().find(|offer| offer.listed.name == *name) {
            None => Err(Error::new(
                Kind::NotFound,
                format!("{host} does not export {name} to this node, but {names}"),
                "check the name, and the export's allow list",
            )),
            Some(offer) if self.write && offer.listed.access == Access::ReadOnly => {
                Err(Error::new(
                    Kind::Denied,
                    format!("{host} exports {name} read-only, and this node asks to write"),
                    "change the access on one of them",
                ))
            }
            Some(offer) => self.judge_revisions(offer),
        }
    }

    fn judge_revisions(&self, offer: &Offer) -> Result<Answer> {
        let (host, name, revision) = (&self.host, offer.listed.name.clone(), self.revision);
        let mut seals = offer.revisions()?.into_iter().map(|it| it.seal);
        let seal = seals.find(|seal| seal.is(revision));
        let text = match seal {
            Some(Seal { number, .. }) => format!("{host} answers, and serves {name}@{number}"),
            None if revision == Selector::Current => format!("{host} answers, and exports {name}"),
            None => {
                let remedy = format!("see `cardctl revisions {host}:{name}`, and mirror it there");
                let cause = format!(
                    "{host} has other content, and not {}",
                    Pinned { name, revision }
                );
                return Err(Error::new(Kind::NotFound, cause, remedy));
            }
        };
        Ok(Answer { text, seal })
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
    // A running disk can move only to a server that has the very revision that it reads.
    let attachments = disks
        .iter()
        .filter(|it| !it.is_export() && !is_auxiliary(it));
    let running = attachments.map(|disk| {
        let mut spec = Spec::of(disk, Note::of(disk.raw.index), own_port);
        if let (Spec::Attach(attachment), Some(seal)) = (&mut spec, disk.seal()) {
            attachment.source.revision = Selector::Digest(seal.digest);
        }
        spec
    });
    let attached = configured.chain(running).flat_map(|spec| match spec {
        Spec::Attach(it) => Server::of(it.source, it.port, it.write),
        Spec::Export(_) => Vec::new(),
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
    let servers = |fstab::Entry {
                       source, options, ..
                   }| {
        let mut servers = Server::of(source, options.port, false);
        for server in &mut servers {
            server.key_file.clone_from(&options.key_file);
        }
        servers
    };
    entries.into_iter().flat_map(servers).collect()
}

pub fn ask(report: &mut Report, servers: &[Server], own: SocketAddr, key_files: &KeyFiles) {
    let ask = |server: &Server| {
        let offers = server.offers(own, key_files);
        server.judge(&offers.map_err(|error| error.during(format!("ask {}", server.host)))?)
    };
    let batches = servers.chunks(remote::AT_ONCE);
    let answers = batches.flat_map(|some| parallel::map(some, ask));
    let mut seen = Vec::<(&Server, Seal)>::new();
    for (server, answer) in servers.iter().zip(answers) {
        let Some(Answer { text, seal }) = report.unless_failed("server", answer) else {
            continue;
        };
        let wish = |it: &Server| (it.export.clone(), it.revision);
        let first = seen.iter().find(|(other, _)| wish(other) == wish(server));
        match first.filter(|(_, theirs)| seal.is_some_and(|it| it.digest != theirs.digest)) {
            Some((other, _)) => report.warn(
                "server",
                format!("{text}, but {} gives other content", other.host),
                "if one is to mirror the other, run `cardctl mirror` on it",
            ),
            None => report.ok("server", text),
        }
        seen.extend(seal.map(|seal| (server, seal)));
    }
}

#[cfg(test)]
mod tests {
    use coopcache::Features;

    use super::*;
    use crate::remote::tests::{disk_node, key_files, CLUSTER_KEY, HOST};

    #[test]
    fn only_card_lines_of_fstab_count() {
        let fstab = b"#a:old /a card ro\nb:home /b nfs ro\nc:data\t/c  card _netdev,port=9 0 0\n\nd:x /d card";
        let server = |text| Named::parse(text).unwrap().0.remove(0);
        assert_eq!(
            in_fstab(fstab),
            [server("c:data").on_port(Some(9)), server("d:x")]
        );
        assert_eq!(in_fstab(b"a,b:x@2 /x card"), ["a:x@2", "b:x@2"].map(server));
    }

    #[test]
    fn mirrors_that_lag_or_differ_are_found() {
        let (_folder, key_files) = key_files(&[("key", CLUSTER_KEY)]);
        let ports = [&[5, 6][..], &[5], &[7, 6]].map(|it| disk_node(Features::ALL, it));
        let levels = |name: &str| {
            let server = Named::parse(&format!("{HOST}:{name}")).unwrap().0.remove(0);
            let servers = ports.map(|port| server.on_port(Some(port)));
            let (mut report, own) = (Report::default(), (crate::values::ANY_ADDRESS, 0).into());
            ask(&mut report, &servers, own, &key_files);
            Vec::from_iter(report.findings.iter().map(|it| it.level)).join(" ")
        };
        assert_eq!(levels("data"), "ok ok ok");
        assert_eq!(levels("data@1"), "error error error");
        assert_eq!(levels("root"), "ok warning ok");
        assert_eq!(levels("root@1"), "ok ok warning");
        assert_eq!(
            levels(&format!("root@sha256:{}", "06".repeat(32))),
            "ok error ok"
        );
    }
}
