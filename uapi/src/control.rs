// SPDX-License-Identifier: GPL-2.0-only

//! The control device.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use crate::bindings::{self as c, card_failure};
use crate::{ioctl, Access, Cause, Disk, Error, ExportName, Node, PolicyName};

/// Where the driver puts its control device.
pub const CONTROL_PATH: &str = "/dev/card-control";

/// The cluster key. It has no `Debug` or `Display`, which keeps it out of messages.
pub struct Key(pub [u8; c::CARD_KEY_SIZE as usize]);

/// How long a request may wait before it fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoTimeout {
    /// For ever.
    Never,
    /// For this long.
    After(Duration),
}

impl IoTimeout {
    fn encode(self) -> u32 {
        match self {
            Self::Never => c::CARD_TIMEOUT_NEVER,
            Self::After(time) => milliseconds(time),
        }
    }
}

/// Keeps clear of the two values that mean "the default" and "never".
fn milliseconds(time: Duration) -> u32 {
    let longest = c::CARD_TIMEOUT_NEVER - 1;
    time.as_millis().clamp(1, longest.into()) as u32
}

/// What exporting and attaching have in common. Here and below, `None` selects the default.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// The export's name.
    pub name: &'a ExportName,
    /// The cluster key.
    pub key: &'a Key,
    /// The limit of this node's cache for the disk.
    pub cache_bytes: Option<u64>,
    /// The fail-I/O timer.
    pub io_timeout: Option<IoTimeout>,
}

impl Setup<'_> {
    fn encode(&self) -> c::card_setup {
        c::card_setup {
            name: self.name.padded(),
            key: self.key.0,
            cache_bytes: self.cache_bytes.unwrap_or(u64::MAX),
            io_timeout_ms: self.io_timeout.map_or(0, IoTimeout::encode),
            ..Default::default()
        }
    }
}

/// A request to export a block device.
pub struct Export<'a> {
    /// The name, the key and the local settings.
    pub setup: Setup<'a>,
    /// The major and minor number of the backing device.
    pub device: (u32, u32),
    /// What tells this disk from another of the same name.
    pub identity: [u8; c::CARD_IDENTITY_SIZE as usize],
    /// Who may write.
    pub access: Access,
    /// Whether writes are acknowledged from the backing disk's volatile cache.
    pub write_back: bool,
    /// The policy that members should use.
    pub policy: Option<&'a PolicyName>,
    /// The members' lease.
    pub lease: Option<Duration>,
}

/// A request to attach another node's export.
pub struct Attach<'a> {
    /// The name, the key and the local settings.
    pub setup: Setup<'a>,
    /// The disk node's address.
    pub server: IpAddr,
    /// The disk node's port.
    pub port: Option<u16>,
    /// Whether this node asks to write.
    pub write: bool,
}

/// The open control device. The driver stays loaded while this exists.
pub struct Control(File);

impl Control {
    /// Opens [`CONTROL_PATH`].
    pub fn open() -> io::Result<Self> {
        File::open(CONTROL_PATH).map(Self)
    }

    /// Describes the node.
    pub fn node(&self) -> io::Result<Node> {
        let mut raw = c::card_node::default();
        ioctl::node(&self.0, &mut raw)?;
        Ok(Node { raw })
    }

    /// Describes the node's disks, by rising index.
    pub fn disks(&self) -> io::Result<Vec<Disk>> {
        let mut disks = Vec::new();
        let mut next = Some(0);
        while let Some(index) = next {
            let mut raw = c::card_status {
                index,
                ..Default::default()
            };
            match ioctl::status(&self.0, &mut raw) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                result => result?,
            }
            next = raw.index.checked_add(1);
            disks.push(Disk::decode(raw).ok_or(io::ErrorKind::InvalidData)?);
        }
        Ok(disks)
    }

    /// Exports a disk. Returns the N of this node's own `/dev/cardN` for it.
    pub fn export(&self, request: &Export<'_>) -> Result<u32, Error> {
        let mut raw = c::card_export {
            setup: request.setup.encode(),
            identity: request.identity,
            policy: request.policy.map(PolicyName::padded).unwrap_or_default(),
            major: request.device.0,
            minor: request.device.1,
            access: request.access as u32,
            flags: flag(request.write_back, c::CARD_EXPORT_WRITE_BACK),
            lease_ms: request.lease.map_or(0, milliseconds),
            ..Default::default()
        };
        with_cause(ioctl::export(&self.0, &mut raw), &raw.setup.failure)?;
        Ok(raw.setup.index)
    }

    /// Attaches a disk. Returns the N of its `/dev/cardN`.
    pub fn attach(&self, request: &Attach<'_>) -> Result<u32, Error> {
        let mut raw = c::card_attach {
            setup: request.setup.encode(),
            server: request.server.into(),
            port: request.port.map_or(0, u32::from),
            flags: flag(request.write, c::CARD_ATTACH_WRITE),
            ..Default::default()
        };
        with_cause(ioctl::attach(&self.0, &mut raw), &raw.setup.failure)?;
        Ok(raw.setup.index)
    }

    /// Detaches or unexports a disk. With `force`, even if it is open or has members.
    pub fn remove(&self, disk: &Disk, force: bool) -> Result<(), Error> {
        let mut raw = c::card_remove {
            name: disk.name.padded(),
            index: disk.raw.index,
            flags: flag(force, c::CARD_REMOVE_FORCE),
            ..Default::default()
        };
        with_cause(ioctl::remove(&self.0, &mut raw), &raw.failure)
    }

    /// Changes a disk's fail-I/O timer.
    pub fn set_io_timeout(&self, disk: &Disk, timeout: IoTimeout) -> Result<(), Error> {
        let mut raw = c::card_tune {
            index: disk.raw.index,
            io_timeout_ms: timeout.encode(),
            ..Default::default()
        };
        Ok(ioctl::tune(&self.0, &mut raw)?)
    }
}

fn flag(set: bool, bit: u32) -> u32 {
    u32::from(set) * bit
}

fn with_cause(result: io::Result<()>, failure: &card_failure) -> Result<(), Error> {
    let cause = Cause::decode(failure);
    result.map_err(|os| Error { os, cause })
}
