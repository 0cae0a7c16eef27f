// SPDX-License-Identifier: GPL-2.0-only

//! Walks a mounted file system, sorts its files into classes, and finds their blocks.

use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use super::map::Map;
use super::rules::Class;
use crate::error::{Error, Kind, Result};
use crate::output;
use crate::tree::{self, Volume};

/// A folder on a whole disk or on a partition.
pub struct Folder<'a> {
    path: &'a Path,
    pub volume: Volume,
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
        let Some(volume) = Volume::of(&metadata).filter(|_| metadata.is_dir()) else {
            return Err(Error::new(
                Kind::Usage,
                format!("{} is not a folder on one block device", path.display()),
                "name the folder where the disk is mounted; btrfs and overlays can't be mapped",
            ));
        };
        Ok(Self { path, volume })
    }

    /// Maps the files. Each goes to the first of `classes` that takes it.
    pub fn survey(&self, classes: &[Class]) -> Result<(Map, Vec<Share>)> {
        let (mut ranges, mut shares) = (Vec::new(), vec![Share::default(); classes.len()]);
        for (path, walked) in tree::files(self.path) {
            match walked.and_then(|()| self.place(&path, classes)) {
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
        let file = tree::open(path)?;
        let size = file.metadata()?.len();
        let name = Path::new("/").join(path.strip_prefix(self.path).unwrap_or(path));
        let name = name.to_string_lossy();
        let Some(nth) = classes.iter().position(|class| class.takes(&name, size)) else {
            return Ok(None);
        };
        let extents = card_uapi::extents(&file)?.into_iter();
        let blocks = extents.map(|bytes| self.volume.blocks(bytes));
        Ok(Some((nth, blocks.collect())))
    }
}
