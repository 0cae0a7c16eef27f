// SPDX-License-Identifier: GPL-2.0-only

//! A catalogue that keeps the rules of `card/catalogue.rs`.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Mutex, MutexGuard};

use card_uapi::{AddRevision, Cause, Digest, ExportName};

use crate::error::{Error, Kind, Result};
use crate::explain;
use crate::store::catalogue::Catalogue;
use crate::store::{Revision, Settings};

#[derive(Default)]
pub struct Driver(Mutex<DriverInner>);

#[derive(Default)]
pub struct DriverInner {
    files: BTreeMap<Digest, (card_uapi::Revision, File)>,
    current: Option<u32>,
    pub settings: Option<Settings>,
    /// The call to refuse, once.
    pub refuses: Option<&'static str>,
    /// The files whose caches have been emptied.
    pub refreshed: Vec<Digest>,
}

impl Driver {
    pub fn inner(&self) -> MutexGuard<'_, DriverInner> {
        self.0.lock().unwrap()
    }

    pub fn listed(&self) -> Vec<card_uapi::Revision> {
        let inner = self.inner();
        let files = inner.files.values().map(|(it, _)| card_uapi::Revision {
            is_current: Some(it.number) == inner.current,
            is_served: inner.current.is_some(),
            ..it.clone()
        });
        files.collect()
    }

    pub fn file(&self, hash: Digest) -> File {
        self.inner().files[&hash].1.try_clone().unwrap()
    }

    pub fn set_members(&self, revision: Revision, members: u32) {
        let files = &mut self.inner().files;
        files.get_mut(&revision.data.hash).unwrap().0.members = members;
    }

    fn call(&self, name: &str) -> Result<MutexGuard<'_, DriverInner>> {
        let mut inner = self.inner();
        match inner.refuses.take_if(|it| *it == name) {
            Some(_) => Err(explain::cause(Cause::CatalogueFull, None)),
            None => Ok(inner),
        }
    }
}

impl Catalogue for Driver {
    fn list(&self, _: &ExportName) -> Result<Vec<card_uapi::Revision>> {
        Ok(self.listed())
    }

    fn is_current(&self, _: &ExportName, hash: Digest) -> bool {
        (self.listed().iter()).any(|it| it.digest == hash && it.is_current)
    }

    fn add(&self, new: &AddRevision<'_>) -> Result<()> {
        let mut inner = self.call("add")?;
        let clashes = |(old, _): &(card_uapi::Revision, File)| match old.digest == new.digest {
            true => {
                (old.sectors, old.sector_bytes) != (new.sectors, new.sector_bytes)
                    || Some(old.number) == inner.current && old.number != new.number
            }
            false => new.number != 0 && old.number == new.number,
        };
        if inner.files.values().any(clashes) {
            return Err(Error::new(Kind::Busy, "it exists", "remove it"));
        }
        let old = inner.files.remove(&new.digest);
        let revision = card_uapi::Revision {
            name: new.name.clone(),
            digest: new.digest,
            number: new.number,
            profile: new.profile,
            sectors: new.sectors,
            sector_bytes: new.sector_bytes,
            published: new.published,
            is_current: false,
            is_served: false,
            index: None,
            members: old.as_ref().map_or(0, |(it, _)| it.members),
        };
        // The driver keeps the file that it got first.
        let file = old.map_or_else(|| new.file.try_clone().unwrap(), |(_, file)| file);
        inner.files.insert(new.digest, (revision, file));
        Ok(())
    }

    fn serve(&self, _: &ExportName, settings: &Settings, current: &Revision) -> Result<()> {
        let mut inner = self.call("serve")?;
        assert_eq!(inner.files[&current.data.hash].0.number, current.number);
        (inner.current, inner.settings) = (Some(current.number), Some(settings.clone()));
        Ok(())
    }

    fn check_unused(&self, _: &ExportName) -> Result<()> {
        match self.listed().iter().map(|it| it.members).sum() {
            0 => Ok(()),
            members => Err(explain::cause(Cause::HasMembers(members), None)),
        }
    }

    fn remove(&self, _: &ExportName, hash: Digest, force: bool) -> Result<()> {
        let mut inner = self.inner();
        if hash == card_uapi::WHOLE_IMAGE {
            inner.files.clear();
            (inner.current, inner.settings) = (None, None);
        }
        let Some((revision, _)) = inner.files.get(&hash) else {
            return Ok(());
        };
        if Some(revision.number) == inner.current && inner.files.len() > 1 {
            return Err(explain::cause(Cause::ImageInUse, None));
        }
        if revision.members > 0 && !force {
            return Err(explain::cause(Cause::HasMembers(revision.members), None));
        }
        inner.files.remove(&hash);
        if inner.files.is_empty() {
            (inner.current, inner.settings) = (None, None);
        }
        Ok(())
    }

    fn refresh(&self, _: &ExportName, hash: Digest) {
        self.inner().refreshed.push(hash);
    }
}
