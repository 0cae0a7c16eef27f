// SPDX-License-Identifier: GPL-2.0-only

//! What an export is backed with.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::error::{Error, Kind, Result};
use crate::identity::{self, Identity};
use crate::image::Image;
use crate::sysfs::{split, BlockDevice, DeviceNumber};

pub enum Backing {
    Device(DeviceNumber),
    Image(Image),
}

impl Backing {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| Error::os(&error))?;
        if metadata.file_type().is_block_device() {
            Ok(Self::Device(split(metadata.rdev())))
        } else if metadata.is_file() {
            Image::open(path, writable).map(Self::Image)
        } else {
            Err(Error::new(
                Kind::Usage,
                "it is neither a block device nor a regular file",
                "name a disk, a partition or a raw image",
            ))
        }
    }

    /// The block device for the driver to open. It lasts at least as long as `self`.
    pub fn device(&mut self) -> Result<DeviceNumber> {
        match self {
            Self::Device(number) => BlockDevice::find(*number).map(|_| *number),
            Self::Image(image) => image.bind(),
        }
    }

    pub fn identity(&self) -> Result<Identity> {
        match self {
            Self::Device(number) => identity::of_device(&BlockDevice::find(*number)?),
            Self::Image(image) => identity::of_image(image.file()),
        }
    }

    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Device(_) => None,
            Self::Image(image) => image.partial_sector(),
        }
    }
}
