// SPDX-License-Identifier: GPL-2.0-only

//! Brings a mirror in line with its source. Each revision is served as soon as it is complete.

use std::thread;
use std::time::Duration;

use card_uapi::Selector;

use super::upstream::Upstream;
use crate::error::{Error, Kind, Result};
use crate::output;
use crate::store::catalogue::Catalogue;
use crate::store::fill::fill;
use crate::store::known::Known;
use crate::store::{check, serve, Content, Copying, Edit, Folder, Mirror, Options, Part};
use crate::store::{Record, Revision};

/// How long a source has to stand by a removal. One that is being stopped does not.
const SECOND_THOUGHTS: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 500 });

/// Makes the image a mirror, or changes its source or its settings.
pub fn enrol(
    folder: &Folder,
    mirror: &Mirror,
    upstream: &dyn Upstream,
    options: &Options,
) -> Result<()> {
    let mut edit = folder.edit()?;
    let record = &mut edit.record;
    upstream.offer().check(&folder.name, record)?;
    record.settings = record.settings.with(options)?;
    record.mirror = Some(Mirror {
        filled: record.mirror.as_ref().is_some_and(|it| it.filled),
        ..mirror.clone()
    });
    edit.save()
}

pub struct Copier<'a> {
    folder: &'a Folder,
    upstream: &'a dyn Upstream,
    catalogue: &'a dyn Catalogue,
    /// Whether to check the files that are here already.
    repair: bool,
    copying: Copying<'a>,
    /// As it was last seen.
    record: Record,
    /// Made when it is first needed, since that takes reading the trees.
    known: Option<Known>,
}

impl<'a> Copier<'a> {
    pub fn new(
        folder: &'a Folder,
        upstream: &'a dyn Upstream,
        catalogue: &'a dyn Catalogue,
        repair: bool,
    ) -> Result<Self> {
        Ok(Self {
            copying: folder.copying()?,
            record: folder.read()?,
            known: None,
            folder,
            upstream,
            catalogue,
            repair,
        })
    }

    /// Returns a line for each revision that is to go, but stays for now.
    pub fn run(mut self) -> Result<Vec<String>> {
        let (name, offer) = (&self.folder.name, self.upstream.offer());
        offer.check(name, &self.edit()?.record)?;
        let wanted = offer.wanted(&self.record);
        let files = wanted.iter().flat_map(Revision::contents);
        (self.copying).abandon_all_but(&Vec::from_iter(files.map(|it| it.hash)));

        let mut failure = None;
        for revision in wanted {
            let Err(error) = self.take(revision) else {
                continue;
            };
            let error = error.during(format!("copy {name}@{}", revision.number));
            // One bad revision does not hold the others up, but none may pass for the current one.
            if error.kind == Kind::Unreachable || self.edit()?.record.current.is_none() {
                return Err(error);
            }
            failure.replace(error).inspect(|it| output::note(it));
        }
        // Removals also follow a failure, since they may make the room that was lacking.
        let notes = self.prune()?;
        let mut edit = self.edit()?;
        if let Some(mirror) = &mut edit.record.mirror {
            mirror.filled |= failure.is_none();
        }
        edit.commit(self.catalogue)?;
        let listed = self.catalogue.list(name)?;
        if !serve::is_served(&edit.record, &listed) {
            serve::all(self.folder, &edit.record, self.catalogue)?;
        }
        serve::unmark(name, &edit.record, self.catalogue)?;
        failure.map_or(Ok(notes), Err)
    }

    /// Fetches what the revision lacks here, and serves it.
    fn take(&mut self, revision: Revision) -> Result<()> {
        let label = format!("{}@{}", self.folder.name, revision.number);
        let mut parts = Vec::new();
        for content in revision.contents() {
            parts.extend(self.fetch(content, &label)?.map(|part| (part, content)));
        }
        let offer = self.upstream.offer();
        let is_current = offer.makes_current(&revision, &self.record);
        let is_recorded = self.record.revisions.contains(&revision)
            && (!is_current || self.record.current == Some(revision.number));
        if parts.is_empty() && is_recorded {
            return Ok(());
        }

        let mut edit = self.edit()?;
        let serving = edit.record.find(Selector::Current);
        // The driver gives the current revision no other number.
        if serving.is_some_and(|it| it.data == revision.data && it.number != revision.number) {
            serve::withdraw(&self.folder.name, self.catalogue, false)?;
        }
        for (part, content) in &parts {
            edit.admit(part, *content)?;
        }
        edit.record.put(revision);
        if is_current {
            edit.record.current = Some(revision.number);
        }
        edit.commit(self.catalogue)?;
        self.record = edit.record.clone();
        for (_, content) in parts {
            if let Some(known) = &mut self.known {
                known.learn(self.folder.file(content.hash), content);
            }
        }
        Ok(())
    }

    /// Repairs the stored file, or else returns a finished copy.
    fn fetch(&mut self, content: Content, label: &str) -> Result<Option<Part>> {
        let (folder, path) = (self.folder, self.folder.file(content.hash));
        let mut stored = self.record.revisions.iter().flat_map(Revision::contents);
        let is_stored = stored.any(|it| it == content) && path.exists();
        let is_damaged = || self.repair && !check::faults(&path, content, label).is_empty();
        if is_stored && folder.has(content) && !is_damaged() {
            return Ok(None);
        }
        let known = self.known.get_or_insert_with(|| {
            let (mut known, ranked) = (Known::default(), self.record.by_rank());
            (ranked.iter()).for_each(|it| known.learn(folder.file(it.data.hash), it.data));
            known
        });
        let source = self.upstream.file(content.hash);
        if is_stored {
            folder.repair(content, known, &*source, label)?;
            self.catalogue.refresh(&folder.name, content.hash);
            output::note(format!("{} was damaged, and is repaired", path.display()));
            return Ok(None);
        }
        let part = self.copying.resume(content.hash)?;
        fill((&part.file, &part.path), content, known, &*source, label)?;
        part.finish().map(|()| Some(part))
    }

    fn prune(&self) -> Result<Vec<String>> {
        let offer = self.upstream.offer();
        if offer.surplus(&self.record).is_empty() {
            return Ok(Vec::new());
        }
        thread::sleep(SECOND_THOUGHTS);
        if !self.upstream.is_unchanged() {
            return Ok(vec![
                "old revisions stay for now: the source is changing".into()
            ]);
        }
        let mut edit = self.edit()?;
        let refused = edit.remove(&offer.surplus(&edit.record), Some(self.catalogue), false)?;
        let name = &self.folder.name;
        let note = |(revision, error): (Revision, Error)| {
            format!("{name}@{} stays for now: {}", revision.number, error.cause)
        };
        Ok(refused.into_iter().map(note).collect())
    }

    /// Fails if another command has ended the mirroring.
    fn edit(&self) -> Result<Edit<'a>> {
        let edit = self.folder.edit()?;
        if edit.record.mirror.is_none() {
            self.copying.abandon_all_but(&[]);
            let cause = "the image has been promoted or removed meanwhile";
            return Err(Error::new(Kind::Busy, cause, "see `cardctl revisions`"));
        }
        Ok(edit)
    }
}
