// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The mounts at kubelet's target paths.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::{self, MountFlags, UnmountFlags};
use tonic::{Result, Status};

use crate::file_system::{FileSystem, NAMES};
use crate::volume::{MountOptions, Volume};

/// A mount of a card disk.
#[derive(Debug, PartialEq)]
pub struct Mount {
    /// As the kernel spells it.
    target: String,
    /// `/dev/cardN`.
    pub disk: String,
    pub partition: Option<u8>,
    /// Whether it is the device itself, and not its file system.
    pub is_raw: bool,
}

impl Mount {
    pub fn all() -> io::Result<Vec<Self>> {
        let table = fs::read("/proc/self/mountinfo")?;
        let table = String::from_utf8_lossy(&table);
        Ok(table.lines().filter_map(Self::parse).collect())
    }

    /// The topmost one on `target`.
    pub fn at(target: &Path) -> io::Result<Option<Self>> {
        // The target itself is not looked at, since its disk may have failed.
        let folder = target.parent().and_then(|it| it.canonicalize().ok());
        let Some((folder, name)) = folder.zip(target.file_name()) else {
            return Ok(None);
        };
        let mut spelled = folder.join(name).to_string_lossy().into_owned();
        for special in ['\\', ' ', '\t', '\n'] {
            spelled = spelled.replace(special, &format!("\\{:03o}", special as u8));
        }
        Ok(Self::all()?.into_iter().rfind(|it| it.target == spelled))
    }

    fn parse(line: &str) -> Option<Self> {
        let (place, origin) = line.split_once(" - ")?;
        let (mut place, mut origin) = (place.split(' ').skip(3), origin.split(' '));
        let (root, target) = (place.next()?, place.next()?);
        let is_raw = origin.next()? == "devtmpfs";
        let numbers = match is_raw {
            true => root.strip_prefix("/card")?,
            false => origin.next()?.strip_prefix("/dev/card")?,
        };
        let (index, partition) = numbers.split_once('p').unzip();
        let index: u32 = index.unwrap_or(numbers).parse().ok()?;
        Some(Self {
            target: target.to_owned(),
            disk: format!("/dev/card{index}"),
            partition: partition.map(str::parse).transpose().ok()?,
            is_raw,
        })
    }
}

/// Puts `disk` or its partition, or the file system on that, at the volume's target.
pub fn mount(disk: &str, volume: &Volume) -> Result<()> {
    let (source, target) = (&volume.source.text, &volume.target);
    let device = (volume.partition).map_or(disk.to_owned(), |it| format!("{disk}p{it}"));
    if !Path::new(&device).exists() {
        return Err(Status::not_found(format!(
            "{source} has no such partition; correct the attribute partition, or leave it out"
        )));
    }
    let Some(options) = &volume.mount else {
        // The device is read-only by itself, and `nodev` would make it useless.
        File::options().create(true).append(true).open(target)?;
        return mount::mount_bind(&device, target)
            .map_err(|error| Status::internal(format!("cannot bind {device}: {error}")));
    };

    let file_system = detect(&device, source, options)?;
    let mut flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    flags.set(MountFlags::NOEXEC, options.noexec);
    fs::create_dir_all(target)?;
    let FileSystem { name, options, .. } = *file_system;
    mount::mount(&device, target, name, flags, options).map_err(|error| {
        Status::internal(format!(
            "cannot mount the {name} of {source}: {error}; see this node's kernel log, \
             and check the image with fsck"
        ))
    })
}

fn detect(device: &str, source: &str, options: &MountOptions) -> Result<&'static FileSystem> {
    let found = File::open(device).and_then(|device| FileSystem::on(&device));
    let found = found.map_err(|error| {
        Status::unavailable(format!(
            "cannot read {source}: {error}; run `cardctl status` on this node for the cause"
        ))
    })?;
    match (found, options.file_system) {
        (Some(found), Some(wanted)) if found != wanted => Err(Status::invalid_argument(format!(
            "{source} has {}, not {}; leave out fsType",
            found.name, wanted.name
        ))),
        (Some(found), _) => Ok(found),
        (None, _) => Err(Status::failed_precondition(format!(
            "{source} has no {NAMES}; if it has partitions, name one in the attribute partition"
        ))),
    }
}

/// Unmounts `target` and removes it. It may be gone already. Files within it are never removed.
pub fn unmount(target: &Path) -> Result<()> {
    let failed = |error: io::Error| Status::internal(format!("cannot remove {target:?}: {error}"));
    while Mount::at(target)?.is_some() {
        mount::unmount(target, UnmountFlags::NOFOLLOW).map_err(|error| failed(error.into()))?;
    }
    let removed = fs::remove_dir(target).or_else(|error| match Errno::from_io_error(&error) {
        Some(Errno::NOTDIR) => fs::remove_file(target),
        _ => Err(error),
    });
    match removed {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(failed(error)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mounts_of_card_disks_are_listed() {
        let table = "1 0 250:17 / /a\\040b ro shared:7 - ext4 /dev/card12p1 ro
            2 0 0:5 /card3 /raw rw - devtmpfs udev rw
            3 0 0:5 /card-control /c rw - devtmpfs udev rw
            4 0 0:5 / /dev rw - devtmpfs udev rw
            5 0 8:1 /card3 /d rw - ext4 /dev/sda1 rw";
        let mounts = table.lines().map(str::trim).filter_map(Mount::parse);
        let mount = |target: &str, disk: &str, partition, is_raw| Mount {
            target: target.into(),
            disk: disk.into(),
            partition,
            is_raw,
        };
        let expected = [
            mount("/a\\040b", "/dev/card12", Some(1), false),
            mount("/raw", "/dev/card3", None, true),
        ];
        assert_eq!(Vec::from_iter(mounts), expected);
    }

    #[test]
    fn unmounting_removes_the_target_but_no_data() {
        let folder = tempfile::tempdir().unwrap();
        let (target, file) = (folder.path().join("t"), folder.path().join("t/file"));
        fs::create_dir(&target).unwrap();
        fs::write(&file, "").unwrap();
        assert!(unmount(&target).is_err() && file.exists());
        for path in [&file, &target, &target] {
            unmount(path).unwrap();
            assert!(!path.exists());
        }
    }
}
