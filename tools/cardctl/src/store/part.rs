// SPDX-License-Identifier: GPL-2.0-only

//! Files that are not yet finished.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;

use card_uapi::Digest;
use rustix::fs::{fadvise, Advice};

use super::fill::Blocks;
use super::{blocks, file_name, Folder};
use crate::error::{Error, Result};
use crate::files;

const LOCK: &str = "copy.lock";
/// The extension of a file that is of no use once its command has ended.
const SCRATCH: &str = "new";
/// The extension of a mirror's copy, which a later command resumes.
const RESUMABLE: &str = "part";

/// The right to an image's unfinished files.
pub struct Copying<'a> {
    folder: &'a Folder,
    _lock: File,
}

pub struct Part {
    pub file: File,
    pub path: PathBuf,
    is_scratch: bool,
}

impl Folder {
    /// Waits for any other copy into this image, and removes what killed commands have left.
    pub fn copying(&self) -> Result<Copying<'_>> {
        loop {
            if let Some(copying) = self.take_copying(true)? {
                return Ok(copying);
            }
        }
    }

    /// Like [`Folder::copying`], but returns nothing if another copy is under way.
    pub fn copying_if_free(&self) -> Result<Option<Copying<'_>>> {
        self.take_copying(false)
    }

    fn take_copying(&self, wait: bool) -> Result<Option<Copying<'_>>> {
        let copying = (self.lock(LOCK, wait)?).map(|_lock| Copying {
            folder: self,
            _lock,
        });
        Ok(copying.inspect(|it| it.remove(SCRATCH, |name| name.starts_with("copy-"))))
    }

    /// Removes the unfinished files that nothing will finish.
    pub fn tidy(&self) {
        if let Ok(Some(copying)) = self.copying_if_free() {
            if self.read().is_ok_and(|record| record.mirror.is_none()) {
                copying.abandon_all_but(&[]);
            }
        }
    }
}

impl Copying<'_> {
    /// An empty file, which is removed when it is dropped.
    pub fn scratch(&self) -> Result<Part> {
        // A killed command's qemu-img may still be writing to the name that it was given.
        let random = files::random::<8>().map_err(|error| Error::os(&error))?;
        self.open(format!("copy-{}.{SCRATCH}", hex::encode(random)), true)
    }

    /// What has been copied so far of the file that has this hash.
    pub fn resume(&self, hash: Digest) -> Result<Part> {
        self.open(file_name(hash, RESUMABLE), false)
    }

    pub fn abandon_all_but(&self, wanted: &[Digest]) {
        let is_wanted = |name: &str| wanted.iter().any(|&it| file_name(it, RESUMABLE) == name);
        self.remove(RESUMABLE, |name| !is_wanted(name));
    }

    fn open(&self, name: String, is_scratch: bool) -> Result<Part> {
        let path = self.folder.path.join(name);
        // A copy that was killed at its very end is read-only already.
        let _ = fs::set_permissions(&path, Permissions::from_mode(0o600));
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        let file = options.open(&path).map_err(Error::file("write", &path))?;
        Ok(Part {
            file,
            path,
            is_scratch,
        })
    }

    /// What stays only takes room, and the next command tries again.
    fn remove(&self, extension: &str, is_meant: impl Fn(&str) -> bool) {
        for name in self.folder.files(extension) {
            if is_meant(&name) {
                let _ = fs::remove_file(self.folder.path.join(name));
            }
        }
    }
}

impl Part {
    /// Makes the file read-only, and waits until it is on the disk.
    pub fn finish(&self) -> Result<()> {
        let finish = || -> io::Result<()> {
            self.file.set_permissions(Permissions::from_mode(0o400))?;
            self.file.sync_all()
        };
        finish().map_err(Error::file("write", &self.path))?;
        // The driver reads past the page cache.
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        Ok(())
    }
}

impl Blocks for Part {
    fn read(&self, _: usize, first: u64, data: &mut [u8]) -> Result<()> {
        blocks::read(&self.file, first, data).map_err(Error::file("read", &self.path))
    }

    fn place(&self, _: usize) -> String {
        self.path.display().to_string()
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        if self.is_scratch {
            let _ = fs::remove_file(&self.path);
        }
    }
}
