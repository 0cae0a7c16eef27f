// SPDX-License-Identifier: GPL-2.0-only

//! What a disk is asked to be, whether by a command, the config file or a mount.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use card_uapi::bindings::{
    CARD_DISK_CAPPED, CARD_DISK_UNCAPPED, CARD_DISK_WRITABLE, CARD_DISK_WRITE_BACK,
};
use card_uapi::{Access, Disk, ExportName, IoTimeout, Keys, PolicyName, Prefix, Setup};

use crate::backing;
use crate::boot;
use crate::driver::{server_of, Driver};
use crate::error::Result;
use crate::explain::refusal;
use crate::image::{self, Format};
use crate::naming::Source;
use crate::notes::Note;
use crate::sysfs::BlockDevice;
use crate::values::{self, Connections, ServeLimit, BLOCK_BYTES};

pub const DEFAULT_LEASE: Duration = Duration::from_secs(4);
pub const DEFAULT_IO_TIMEOUT: IoTimeout = IoTimeout::After(Duration::from_secs(60));

#[derive(Clone, Debug, PartialEq)]
pub enum Spec {
    Export(Export),
    Attach(Attachment),
}

/// Here and below, `None` selects the default.
#[derive(Clone, Debug, PartialEq)]
pub struct Export {
    pub name: ExportName,
    pub path: PathBuf,
    /// Whether to export an image file even if it is a container, such as qcow2.
    pub raw: bool,
    pub sector_size: Option<u64>,
    pub access: Access,
    pub write_back: bool,
    pub policy: Option<PolicyName>,
    pub lease: Option<Duration>,
    pub id: Option<String>,
    pub allow: Vec<Prefix>,
    pub local: Local,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    pub source: Source,
    pub write: bool,
    pub port: Option<u16>,
    pub serve_limit: ServeLimit,
    pub connections: Connections,
    pub policy: Option<PolicyName>,
    pub local: Local,
}

// The settings that each node chooses for itself. A doc comment would end up in the help.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::Args)]
pub struct Local {
    /// The most memory for cached blocks, such as 64M, 2G or 10% [default: the node's budget]
    #[arg(long, value_name = "SIZE", value_parser = values::cache_size)]
    #[arg(allow_hyphen_values = true)]
    pub cache: Option<u64>,

    /// Fail a request that has waited this long [default: 60s]
    #[arg(long, value_name = "TIME|off", value_parser = values::io_timeout)]
    #[arg(allow_hyphen_values = true)]
    pub io_timeout: Option<IoTimeout>,
}

impl Local {
    pub fn setup<'a>(&self, name: &'a ExportName, keys: &'a Keys) -> Setup<'a> {
        Setup {
            name,
            keys,
            cache_bytes: self.cache,
            io_timeout: self.io_timeout,
        }
    }

    /// Whether the disk's cache has the cap that is asked for, or none if none is.
    pub fn has_cache_of(&self, disk: &Disk) -> bool {
        match self.cache {
            Some(bytes) => {
                values::cache_blocks(bytes) == disk.raw.cache_blocks
                    && !disk.has(CARD_DISK_UNCAPPED)
            }
            None => Self::of(disk).cache.is_none(),
        }
    }

    /// The timeout that is named, or else the default for `disk`.
    pub fn io_timeout_for(&self, disk: &Disk) -> IoTimeout {
        self.io_timeout.unwrap_or(match boot::is_root(disk) {
            true => IoTimeout::Never,
            false => DEFAULT_IO_TIMEOUT,
        })
    }

    /// Gives a running disk the settings that are named, and leaves the others.
    pub fn change(&self, driver: &Driver, disk: &Disk) -> Result<()> {
        if self.cache.is_some() {
            driver
                .control
                .set_cache(disk, self.cache)
                .map_err(refusal)?;
        }
        let timeout = self
            .io_timeout
            .map(|time| driver.control.set_io_timeout(disk, time));
        timeout.unwrap_or(Ok(())).map_err(refusal)
    }

    /// Whether a setting that is named differs from the disk's.
    pub fn contradicts(&self, disk: &Disk) -> bool {
        self.cache.is_some() && !self.has_cache_of(disk)
            || self
                .io_timeout
                .is_some_and(|time| time != disk.io_timeout())
    }

    fn of(disk: &Disk) -> Self {
        let blocks = disk.raw.cache_blocks;
        // A driver without a budget does not say, and its default is a quarter of the memory.
        let is_capped = disk.has(CARD_DISK_CAPPED)
            || !disk.has(CARD_DISK_UNCAPPED) && blocks != values::memory_blocks() / 4;
        Self {
            cache: is_capped.then(|| blocks * BLOCK_BYTES),
            io_timeout: Some(disk.io_timeout()).filter(|&time| time != DEFAULT_IO_TIMEOUT),
        }
    }
}

impl Spec {
    /// What would make `disk` again, on a node that listens on `own_port`.
    pub fn of(disk: &Disk, note: Note, own_port: u16) -> Self {
        let (name, local) = (disk.name.clone(), Local::of(disk));
        if !disk.is_export() {
            let server = server_of(disk);
            return Self::Attach(Attachment {
                source: Source::of(disk, note),
                write: disk.has(CARD_DISK_WRITABLE),
                port: Some(server.port()).filter(|&port| port != own_port),
                serve_limit: ServeLimit(disk.serve_limit()),
                connections: Connections(disk.connections()),
                policy: disk.own_policy(),
                local,
            });
        }
        let typed = note.path.filter(|path| backing::is_behind(path, disk));
        let lease = Duration::from_millis(disk.raw.lease_ms.into());
        let path = typed.or_else(|| backing::path_of(disk)).unwrap_or_default();
        let sector_size = BlockDevice::card(disk.raw.index).sector_size();
        Self::Export(Export {
            name,
            raw: Format::of_path(&path).is_some(),
            sector_size: sector_size.filter(|&size| image::is_worth_naming(size, &path)),
            path,
            access: disk.access(),
            write_back: note.write_back || disk.has(CARD_DISK_WRITE_BACK),
            policy: disk.named_policy(),
            lease: Some(lease).filter(|&lease| lease != DEFAULT_LEASE),
            id: note.id,
            allow: disk.allowed(),
            local,
        })
    }

    pub fn policy(&self) -> Option<&PolicyName> {
        match self {
            Self::Export(export) => export.policy.as_ref(),
            Self::Attach(attachment) => attachment.policy.as_ref(),
        }
    }

    pub fn local(&self) -> Local {
        match self {
            Self::Export(export) => export.local,
            Self::Attach(attachment) => attachment.local,
        }
    }

    pub fn serve_limit(&self) -> ServeLimit {
        match self {
            Self::Export(_) => ServeLimit::default(),
            Self::Attach(attachment) => attachment.serve_limit,
        }
    }

    pub fn connections(&self) -> Connections {
        match self {
            Self::Export(_) => Connections::default(),
            Self::Attach(attachment) => attachment.connections,
        }
    }

    pub fn allow(&self) -> &[Prefix] {
        match self {
            Self::Export(export) => &export.allow,
            Self::Attach(_) => &[],
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Export(export) => Some(&export.path),
            Self::Attach(_) => None,
        }
    }
}

/// As in a section's heading: `export data`, or `attach node0:data`.
impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Export(export) => write!(f, "export {}", export.name),
            Self::Attach(attachment) => write!(f, "attach {}", attachment.source),
        }
    }
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::CARD_MAX_CONNECTIONS;
    use coopcache::limits;

    use super::*;

    #[test]
    fn defaults_are_the_drivers() {
        assert_eq!(DEFAULT_LEASE, limits::DEFAULT_LEASE);
        assert_eq!(CARD_MAX_CONNECTIONS, u32::from(limits::MAX_CONNECTIONS));
        assert_eq!(
            DEFAULT_IO_TIMEOUT,
            IoTimeout::After(limits::DEFAULT_IO_TIMEOUT)
        );
    }
}
