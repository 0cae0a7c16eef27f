// SPDX-License-Identifier: GPL-2.0-only

//! Changes the [catalogue](crate::catalogue), and makes disks of its revisions while they are in use.

use core::time::Duration;

use coopcache::{Digest, ExportName, Host as _, Role, Selector};
use kernel::prelude::*;
use kernel::sync::Arc;

use crate::catalogue::{Revision, Settings};
use crate::driver::{mark_dying, DiskSource, Driver, Running, Setup, SetupKeys};
use crate::sys::{clock, file::RegularFile, uapi};
use crate::volume::{Volume, JOIN_TIMEOUT};
use crate::{failure::Failure, host::Disk, node::Keys};

/// How long a revision stays open without a user, so that one who has opened it can mount it.
const IDLE_GRACE: Duration = Duration::from_secs(5);
/// How long it stays open even if many are idle, so that the member that asked for it can join.
const JOIN_GRACE: Duration = Duration::from_secs(1);
/// The current revisions that stay open for longer, with their caches and counters.
const KEPT_IDLE: usize = 8;
/// The most revisions that are open without a user.
const MAX_IDLE: usize = 2 * KEPT_IDLE;

/// The digest of `disk`, if that is a revision from this node's catalogue.
pub(crate) fn digest_of(disk: &Disk) -> Option<Digest> {
    match (disk.config().role, disk.config().revision) {
        (Role::Export(_), Selector::Digest(digest)) => Some(digest),
        _ => None,
    }
}

/// Whether `disk` is this revision from the catalogue.
pub(crate) fn is_revision(disk: &Disk, name: ExportName, digest: Digest) -> bool {
    disk.config().name == name && digest_of(disk) == Some(digest)
}

/// Whether `volume` is a current revision, which is worth keeping open without a user.
fn is_kept(volume: &Volume) -> bool {
    let is_current = volume.disk.seal().is_some_and(|it| it.number == it.current);
    is_current && !volume.disk.host().has_bug()
}

impl Driver {
    /// Puts a revision into the catalogue.
    pub(crate) fn add_revision(
        &self,
        name: ExportName,
        revision: Revision,
        file: RegularFile,
    ) -> Result<(), Failure> {
        let running = self.running.lock();
        self.check_name(|it| it.is_export(name) && digest_of(it).is_none())?;
        self.node.catalogue.add(name, revision, file)?;
        drop(running);
        Ok(self.follow_catalogue(name)?)
    }

    /// Serves an image, or changes how.
    pub(crate) fn serve_image(
        self: &Arc<Self>,
        name: ExportName,
        keys: Keys,
        settings: KBox<Settings>,
    ) -> Result<(), Failure> {
        let mut running = self.running.lock();
        self.start(&mut running, Some(keys))?;
        let served = self.node.catalogue.serve(name, settings, self);
        self.stop_if_idle(&mut running);
        drop(running);
        Ok(served.and_then(|()| self.follow_catalogue(name))?)
    }

    /// Brings the open revisions of an image in line with the catalogue.
    #[inline(never)]
    fn follow_catalogue(&self, name: ExportName) -> Result {
        let mut result = Ok(());
        for volume in self.volumes.iter().filter(|it| it.disk.is_export(name)) {
            let disk = &volume.disk;
            let rest = self.node.catalogue.with(name, |image| {
                let (settings, (revision, _)) = (image.settings()?, image.get(digest_of(disk)?)?);
                disk.set_seal(revision.seal(settings.current));
                disk.set_allowed(&settings.allowed);
                disk.set_io_timeout(settings.io_timeout);
                Some((settings.policy, settings.cache_cap))
            });
            if let Some((policy, cache_cap)) = rest.flatten() {
                if disk.status().terms.map(|terms| terms.policy) != Some(policy) {
                    volume.name_policy(policy);
                }
                result = result.and(volume.resize_cache(cache_cap));
            }
        }
        result
    }

    /// The disk of a revision, if it is open and has not failed.
    pub(crate) fn find_revision(&self, name: ExportName, digest: Digest) -> Option<Arc<Volume>> {
        (self.open_revisions(name, Some(digest))).find(|it| !it.disk.host().has_bug())
    }

    /// The disks of one revision, or without a `digest` those of the whole image.
    fn open_revisions(
        &self,
        name: ExportName,
        digest: Option<Digest>,
    ) -> impl Iterator<Item = Arc<Volume>> + '_ {
        self.volumes.iter().filter(move |it| {
            let digest = digest.or(digest_of(&it.disk));
            digest.is_some_and(|digest| is_revision(&it.disk, name, digest))
                && !it.device.is_dying()
        })
    }

    /// Makes a disk of a revision, unless it has one, and returns that once it has a block device.
    pub(crate) fn open_revision(
        self: &Arc<Self>,
        name: ExportName,
        digest: Digest,
    ) -> Result<Arc<Volume>, Failure> {
        let volume = loop {
            let has_made_room = self.find_revision(name, digest).is_none() && self.make_room();
            let mut running = self.running.lock();
            let volume = match self.find_revision(name, digest) {
                Some(volume) => Ok(volume),
                None => self.create_revision(&mut running, name, digest),
            };
            // Another task may have taken the room.
            if !(has_made_room && volume.as_ref().is_err_and(|it| it.error == EMFILE)) {
                (self.node.catalogue).with(name, |it| it.end_opening(digest, volume.is_err()));
                break volume?;
            }
        };
        // Members may join already. If this node gets no device, the disk closes once it is idle.
        volume.note_use();
        volume.bring_up(JOIN_TIMEOUT)?;
        volume.note_use();
        Ok(volume)
    }

    /// [`Driver::open_revision`] for a member, which hears only that there is no room.
    pub(crate) fn open_for_join(self: &Arc<Self>, name: ExportName, digest: Digest) {
        let why = match self.open_revision(name, digest).map_err(|it| it.error) {
            Err(EMFILE) => "the node has too many disks",
            Err(ENOMEM) => "memory has run out",
            _ => return,
        };
        (self.node).notice(format_args!("can't open {name}@{digest}: {why}"));
    }

    #[inline(never)]
    fn create_revision(
        self: &Arc<Self>,
        running: &mut Running,
        name: ExportName,
        digest: Digest,
    ) -> Result<Arc<Volume>, Failure> {
        let found = self.node.catalogue.with(name, |image| {
            let (settings, (revision, file)) = (image.settings()?, image.get(digest)?);
            (!image.is_leaving(digest)).then(|| (*settings, revision, file.clone()))
        });
        let (settings, revision, file) = found.flatten().ok_or(ENOENT)?;
        let setup = Setup {
            name,
            keys: SetupKeys::Known,
            cache_cap: settings.cache_cap,
            io_timeout: settings.io_timeout,
        };
        let (seal, terms) = (revision.seal(settings.current), revision.terms(&settings));
        let source = DiskSource::Store(file, seal, terms, &settings.allowed);
        self.create_volume(running, setup, source)
    }

    /// Takes a revision out of the catalogue, or without a `digest` the whole image at once.
    ///
    /// Without `force`, it refuses what is in use.
    pub(crate) fn remove_revision(
        &self,
        name: ExportName,
        digest: Option<Digest>,
        force: bool,
    ) -> Result<(), Failure> {
        let catalogue = &self.node.catalogue;
        let running = self.running.lock();
        catalogue.check_removal(name, digest)?;
        // The members that lose the disk come back at once, and would open it again.
        catalogue.with(name, |image| image.set_leaving(digest, true));
        drop(running);
        let closed = self.open_revisions(name, digest).try_for_each(|volume| {
            (self.close(&volume, force)).or_else(|it| (it.error == ENOENT).then_some(()).ok_or(it))
        });

        let mut running = self.running.lock();
        // Meanwhile another call may have added to the image, or made the revision current.
        let is_closed = self.open_revisions(name, digest).next().is_none();
        let busy = Failure::new(EBUSY, uapi::CARD_CAUSE_HAS_MEMBERS).with_detail(1);
        let checked = closed
            .and(is_closed.then_some(()).ok_or(busy))
            .and_then(|()| catalogue.check_removal(name, digest));
        match checked {
            Ok(()) => catalogue.remove(name, digest),
            Err(_) => catalogue.with(name, |image| image.set_leaving(digest, false)),
        };
        self.stop_if_idle(&mut running);
        checked
    }

    fn idle_revisions(&self) -> impl Iterator<Item = Arc<Volume>> + '_ {
        self.volumes.iter().filter(|it| it.is_idle_revision())
    }

    /// Closes an idle revision if there are many or no index is free. Returns whether it has tried.
    pub(crate) fn make_room(&self) -> bool {
        let is_full = self.volumes.free_index().is_none();
        let is_crowded = self.idle_revisions().count() >= MAX_IDLE;
        let rank = |it: &Arc<Volume>| {
            let is_fresh = clock::now() < it.used_at() + JOIN_GRACE;
            (is_fresh, is_kept(it), it.used_at())
        };
        (self.idle_revisions().min_by_key(rank))
            .filter(|it| is_full || (is_crowded && !rank(it).0))
            .inspect(|it| self.close_idle(it))
            .is_some()
    }

    /// Whether `volume` is a revision that has been idle for long enough to be closed.
    pub(crate) fn is_spare(&self, volume: &Volume) -> bool {
        let is_newer = |it: &Arc<Volume>| it.used_at() > volume.used_at() && is_kept(it);
        clock::now() >= volume.used_at() + IDLE_GRACE
            && volume.is_idle_revision()
            && (!is_kept(volume) || self.idle_revisions().filter(is_newer).count() >= KEPT_IDLE)
    }

    /// Closes the disk of a revision, unless it has found a user.
    pub(crate) fn close_idle(&self, volume: &Arc<Volume>) {
        if mark_dying(volume, false).is_ok() {
            self.tear_down(volume, false);
        }
    }
}
