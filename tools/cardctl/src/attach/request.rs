// SPDX-License-Identifier: GPL-2.0-only

//! Asks the driver to attach a source, through the call that it has, and explains a failure.

use std::io::ErrorKind;
use std::net::SocketAddr;

use card_uapi::bindings::{CARD_FEATURE_OWN_KEYS, CARD_FEATURE_SEALED};
use card_uapi::{AttachError, AttachSource, Cause, Digest, Disk, ExportName, Keys, Selector};

use super::legacy;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::spec::Local;
use crate::{explain, features};

/// One try to attach a disk.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// They all have the same port.
    pub servers: &'a [SocketAddr],
    pub name: &'a ExportName,
    /// A digest turns checking on, unless the whole file is wanted.
    pub revision: Selector,
    pub keys: &'a Keys,
    pub own_keys: bool,
    pub local: Local,
    pub write: bool,
    pub autoclear: bool,
    pub whole_file: bool,
}

/// Attaches a revision's file, with its tree, for copying it. The blocks are not checked.
///
/// The disk has no cache, and lasts while `driver` or its device is open.
pub fn whole_file(
    driver: &Driver,
    servers: &[SocketAddr],
    name: &ExportName,
    digest: Digest,
    keys: &Keys,
    own_keys: bool,
) -> Result<Disk> {
    features::require(&driver.node()?, CARD_FEATURE_SEALED)?;
    let request = Request {
        servers,
        name,
        revision: Selector::Digest(digest),
        keys,
        own_keys,
        local: Local {
            cache: Some(0),
            io_timeout: None,
        },
        write: false,
        autoclear: true,
        whole_file: true,
    };
    driver.disk(request.send(driver)?)
}

impl Request<'_> {
    /// Returns the new disk's index.
    pub fn send(&self, driver: &Driver) -> Result<u32> {
        let node = driver.node()?;
        features::require(&node, u32::from(self.own_keys) * CARD_FEATURE_OWN_KEYS)?;
        if !node.has(CARD_FEATURE_SEALED) {
            return legacy::attach(driver, self);
        }
        let addresses = Vec::from_iter(self.servers.iter().map(SocketAddr::ip));
        let request = AttachSource {
            setup: self.local.setup(self.name, self.keys),
            servers: &addresses,
            port: self.servers.first().map(SocketAddr::port),
            revision: self.revision,
            write: self.write,
            autoclear: self.autoclear,
            own_keys: self.own_keys,
            check: matches!(self.revision, Selector::Digest(_)) && !self.whole_file,
            whole_file: self.whole_file,
            wait: None,
        };
        loop {
            match driver.control.attach_source(&request) {
                // This process was stopped, or the node suspended, and both go on.
                Err(failed) if failed.error.os.kind() == ErrorKind::Interrupted => {}
                outcome => return outcome.map_err(|failed| self.explain(&failed)),
            }
        }
    }

    /// Names each server's cause, with the remedy for the most telling one.
    fn explain(&self, AttachError { error, failures }: &AttachError) -> Error {
        let told = self.servers.iter().zip(failures);
        let told = Vec::from_iter(told.filter_map(|(&server, &cause)| Some((server, cause?))));
        let giving = |wanted| told.iter().find(|&&(_, cause)| Some(cause) == wanted);
        let Some(telling) = giving(error.cause) else {
            return explain::failure(error, self.servers.first().copied());
        };
        // A mount acts on this cause, by asking again without writing.
        let telling = giving(Some(Cause::ReadOnly)).unwrap_or(telling);
        let words = |&(server, cause): &(SocketAddr, Cause)| match self.own_keys {
            true => explain::cause_with_own_key(cause, server),
            false => explain::cause(cause, Some(server)),
        };
        if self.servers.len() == 1 {
            return words(telling);
        }
        let clause = |each: &(SocketAddr, Cause)| match (words(each).cause, each.0.ip()) {
            (cause, host) if cause.contains(&host.to_string()) => cause,
            (cause, host) => format!("at {host} {cause}"),
        };
        Error {
            cause: Vec::from_iter(told.iter().map(clause)).join(", and "),
            may_pass: telling.1 != Cause::ReadOnly && told.iter().any(|it| words(it).may_pass),
            ..words(telling)
        }
    }
}

#[cfg(test)]
mod tests {
    use card_uapi::Key;

    use super::*;
    use crate::error::Kind;

    /// The servers are 192.0.2.1 and up.
    fn explain(telling: Cause, failures: &[Option<Cause>], own_keys: bool) -> Error {
        let server = |last| SocketAddr::from(([192, 0, 2, last], 7440));
        let (dial, also) = (Key([1; 32]), None);
        let request = Request {
            servers: &Vec::from_iter((1..=failures.len() as u8).map(server)),
            name: &ExportName::new("root").unwrap(),
            revision: Selector::Current,
            keys: &Keys { dial, also },
            own_keys,
            local: Local::default(),
            write: false,
            autoclear: false,
            whole_file: false,
        };
        let (os, cause) = (ErrorKind::Other.into(), Some(telling));
        let (error, failures) = (card_uapi::Error { os, cause }, failures.to_vec());
        request.explain(&AttachError { error, failures })
    }

    #[test]
    fn each_server_is_named_with_its_cause() {
        let causes = [Cause::Unreachable(None), Cause::WrongKey, Cause::Full];
        let error = explain(Cause::WrongKey, &causes.map(Some), false);
        assert_eq!(
            error.cause,
            "192.0.2.1 does not answer on port 7440, and 192.0.2.2 has another cluster key, \
             and at 192.0.2.3 the export has no room for another member"
        );
        assert_eq!((error.kind, error.may_pass), (Kind::Denied, true));
    }

    #[test]
    fn this_nodes_own_cause_hides_those_of_the_servers() {
        let silent = Some(Cause::Unreachable(None));
        let error = explain(Cause::NameInUse(3), &[silent, None], false);
        assert_eq!(error.cause, "this node has it already, as /dev/card3");
        assert!(!error.may_pass);
    }

    #[test]
    fn a_writer_hears_of_any_server_that_is_read_only() {
        let causes = [Cause::UnknownExport, Cause::ReadOnly].map(Some);
        let error = explain(Cause::UnknownExport, &causes, false);
        assert_eq!((error.refusal, error.may_pass), (causes[1], false));
    }

    #[test]
    fn an_own_key_is_not_called_the_clusters() {
        let error = explain(Cause::WrongKey, &[Some(Cause::WrongKey)], true);
        assert_eq!(error.cause, "192.0.2.1 does not accept this disk's key");
    }
}
