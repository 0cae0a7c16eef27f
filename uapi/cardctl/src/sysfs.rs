// SPDX-License-Identifier: GPL-2.0-only

//! What sysfs says about block devices.

use std::ffi::OsString;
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
