// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl attach`.

use std::fs::File;
use std::net::SocketAddr;

use card_uapi::{Access, Cause, Disk, Keys, PolicyName};

use crate::args::Global;
use crate::driver::{device_path, Driver};
use crate::error::{Error, Result};
use crate::notes::{self, Note};
use crate::spec::{Attachment, Local};
use crate::values::{self, Connections, ServeLimit, Source};
use crate::wait::Wait;
use crate::{explain, identity, output, remote};

/// Attach another node's export, and print its device
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl attach node0:data
  cardctl attach node0:scratch --read-write --cache 2G --wait 5m")]
pub struct Args {
    /// The disk node and its export. An IPv6 address goes in brackets
    #[arg(value_name = "HOST:NAME", value_parser = values::source)]
    source: Source,

    /// Ask to write
    #[arg(long)]
    read_write: bool,

    /// The disk node's TCP port [default: this node's own]
    #[arg(long, value_parser = values::port)]
    port: Option<u16>,

    /// The caching policy on this node [default: the export's]
    #[arg(long, value_name = "P", value_parser = values::name::<16>)]
    policy: Option<PolicyName>,

    /// The most bytes a second to send to peers, such as 100M [default: unlimited]
    #[arg(long, value_name = "RATE|drain|unlimited", value_parser = values::serve_limit)]
    #[arg(allow_hyphen_values = true)]
    serve_limit: Option<ServeLimit>,

    /// How many TCP connections bring blocks from each member, from 1 to 16 [default: auto]
    #[arg(long, value_name = "N|auto", value_parser = values::connections)]
    #[arg(allow_hyphen_values = true)]
    connections: Option<Connections>,

    /// Go on trying while the host is unknown or away, or lacks the export
    #[arg(long, value_name = "TIME|forever", value_parser = Wait::parse)]
    #[arg(num_args = 0..=1, default_missing_value = "forever")]
    wait: Option<Wait>,

    #[command(flatten)]
    local: Local,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    let keys = global.keys()?;
    let driver = Driver::open()?;
    let attachment = Attachment {
        source: args.source,
        write: args.read_write,
        port: args.port,
        serve_limit: args.serve_limit.unwrap_or_default(),
        connections: args.connections.unwrap_or_default(),
        policy: args.policy,
        local: args.local,
    };
    let wait = args.wait.unwrap_or_default();
    let disk = wait.retry(|| attachment.start(&driver, &keys, false))?;
    if disk.is_export() && (args.local != Local::default() || attachment.policy.is_some()) {
        output::note(format!(
            "warning: this node exports {}, so the export's policy, --cache and --io-timeout apply",
            disk.name
        ));
    }
    output::print(device_path(disk.raw.index))
}

impl Attachment {
    /// Tries once to attach the disk. The disk node gets the device that it has for its export.
    pub fn start(&self, driver: &Driver, keys: &Keys, autoclear: bool) -> Result<Disk> {
        let outcome = self.try_start(driver, keys, autoclear);
        outcome.map_err(|error| self.failed(error))
    }

    pub fn failed(&self, error: Error) -> Error {
        error.during(format!("attach {}", self.source))
    }

    /// Keeps those who may share this disk from finding it half attached.
    pub fn lock(&self) -> Option<File> {
        let hash = identity::digest(&self.source.to_string());
        notes::lock(&hex::encode(hash))
    }

    fn try_start(&self, driver: &Driver, keys: &Keys, autoclear: bool) -> Result<Disk> {
        driver.check_namespace()?;
        if let Some(policy) = &self.policy {
            driver.load_policy(policy)?;
        }
        driver.can_limit_serving(self.serve_limit)?;
        driver.can_choose_connections(self.connections)?;
        let port = self.port.unwrap_or(driver.node()?.listener().port());
        let addresses = remote::resolve(&self.source.hosts[0], port);
        let outcome = try_each(addresses, |server| {
            let request = card_uapi::Attach {
                setup: self.local.setup(&self.source.name, keys),
                server: server.ip(),
                port: self.port,
                write: self.write,
                autoclear,
                wait: None,
            };
            loop {
                match driver.control.attach(&request) {
                    // This process was stopped, or the node suspended, and both go on.
                    Err(error) if error.os.kind() == std::io::ErrorKind::Interrupted => {}
                    outcome => break outcome,
                }
            }
        });
        match outcome {
            Some((_, Ok(index))) => self.settle(driver, driver.disk(index)?),
            Some((_, Err(error))) if error.cause == Some(Cause::OwnExport) => self.own_disk(driver),
            Some((server, Err(error))) => Err(explain::failure(&error, Some(server))),
            None => Err(remote::unknown(&self.source.hosts[0])),
        }
    }

    /// The disk stays attached, whatever goes wrong with its policy.
    fn settle(&self, driver: &Driver, disk: Disk) -> Result<Disk> {
        let host = Some(self.source.hosts[0].clone());
        Note {
            host,
            ..Note::default()
        }
        .keep(disk.raw.index);
        driver.set_connections(&disk, self.connections)?;
        driver.set_serve_limit(&disk, self.serve_limit)?;
        let outcome = match (&self.policy, disk.named_policy()) {
            (Some(own), _) => driver.set_policy(&disk, Some(own)),
            (None, Some(named)) => driver.load_policy(&named),
            (None, None) => Ok(()),
        };
        if let Err(error) = outcome {
            output::note(format!(
                "warning: {} runs without its policy: {error}",
                self.source
            ));
        }
        Ok(disk)
    }

    fn own_disk(&self, driver: &Driver) -> Result<Disk> {
        let disk = driver
            .disks()?
            .into_iter()
            .find(|disk| disk.is_export() && disk.name == self.source.name)
            .ok_or_else(|| explain::cause(Cause::UnknownExport, None))?;
        if self.write && disk.access() == Access::ReadOnly {
            return Err(explain::cause(Cause::ReadOnly, None));
        }
        if self.serve_limit.0.is_some() {
            output::note(format!(
                "warning: this node exports {}, so it serves it without a limit",
                disk.name
            ));
        }
        if self.connections.0.is_some() {
            output::note(format!(
                "warning: this node exports {}, so it needs no further connections to read it",
                disk.name
            ));
        }
        Ok(disk)
    }
}

type Outcome = std::result::Result<u32, card_uapi::Error>;

/// Tries the addresses in turn until one has the export. If none has, a node's word for that
/// counts before the first address's silence.
fn try_each(
    addresses: Vec<SocketAddr>,
    mut attempt: impl FnMut(SocketAddr) -> Outcome,
) -> Option<(SocketAddr, Outcome)> {
    let (mut denial, mut silence) = (None, None);
    for address in addresses {
        let outcome = attempt(address);
        let miss = match outcome.as_ref().err().and_then(|error| error.cause) {
            Some(Cause::UnknownExport) => &mut denial,
            Some(Cause::Unreachable(_) | Cause::BadFrame) => &mut silence,
            _ => return Some((address, outcome)),
        };
        miss.get_or_insert((address, outcome));
    }
    denial.or(silence)
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    /// Address N, by its port, answers with `answers[N]`. Returns the one reported and the tries.
    fn try_all(answers: &[Option<Cause>]) -> (Option<u16>, usize) {
        let addresses = (0..answers.len() as u16).map(|port| ([192, 0, 2, 1], port).into());
        let mut tries = 0;
        let outcome = try_each(addresses.collect(), |address| {
            tries += 1;
            let (os, cause) = (
                io::ErrorKind::Other.into(),
                answers[address.port() as usize],
            );
            cause.map_or(Ok(0), |_| Err(card_uapi::Error { os, cause }))
        });
        (outcome.map(|(address, _)| address.port()), tries)
    }

    #[test]
    fn addresses_are_tried_until_one_has_the_export() {
        let (silent, foreign) = (Some(Cause::Unreachable(None)), Some(Cause::BadFrame));
        assert_eq!(try_all(&[silent, foreign, None, None]), (Some(2), 3));
        assert_eq!(
            try_all(&[silent, Some(Cause::WrongKey), None]),
            (Some(1), 2)
        );
        assert_eq!(try_all(&[silent, silent]), (Some(0), 2));
        let unknown = Some(Cause::UnknownExport);
        assert_eq!(try_all(&[unknown, None]), (Some(1), 2));
        assert_eq!(try_all(&[silent, unknown, silent]), (Some(1), 3));
        assert_eq!(try_all(&[]), (None, 0));
    }
}
