// SPDX-License-Identifier: GPL-2.0-only

//! Attaches through a driver without the feature `sealed`, which takes one address at a time.

use std::io::ErrorKind;
use std::net::SocketAddr;

use card_uapi::Cause;

use super::request::Request;
use crate::driver::Driver;
use crate::error::Result;
use crate::explain;

pub fn attach(driver: &Driver, request: &Request<'_>) -> Result<u32> {
    let outcome = try_each(request.servers.to_vec(), |server| {
        let request = card_uapi::Attach {
            setup: request.local.setup(request.name, request.keys),
            server: server.ip(),
            port: Some(server.port()),
            write: request.write,
            autoclear: request.autoclear,
            wait: None,
        };
        loop {
            match driver.control.attach(&request) {
                // This process was stopped, or the node suspended, and both go on.
                Err(error) if error.os.kind() == ErrorKind::Interrupted => {}
                outcome => break outcome,
            }
        }
    });
    let (server, outcome) =
        outcome.ok_or_else(|| explain::cause(Cause::Unreachable(None), None))?;
    outcome.map_err(|error| explain::failure(&error, Some(server)))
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
