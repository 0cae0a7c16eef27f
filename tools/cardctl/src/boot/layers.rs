// SPDX-License-Identifier: GPL-2.0-only

//! Mounts the root disk's file system, and the writable layer above it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use card_uapi::bindings::CARD_DISK_WRITABLE;
use card_uapi::Disk;
use rustix::mount::{unmount, UnmountFlags};

use super::cmdline::{Overlay, Root};
use crate::error::{strerror, Error, Kind, Result};
use crate::sysfs::CardDevice;
use crate::wait::Wait;
use crate::{modules, mount};

/// systemd leaves the mounts under `/run/initramfs` alone at shutdown.
const IMAGE: &str = "/run/initramfs/card/image";
const WRITABLE: &str = "/run/initramfs/card/writable";
/// A file system with one of these is taken for the root.
const MARKS: [&str; 3] = ["usr/lib/os-release", "etc/os-release", "sbin/init"];
/// How long the overlay's disk may take to appear.
const DISK_PATIENCE: Duration = Duration::from_secs(30);

pub fn mount(root: &Root, disk: &Disk, folder: &Path) -> Result<()> {
    if root.overlay == Overlay::None {
        if root.is_read_write && !disk.has(CARD_DISK_WRITABLE) {
            return Err(Error::new(
                Kind::Denied,
                "rw is given, but the disk or this initramfs's key is only for reading",
                "leave out card.overlay=none, or use a writable export and the cluster key",
            ));
        }
        return mount_disk(root, disk, folder, root.is_read_write).map(Mount::keep);
    }
    let image = mount_disk(root, disk, IMAGE.as_ref(), false)?;
    let (writable, layer) = mount_writable(&root.overlay, disk)?;
    let [upper, work] = ["upper", "work"].map(|name| layer.join(name));
    if !upper.exists() {
        // The upper folder's mode is that of `/`.
        let mode = fs::metadata(IMAGE).map(|image| image.permissions());
        fs::create_dir_all(&upper)
            .and_then(|()| fs::set_permissions(&upper, mode?))
            .map_err(Error::file("create", &upper))?;
    }
    fs::create_dir_all(&work).map_err(Error::file("create", &work))?;
    let (upper, work) = (upper.display(), work.display());
    let options = format!("lowerdir={IMAGE},upperdir={upper},workdir={work}");
    let overlay = Mount::new("overlay", "overlay", &options, folder)?;
    [image, writable, overlay].into_iter().for_each(Mount::keep);
    Ok(())
}

/// Loads a module, which must be in the initramfs.
pub fn need_module(name: &str) -> Result<()> {
    modules::load(name).map_err(|complaint| {
        let release = rustix::system::uname()
            .release()
            .to_string_lossy()
            .into_owned();
        let remedy = match name {
            "card" if !complaint.contains("not found") => return modules::driver_error(&complaint),
            "card" => "install card-modules or card-dkms in the image",
            _ => "add it to the modules of the image's initramfs",
        };
        Error::new(
            Kind::Software,
            format!("this initramfs cannot load the module {name} for Linux {release}"),
            format!(
                "{remedy} and rebuild that initramfs, and boot the kernel that it was built for"
            ),
        )
    })
}

/// Mounts the partition that is named, or the first that holds a system, or the whole disk.
fn mount_disk(root: &Root, disk: &Disk, folder: &Path, writes: bool) -> Result<Mount> {
    let (index, options) = (disk.raw.index, &root.options);
    let mode = if writes { "rw" } else { "ro" };
    let mount = |partition| {
        let device = format!("/dev/{}", CardDevice { index, partition });
        let kind = (options.file_system.clone()).map_or_else(|| kind_of(&device), Ok)?;
        let flags = [&options.others[..], &[mode.to_owned()]].concat();
        Mount::new(&device, &kind, &flags.join(","), folder)
    };
    let partitions = mount::partitions(index);
    let choose = |cause: String| {
        let remedy = format!("in rootflags=, {}", mount::advice(&partitions));
        Error::new(Kind::NotFound, cause, remedy)
    };
    match options.partition {
        Some(number) if !partitions.contains(&number) => {
            return Err(choose(format!("it has no partition {number}")))
        }
        None if !partitions.is_empty() => {}
        partition => return mount(partition),
    }
    let mut failure = String::new();
    for &number in &partitions {
        let holds = |mark| fs::symlink_metadata(folder.join(mark)).is_ok();
        match mount(Some(number)) {
            Ok(mounted) if MARKS.into_iter().any(holds) => return Ok(mounted),
            Ok(_) => {}
            Err(error) => failure = format!(", and {}", error.cause),
        }
    }
    Err(choose(format!("no partition has /etc/os-release{failure}")))
}

/// Also returns the folder for the overlay's files.
fn mount_writable(overlay: &Overlay, disk: &Disk) -> Result<(Mount, PathBuf)> {
    let folder = Path::new(WRITABLE);
    let options = match overlay {
        Overlay::Disk(name) => {
            let device = Wait::For(DISK_PATIENCE).retry(|| find_device(name))?;
            let mounted = Mount::new(&device, &kind_of(&device)?, "rw", folder)?;
            // Changes that were made to one content must never lie over another.
            let content = format!("card/{}/{}", disk.name, hex::encode(disk.raw.identity));
            return Ok((mounted, folder.join(content)));
        }
        Overlay::Memory(Some(bytes)) => format!("mode=755,size={bytes}"),
        _ => "mode=755".to_owned(),
    };
    Ok((
        Mount::new("tmpfs", "tmpfs", &options, folder)?,
        folder.into(),
    ))
}

fn find_device(name: &str) -> Result<String> {
    let found = match name.starts_with('/') {
        true => Path::new(name).exists().then(|| name.to_owned()),
        false => run("blkid", &["-l", "-o", "device", "-t", name]).ok(),
    };
    found.ok_or_else(|| {
        let cause = format!("the overlay's disk {name} is not there");
        let remedy = "correct card.overlay=, or add the disk's driver to the initramfs";
        Error::new(Kind::NotFound, cause, remedy).passing(true)
    })
}

/// The kind of file system on `device`.
fn kind_of(device: &str) -> Result<String> {
    let kind = run("blkid", &["-p", "-o", "value", "-s", "TYPE", device]);
    kind.ok().filter(|kind| !kind.is_empty()).ok_or_else(|| {
        let cause = format!("{device} holds no known file system");
        Error::new(
            Kind::NotFound,
            cause,
            "make one there, or name another disk",
        )
    })
}

/// Returns what the program has printed, or its complaint.
fn run(program: &str, arguments: &[&str]) -> std::result::Result<String, String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.map_err(|error| format!("cannot run {program}: {}", strerror(&error)))?;
    let line = |bytes| {
        String::from_utf8_lossy(bytes)
            .lines()
            .next()
            .map(str::to_owned)
    };
    match output.status.success() {
        true => Ok(line(&output.stdout).unwrap_or_default()),
        false => Err(line(&output.stderr).unwrap_or_default()),
    }
}

/// A mount that ends with this unless it is kept, so that a failed boot can be tried again.
struct Mount(Option<PathBuf>);

impl Mount {
    /// An initramfs has the mount(8) of util-linux, BusyBox or klibc, and this suits all three.
    fn new(device: &str, kind: &str, options: &str, folder: &Path) -> Result<Self> {
        let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
        if !known.split_whitespace().any(|word| word == kind) {
            need_module(&format!("fs-{kind}"))?;
        }
        fs::create_dir_all(folder).map_err(Error::file("create", folder))?;
        let target = folder.to_string_lossy();
        run("mount", &["-t", kind, "-o", options, device, &target]).map_err(|complaint| {
            Error::new(
                Kind::Other,
                format!("{device} does not mount as {kind} ({complaint})"),
                "check rootfstype= and rootflags=; dmesg may say more",
            )
        })?;
        Ok(Self(Some(folder.into())))
    }

    fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Some(folder) = &self.0 {
            let _ = unmount(folder, UnmountFlags::empty());
        }
    }
}
