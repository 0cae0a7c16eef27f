// SPDX-License-Identifier: GPL-2.0-only

//! Follows a disk's reads in a tracefs instance of its own, which disturbs no other tracing.
//!
//! It uses the block layer's event, which names a disk by its number and shows only what was asked
//! of the driver. CARD's events give the disk's name, which several disks may share.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{mem, process};

use card_uapi::Disk;
use rustix::fs::OFlags;
use rustix::mount::{fsconfig_create, fsmount, fsopen, FsMountFlags, FsOpenFlags, MountAttrFlags};

use crate::driver::device_path;
use crate::error::{strerror, Error, Kind, Result};
use crate::values::{BLOCK_BYTES, SECTOR_BYTES};
use crate::{output, sysfs};

const INSTANCES: &str = "/sys/kernel/tracing/instances";
/// An instance's name is this and the process ID.
const PREFIX: &str = "cardctl-record-";
const EVENT: &str = "block_rq_issue";
/// An instance inherits the global options, so this sets all that shape a line.
const OPTIONS: [&str; 6] = [
    "nocontext-info",
    "noraw",
    "nohex",
    "nobin",
    "nofields",
    "disable_on_free",
];
/// The bits of the minor number in the kernel's own `dev_t`.
const MINOR_BITS: u32 = 20;

/// The files come before the instance, because it can be removed only once they are closed.
pub struct Tracer {
    pipe: BufReader<File>,
    /// Closing this stops the tracing and frees its buffer, even if cardctl is killed.
    _free_buffer: File,
    instance: Instance,
    /// What has arrived of the next line.
    line: Vec<u8>,
}

impl Tracer {
    pub fn start(disk: &Disk) -> Result<Self> {
        let device = PathBuf::from(device_path(disk.raw.index));
        let metadata = fs::metadata(&device).map_err(Error::file("find", &device))?;
        Self::on_device(sysfs::split(metadata.rdev())).map_err(failed)
    }

    fn on_device((major, minor): sysfs::DeviceNumber) -> io::Result<Self> {
        let instance = Instance::create()?;
        let open = |name, options: &mut fs::OpenOptions| options.open(instance.path.join(name));
        let nonblocking = OFlags::NONBLOCK.bits() as i32;
        let pipe = open(
            "trace_pipe",
            File::options().read(true).custom_flags(nonblocking),
        )?;
        let free_buffer = open("free_buffer", File::options().write(true))?;
        for option in OPTIONS {
            instance.write("trace_options", option)?;
        }
        let filter = format!("dev == {} && rwbs ~ \"R*\"", (major << MINOR_BITS) | minor);
        instance.write(&format!("events/block/{EVENT}/filter"), &filter)?;
        instance.write(&format!("events/block/{EVENT}/enable"), "1")?;
        instance.write("tracing_on", "1")?;
        Ok(Self {
            pipe: BufReader::new(pipe),
            _free_buffer: free_buffer,
            instance,
            line: Vec::new(),
        })
    }

    /// The blocks of the next read, if the kernel has one now.
    pub fn next_read(&mut self) -> Result<Option<Range<u64>>> {
        loop {
            match self.pipe.read_until(b'\n', &mut self.line) {
                Ok(0) => return Ok(None),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                other => other.map_err(failed)?,
            };
            if let Some(blocks) = parse_read(&mem::take(&mut self.line)) {
                return Ok(Some(blocks));
            }
        }
    }

    /// Notes no more reads. Those noted so far can still be taken.
    pub fn stop(&self) -> Result<()> {
        self.instance.write("tracing_on", "0").map_err(failed)
    }

    /// How many reads the kernel's buffer had no room for.
    pub fn lost(&self) -> u64 {
        let cpus = fs::read_dir(self.instance.path.join("per_cpu"));
        let cpus = cpus.into_iter().flatten().flatten();
        let stats = cpus.filter_map(|cpu| fs::read_to_string(cpu.path().join("stats")).ok());
        stats.map(|stats| parse_losses(&stats)).sum()
    }
}

/// A folder under tracefs's `instances`, which is removed with this.
struct Instance {
    path: PathBuf,
    /// If tracefs was not mounted, a mount that is in no mount table and ends with this.
    _mount: Option<OwnedFd>,
}

impl Instance {
    fn create() -> io::Result<Self> {
        let (mut instances, mut mount) = (PathBuf::from(INSTANCES), None);
        if !instances.is_dir() {
            let context = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            let root = fsmount(
                &context,
                FsMountFlags::FSMOUNT_CLOEXEC,
                MountAttrFlags::empty(),
            )?;
            instances = format!("/proc/self/fd/{}/instances", root.as_raw_fd()).into();
            mount = Some(root);
        }
        remove_orphans(&instances)?;
        let path = instances.join(format!("{PREFIX}{}", process::id()));
        fs::create_dir(&path)?;
        Ok(Self {
            path,
            _mount: mount,
        })
    }

    fn write(&self, name: &str, text: &str) -> io::Result<()> {
        fs::write(self.path.join(name), text)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.path) {
            output::note(format!(
                "warning: cannot remove the tracefs instance {PREFIX}{} ({}); \
                 the next recording will",
                process::id(),
                strerror(&error)
            ));
        }
    }
}

/// Removes the instances of recorders that were killed.
fn remove_orphans(instances: &Path) -> io::Result<()> {
    for entry in fs::read_dir(instances)?.flatten() {
        let name = entry.file_name();
        let owner = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
        if owner.is_some_and(|pid| {
            pid == process::id().to_string() || !Path::new("/proc").join(pid).exists()
        }) {
            // The kernel refuses if a recorder in another PID namespace has it open.
            let _ = fs::remove_dir(entry.path());
        }
    }
    Ok(())
}

fn failed(error: io::Error) -> Error {
    let (kind, remedy) = match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => (
            Kind::Denied,
            "run cardctl as root, outside a container and without lockdown=confidentiality",
        ),
        ErrorKind::OutOfMemory => (Kind::Other, "free some memory"),
        _ => (Kind::Software, "use a kernel with CONFIG_EVENT_TRACING"),
    };
    let cause = format!("tracefs is not usable ({})", strerror(&error));
    Error::new(kind, cause, remedy)
}

/// The blocks of a line like `block_rq_issue: 251,0 RA 8192 () 2048 + 16 be,0,4 [cat]`.
fn parse_read(line: &[u8]) -> Option<Range<u64>> {
    // A task's name may be any bytes.
    let line = String::from_utf8_lossy(line);
    let (before, after) = line.strip_prefix(EVENT)?.split_once(" + ")?;
    let sector: u64 = before.rsplit(' ').next()?.parse().ok()?;
    let sectors: u64 = after.split(' ').next()?.parse().ok()?;
    let per_block = BLOCK_BYTES / SECTOR_BYTES;
    Some(sector / per_block..sector.checked_add(sectors)?.div_ceil(per_block))
}

/// The events that one CPU's `stats` file counts as lost.
fn parse_losses(stats: &str) -> u64 {
    let fields = stats.lines().filter_map(|line| line.split_once(": "));
    fields
        .filter(|(name, _)| ["overrun", "commit overrun", "dropped events"].contains(name))
        .filter_map(|(_, count)| count.parse::<u64>().ok())
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_gives_the_whole_blocks_of_its_read() {
        let event = b"block_rq_issue: 251,0 RA 1024 () 15 + 2 be,0,4 [1 + 1 \xff]\n";
        assert_eq!(parse_read(event), Some(1..3));
        assert_eq!(parse_read(b"CPU:0 [LOST 7 EVENTS]\n"), None);
        assert_eq!(parse_read(b"8 + 8 ]\n"), None);
    }

    #[test]
    fn every_kind_of_loss_counts() {
        let stats = "entries: 8\noverrun: 1\ncommit overrun: 2\nbytes: 16\n\
                     now ts:    32.5\ndropped events: 4\nread events: 64\n";
        assert_eq!(parse_losses(stats), 7);
    }

    #[test]
    fn only_the_instances_of_dead_recorders_are_removed() {
        let instances = tempfile::tempdir().unwrap();
        let names = ["cardctl-record-1", "cardctl-record-99999999", "99999999"];
        let paths = names.map(|name| instances.path().join(name));
        paths.iter().try_for_each(fs::create_dir).unwrap();
        remove_orphans(instances.path()).unwrap();
        assert_eq!(paths.map(|path| path.exists()), [true, false, true]);
    }
}
