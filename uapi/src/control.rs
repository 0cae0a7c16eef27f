// SPDX-License-Identifier: GPL-2.0-only

//! The control device.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::io::Errno;

use crate::bindings::{self as c, card_failure};
use crate::{ioctl, Access, Cause, Disk, Error, ExportName, Keys, Member, Node};
use crate::{PolicyName, Prefix, Traffic};

/// Where the driver puts its control device.
pub const CONTROL_PATH: &str = "/dev/card-control";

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
pub(crate) fn milliseconds(time: Duration) -> u32 {
    let longest = c::CARD_TIMEOUT_NEVER - 1;
    time.as_millis().clamp(1, longest.into()) as u32
}

/// What exporting and attaching have in common. Here and below, `None` selects the default.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// The export's name.
    pub name: &'a ExportName,
    /// The node's first disk sets its keys. For a later one, `keys.dial` must be either of them.
    pub keys: &'a Keys,
    /// The limit of this node's cache for the disk.
    pub cache_bytes: Option<u64>,
    /// The fail-I/O timer.
    pub io_timeout: Option<IoTimeout>,
}

impl Setup<'_> {
    pub(crate) fn encode(&self) -> c::card_setup {
        c::card_setup {
            name: self.name.padded(),
            keys: self.keys.encode(),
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
    /// Where the export may be attached from. If this is empty, anywhere.
    pub allowed: &'a [Prefix],
    /// The file behind a loop device. This and the next two need `CARD_FEATURE_EXPORT_FILES`.
    pub image: Option<&'a File>,
    /// Whether the identity names that very file.
    pub by_inode: bool,
    /// Where the driver keeps the last write claim.
    pub claim_file: Option<&'a File>,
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
    /// Whether the disk goes once nobody has it open: see [`Control::set_autoclear`].
    pub autoclear: bool,
    /// How long to wait for a disk node that says nothing.
    pub wait: Option<Duration>,
}

/// The open control device. The driver stays loaded while this exists.
pub struct Control(pub(crate) File);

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
        let has_sources = self.node()?.has(c::CARD_FEATURE_SEALED);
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
            let mut disk = Disk::decode(raw).ok_or(io::ErrorKind::InvalidData)?;
            if has_sources && (disk.has(c::CARD_DISK_SEALED) || !disk.is_export()) {
                match self.source(raw.index) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                    result => disk.source = result?,
                }
            }
            disks.push(disk);
        }
        Ok(disks)
    }

    /// Describes the members of a disk, by rising id.
    pub fn members(&self, disk: &Disk) -> io::Result<Vec<Member>> {
        let mut members = Vec::new();
        let mut next = Some(0);
        while let Some(id) = next {
            let mut raw = c::card_member {
                index: disk.raw.index,
                id,
                ..Default::default()
            };
            match ioctl::member(&self.0, &mut raw) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                result => result?,
            }
            next = raw.id.checked_add(1);
            members.push(Member::decode(&raw));
        }
        Ok(members)
    }

    /// Reads a disk's latencies and byte counts. Fails with `NotFound` if the disk has gone.
    pub fn traffic(&self, disk: &Disk) -> io::Result<Traffic> {
        let mut raw = c::card_traffic {
            index: disk.raw.index,
            ..Default::default()
        };
        ioctl::traffic(&self.0, &mut raw)?;
        Ok(Traffic::decode(&raw))
    }

    /// Exports a disk. Returns the N of this node's own `/dev/cardN` for it.
    pub fn export(&self, request: &Export<'_>) -> Result<u32, Error> {
        let fd = |file: Option<&File>| file.map_or(0, |file| file.as_raw_fd() as u32);
        let mut raw = c::card_export {
            setup: request.setup.encode(),
            identity: request.identity,
            policy: request.policy.map(PolicyName::padded).unwrap_or_default(),
            major: request.device.0,
            minor: request.device.1,
            access: request.access as u32,
            flags: flag(request.write_back, c::CARD_EXPORT_WRITE_BACK)
                | flag(request.image.is_some(), c::CARD_EXPORT_IMAGE)
                | flag(request.by_inode, c::CARD_EXPORT_BY_INODE)
                | flag(request.claim_file.is_some(), c::CARD_EXPORT_CLAIM_FILE),
            image_fd: fd(request.image),
            claim_fd: fd(request.claim_file),
            lease_ms: request.lease.map_or(0, milliseconds),
            allowed: Prefix::encode_all(request.allowed)?,
            ..Default::default()
        };
        with_cause(ioctl::export(&self.0, &mut raw), &raw.setup.failure)?;
        Ok(raw.setup.index)
    }

    /// Attaches a disk. Returns the N of its `/dev/cardN`.
    ///
    /// A signal ends the wait for the disk node with `EINTR`. A failure leaves nothing behind.
    pub fn attach(&self, request: &Attach<'_>) -> Result<u32, Error> {
        let mut raw = c::card_attach {
            setup: request.setup.encode(),
            server: request.server.into(),
            port: request.port.map_or(0, u32::from),
            flags: flag(request.write, c::CARD_ATTACH_WRITE)
                | flag(request.autoclear, c::CARD_ATTACH_AUTOCLEAR),
            wait_ms: request.wait.map_or(0, milliseconds),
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

    /// Changes a disk's fail-I/O timer, also for the requests that are waiting.
    pub fn set_io_timeout(&self, disk: &Disk, timeout: IoTimeout) -> Result<(), Error> {
        self.tune(disk, 0, |raw| raw.io_timeout_ms = timeout.encode())
    }

    /// Names the policy: for all members of an export, or for this node alone on an attachment.
    ///
    /// The name `none` turns caching off. With `None` an export leaves each member to the policy
    /// that it loaded last, and an attachment follows its export again.
    pub fn set_policy(&self, disk: &Disk, policy: Option<&PolicyName>) -> Result<(), Error> {
        let policy = policy.map(PolicyName::padded).unwrap_or_default();
        self.tune(disk, c::CARD_TUNE_POLICY, |raw| raw.policy = policy)
    }

    /// Changes the limit of this node's cache for a disk. `None` selects the default.
    pub fn set_cache(&self, disk: &Disk, bytes: Option<u64>) -> Result<(), Error> {
        let bytes = bytes.unwrap_or(u64::MAX);
        self.tune(disk, c::CARD_TUNE_CACHE, |raw| raw.cache_bytes = bytes)
    }

    /// Sets the most memory for all of the node's caches together. `None` selects the default.
    pub fn set_budget(&self, bytes: Option<u64>) -> Result<(), Error> {
        let mut raw = c::card_budget {
            cache_bytes: bytes.unwrap_or(u64::MAX),
            ..Default::default()
        };
        Ok(ioctl::budget(&self.0, &mut raw)?)
    }

    /// Sets the most bytes a second that an attachment sends to its peers. Zero drains it.
    pub fn set_serve_limit(&self, disk: &Disk, limit: Option<u64>) -> Result<(), Error> {
        let flags = limit.map_or(c::CARD_TUNE_SERVE_FREELY, |_| c::CARD_TUNE_SERVE_LIMIT);
        self.tune(disk, flags, |raw| raw.serve_limit = limit.unwrap_or(0))
    }

    /// Sets how many connections bring an attachment's blocks from each member.
    ///
    /// With `None`, that follows the CPUs. This needs `CARD_FEATURE_CONNECTIONS`.
    pub fn set_connections(&self, disk: &Disk, count: Option<u32>) -> Result<(), Error> {
        let (flags, count) = (c::CARD_TUNE_CONNECTIONS, count.unwrap_or(0));
        self.tune(disk, flags, |raw| raw.connections = count)
    }

    /// Replaces this node's map of classes for a disk.
    pub fn set_classes(&self, disk: &Disk, runs: &[c::card_class_run]) -> io::Result<()> {
        let mut raw = c::card_classes {
            name: disk.name.padded(),
            index: disk.raw.index,
            runs: runs.as_ptr().expose_provenance() as u64,
            count: runs.len().try_into().unwrap_or(u32::MAX),
            ..Default::default()
        };
        ioctl::classes(&self.0, &mut raw)
    }

    /// Empties this node's cache for a disk.
    pub fn drop_cache(&self, disk: &Disk) -> Result<(), Error> {
        self.tune(disk, c::CARD_TUNE_DROP_CACHE, |_| ())
    }

    /// Vouches for an export's image, which has another size. This needs `CARD_FEATURE_EXPORT_FILES`.
    pub fn confirm_size(&self, disk: &Disk) -> Result<(), Error> {
        self.tune(disk, c::CARD_TUNE_RESIZED, |_| ())
    }

    /// Changes where an export may be attached from, and drops the members that no longer match.
    pub fn set_allowed(&self, disk: &Disk, allowed: &[Prefix]) -> Result<(), Error> {
        let allowed = Prefix::encode_all(allowed)?;
        self.tune(disk, c::CARD_TUNE_ALLOWED, |raw| raw.allowed = allowed)
    }

    /// Sets whether the driver detaches the disk once nobody has it open.
    ///
    /// The disk stays at least as long as this `Control`, so keep that until the disk is mounted.
    /// Fails with `NotFound` if the disk is already on its way out.
    pub fn set_autoclear(&self, disk: &Disk, autoclear: bool) -> Result<(), Error> {
        let flags = flag(autoclear, c::CARD_TUNE_AUTOCLEAR) | flag(!autoclear, c::CARD_TUNE_KEEP);
        self.tune(disk, flags, |_| ())
    }

    fn tune(
        &self,
        disk: &Disk,
        flags: u32,
        fill: impl FnOnce(&mut c::card_tune),
    ) -> Result<(), Error> {
        let mut raw = c::card_tune {
            name: disk.name.padded(),
            index: disk.raw.index,
            flags,
            ..Default::default()
        };
        fill(&mut raw);
        Ok(ioctl::tune(&self.0, &mut raw)?)
    }

    /// Sets where the node listens and dials from: by default everywhere, on the module's port.
    ///
    /// While the node has disks, any setting but the present one fails with [`Cause::HasDisks`].
    /// An address that the node lacks fails its next export or attach, with [`Cause::Listen`].
    pub fn set_listener(&self, address: Option<IpAddr>, port: Option<u16>) -> Result<(), Error> {
        let mut raw = c::card_listen {
            address: address.map(Into::into).unwrap_or_default(),
            port: port.map_or(0, u32::from),
            ..Default::default()
        };
        with_cause(ioctl::listen(&self.0, &mut raw), &raw.failure)
    }

    /// Replaces the node's keys. Connections that have been made stay.
    ///
    /// Returns whether it had just these already, or `None` if it has no disks and so no keys.
    pub fn set_keys(&self, keys: &Keys) -> io::Result<Option<bool>> {
        self.rekey(keys, 0)
    }

    /// Like [`Control::set_keys`], but changes nothing.
    pub fn has_keys(&self, keys: &Keys) -> io::Result<Option<bool>> {
        self.rekey(keys, c::CARD_REKEY_COMPARE)
    }

    fn rekey(&self, keys: &Keys, flags: u32) -> io::Result<Option<bool>> {
        let mut raw = c::card_rekey {
            keys: keys.encode(),
            flags,
            ..Default::default()
        };
        match ioctl::rekey(&self.0, &mut raw) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOKEY) => Ok(None),
            result => result.map(|()| Some(raw.same != 0)),
        }
    }
}

pub(crate) fn flag(set: bool, bit: u32) -> u32 {
    u32::from(set) * bit
}

pub(crate) fn with_cause(result: io::Result<()>, failure: &card_failure) -> Result<(), Error> {
    let cause = Cause::decode(failure);
    result.map_err(|os| Error { os, cause })
}
