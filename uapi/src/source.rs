// SPDX-License-Identifier: GPL-2.0-only

//! Where a disk comes from: its servers, and its revision of a sealed image.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use coopcache::{Digest, Selector};
use rustix::io::Errno;

use crate::bindings::{self as c, card_source};
use crate::control::{flag, milliseconds, with_cause};
use crate::{digest, ioctl, Cause, Control, Error, Setup};

/// The most servers that an attachment can have.
pub const MAX_SERVERS: usize = c::CARD_MAX_SERVERS as usize;

/// Which revision of a sealed image something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    /// Its content.
    pub digest: Digest,
    /// Its number, or zero for a file that is served only by its digest.
    pub number: u32,
    /// The number of the image's current revision.
    pub current: u32,
    /// The digest of its profile, which is served under the same name.
    pub profile: Option<Digest>,
}

impl Seal {
    /// Whether it is the image's current revision.
    pub fn is_current(&self) -> bool {
        self.number != 0 && self.number == self.current
    }

    /// Whether `selector` means this revision.
    pub fn is(&self, selector: Selector) -> bool {
        match selector {
            Selector::Current => self.is_current(),
            Selector::Number(number) => self.number == number,
            Selector::Digest(digest) => self.digest == digest,
        }
    }
}

/// A node that an attachment may get its disk from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    /// Where it listens.
    pub address: SocketAddr,
    /// How the last try ended, if badly.
    pub failure: Option<Cause>,
}

/// Where a disk comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskSource {
    /// Its revision, as the present server numbers it, if it is one.
    pub seal: Option<Seal>,
    /// The servers of an attachment, in the order in which it tries them.
    pub servers: Vec<Server>,
}

impl DiskSource {
    /// Reads the driver's reply.
    pub fn decode(raw: &card_source) -> Self {
        let servers = raw.servers.iter().take(raw.server_count as usize);
        Self {
            seal: digest::decode(raw.digest).map(|digest| Seal {
                digest,
                number: raw.revision,
                current: raw.current,
                profile: digest::decode(raw.profile),
            }),
            servers: Vec::from_iter(servers.map(|server| Server {
                address: SocketAddr::new(server.address.into(), server.port as u16),
                failure: Cause::decode(&server.failure),
            })),
        }
    }
}

/// A request to attach from the first of several servers. It needs `CARD_FEATURE_SEALED`.
#[derive(Clone, Copy)]
pub struct AttachSource<'a> {
    /// The name, the key and the local settings.
    pub setup: Setup<'a>,
    /// At most [`MAX_SERVERS`], in the order in which to try them.
    pub servers: &'a [IpAddr],
    /// Their port.
    pub port: Option<u16>,
    /// The revision.
    pub revision: Selector,
    /// Whether this node asks to write.
    pub write: bool,
    /// Whether the disk goes once nobody has it open: see [`Control::set_autoclear`].
    pub autoclear: bool,
    /// Whether the keys are for this attachment alone. This needs `CARD_FEATURE_OWN_KEYS`.
    pub own_keys: bool,
    /// Whether each block is checked. The revision must be given by its digest.
    pub check: bool,
    /// Whether the device is the revision's whole file, with its tree. This too takes a digest.
    pub whole_file: bool,
    /// How long to wait for servers that say nothing.
    pub wait: Option<Duration>,
}

/// A failed [`AttachSource`].
#[derive(Debug)]
pub struct AttachError {
    /// This node's own reason, or the most telling of the servers'.
    pub error: Error,
    /// How the last try of each server ended, in the order of the request.
    pub failures: Vec<Option<Cause>>,
}

impl Control {
    /// Attaches a disk. Returns the N of its `/dev/cardN`.
    ///
    /// If the node has the same thing attached, this fails with [`Cause::NameInUse`].
    /// A signal ends the wait with `EINTR`. A failure leaves nothing behind.
    pub fn attach_source(&self, request: &AttachSource<'_>) -> Result<u32, AttachError> {
        let mut raw = c::card_attach_source {
            setup: request.setup.encode(),
            flags: flag(request.write, c::CARD_ATTACH_WRITE)
                | flag(request.autoclear, c::CARD_ATTACH_AUTOCLEAR)
                | flag(request.own_keys, c::CARD_ATTACH_OWN_KEYS)
                | flag(request.check, c::CARD_ATTACH_CHECK)
                | flag(request.whole_file, c::CARD_ATTACH_WHOLE_FILE),
            wait_ms: request.wait.map_or(0, milliseconds),
            ..Default::default()
        };
        match request.revision {
            Selector::Current => {}
            Selector::Number(number) => raw.source.revision = number,
            Selector::Digest(digest) => raw.source.digest = digest.0,
        }
        // The driver refuses a count that is too high.
        raw.source.server_count = request.servers.len().try_into().unwrap_or(u32::MAX);
        for (server, &address) in raw.source.servers.iter_mut().zip(request.servers) {
            server.address = address.into();
            server.port = request.port.map_or(0, u32::from);
        }
        let outcome = ioctl::attach_source(&self.0, &mut raw);
        let Err(mut error) = with_cause(outcome, &raw.setup.failure) else {
            return Ok(raw.setup.index);
        };
        if Errno::from_io_error(&error.os) == Some(Errno::EXIST) {
            error.cause.get_or_insert(Cause::NameInUse(raw.setup.index));
        }
        let servers = raw.source.servers.iter().take(request.servers.len());
        let failures = servers.map(|it| Cause::decode(&it.failure)).collect();
        Err(AttachError { error, failures })
    }

    /// Fails with `NotFound` if the disk has gone.
    pub(crate) fn source(&self, index: u32) -> io::Result<DiskSource> {
        let mut raw = card_source {
            index,
            ..Default::default()
        };
        ioctl::source(&self.0, &mut raw)?;
        Ok(DiskSource::decode(&raw))
    }
}
