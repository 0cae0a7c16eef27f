// SPDX-License-Identifier: GPL-2.0-only

//! The store and its commands, on nodes that have a stand-in for the driver.

mod checking;
mod driver;
mod faults;
mod format;
mod publishing;
mod revisions;

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use card_uapi::{ExportName, Selector};
use clap::Parser;
use sha2::{Digest as _, Sha256};
use tempfile::TempDir;

use super::blocks::BLOCK;
use super::{check, entries, serve, Content, Folder, Record, Revision, Store};
use crate::args::{Args, Command};
use crate::error::{Kind, Result};
use crate::{publish, rollback, unpublish};
pub use driver::Driver;

/// A disk node with one image, which is named data.
pub struct Node {
    /// It has the store in `images`, and beside that the files to publish.
    home: PathBuf,
    pub folder: Folder,
    pub driver: Driver,
    _removal: Option<TempDir>,
}

impl Node {
    pub fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let mut node = Self::at(home.path());
        node._removal = Some(home);
        node
    }

    fn at(home: &Path) -> Self {
        Self {
            home: home.to_owned(),
            folder: Store(home.join("images")).folder(&ExportName::new("data").unwrap()),
            driver: Driver::default(),
            _removal: None,
        }
    }

    /// Makes a file beside the store, and returns its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        fs::write(self.home.join(name), bytes).unwrap();
        self.path(name)
    }

    fn path(&self, name: &str) -> String {
        self.home.join(name).display().to_string()
    }

    /// Runs `cardctl publish data ARGUMENTS`.
    pub fn run_publish(&self, arguments: &str) -> Result<Revision> {
        let Command::Publish(args) = command(&format!("publish data {arguments}")) else {
            unreachable!()
        };
        publish::Request::open(&args)?.publish(&self.folder, &self.driver)
    }

    pub fn publish(&self, bytes: &[u8], options: &str) -> Revision {
        let arguments = format!("{} {options}", self.write("image", bytes));
        self.run_publish(&arguments).unwrap()
    }

    pub fn roll_back(&self, to: Option<u32>) -> Result<Revision> {
        rollback::roll_back(&self.folder, to.map(Selector::Number), &self.driver)
    }

    /// Without a number, this removes the whole image.
    pub fn unpublish(&self, number: Option<u32>, force: bool) -> Result<()> {
        let which = number.map_or(Selector::Current, Selector::Number);
        unpublish::unpublish(&self.folder, which, Some(&self.driver), force)
    }

    /// Does what `apply` does after a boot. Returns how many revisions it has had to leave out.
    pub fn reboot(&mut self) -> Result<usize> {
        self.driver = Driver::default();
        self.folder.tidy();
        let edit = self.folder.edit()?;
        serve::all(&self.folder, &edit.record, &self.driver).map(|damage| damage.len())
    }

    pub fn record(&self) -> Record {
        self.folder.read().unwrap()
    }

    /// The current revision and all, as "2 of 1 2 3". It also checks that just these are served,
    /// that their files are sound, and that the folder has no others.
    #[track_caller]
    pub fn state(&self) -> String {
        let record = self.record();
        let served = self.driver.listed().into_iter().map(|it| it.digest);
        let named = record.contents();
        assert!(served.eq(named.keys().copied()), "{record:?}");
        assert!(serve::is_served(&record, &self.driver.listed()));
        for &content in named.values() {
            assert_eq!(self.faults(content), [""; 0]);
        }
        let named = BTreeSet::from_iter(named.into_keys().map(|hash| self.folder.file(hash)));
        assert_eq!(self.files(), named);
        numbers(&record)
    }

    /// All in the image's folder but its record and its locks.
    pub fn files(&self) -> BTreeSet<PathBuf> {
        let mut names = entries(&self.folder.path).unwrap();
        names.retain(|name| name != super::RECORD && !name.ends_with(".lock"));
        names.iter().map(|it| self.folder.path.join(it)).collect()
    }

    pub fn faults(&self, content: Content) -> Vec<String> {
        check::faults(&self.folder.file(content.hash), content, "data")
    }

    /// What a client reads.
    pub fn read(&self, content: Content) -> Vec<u8> {
        let mut bytes = fs::read(self.folder.file(content.hash)).unwrap();
        bytes.truncate(content.size_bytes as usize);
        bytes
    }

    /// The room that the file takes on its disk.
    pub fn bytes_used(&self, content: Content) -> u64 {
        self.folder.file(content.hash).metadata().unwrap().blocks() * 512
    }

    pub fn open_to_damage(&self, content: Content) -> File {
        let path = self.folder.file(content.hash);
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        File::options().read(true).write(true).open(path).unwrap()
    }

    /// Flips a bit in the last byte of a block of the stored file.
    pub fn flip(&self, content: Content, block: usize) {
        let (file, at, mut byte) = (self.open_to_damage(content), (block + 1) * BLOCK - 1, [0]);
        file.read_exact_at(&mut byte, at as u64).unwrap();
        file.write_all_at(&[byte[0] ^ 1], at as u64).unwrap();
    }
}

pub fn command(line: &str) -> Command {
    let words = ["cardctl"].into_iter().chain(line.split_whitespace());
    Args::try_parse_from(words).unwrap().command.unwrap()
}

pub fn numbers(record: &Record) -> String {
    let all = record.revisions.iter().map(|it| format!(" {}", it.number));
    format!(
        "{} of{}",
        record.current.unwrap_or(0),
        all.collect::<String>()
    )
}

/// Blocks that differ from one another, and from those of any other seed.
pub fn image(seed: u8, blocks: usize) -> Vec<u8> {
    let block = |nth: usize| Sha256::digest(format!("{seed} {nth}")).repeat(BLOCK / 32);
    Vec::from_iter((0..blocks).map(block)).concat()
}

/// Expects a failure whose cause and remedy have the phrases that ` .. ` separates.
#[track_caller]
pub fn refused<T: std::fmt::Debug>(outcome: Result<T>, kind: Kind, phrases: &str) {
    let error = outcome.unwrap_err();
    let says = |phrase| error.to_string().contains(phrase);
    assert!(
        error.kind == kind && phrases.split(" .. ").all(says),
        "{error:?}"
    );
}
