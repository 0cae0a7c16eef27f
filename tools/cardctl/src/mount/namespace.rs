// SPDX-License-Identifier: GPL-2.0-only

//! The mount namespace that `mount -N` names.
//!
//! Only the mount point is there. The config, the key and the modules are in the caller's.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{openat, Mode, OFlags};
use rustix::process::{chroot, fchdir};
use rustix::thread::{move_into_link_name_space, LinkNameSpaceType};

use crate::error::{strerror, Error, Kind, Result};
use crate::mounts::{self, Mount};

/// A namespace's file, or `None` for the caller's own.
pub struct Namespace<'a>(pub Option<&'a Path>);

impl Namespace<'_> {
    pub fn canonicalize(&self, folder: &Path) -> Result<PathBuf> {
        let found = match self.0 {
            Some(file) => visit(file, |_| Ok(fs::canonicalize(folder)))?,
            None => fs::canonicalize(folder),
        };
        found.map_err(Error::file("mount on", folder))
    }

    /// All its mounts, oldest first.
    pub fn mounts(&self) -> Result<Vec<Mount>> {
        let Some(file) = self.0 else {
            return mounts::all();
        };
        visit(file, |process| {
            let mut table = Vec::new();
            let opened = openat(process, "mountinfo", OFlags::RDONLY, Mode::empty())?;
            File::from(opened).read_to_end(&mut table)?;
            Ok(mounts::of_table(&table))
        })
    }
}

/// Runs `look` in the namespace of `file`. It gets our `/proc/self`, which that may lack.
fn visit<T>(file: &Path, look: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
    let enter = |it: &File| move_into_link_name_space(it.as_fd(), Some(LinkNameSpaceType::Mount));
    let round_trip = || {
        let (process, home) = (File::open("/proc/self")?, File::open("/proc/self/ns/mnt")?);
        // Entering a namespace resets both.
        let (root, working_folder) = (File::open("/")?, File::open(".")?);
        enter(&File::open(file)?)?;
        let seen = look(&process);
        enter(&home)?;
        fchdir(root)?;
        chroot(".")?;
        fchdir(working_folder)?;
        seen
    };
    round_trip().map_err(|error: io::Error| {
        let (file, why) = (file.display(), strerror(&error));
        Error::new(
            Kind::Other,
            format!("cannot enter the mount namespace {file} ({why})"),
            "run mount as root, and give -N a process ID or a file like /proc/PID/ns/mnt",
        )
    })
}
