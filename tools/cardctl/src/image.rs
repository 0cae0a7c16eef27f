// SPDX-License-Identifier: GPL-2.0-only

//! Image files, which reach the driver as loop devices.
//!
//! Such a loop device goes away at its last close: cardctl's if the export fails or cardctl is
//! killed, and else the driver's.

mod format;
#[cfg(test)]
mod mutations;
mod sectors;

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::ioctl;
use rustix::fs::{flock, FlockOperation};
use rustix::io::Errno;

use crate::error::{strerror, Error, Kind, Result};
use crate::modules;
use crate::mounts::{self, Mount};
use crate::output::{self, shell_word};
use crate::sysfs::{split, BlockDevice, DeviceNumber};
use crate::values::SECTOR_BYTES;
pub use format::{holds, Format};
pub use sectors::detect as detect_sector_size;

const LOOP_CONTROL: &str = "/dev/loop-control";
/// How often other programs may take a free loop device from under us.
const BIND_TRIES: usize = 64;
/// How long the loop device of an export that has just ended may linger, as when udev probes it.
const LINGER: Duration = Duration::from_secs(1);

pub struct Image {
    path: PathBuf,
    file: File,
    bytes: u64,
    sector_bytes: u64,
    is_size_given: bool,
    writable: bool,
    loop_device: Option<File>,
}

impl Image {
    pub fn open(path: &Path, writable: bool, sector_size: Option<u64>) -> Result<Self> {
        let file = OpenOptions::new().read(true).write(writable).open(path);
        let file = file.map_err(|error| match Error::on_path(&error, path) {
            denial if writable && denial.kind == Kind::Denied && File::open(path).is_ok() => {
                Error {
                    remedy: format!("export it read-only, or to write it, {}", denial.remedy),
                    ..denial
                }
            }
            other => other,
        })?;
        let bytes = file.metadata().map_err(|error| Error::os(&error))?.len();
        let sector_bytes = sector_size.unwrap_or_else(|| sectors::detect(&file));
        check_size(path, bytes, sector_bytes)?;
        Ok(Self {
            path: path.to_owned(),
            file,
            bytes,
            sector_bytes,
            is_size_given: sector_size.is_some(),
            writable,
            loop_device: None,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn warnings(&self) -> Vec<String> {
        let size = self.sector_bytes;
        let may_change = self.writable && !self.is_size_given && size != SECTOR_BYTES;
        let may_change = may_change.then(|| {
            format!(
                "{} gets {size}-byte sectors from a partition table that clients can overwrite; \
                 keep that size with --sector-size {size} (`sector-size` in card.conf)",
                self.path.display()
            )
        });
        let partial = partial_sector(&self.path, self.bytes, size);
        partial.into_iter().chain(may_change).collect()
    }

    /// Puts a loop device over the image, unless it has one.
    pub fn bind(&mut self) -> Result<DeviceNumber> {
        let deadline = Instant::now() + LINGER;
        while let Err(error) = self.claim() {
            if Instant::now() > deadline {
                return Err(error);
            }
            thread::sleep(LINGER / 20);
        }
        let device = self.bind_free_device().map_err(loop_error)?;
        let number = device.metadata().map_err(loop_error)?.rdev();
        self.loop_device = Some(device);
        Ok(split(number))
    }

    /// Two loop devices over one file would each miss the other's writes.
    pub fn claim(&self) -> Result<()> {
        let metadata = self.file.metadata().map_err(|error| Error::os(&error))?;
        let devices = BlockDevice::all_in("/sys/block".as_ref());
        if let Some(user) = devices.iter().find(|device| backs(&metadata, device)) {
            return Err(Error::new(
                Kind::Busy,
                format!("the image is busy: {} uses it", user.path().display()),
                "unexport it, unmount it, or release that device with `losetup -d`",
            ));
        }
        let mounts = mounts::all().unwrap_or_default();
        if let Some(mount) = mounts.iter().find(|mount| is_mounted(&metadata, mount)) {
            return Err(Error::new(
                Kind::Busy,
                format!(
                    "the image is busy: it is mounted on {}",
                    mount.target.display()
                ),
                "unmount it",
            ));
        }
        // This settles a race between two exports. The loop device shares our open file, and so
        // keeps the lock. A file system without locks has to do with the search above.
        match flock(&self.file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(Error::new(
                Kind::Busy,
                "the image is busy: another program has locked it",
                "`lslocks` shows which one to stop",
            )),
            _ => Ok(()),
        }
    }

    fn bind_free_device(&self) -> io::Result<File> {
        let control = File::open(LOOP_CONTROL).or_else(|error| match modules::load("loop") {
            Ok(()) => File::open(LOOP_CONTROL),
            Err(_) => Err(error),
        })?;
        for _ in 0..BIND_TRIES {
            let path = format!("/dev/loop{}", ioctl::free_loop(&control)?);
            let mut options = OpenOptions::new();
            let device = options.read(true).write(self.writable).open(path)?;
            match ioctl::bind_loop(&device, &self.file, self.sector_bytes as u32) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
                result => return result.map(|()| device),
            }
        }
        Err(ErrorKind::ResourceBusy.into())
    }
}

/// Whether a config should name the sector size of the export of `path`.
pub fn is_worth_naming(sector_bytes: u64, path: &Path) -> bool {
    let is_usual = |file| sector_bytes == SECTOR_BYTES && sectors::detect(&file) == SECTOR_BYTES;
    !format::open_regular(path).is_none_or(is_usual)
}

/// erofs mounts a file without a loop device.
fn is_mounted(file: &Metadata, mount: &Mount) -> bool {
    let is_file = |source: Metadata| (source.dev(), source.ino()) == (file.dev(), file.ino());
    mount.file_system == "erofs" && fs::metadata(&mount.source).is_ok_and(is_file)
}

/// Whether `device` is a loop device over the file, by whichever of its names.
pub fn backs(file: &Metadata, device: &BlockDevice) -> bool {
    let Some(path) = device.loop_file() else {
        return false;
    };
    let inode = device
        .open()
        .and_then(|device| ioctl::loop_status(&device))
        .map(|status| (status.lo_device, status.lo_inode))
        .or_else(|_| fs::metadata(path).map(|named| (named.dev(), named.ino())));
    inode.is_ok_and(|inode| inode == (file.dev(), file.ino()))
}

/// Makes a loop device take the size of its file, which was last known as `path`.
pub fn resize(device: &BlockDevice, path: &Path) -> Result<()> {
    let file = fs::metadata(path).ok().filter(|file| backs(file, device));
    let Some(file) = file else {
        return Err(Error::new(
            Kind::NotFound,
            format!("its image {} has been removed or replaced", path.display()),
            "unexport it and export the new file",
        ));
    };
    // The size of a block device under a loop device is not in its metadata.
    let bytes = file.is_file().then_some(file.len());
    let sector_bytes = device.sector_size().unwrap_or(SECTOR_BYTES);
    bytes.map_or(Ok(()), |bytes| check_size(path, bytes, sector_bytes))?;
    let resized = device.open().and_then(|file| ioctl::resize_loop(&file));
    resized.map_err(|error| Error::os(&error))?;
    if let Some(warning) = bytes.and_then(|bytes| partial_sector(path, bytes, sector_bytes)) {
        output::note(format!("warning: {warning}"));
    }
    Ok(())
}

fn loop_error(error: io::Error) -> Error {
    if error.kind() == ErrorKind::PermissionDenied {
        return Error::on_path(&error, LOOP_CONTROL.as_ref()).during("set up a loop device");
    }
    let remedy = match Errno::from_io_error(&error) {
        Some(Errno::INVAL) => "its file system cannot back one; move the image to another".into(),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Error::os(&error).remedy,
        _ => "check that `modprobe loop` and `losetup --find` work".into(),
    };
    Error::new(
        Kind::Software,
        format!("no loop device can be set up ({})", strerror(&error)),
        remedy,
    )
}

fn check_size(path: &Path, bytes: u64, sector_bytes: u64) -> Result<()> {
    match bytes {
        0 => Err(Error::new(
            Kind::Usage,
            "the image is empty",
            format!(
                "give it a size, as with `truncate -s 1G {}`",
                shell_word(path)
            ),
        )),
        _ if bytes < sector_bytes => Err(Error::new(
            Kind::Usage,
            format!("the image holds only {bytes} of a sector's {sector_bytes} bytes"),
            pad(path, sector_bytes),
        )),
        _ => Ok(()),
    }
}

fn partial_sector(path: &Path, bytes: u64, sector_bytes: u64) -> Option<String> {
    let rest = match bytes % sector_bytes {
        0 => return None,
        1 => "1 byte".to_owned(),
        rest => format!("{rest} bytes"),
    };
    Some(format!(
        "{} ends in a partial sector of {rest}, which is not exported; {}, then run `cardctl resize`",
        path.display(),
        pad(path, sector_bytes)
    ))
}

fn pad(path: &Path, sector_bytes: u64) -> String {
    let path = shell_word(path);
    format!("pad it with `truncate -s %{sector_bytes} {path}`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_that_erofs_has_mounted_is_known() {
        let [image, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mount = Mount {
            source: image.path().into(),
            target: "/mnt".into(),
            file_system: "erofs".into(),
        };
        let mounted = [image, other]
            .each_ref()
            .map(|file| is_mounted(&file.as_file().metadata().unwrap(), &mount));
        assert_eq!(mounted, [true, false]);
    }

    #[test]
    fn a_partial_sector_is_named() {
        let warning = |bytes| partial_sector("my disk".as_ref(), bytes, 512);
        assert_eq!(warning(4608), None);
        assert!(warning(513).unwrap().contains("of 1 byte,"));
        assert!(warning(241_059).unwrap().contains("of 419 bytes,"));
        assert!(warning(513).unwrap().contains("truncate -s %512 'my disk'"));
    }
}
