// SPDX-License-Identifier: GPL-2.0-only

//! Walks a mounted file system, sorts its files into classes, and finds their blocks.

use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use walkdir::WalkDir;

use super::map::Map;
use super::rules::Class;
use crate::error::{Error, Kind, Result};
use crate::output;
use crate::sysfs::{self, BlockDevice};
use crate::values::{BLOCK_BYTES, SECTOR_BYTES};

/// A folder on a whole disk or on a partition.
pub struct Folder<'a> {
    path: &'a Path,
    /// The whole disk's device.
    pub disk: PathBuf,
    /// The byte of the disk at which the file system starts.
    offset: u64,
}

/// What one class has of a folder.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub files: u64,
    pub blocks: u64,
}

impl<'a> Folder<'a> {
    pub fn find(path: &'a Path) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(Error::file("map", path))?;
        let device = BlockDevice::find(sysfs::split(metadata.dev())).ok();
        let Some(device) = device.filter(|_| metadata.is_dir()) else {
            return Err(Error::new(
                Kind::Usage,
                format!("{} is not a folder on one block device", path.display()),
                "name the folder where the disk is mounted; btrfs and overlays can't be mapped",
            ));
        };
        let (disk, sector) = device.partition_of().unwrap_or((device, "0".into()));
        Ok(Self {
            path,
            disk: disk.path(),
            offset: sector.parse::<u64>().unwrap_or_default() * SECTOR_BYTES,
        })
    }

    /// Maps the files. Each goes to the first of `classes` that takes it.
    pub fn survey(&self, classes: &[Class]) -> Result<(Map, Vec<Share>)> {
        let (mut ranges, mut shares) = (Vec::new(), vec![Share::default(); classes.len()]);
        for entry in WalkDir::new(self.path).same_file_system(true) {
            let (path, found) = match entry {
                Ok(entry) if !entry.file_type().is_file() => continue,
                Ok(entry) => (entry.path().to_owned(), self.place(entry.path(), classes)),
                Err(error) => (error.path().unwrap_or(self.path).into(), Err(error.into())),
            };
            match found {
                Ok(Some((nth, extents))) => {
                    shares[nth].files += 1;
                    shares[nth].blocks += extents.iter().map(|it| it.end - it.start).sum::<u64>();
                    ranges.extend(extents.into_iter().map(|it| (it, classes[nth].treatment)));
                }
                Ok(None) => {}
                // It has been deleted since its folder was read.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    return Err(Error::new(
                        Kind::Usage,
                        format!("the file system does not say where {} lies", path.display()),
                        "use one that has FIEMAP, such as ext4, XFS or erofs",
                    ));
                }
                Err(error) => return Err(Error::file("map", &path)(error)),
            }
        }
        let map = Map::of(ranges)?;
        for (class, share) in classes.iter().zip(&shares) {
            if class.has_patterns() && share.files == 0 {
                output::note(format!(
                    "warning: the class {} takes no file; its patterns start at {}, \
                     a folder's ends in a slash, and earlier classes come first",
                    class.name,
                    self.path.display()
                ));
            }
        }
        Ok((map, shares))
    }

    /// The place of a file's class, and the disk's blocks that hold it.
    fn place(
        &self,
        path: &Path,
        classes: &[Class],
    ) -> io::Result<Option<(usize, Vec<Range<u64>>)>> {
        // It may have been replaced by a link or a pipe.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = fs::File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let size = file.metadata()?.len();
        let name = Path::new("/").join(path.strip_prefix(self.path).unwrap_or(path));
        let name = name.to_string_lossy();
        let Some(nth) = classes.iter().position(|class| class.takes(&name, size)) else {
            return Ok(None);
        };
        let on_disk = |byte: u64| byte.saturating_add(self.offset);
        let blocks = card_uapi::extents(&file)?.into_iter().map(|bytes| {
            on_disk(bytes.start) / BLOCK_BYTES..on_disk(bytes.end).div_ceil(BLOCK_BYTES)
        });
        Ok(Some((nth, blocks.collect())))
    }
}
