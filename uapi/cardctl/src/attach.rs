// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl attach`.

use std::net::{SocketAddr, ToSocketAddrs};

use card_uapi::{Access, Attach, Cause, Key};

use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::{args, explain, output};

pub fn run(args: &args::Attach, key: &Key) -> Result<()> {
    let driver = Driver::open()?;
    let index = attach(&driver, args, key)
        .map_err(|error| error.during(format!("attach {}", args.source)))?;
    if let Err(error) = load_named_policy(&driver, index) {
        output::note(format!(
            "warning: {} runs without its export's policy: {error}",
            args.source
        ));
    }
    output::print(device_path(index))
}

fn attach(driver: &Driver, args: &args::Attach, key: &Key) -> Result<u32> {
    let port = args.port.unwrap_or(driver.node()?.raw.port as u16);
    let addresses = resolve(&args.source.host, port);
    let outcome = try_each(addresses, |server| {
        driver.control.attach(&Attach {
            setup: args.local.setup(&args.source.name, &key.clone().into()),
            server: server.ip(),
            port: args.port,
            write: args.read_write,
            autoclear: false,
            wait: None,
        })
    });
    match outcome {
        Some((_, Ok(index))) => Ok(index),
        Some((_, Err(error))) if error.cause == Some(Cause::OwnExport) => own_device(driver, args),
        Some((server, Err(error))) => Err(explain::failure(&error, Some(server))),
        None => Err(Error::new(
            Kind::NotFound,
            format!("the host {} is unknown", args.source.host),
            "check the spelling, DNS and /etc/hosts, or give its address",
        )),
    }
}

fn resolve(host: &str, port: u16) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for address in (host, port).to_socket_addrs().into_iter().flatten() {
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    addresses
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

/// The disk node has a device for its export already, so one command suits every node.
fn own_device(driver: &Driver, args: &args::Attach) -> Result<u32> {
    let disk = driver
        .disks()?
        .into_iter()
        .find(|disk| disk.is_export() && disk.name == args.source.name)
        .ok_or_else(|| explain::cause(Cause::UnknownExport, None))?;
    if args.read_write && disk.access() == Access::ReadOnly {
        return Err(explain::cause(Cause::ReadOnly, None));
    }
    if args.local.cache.is_some() || args.local.io_timeout.is_some() {
        output::note(format!(
            "warning: this node exports {}, so the export's --cache and --io-timeout apply",
            disk.name
        ));
    }
    Ok(disk.raw.index)
}

fn load_named_policy(driver: &Driver, index: u32) -> Result<()> {
    let disks = driver.disks()?;
    let disk = disks.iter().find(|disk| disk.raw.index == index);
    match disk.and_then(|disk| disk.named_policy()) {
        Some(policy) => driver.load_policy(&policy),
        None => Ok(()),
    }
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
