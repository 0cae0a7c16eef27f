// SPDX-License-Identifier: GPL-2.0-only

//! Walks the files of a mounted file system, and finds their blocks on its disk.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use walkdir::WalkDir;

use crate::sysfs::{self, BlockDevice};
use crate::values::{BLOCK_BYTES, SECTOR_BYTES};

/// The whole disk or the partition that holds a file system.
pub struct Volume {
    /// The whole disk's device.
    pub disk: PathBuf,
    /// The byte of the disk at which the file system starts.
    pub offset: u64,
}

impl Volume {
    /// The volume of a file, if its file system has one block device.
    pub fn of(file: &Metadata) -> Option<Self> {
        let device = BlockDevice::find(sysfs::split(file.dev())).ok()?;
        let (disk, sector) = device.partition_of().unwrap_or((device, "0".into()));
        Some(Self {
            disk: disk.path(),
            offset: sector.parse::<u64>().unwrap_or_default() * SECTOR_BYTES,
        })
    }

    /// The disk's blocks that hold these bytes of the volume.
    pub fn blocks(&self, bytes: Range<u64>) -> Range<u64> {
        let on_disk = |byte: u64| byte.saturating_add(self.offset);
        on_disk(bytes.start) / BLOCK_BYTES..on_disk(bytes.end).div_ceil(BLOCK_BYTES)
    }
}

/// The regular files at or below `root`, and the paths that can't be walked, with the error.
/// It follows no link below `root`, and enters no other file system.
pub fn files(root: &Path) -> impl Iterator<Item = (PathBuf, io::Result<()>)> + Send + '_ {
    let entries = WalkDir::new(root).same_file_system(true).into_iter();
    entries.filter_map(move |entry| match entry {
        Ok(entry) if !entry.file_type().is_file() => None,
        Ok(entry) => Some((entry.into_path(), Ok(()))),
        Err(error) => Some((error.path().unwrap_or(root).into(), Err(error.into()))),
    })
}

/// Opens one of [`files`], which may since have been replaced by a link or a pipe.
pub fn open(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}
