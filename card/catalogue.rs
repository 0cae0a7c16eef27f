// SPDX-License-Identifier: GPL-2.0-only

//! The sealed images that this node has: for each revision an open file, and little else.
//!
//! A disk takes megabytes, so a revision becomes one only while it is in use. [`crate::revisions`]
//! opens and closes those disks. Whatever holds a file is dropped outside the lock, since it may sleep.

use core::time::Duration;

use coopcache::limits::REDIAL_DELAY;
use coopcache::wire::Seal;
use coopcache::{Allowed, Digest, ExportName, Instant, PolicyName, Refusal, Terms, Wanted};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::Arc;

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::{clock, file::RegularFile, uapi};
use crate::{driver::Driver, failure::Failure, node::Keys};

/// The most revisions of an image that are open at the wish of its own key, besides the current one.
const MAX_OPEN_FOR_HOLDERS: usize = 8;

/// What stays the same about a revision, and what the operator calls it.
#[derive(Clone, Copy)]
pub(crate) struct Revision {
    pub(crate) digest: Digest,
    pub(crate) sectors: u64,
    pub(crate) sector_bytes: u32,
    /// Zero for a file that is served only by its digest.
    pub(crate) number: u32,
    pub(crate) profile: Option<Digest>,
    /// In seconds since 1970.
    pub(crate) published: u64,
}

/// How an image is served.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// The number of the current revision.
    pub(crate) current: u32,
    pub(crate) policy: Option<PolicyName>,
    pub(crate) allowed: Allowed,
    pub(crate) cache_cap: Option<u64>,
    pub(crate) io_timeout: Option<Duration>,
}

impl Revision {
    /// What members are told of it, while `current` is the current revision.
    pub(crate) fn seal(&self, current: u32) -> Seal {
        Seal {
            digest: self.digest,
            number: self.number,
            current,
            profile: self.profile,
        }
    }

    /// The terms of its export.
    pub(crate) fn terms(&self, settings: &Settings) -> Terms {
        Terms::sealed(
            self.digest,
            self.sectors,
            self.sector_bytes,
            settings.policy,
        )
    }
}

struct Entry {
    revision: Revision,
    file: Arc<RegularFile>,
    /// Until then, a join does not try to open it: a try is under way, or has just failed.
    barred_until: Instant,
    /// Whether a task is closing its disk in order to remove it. Nobody opens it meanwhile.
    is_leaving: bool,
}

/// One name's revisions. It has at least one.
pub(crate) struct Image {
    pub(crate) name: ExportName,
    entries: RBTree<Digest, Entry>,
    /// Present once the image is served. The module is then pinned, so the cycle keeps nothing alive.
    serving: Option<(KBox<Settings>, Arc<Driver>)>,
    pub(crate) own_keys: Option<Keys>,
}

impl Image {
    /// How the image is served, if it is.
    pub(crate) fn settings(&self) -> Option<&Settings> {
        self.serving.as_ref().map(|(settings, _)| &**settings)
    }

    /// The number of the current revision, or zero.
    pub(crate) fn current(&self) -> u32 {
        self.settings().map_or(0, |settings| settings.current)
    }

    pub(crate) fn revisions(&self) -> impl Iterator<Item = &Revision> {
        self.entries.values().map(|entry| &entry.revision)
    }

    /// The revision that has `number`, which is not zero.
    pub(crate) fn numbered(&self, number: u32) -> Option<&Revision> {
        self.revisions()
            .find(|it| number != 0 && it.number == number)
    }

    /// The revision that has `digest`, and its file.
    pub(crate) fn get(&self, digest: Digest) -> Option<(Revision, &Arc<RegularFile>)> {
        let entry = self.entries.get(&digest)?;
        Some((entry.revision, &entry.file))
    }

    /// Whether the revision is about to be removed.
    pub(crate) fn is_leaving(&self, digest: Digest) -> bool {
        self.entries.get(&digest).is_some_and(|it| it.is_leaving)
    }

    /// Says whether one revision, or without a `digest` all, are about to be removed.
    pub(crate) fn set_leaving(&mut self, digest: Option<Digest>, is_leaving: bool) {
        (self.entries.values_mut())
            .filter(|it| digest.is_none_or(|digest| it.revision.digest == digest))
            .for_each(|it| it.is_leaving = is_leaving);
    }

    /// Has a worker open the revision that a join wants. Returns what to tell the member meanwhile.
    ///
    /// `open` is how many are open already, if the member has only the image's own key. Such members
    /// must not use up the node's disks.
    pub(crate) fn start_opening(&mut self, wanted: Wanted, open: Option<usize>) -> Refusal {
        let Some((settings, driver)) = &self.serving else {
            return Refusal::UnknownExport;
        };
        let opening = (self.entries.values()).filter(|it| it.barred_until == Instant::NEVER);
        let is_rationed = open.is_some_and(|open| open + opening.count() >= MAX_OPEN_FOR_HOLDERS);
        let is_wanted = |Entry { revision, .. }: &&mut Entry| {
            wanted.matches(Some(&revision.seal(settings.current)), revision.sectors)
        };
        let Some(entry) = self.entries.values_mut().find(is_wanted) else {
            return Refusal::UnknownRevision;
        };
        match entry.barred_until {
            Instant::NEVER => return Refusal::Opening,
            _ if entry.is_leaving => return Refusal::Opening,
            until if clock::now() < until => return Refusal::Full,
            _ if is_rationed && entry.revision.number != settings.current => return Refusal::Full,
            _ => {}
        }
        let (opener, name, digest) = (driver.clone(), self.name, entry.revision.digest);
        let open = move || opener.open_for_join(name, digest);
        if (driver.slow_work.try_spawn(GFP_NOWAIT | __GFP_NOWARN, open)).is_ok() {
            entry.barred_until = Instant::NEVER;
        }
        Refusal::Opening
    }

    /// A try to open the revision has ended. Joins hear of a failure for long enough to come back.
    pub(crate) fn end_opening(&mut self, digest: Digest, has_failed: bool) {
        if let Some(entry) = self.entries.get_mut(&digest) {
            entry.barred_until = clock::now() + 2 * REDIAL_DELAY * u32::from(has_failed);
        }
    }
}

type ImageKey = [u8; uapi::CARD_NAME_SIZE as usize];

/// The images by name. Lookups work in softirq context, and `Driver::running` orders the changes.
#[pin_data]
pub(crate) struct Catalogue {
    #[pin]
    inner: BhLock<CatalogueInner>,
}

#[derive(Default)]
struct CatalogueInner {
    images: RBTree<ImageKey, Image>,
    revisions: u32,
}

impl Catalogue {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            inner <- new_bh_lock!(CatalogueInner::default(), "card::Catalogue"),
        })
    }

    /// Runs `f`, which must not sleep, on the image `name`.
    pub(crate) fn with<R>(&self, name: ExportName, f: impl FnOnce(&mut Image) -> R) -> Option<R> {
        self.inner.lock().images.get_mut(&name.padded()).map(f)
    }

    /// Runs `f`, which must not sleep, on one image after another until it finds something.
    pub(crate) fn find_map<R>(&self, f: impl FnMut(&Image) -> Option<R>) -> Option<R> {
        self.inner.lock().images.values().find_map(f)
    }

    /// Whether any image is served.
    pub(crate) fn is_serving(&self) -> bool {
        self.find_map(|image| image.settings().map(drop)).is_some()
    }

    /// The first revision that sorts after `name` and `digest`, and its image's current number.
    pub(crate) fn next(
        &self,
        name: &ImageKey,
        digest: Digest,
    ) -> Option<(ExportName, Revision, u32)> {
        self.find_map(|image| {
            let key = image.name.padded();
            let mut later = image.revisions().take_while(|_| key >= *name);
            let revision = later.find(|it| key > *name || it.digest > digest)?;
            Some((image.name, *revision, image.current()))
        })
    }

    /// Adds a revision, or updates what the operator calls one that is known.
    pub(crate) fn add(
        &self,
        name: ExportName,
        new: Revision,
        file: RegularFile,
    ) -> Result<(), Failure> {
        let entry = Entry {
            revision: new,
            file: Arc::new(file, GFP_KERNEL)?,
            barred_until: Instant(0),
            is_leaving: false,
        };
        let entry = RBTreeNode::new(new.digest, entry, GFP_KERNEL)?;
        let image = Image {
            name,
            entries: RBTree::new(),
            serving: None,
            own_keys: None,
        };
        let image = RBTreeNode::new(name.padded(), image, GFP_KERNEL)?;
        let full = || Failure::new(ENOSPC, uapi::CARD_CAUSE_CATALOGUE_FULL);

        // The guard is the last variable, so an unused node is dropped after it.
        let inner = &mut *self.inner.lock();
        let is_full = inner.revisions >= uapi::CARD_MAX_REVISIONS;
        if inner.images.get(&name.padded()).is_none() {
            if is_full || inner.images.keys().count() >= uapi::CARD_MAX_IMAGES as usize {
                return Err(full());
            }
            inner.images.insert(image);
        }
        let image = inner.images.get_mut(&name.padded()).ok_or(ENOENT)?;
        if image
            .numbered(new.number)
            .is_some_and(|it| it.digest != new.digest)
        {
            return Err(EEXIST.into());
        }
        let current = image.current();
        match image
            .entries
            .get_mut(&new.digest)
            .map(|it| &mut it.revision)
        {
            Some(old) if (old.sectors, old.sector_bytes) != (new.sectors, new.sector_bytes) => {
                return Err(EEXIST.into())
            }
            Some(old) if current != 0 && old.number == current && new.number != current => {
                return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_IMAGE_IN_USE))
            }
            Some(old) => *old = new,
            None if is_full => return Err(full()),
            None => {
                image.entries.insert(entry);
                inner.revisions += 1;
            }
        }
        Ok(())
    }

    /// Serves the image `name` from now on, with `settings`.
    pub(crate) fn serve(
        &self,
        name: ExportName,
        settings: KBox<Settings>,
        driver: &Arc<Driver>,
    ) -> Result {
        let served = self.with(name, |image| {
            image.numbered(settings.current)?;
            Some(image.serving.replace((settings, driver.clone())))
        });
        served.flatten().map(drop).ok_or(ENOENT)
    }

    /// Fails unless the revision is there, and is not needed as the current one.
    ///
    /// Without a `digest`, only the image must be there.
    pub(crate) fn check_removal(
        &self,
        name: ExportName,
        digest: Option<Digest>,
    ) -> Result<(), Failure> {
        let is_needed = self.with(name, |image| {
            let Some(digest) = digest else {
                return Some(false);
            };
            let is_current = image
                .numbered(image.current())
                .is_some_and(|it| it.digest == digest);
            (image.get(digest)).map(|_| is_current && image.revisions().nth(1).is_some())
        });
        match is_needed.flatten().ok_or(ENOENT)? {
            true => Err(Failure::new(EBUSY, uapi::CARD_CAUSE_IMAGE_IN_USE)),
            false => Ok(()),
        }
    }

    /// Removes a revision, and with the last one or without a `digest`, its image.
    pub(crate) fn remove(&self, name: ExportName, digest: Option<Digest>) -> Option<()> {
        let mut inner = self.inner.lock();
        let entries = &mut inner.images.get_mut(&name.padded())?.entries;
        let (entry, count) = match digest {
            Some(digest) => (Some(entries.remove_node(&digest)?), 1),
            None => (None, entries.keys().count() as u32),
        };
        let is_last = digest.is_none() || entries.is_empty();
        let image = is_last.then(|| inner.images.remove_node(&name.padded()));
        inner.revisions -= count;
        drop(inner);
        drop((entry, image));
        Some(())
    }
}
