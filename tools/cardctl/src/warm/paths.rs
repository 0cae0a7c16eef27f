// SPDX-License-Identifier: GPL-2.0-only

//! Finds what to read for files and folders.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rangemap::RangeSet;
use rustix::fs::{fadvise, Advice};

use super::reader::{progress, Plan, DEPTH};
use crate::error::{Error, Kind, Result};
use crate::parallel;
use crate::sysfs::CardDevice;
use crate::tree::{self, Volume};

/// A file or a folder that the user has named.
pub struct Root {
    path: PathBuf,
    /// The number of its file system's device.
    device: u64,
    pub volume: Volume,
}

impl Root {
    /// Fails unless `path` leads to a card disk.
    pub fn find(path: &Path) -> Result<Self> {
        let failed = |error| Error::on_path(&error, path);
        let real = fs::canonicalize(path).map_err(failed)?;
        let metadata = fs::metadata(&real).map_err(failed)?;
        if !metadata.is_file() && !metadata.is_dir() {
            let cause = "it is neither a regular file nor a folder";
            let remedy = "name files and folders, or one disk by itself";
            return Err(Error::new(Kind::Usage, cause, remedy));
        }
        let cause = match Volume::of(&metadata) {
            Some(volume) if CardDevice::parse(&volume.disk.to_string_lossy()).is_some() => {
                return Ok(Self {
                    path: real,
                    device: metadata.dev(),
                    volume,
                });
            }
            Some(other) => format!("it is on {}, not on a card disk", other.disk.display()),
            None => "its file system is not directly on a card disk".into(),
        };
        let remedy = "name a path on a mounted card disk (for an overlay, in its lower folder), \
                      or warm the whole disk if it holds btrfs, LVM or dm-crypt";
        Err(Error::new(Kind::Usage, cause, remedy))
    }
}

/// Where the files' data is.
#[derive(Default)]
struct Found {
    blocks: RangeSet<u64>,
    /// What has no known place, by inode.
    unplaced: Vec<(u64, PathBuf, Range<u64>)>,
}

/// Plans to read the files of `roots`, which are on one disk, in that disk's order.
pub fn plan(roots: &[Root], disk_bytes: u64) -> Result<Plan> {
    let bar = progress("{spinner} Finding files: {human_pos}", 0);
    let found = Mutex::new(Found::default());
    let files = roots
        .iter()
        .flat_map(|root| tree::files(&root.path).map(move |file| (root, file)));
    // Opening a file may have to wait for the disk too.
    parallel::try_for_each(DEPTH, files, |_: &mut (), (root, (path, walked))| {
        bar.inc(1);
        match walked.and_then(|()| locate(root, &path, &found)) {
            // It has been deleted since its folder was read.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.map_err(Error::file("read", &path)),
        }
    })?;
    let mut found = found.into_inner().unwrap_or_else(PoisonError::into_inner);
    // The order of the inodes is the best guess at that of the data.
    found.unplaced.sort_by_key(|(inode, ..)| *inode);
    let unplaced = found.unplaced.into_iter();
    Ok(Plan {
        ranges: super::within(found.blocks, disk_bytes),
        files: unplaced.map(|(_, path, bytes)| (path, bytes)).collect(),
    })
}

fn locate(root: &Root, path: &Path, found: &Mutex<Found>) -> io::Result<()> {
    let file = tree::open(path)?;
    let metadata = file.metadata()?;
    // A single file can be a mount point too.
    if metadata.dev() != root.device {
        return Ok(());
    }
    let size = metadata.len();
    let (extents, tail) = split(fiemap(&file)?, size, metadata.blocks() > 0);
    if tail > 0 {
        // These file systems have no direct I/O, and a page that is cached would not be read.
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    let mut found = found.lock().unwrap_or_else(PoisonError::into_inner);
    let blocks = extents.into_iter().map(|bytes| root.volume.blocks(bytes));
    found.blocks.extend(blocks.filter(|run| !run.is_empty()));
    if tail > 0 {
        let unplaced = (metadata.ino(), path.to_owned(), size - tail..size);
        found.unplaced.push(unplaced);
    }
    Ok(())
}

/// The file's extents, if its file system tells them.
fn fiemap(file: &File) -> io::Result<Option<Vec<Range<u64>>>> {
    match card_uapi::extents(file) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The extents that can be read from the disk, and how many bytes at the file's end cannot.
fn split(extents: Option<Vec<Range<u64>>>, size: u64, takes_room: bool) -> (Vec<Range<u64>>, u64) {
    // Encrypted extents are left out of the list.
    let Some(mut extents) = extents.filter(|all| !all.is_empty() || !takes_room) else {
        return (Vec::new(), size);
    };
    // erofs gives the address 0 to a tail that it has packed together with others.
    let packed = extents.iter().find(|bytes| bytes.start == 0);
    let tail = packed.map_or(0, |bytes| bytes.end.min(size));
    extents.retain(|bytes| bytes.start != 0);
    (extents, tail)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn what_has_no_place_is_left_to_the_file_system() {
        let (a, b) = (4096..8192, 16384..20480);
        let both = vec![a.clone(), b.clone()];
        assert_eq!(split(Some(both.clone()), 9000, true), (both.clone(), 0));
        assert_eq!(split(Some(vec![a, b, 0..808]), 9000, true), (both, 808));
        assert_eq!(split(None, 9000, false), (vec![], 9000));
        assert_eq!(split(Some(vec![]), 9000, true), (vec![], 9000));
        assert_eq!(split(Some(vec![]), 9000, false), (vec![], 0));
    }

    /// tmpfs, like squashfs, has no FIEMAP.
    #[test]
    fn without_fiemap_each_file_is_read_and_no_link_is_followed() {
        let scratch = tempfile::tempdir_in("/dev/shm").unwrap();
        let at = |name| scratch.path().join(name);
        fs::create_dir_all(at("in/deep")).unwrap();
        for (name, text) in [("in/deep/a", "abc"), ("in/empty", ""), ("out", "x")] {
            fs::write(at(name), text).unwrap();
        }
        symlink("../out", at("in/file")).unwrap();
        symlink("..", at("in/folder")).unwrap();
        let root = Root {
            path: at("in"),
            device: fs::metadata(at("in")).unwrap().dev(),
            volume: Volume {
                disk: PathBuf::new(),
                offset: 0,
            },
        };
        let plan = plan(&[root], 1 << 20).unwrap();
        assert_eq!(plan.files, [(at("in/deep/a"), 0..3)]);
        assert_eq!(plan.bytes(), 3);
    }
}
