// SPDX-License-Identifier: GPL-2.0-only

//! What sysfs says about block devices.

use std::ffi::OsString;
use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use crate::error::{Error, Kind, Result};

/// A major and a minor number.
pub type DeviceNumber = (u32, u32);

pub fn split(number: u64) -> DeviceNumber {
    (major(number), minor(number))
}

/// A card device, or one of its partitions. It displays as the kernel's name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CardDevice {
    pub index: u32,
    pub partition: Option<u32>,
}

impl CardDevice {
    /// Reads `card0` or `card0p1`, with or without `/dev/`.
    pub fn parse(text: &str) -> Option<Self> {
        let numbers = text
            .strip_prefix("/dev/")
            .unwrap_or(text)
            .strip_prefix("card")?;
        let (index, partition) = match numbers.split_once('p') {
            Some((index, partition)) => (index, Some(partition.parse().ok()?)),
            None => (numbers, None),
        };
        let index = index.parse().ok()?;
        Some(Self { index, partition })
    }
}

impl fmt::Display for CardDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "card{}", self.index)?;
        self.partition
            .map_or(Ok(()), |number| write!(f, "p{number}"))
    }
}

/// A disk's or a partition's folder under /sys/devices.
#[derive(Clone, Debug)]
pub struct BlockDevice(pub PathBuf);

impl BlockDevice {
    pub fn find((major, minor): DeviceNumber) -> Result<Self> {
        let folder = fs::canonicalize(format!("/sys/dev/block/{major}:{minor}"));
        folder.map(Self).map_err(|_| {
            Error::new(
                Kind::NotFound,
                format!("there is no block device {major}:{minor}"),
                "check that the disk is present and /sys is mounted",
            )
        })
    }

    /// `/dev/cardN`, whether or not it exists.
    pub fn card(index: u32) -> Self {
        Self(format!("/sys/block/card{index}").into())
    }

    /// A disk's place among all that this boot has seen.
    pub fn sequence(&self) -> Option<u64> {
        self.attribute("diskseq")?.parse().ok()
    }

    /// The devices that `folder` links to.
    pub fn all_in(folder: &Path) -> Vec<Self> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let folders = entries.filter_map(|entry| fs::canonicalize(entry.path()).ok());
        folders.map(Self).collect()
    }

    /// The kernel's name for the device.
    pub fn name(&self) -> String {
        let name = self.0.file_name().unwrap_or_default();
        name.to_string_lossy().replace('!', "/")
    }

    pub fn path(&self) -> PathBuf {
        Path::new("/dev").join(self.name())
    }

    pub fn open(&self) -> io::Result<File> {
        File::open(self.path())
    }

    /// An attribute's value, unless it is missing or blank.
    pub fn attribute(&self, name: &str) -> Option<String> {
        let bytes = fs::read(self.0.join(name)).ok()?;
        let value = bytes.trim_ascii().escape_ascii().to_string();
        (!value.is_empty()).then_some(value)
    }

    pub fn sector_size(&self) -> Option<u64> {
        let disk = self.partition_of().map_or(self.clone(), |(disk, _)| disk);
        disk.attribute("queue/logical_block_size")?.parse().ok()
    }

    /// For a partition, its disk and its first sector.
    pub fn partition_of(&self) -> Option<(Self, String)> {
        let start = self.attribute("start")?;
        Some((Self(self.0.parent()?.to_owned()), start))
    }

    /// For a loop device, the path of its file.
    pub fn loop_file(&self) -> Option<PathBuf> {
        let mut path = fs::read(self.0.join("loop/backing_file")).ok()?;
        path.pop();
        Some(OsString::from_vec(path).into())
    }
}
