// SPDX-License-Identifier: GPL-2.0-only

//! The store of sealed images: a folder for each, with its record and a file for each revision.
//!
//! The record says what the image is. A file is complete and on the disk before the record names
//! it, and the record is replaced in one step, so a crash leaves the earlier state or the later one.
//!
//! Each image has two locks, which are taken in this order. [`Copying`] lasts for as long as a copy
//! does, and guards the unfinished files. [`Edit`] is brief, and guards the record and the rest.

pub mod blocks;
pub mod catalogue;
pub mod check;
mod edit;
pub mod fill;
pub mod known;
mod part;
mod record;
pub mod seal;
pub mod serve;
mod settings;
#[cfg(test)]
pub mod tests;

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};

use card_uapi::{Digest, Disk, ExportName};
use rustix::fs::{flock, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use crate::error::{Error, Kind, Result};
use crate::identity::STATE_DIR;
use crate::output;
pub use edit::Edit;
pub use part::{Copying, Part};
pub use record::{Content, Mirror, Record, Revision};
pub use settings::{Options, Settings};

const RECORD: &str = "image.json";
const NEW_RECORD: &str = "image.json.new";
/// The extension of a finished file.
const SEALED: &str = "img";

pub struct Store(PathBuf);

/// One image's place in the store. It need not exist.
#[derive(Clone)]
pub struct Folder {
    pub name: ExportName,
    path: PathBuf,
}

impl Store {
    pub fn standard() -> Self {
        Self(Path::new(STATE_DIR).join("images"))
    }

    /// A store that the user has named, such as a backup, or else the node's.
    pub fn at(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Ok(Self::standard());
        };
        fs::read_dir(path).map_err(Error::file("read", path))?;
        Ok(Self(path.to_owned()))
    }

    pub fn folder(&self, name: &ExportName) -> Folder {
        let (name, path) = (name.clone(), self.0.join(name.as_str()));
        Folder { name, path }
    }

    /// All folders by name, also those that are damaged or have no revision.
    pub fn folders(&self) -> Result<Vec<Folder>> {
        let mut names = entries(&self.0).map_err(Error::file("read", &self.0))?;
        names.sort();
        let names = names.iter().filter_map(|name| ExportName::new(name));
        let folders = names.map(|name| self.folder(&name));
        Ok(folders.filter(|folder| folder.path.is_dir()).collect())
    }
}

impl Folder {
    /// The record, which is empty if nothing has been published under this name.
    pub fn read(&self) -> Result<Record> {
        let path = self.path.join(RECORD);
        match fs::read(&path) {
            Ok(text) => Record::parse(&text, &path),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::file("read", &path)(error))
            }
            Err(_) if self.files(SEALED).is_empty() => Ok(Record::default()),
            Err(_) => Err(record::damaged(&path, "it is missing")),
        }
    }

    /// The record of an image that has to exist.
    pub fn read_existing(&self) -> Result<Record> {
        let record = self.read()?;
        if record.is_vacant() {
            return Err(Error::new(
                Kind::NotFound,
                format!("this node has no image {}", self.name),
                "`cardctl revisions` lists its images",
            ));
        }
        Ok(record)
    }

    pub fn file(&self, digest: Digest) -> PathBuf {
        self.path.join(file_name(digest, SEALED))
    }

    /// Whether the file is there and has the right length. Its blocks may still be bad.
    pub fn has(&self, content: Content) -> bool {
        fs::metadata(self.file(content.hash)).is_ok_and(|file| file.len() == content.file_bytes())
    }

    fn write(&self, record: &Record) -> io::Result<()> {
        let new = self.path.join(NEW_RECORD);
        let mut file = File::create(&new)?;
        file.write_all(&record.to_json()?)?;
        file.sync_all()?;
        fs::rename(new, self.path.join(RECORD))?;
        self.sync()
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    fn create(&self) -> io::Result<()> {
        let new = self.path.ancestors().take_while(|it| !it.exists()).count();
        fs::create_dir_all(&self.path)?;
        let mut parents = self.path.ancestors().skip(1).take(new);
        parents.try_for_each(|parent| File::open(parent)?.sync_all())
    }

    /// The names of the files that have this extension.
    fn files(&self, extension: &str) -> Vec<String> {
        let mut names = entries(&self.path).unwrap_or_default();
        names.retain(|name| {
            Path::new(name)
                .extension()
                .is_some_and(|it| it == extension)
        });
        names
    }

    /// Takes a lock. If another command has it, this waits or returns nothing.
    fn lock(&self, name: &str, wait: bool) -> Result<Option<File>> {
        let path = self.path.join(name);
        let take = || {
            self.create()?;
            // Without write access, this also works on a file system that has turned read-only.
            let flags = OFlags::RDONLY | OFlags::CREATE | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::open(&path, flags, Mode::RUSR | Mode::WUSR)?);
            match flock(&file, FlockOperation::NonBlockingLockExclusive) {
                Err(Errno::WOULDBLOCK) if !wait => return Ok(None),
                Err(Errno::WOULDBLOCK) => {
                    if io::stderr().is_terminal() {
                        output::note(format!("waiting for another command on {}", self.name));
                    }
                    flock(&file, FlockOperation::LockExclusive)?
                }
                outcome => outcome?,
            }
            Ok(Some(file))
        };
        take().map_err(Error::file("lock", &path))
    }
}

/// Whether the disk is a revision that this node serves. Those come and go by themselves.
pub fn is_revision(disk: &Disk) -> bool {
    disk.is_export() && disk.seal().is_some()
}

fn file_name(digest: Digest, extension: &str) -> String {
    format!("{}.{extension}", hex::encode(digest.0))
}

/// A folder that does not exist has none.
fn entries(folder: &Path) -> io::Result<Vec<String>> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| entry.map(name)).collect(),
    }
}
