// SPDX-License-Identifier: GPL-2.0-only

//! What an export is backed with.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use card_uapi::{Cause, Disk};
use rustix::fs::OFlags;

use crate::error::{Error, Kind, Result};
use crate::explain;
use crate::identity::{self, Identity};
use crate::image::{self, Image};
use crate::sysfs::{split, BlockDevice, DeviceNumber};

pub enum Backing {
    Device(DeviceNumber),
    Image(Image),
}

impl Backing {
    pub fn open(path: &Path, writable: bool, sector_size: Option<u64>) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| Error::on_path(&error, path))?;
        if metadata.file_type().is_block_device() {
            let number = split(metadata.rdev());
            sector_size.map_or(Ok(()), |size| check_sector_size(number, size))?;
            Ok(Self::Device(number))
        } else if metadata.is_file() {
            Image::open(path, writable, sector_size).map(Self::Image)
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

    /// Fails if something else uses it now, as the driver would find.
    pub fn check_free(&self) -> Result<()> {
        match self {
            Self::Device(number) if is_held(&BlockDevice::find(*number)?.path()) => {
                Err(explain::cause(Cause::BackingBusy, None))
            }
            Self::Device(_) => Ok(()),
            Self::Image(image) => image.claim(),
        }
    }

    /// The image file, also if the operator has put a loop device over it.
    pub fn image_file(&self) -> Option<File> {
        match self {
            Self::Image(image) => image.file().try_clone().ok(),
            Self::Device(number) => {
                let device = BlockDevice::find(*number).ok()?;
                let whole = device.partition_of().map(|(disk, _)| disk);
                let is_set = |name| device.attribute(name).is_some_and(|value| value != "0");
                let is_part = whole.is_some() || is_set("loop/offset") || is_set("loop/sizelimit");
                let device = whole.unwrap_or(device);
                // Writes to the rest of the file are none of the export's business.
                if is_part && device.attribute("ro")? == "0" {
                    return None;
                }
                let file = File::open(device.loop_file()?).ok()?;
                let metadata = file.metadata().ok()?;
                (metadata.is_file() && image::backs(&metadata, &device)).then_some(file)
            }
        }
    }

    pub fn identity(&self) -> Result<Identity> {
        match self {
            Self::Device(number) => identity::of_device(&BlockDevice::find(*number)?),
            Self::Image(image) => identity::of_image(image.file()),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        match self {
            Self::Device(_) => Vec::new(),
            Self::Image(image) => image.warnings(),
        }
    }
}

fn check_sector_size(device: DeviceNumber, wanted: u64) -> Result<()> {
    match BlockDevice::find(device)?.sector_size() {
        Some(size) if size != wanted => Err(Error::new(
            Kind::Usage,
            format!("the device has {size}-byte sectors, and only an image file's size can be chosen"),
            format!("leave the sector size out, or export a device made by `losetup --sector-size {wanted}`"),
        )),
        _ => Ok(()),
    }
}

/// Whether the device or one of its partitions is mounted, or held by swap, LVM or the like.
pub fn is_held(device: &Path) -> bool {
    let exclusive = OFlags::EXCL.bits() as i32;
    let opened = File::options()
        .read(true)
        .custom_flags(exclusive)
        .open(device);
    opened.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
}

fn device_of(disk: &Disk) -> Option<BlockDevice> {
    let number = disk
        .is_export()
        .then_some((disk.raw.major, disk.raw.minor))?;
    BlockDevice::find(number).ok()
}

/// An export's image file or block device.
pub fn path_of(disk: &Disk) -> Option<PathBuf> {
    let device = device_of(disk)?;
    Some(device.loop_file().unwrap_or_else(|| device.path()))
}

/// Whether `disk` is an export of what is at `path` now.
pub fn is_behind(path: &Path, disk: &Disk) -> bool {
    match (fs::metadata(path), device_of(disk)) {
        (Ok(file), Some(_)) if file.file_type().is_block_device() => {
            split(file.rdev()) == (disk.raw.major, disk.raw.minor)
        }
        (Ok(file), Some(device)) => image::backs(&file, &device),
        _ => false,
    }
}
