// SPDX-License-Identifier: GPL-2.0-only

//! The file or device that is being published.

use std::fs::{self, File, Metadata};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{ioctl_ficlone, major, minor, statvfs, StatVfsMountFlags};

use super::convert::Conversion;
use crate::error::{Error, Kind, Result};
use crate::image::{self, Format};
use crate::mounts::{self, Mount};
use crate::store::seal::seal;
use crate::store::{Content, Part};
use crate::sysfs::{split, BlockDevice};
use crate::values::{Parsed, SECTOR_BYTES};

/// How to read the original.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Auto,
    Raw,
    /// Through qemu-img, as the format that it calls so.
    As(&'static str),
}

impl Reading {
    pub fn parse(text: &str) -> Parsed<Self> {
        match &*text.to_lowercase() {
            "auto" => Ok(Self::Auto),
            "raw" => Ok(Self::Raw),
            "vhd" => Ok(Self::As("vpc")),
            name => Format::of_qemu_name(name)
                .and_then(Format::qemu_name)
                .map(Self::As)
                .ok_or_else(|| "write auto, raw, qcow2, vmdk, vhdx, vhd or vdi".into()),
        }
    }
}

pub struct Original {
    path: PathBuf,
    file: File,
    device: Option<BlockDevice>,
    conversion: Option<Conversion>,
}

impl Original {
    pub fn open(path: &Path, reading: Reading) -> Result<Self> {
        let unreadable = |error| Error::on_path(&error, path);
        let metadata = fs::metadata(path).map_err(unreadable)?;
        let device = match metadata.file_type() {
            kind if kind.is_block_device() => Some(BlockDevice::find(split(metadata.rdev()))?),
            kind if kind.is_file() => None,
            _ => {
                return Err(Error::new(
                    Kind::Usage,
                    "it is neither a block device nor a regular file",
                    "name a disk, a partition or an image file",
                ))
            }
        };
        let file = File::open(path).map_err(unreadable)?;
        check_not_mounted(&metadata)?;
        check_not_in_qemu(&metadata)?;
        let found = Format::of(&file).filter(|_| device.is_none());
        let conversion = match (reading, found) {
            (Reading::Auto, None) if device.is_none() => check_name(path).map(|()| None)?,
            (Reading::Raw, _) | (Reading::Auto, None) => None,
            (Reading::As(name), _) => Some(Conversion::trusting(path, name)?),
            (Reading::Auto, Some(format)) => Some(Conversion::wary(path, format)?),
        };
        Ok(Self {
            path: path.to_owned(),
            file,
            device,
            conversion,
        })
    }

    /// Makes `part` a sealed copy, padded with zeros to a whole sector. Also returns the sector size.
    pub fn seal_into(&self, part: &Part, sector_size: Option<u64>) -> Result<(Content, u64)> {
        let before = self.traces();
        let is_copied = match &self.conversion {
            Some(conversion) => conversion.write_to(&part.path).map(|()| true)?,
            None => ioctl_ficlone(&part.file, &self.file).is_ok(),
        };
        let mut raw = if is_copied { &part.file } else { &self.file };
        let bytes = raw.seek(SeekFrom::End(0));
        let bytes = bytes.map_err(Error::file("read", &self.path))?;
        if bytes == 0 {
            let remedy = "name an image that has data";
            return Err(Error::new(Kind::Usage, "the image is empty", remedy));
        }
        let sector_size = sector_size.unwrap_or_else(|| match &self.device {
            Some(device) if !is_copied => device.sector_size().unwrap_or(SECTOR_BYTES),
            _ => image::detect_sector_size(raw),
        });
        let source = (!is_copied).then_some((&self.file, &*self.path));
        let content = seal(part, source, bytes.next_multiple_of(sector_size))?;
        if self.traces() != before {
            return Err(Error::new(
                Kind::Busy,
                "it has changed while it was being copied",
                "stop what writes to it, or publish a snapshot of it",
            ));
        }
        Ok((content, sector_size))
    }

    /// What differs after any write to the original.
    pub(super) fn traces(&self) -> Vec<String> {
        let of_file = |it: Metadata| {
            let times = (it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
            format!("{} {times:?}", it.len())
        };
        let others = self.conversion.iter().flat_map(Conversion::files);
        let mut traces = Vec::from_iter(others.flat_map(fs::metadata).map(of_file));
        let Some(device) = &self.device else {
            traces.extend(self.file.metadata().map(of_file));
            return traces;
        };
        // A write is counted once it has left the page cache.
        let _ = self.file.sync_all();
        // These are the sectors that have been written and discarded.
        let counts = device.attribute("stat").unwrap_or_default();
        let counts = counts.split_whitespace().skip(6).step_by(7);
        traces.extend(counts.map(str::to_owned).chain(device.attribute("size")));
        traces
    }
}

/// A failed download leaves such a file, which must not become the current revision.
fn check_name(path: &Path) -> Result<()> {
    Format::of_name(path).map_or(Ok(()), |format| {
        Err(Error::new(
            Kind::Usage,
            format!("its name says that it is {}, but it is not", format.name),
            "copy it again, or if it is a raw image, add --format raw",
        ))
    })
}

/// A file system that is mounted for writing is not consistent on its disk, even while it is idle.
fn check_not_mounted(original: &Metadata) -> Result<()> {
    let is_original = |device: &BlockDevice| match original.is_file() {
        true => image::backs(original, device),
        false => fs::metadata(device.path()).is_ok_and(|it| it.rdev() == original.rdev()),
    };
    let is_on_original = |mount: &Mount| {
        let source = fs::metadata(&mount.source).ok();
        let source = source.filter(|it| it.file_type().is_block_device());
        let device = source.and_then(|it| BlockDevice::find(split(it.rdev())).ok());
        device.is_some_and(|device| {
            let whole = device.partition_of().map(|(disk, _)| disk);
            is_original(&device) || whole.as_ref().is_some_and(is_original)
        })
    };
    let is_writable = |mount: &Mount| {
        statvfs(&mount.target).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::RDONLY))
    };
    let mounts = mounts::all().unwrap_or_default();
    match (mounts.iter()).find(|mount| is_on_original(mount) && is_writable(mount)) {
        None => Ok(()),
        Some(mount) => Err(Error::new(
            Kind::Busy,
            format!("it is mounted for writing on {}", mount.target.display()),
            "unmount it, remount it read-only, or publish a snapshot of it",
        )),
    }
}

/// The same holds for the disk of a running guest.
fn check_not_in_qemu(original: &Metadata) -> Result<()> {
    /// QEMU locks this byte while it may write.
    const WRITE_PERMISSION: u64 = 101;
    let file = format!(
        "{:02x}:{:02x}:{}",
        major(original.dev()),
        minor(original.dev()),
        original.ino()
    );
    let is_qemus = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "OFDLCK", .., locked, first, last] if locked == file => {
            let bytes = first.parse().ok().zip(last.parse().ok());
            bytes
                .is_some_and(|(first, last): (u64, u64)| (first..=last).contains(&WRITE_PERMISSION))
        }
        _ => false,
    };
    // rustix cannot ask for this kind of lock.
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    match locks.lines().any(is_qemus) {
        false => Ok(()),
        true => Err(Error::new(
            Kind::Busy,
            "QEMU has it open for writing",
            "shut down the virtual machine that uses it, or publish a snapshot of it",
        )),
    }
}
