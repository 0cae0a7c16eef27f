// SPDX-License-Identifier: GPL-2.0-only

//! Makes the driver serve what a record says, and withdraws an image from it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Write};

use card_uapi::{AddRevision, Digest, ExportName, Selector, WHOLE_IMAGE};
use rustix::fs::{memfd_create, MemfdFlags};

use super::blocks::{self, BLOCK};
use super::catalogue::Catalogue;
use super::{Content, Folder, Record, Revision};
use crate::error::{strerror, Error, Kind, Result};
use crate::output;
use crate::values::SECTOR_BYTES;

/// An image that lacks revisions which nobody has removed serves a file with this text. Its mirrors
/// then keep their copies of those.
const INCOMPLETE: &[u8] = b"card: this image is incomplete\n";

fn mark() -> [u8; BLOCK] {
    std::array::from_fn(|nth| INCOMPLETE.get(nth).copied().unwrap_or(0))
}

/// The hash of the file that marks an image as incomplete.
pub fn mark_hash() -> Digest {
    blocks::hash(&mark())
}

/// Serves `record`, where the driver may well be serving `before`. Returns what [`all`] does.
///
/// The calls to the driver then don't grow with the number of revisions.
pub(super) fn changes(
    folder: &Folder,
    before: &Record,
    record: &Record,
    catalogue: &dyn Catalogue,
) -> Result<Vec<Error>> {
    let name = &folder.name;
    let was_current = before.find(Selector::Current);
    let is_in_step = was_current.is_some_and(|it| catalogue.is_current(name, it.data.hash));
    let Some(current) = record.find(Selector::Current).filter(|_| is_in_step) else {
        return all(folder, record, catalogue);
    };
    let known = BTreeMap::from_iter(before.revisions.iter().map(|it| (it.number, it)));
    for revision in &record.revisions {
        // The new current one may have been left out as damaged.
        if known.get(&revision.number) != Some(&revision) || *revision == current {
            add(folder, record, revision, catalogue)?;
        }
    }
    catalogue.serve(name, &record.settings, &current)?;
    let kept = record.contents();
    for hash in before.contents().into_keys() {
        if !kept.contains_key(&hash) {
            let _ = catalogue.remove(name, hash, false);
        }
    }
    Ok(Vec::new())
}

/// Serves all of `record`. Returns what is wrong with the revisions that had to be left out.
pub fn all(folder: &Folder, record: &Record, catalogue: &dyn Catalogue) -> Result<Vec<Error>> {
    let Some(current) = record.find(Selector::Current) else {
        return Ok(Vec::new());
    };
    let (name, contents) = (&folder.name, record.contents());
    let mut listed = catalogue.list(name)?;
    // The folder has been replaced, so the numbers of its earlier revisions are in the way.
    if !listed.iter().any(|it| contents.contains_key(&it.digest)) {
        let _ = withdraw(name, catalogue, false);
        listed = catalogue.list(name)?;
    }
    let lacking = lacking(record, &listed);
    let mut damage = Vec::new();
    // If the current one fails, nothing has been added in vain.
    for revision in record.by_rank() {
        if !lacking.contains(&revision.number) {
            continue;
        }
        match add(folder, record, &revision, catalogue) {
            Err(error) if revision == current => return Err(error),
            outcome => damage.extend(outcome.err()),
        }
    }
    let is_whole = damage.is_empty() && record.is_filled();
    if !is_whole {
        add_mark(name, catalogue);
    }
    catalogue.serve(name, &record.settings, &current)?;
    for stray in listed.iter().map(|it| it.digest) {
        if !contents.contains_key(&stray) && (is_whole || stray != mark_hash()) {
            let _ = catalogue.remove(name, stray, false);
        }
    }
    Ok(damage)
}

/// Whether the driver, which has `listed`, serves just the record's revisions already.
pub fn is_served(record: &Record, listed: &[card_uapi::Revision]) -> bool {
    let current = listed.iter().find(|it| it.is_current && it.is_served);
    current.map(|it| it.number) == record.current && lacking(record, listed).is_empty()
}

/// The numbers of the revisions that the driver does not have as the record does.
fn lacking(record: &Record, listed: &[card_uapi::Revision]) -> BTreeSet<u32> {
    let listed = BTreeMap::from_iter(listed.iter().map(|it| (it.digest, it)));
    let is_there = |revision: &&Revision| {
        let profile = revision.profile.map(|it| it.hash);
        let ours = (revision.number, revision.published, profile);
        let theirs = listed.get(&revision.data.hash);
        theirs.is_some_and(|it| (it.number, it.published, it.profile) == ours)
            && profile.is_none_or(|hash| listed.contains_key(&hash))
    };
    let absent = record.revisions.iter().filter(|it| !is_there(it));
    absent.map(|it| it.number).collect()
}

/// A revision is served even if its profile is lost, since that only makes it start faster.
fn add(
    folder: &Folder,
    record: &Record,
    revision: &Revision,
    catalogue: &dyn Catalogue,
) -> Result<()> {
    let name = &folder.name;
    let open = |content: Content| {
        let path = folder.file(content.hash);
        let fault = match blocks::open_direct(&path) {
            Ok(file) if folder.has(content) => return Ok(file),
            Ok(_) => "it has the wrong length".into(),
            Err(error) => strerror(&error),
        };
        let (number, path) = (revision.number, path.display());
        let cause = format!("{name}@{number} has lost its file {path} ({fault})");
        Err(Error::new(
            Kind::Other,
            cause,
            record.remedy(name, revision),
        ))
    };
    let file = open(revision.data)?;
    let mut profile = None;
    if let Some(content) = revision.profile {
        match open(content) {
            Ok(file) => {
                catalogue.add(&unnumbered(name, content, &file))?;
                profile = Some(content.hash);
            }
            Err(error) => output::note(format!("warning: {error}")),
        }
    }
    catalogue.add(&AddRevision {
        number: revision.number,
        profile,
        sector_bytes: revision.sector_size,
        published: revision.published,
        ..unnumbered(name, revision.data, &file)
    })
}

fn unnumbered<'a>(name: &'a ExportName, content: Content, file: &'a File) -> AddRevision<'a> {
    AddRevision {
        name,
        digest: content.hash,
        number: 0,
        profile: None,
        sectors: content.sectors(),
        sector_bytes: SECTOR_BYTES as u32,
        published: 0,
        file,
    }
}

/// The mark is a precaution, so the image is served without it too.
fn add_mark(name: &ExportName, catalogue: &dyn Catalogue) {
    let create = || -> io::Result<File> {
        let mut file = File::from(memfd_create("card-incomplete", MemfdFlags::CLOEXEC)?);
        file.write_all(&mark()).map(|()| file)
    };
    let content = Content {
        hash: mark_hash(),
        size_bytes: SECTOR_BYTES,
    };
    let _ = create().map(|file| catalogue.add(&unnumbered(name, content, &file)));
}

/// Takes the mark away, if the driver now has all that the record names.
pub fn unmark(name: &ExportName, record: &Record, catalogue: &dyn Catalogue) -> Result<()> {
    if record.is_filled() && lacking(record, &catalogue.list(name)?).is_empty() {
        let _ = catalogue.remove(name, mark_hash(), false);
    }
    Ok(())
}

/// Takes a whole image out of the driver. Unless forced, one with a revision in use stays whole.
pub fn withdraw(name: &ExportName, catalogue: &dyn Catalogue, force: bool) -> Result<()> {
    if !force {
        catalogue.check_unused(name)?;
    }
    catalogue.remove(name, WHOLE_IMAGE, force)
}
