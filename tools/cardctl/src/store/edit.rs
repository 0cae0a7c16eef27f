// SPDX-License-Identifier: GPL-2.0-only

//! Changes an image's record, and keeps its files and the driver in step with that.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;

use super::catalogue::Catalogue;
use super::fill::{fill, Blocks};
use super::known::Known;
use super::{file_name, serve, Content, Folder, Part, Record, Revision};
use super::{NEW_RECORD, RECORD, SEALED};
use crate::error::{Error, Kind, Result};
use crate::output;

const LOCK: &str = "record.lock";

/// The right to change an image. Dropping it removes the files that the saved record does not name.
pub struct Edit<'a> {
    folder: &'a Folder,
    _lock: Option<File>,
    /// What is to be saved.
    pub record: Record,
    saved: Record,
}

impl Folder {
    pub fn edit(&self) -> Result<Edit<'_>> {
        let _lock = self.lock(LOCK, true)?;
        let record = self.read()?;
        Ok(Edit {
            folder: self,
            _lock,
            saved: record.clone(),
            record,
        })
    }

    /// Makes no folder for a name that is mistyped.
    pub fn edit_existing(&self) -> Result<Edit<'_>> {
        self.read_existing().and_then(|_| self.edit())
    }

    /// Writes good blocks over the bad ones of a stored file. The driver may have that file open, so
    /// it is not replaced.
    pub fn repair(
        &self,
        content: Content,
        known: &Known,
        source: &dyn Blocks,
        label: &str,
    ) -> Result<()> {
        let path = self.file(content.hash);
        let set_mode = |mode| fs::set_permissions(&path, Permissions::from_mode(mode));
        let opened = set_mode(0o600).and_then(|()| {
            let file = File::options().read(true).write(true).open(&path);
            set_mode(0o400).and(file)
        });
        let file = opened.map_err(Error::file("write", &path))?;
        fill((&file, &path), content, known, source, label)
    }
}

impl Edit<'_> {
    /// Gives a finished file its name. It stays only if the record that is saved names it.
    pub fn admit(&mut self, part: &Part, content: Content) -> Result<()> {
        // Files without a record would look like a store that has lost it.
        if !self.folder.path.join(RECORD).exists() {
            self.write(&self.saved)?;
        }
        let path = self.folder.file(content.hash);
        let renamed = fs::rename(&part.path, &path).and_then(|()| self.folder.sync());
        renamed.map_err(Error::file("write", &path))
    }

    /// Saves the record, without a word to the driver.
    pub fn save(&mut self) -> Result<()> {
        if let Some(flaw) = self.record.flaw() {
            let cause = format!("the image would be inconsistent: {flaw}");
            return Err(Error::new(Kind::Other, cause, "use another image's name"));
        }
        if self.record != self.saved {
            self.write(&self.record)?;
            self.saved = self.record.clone();
        }
        Ok(())
    }

    /// Saves the record and serves it. If the driver refuses, the image is left as it was.
    pub fn commit(&mut self, catalogue: &dyn Catalogue) -> Result<()> {
        let before = self.saved.clone();
        self.save()?;
        let outcome = serve::changes(self.folder, &before, &self.record, catalogue);
        let damage = outcome.inspect_err(|_| self.go_back(before, catalogue))?;
        for error in damage {
            output::note(format!("warning: {error}"));
        }
        Ok(())
    }

    fn go_back(&mut self, before: Record, catalogue: &dyn Catalogue) {
        let refused = std::mem::replace(&mut self.record, before);
        // Members may have seen the new number, if the image was being served.
        if self.record.current.is_some() {
            self.record.last = refused.last;
        }
        if self.save().is_err() {
            return;
        }
        let _ = serve::all(self.folder, &self.record, catalogue);
        let kept = self.record.contents();
        for hash in refused.contents().into_keys() {
            if !kept.contains_key(&hash) {
                let _ = catalogue.remove(&self.folder.name, hash, false);
            }
        }
    }

    /// Removes revisions other than the current one. Returns those that the driver holds on to.
    pub fn remove(
        &mut self,
        revisions: &[Revision],
        catalogue: Option<&dyn Catalogue>,
        force: bool,
    ) -> Result<Vec<(Revision, Error)>> {
        let (name, before) = (&self.folder.name, self.record.contents());
        let withdraw = |hash| catalogue.map_or(Ok(()), |it| it.remove(name, hash, force));
        let (mut gone, mut refused) = (BTreeSet::new(), Vec::new());
        for revision in revisions {
            match withdraw(revision.data.hash) {
                Ok(()) => drop(gone.insert(revision.number)),
                Err(error) => refused.push((*revision, error)),
            }
        }
        (self.record.revisions).retain(|it| !gone.contains(&it.number));
        let after = self.record.contents();
        let is_profile = |hash: &_| revisions.iter().all(|it| it.data.hash != *hash);
        for hash in before.into_keys().filter(|it| !after.contains_key(it)) {
            if is_profile(&hash) {
                // One that is being fetched stays in the driver until the next `apply`.
                let _ = withdraw(hash);
            }
        }
        self.save_smaller().map(|()| refused)
    }

    /// Forgets all but the last number, so that no number ever means two contents.
    pub fn clear(&mut self) -> Result<()> {
        self.record = Record::default();
        self.record.last = self.saved.last;
        self.save_smaller()
    }

    /// On a full disk, the files have to go before the record can be written.
    fn save_smaller(&mut self) -> Result<()> {
        use ErrorKind::{QuotaExceeded, StorageFull};
        if self.record == self.saved {
            return Ok(());
        }
        match self.folder.write(&self.record) {
            Ok(()) => self.saved = self.record.clone(),
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                self.sweep(&self.record)
            }
            Err(_) => {}
        }
        self.save()
    }

    fn write(&self, record: &Record) -> Result<()> {
        let path = self.folder.path.join(RECORD);
        (self.folder.write(record)).map_err(Error::file("write", &path))
    }

    /// What stays only takes room, and the next command tries again.
    fn sweep(&self, record: &Record) {
        let named = record.contents().into_keys();
        let named = BTreeSet::from_iter(named.map(|hash| file_name(hash, SEALED)));
        let is_ours = |name: &str| {
            let stem = name.split('.').next().unwrap_or_default();
            card_uapi::parse_digest(&format!("sha256:{stem}"))
                .is_some_and(|hash| file_name(hash, SEALED) == name)
        };
        let mut names = self.folder.files(SEALED);
        names.retain(|name| !named.contains(name) && is_ours(name));
        for name in names.iter().map(String::as_str).chain([NEW_RECORD]) {
            let _ = fs::remove_file(self.folder.path.join(name));
        }
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        // After a failed write, only the disk knows which record stands.
        if let Ok(record) = self.folder.read() {
            self.sweep(&record);
        }
    }
}
