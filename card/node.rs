// SPDX-License-Identifier: GPL-2.0-only

//! What connections and reclaim see of this node: its disks, its images and its keys.

use core::{fmt, net::IpAddr};

use coopcache::wire::{Listed, Revision};
use coopcache::{
    Applicant, Dial, ExportName, Fault, Grant, Key as _, KeyId, Refusal, Role, Wanted,
};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

use crate::catalogue::{self, Catalogue, Image};
use crate::disk_table::DiskTable;
use crate::host::{Disk, Host};
use crate::log::{log, RateLimit, RecentFaults};
use crate::revisions::{digest_of, is_revision};
use crate::sys::crypto::{self, Key};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::shrinker::Shrink;

/// The key that a node dials with, and one that it also accepts.
pub(crate) type Keys = coopcache::Keys<Key>;

/// The node as a whole. All its methods work in softirq context.
#[pin_data]
pub(crate) struct Node {
    /// The exported and attached disks.
    #[pin]
    pub(crate) disks: DiskTable<Disk>,
    /// The sealed images.
    #[pin]
    pub(crate) catalogue: Catalogue,
    /// The connections that were closed because the keys differed.
    pub(crate) wrong_keys: Atomic<u64>,
    /// The connections that were closed because the protocol versions differed.
    pub(crate) wrong_versions: Atomic<u64>,
    /// The connections that were closed for a malformed or truncated frame.
    pub(crate) bad_frames: Atomic<u64>,
    /// The connections that were closed before their handshake, as too many or too slow.
    pub(crate) strangers_dropped: Atomic<u64>,
    /// The cluster keys. The node has them only while a disk or an image needs them.
    #[pin]
    keys: BhLock<Option<Keys>>,
    #[pin]
    recent_faults: BhLock<RecentFaults>,
    messages: RateLimit,
}

impl Node {
    /// Makes a node with no disk and no key.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let node = pin_init!(Self {
            disks <- DiskTable::new(),
            catalogue <- Catalogue::new(),
            wrong_keys: Atomic::new(0),
            wrong_versions: Atomic::new(0),
            bad_frames: Atomic::new(0),
            strangers_dropped: Atomic::new(0),
            keys <- new_bh_lock!(None, "card::Node::keys"),
            recent_faults <- new_bh_lock!(RecentFaults::default(), "card::Node::recent_faults"),
            messages: RateLimit::new(),
        });
        Arc::pin_init(node, GFP_KERNEL)
    }

    /// Counts a connection that the transport has closed before its handshake.
    pub(crate) fn count_stranger_dropped(&self) {
        self.strangers_dropped.add(1, Relaxed);
    }

    /// Logs a line that another node has caused, unless there have been too many.
    pub(crate) fn notice(&self, message: fmt::Arguments<'_>) {
        if self.messages.allows() {
            log!(pr_notice, "{message}");
        }
    }

    /// Gives the node its keys, or wipes them.
    pub(crate) fn set_keys(&self, keys: Option<Keys>) {
        *self.keys.lock() = keys;
    }

    /// Runs `f`, which must not sleep, if the node has keys.
    pub(crate) fn with_keys<R>(&self, f: impl FnOnce(&mut Keys) -> R) -> Option<R> {
        Option::as_mut(&mut self.keys.lock()).map(f)
    }

    /// Runs `f`, which must not sleep, on the keys with which `disk` dials.
    pub(crate) fn with_keys_of<R>(&self, disk: &Disk, f: impl Fn(&Keys) -> R) -> Option<R> {
        let own = has_own_keys_only(disk).then(|| disk.host().own_keys.lock().as_ref().map(&f));
        own.unwrap_or_else(|| self.with_keys(|keys| f(keys)))
    }

    /// Whether `disk` has keys of its own, or is a revision of an image that has.
    pub(crate) fn has_own_keys(&self, disk: &Disk) -> bool {
        self.with_own_keys(disk, Option::is_some)
    }

    fn with_own_keys<R: Default>(&self, disk: &Disk, f: impl FnOnce(&Option<Keys>) -> R) -> R {
        match digest_of(disk) {
            Some(_) => (self
                .catalogue
                .with(disk.config().name, |image| f(&image.own_keys)))
            .unwrap_or_default(),
            None => f(&disk.host().own_keys.lock()),
        }
    }

    fn is_cluster_key(&self, key: KeyId) -> bool {
        includes(&self.keys.lock(), key)
    }

    /// Fails unless `by` may attach `image`. To a key that does not open it, it does not exist.
    fn admit(&self, by: Applicant, image: &Image) -> Result<(), Refusal> {
        let opens = self.is_cluster_key(by.key) || includes(&image.own_keys, by.key);
        let settings = image.settings().filter(|_| opens);
        match settings
            .ok_or(Refusal::UnknownExport)?
            .allowed
            .admits(by.address)
        {
            true => Ok(()),
            false => Err(Refusal::NotAllowed(by.address)),
        }
    }

    /// How many other nodes use a revision.
    fn clients_of(&self, image: &Image, revision: &catalogue::Revision) -> u16 {
        let disks = (self.disks.iter()).filter(|it| is_revision(it, image.name, revision.digest));
        disks.map(|disk| disk.clients()).max().unwrap_or(0) as u16
    }

    /// Counts a connection that is being closed for `fault`. Returns whether to log it.
    fn count_fault(&self, remote: IpAddr, fault: Fault) -> bool {
        let count = match fault {
            Fault::WrongKey => &self.wrong_keys,
            Fault::Version(_) => &self.wrong_versions,
            Fault::BadFrame | Fault::Truncated => &self.bad_frames,
        };
        count.add(1, Relaxed);
        self.recent_faults.lock().is_new(remote, fault)
    }
}

/// Whether `disk` is an attachment that has nothing to do with the cluster keys.
pub(crate) fn has_own_keys_only(disk: &Disk) -> bool {
    matches!(disk.config().role, Role::Attach { .. }) && disk.host().own_keys.lock().is_some()
}

fn includes(keys: &Option<Keys>, key: KeyId) -> bool {
    (keys.as_ref()).is_some_and(|it| [it.dial.fingerprint, it.also.fingerprint].contains(&key))
}

impl coopcache::Node<Host> for Node {
    type DiskRef = Arc<Disk>;

    fn nonce(&self) -> [u8; 32] {
        crypto::random()
    }

    fn sign(&self, dial: Dial, transcript: &[u8]) -> [u8; 32] {
        let disk = self.find_disk(|disk| dial.is_by(disk));
        disk.and_then(|disk| self.with_keys_of(&disk, |keys| keys.dial.sign(transcript)))
            .unwrap_or_default()
    }

    fn verify(&self, dial: Dial, transcript: &[u8], proof: &[u8; 32]) -> bool {
        let is_signed = |keys: &Keys| keys.signer(transcript, proof).is_some();
        let disk = self.find_disk(|disk| dial.is_by(disk));
        disk.and_then(|disk| self.with_keys_of(&disk, is_signed)) == Some(true)
    }

    fn countersign(
        &self,
        theirs: &[u8],
        proof: &[u8; 32],
        ours: &[u8],
    ) -> Option<(KeyId, [u8; 32])> {
        let sign = |keys: &Option<Keys>| {
            let key = keys.as_ref()?.signer(theirs, proof)?;
            Some((key.fingerprint, key.sign(ours)))
        };
        let signed = sign(&self.keys.lock());
        signed
            .or_else(|| (self.disks.iter()).find_map(|disk| sign(&disk.host().own_keys.lock())))
            .or_else(|| self.catalogue.find_map(|image| sign(&image.own_keys)))
    }

    fn grant(&self, key: KeyId, disk: &Disk) -> Option<Grant> {
        let is_own = || self.with_own_keys(disk, |keys| includes(keys, key));
        if has_own_keys_only(disk) {
            is_own().then_some(Grant::All)
        } else if self.is_cluster_key(key) {
            Some(Grant::All)
        } else {
            is_own().then_some(Grant::Read)
        }
    }

    fn open_revision(&self, by: Applicant, name: ExportName, wanted: Wanted) -> Refusal {
        let open = (!self.is_cluster_key(by.key))
            .then(|| self.disks.iter().filter(|it| it.is_export(name)).count());
        let refusal = self.catalogue.with(name, |image| {
            (self.admit(by, image).err()).unwrap_or_else(|| image.start_opening(wanted, open))
        });
        refusal.unwrap_or(Refusal::UnknownExport)
    }

    fn each_image(&self, to: Applicant, mut describe: impl FnMut(Listed)) {
        self.catalogue.find_map(|image| {
            self.admit(to, image).ok()?;
            let (settings, current) = (image.settings()?, image.numbered(image.current())?);
            describe(Listed {
                name: image.name,
                terms: current.terms(settings),
                policy: settings.policy,
                members: self.clients_of(image, current) + 1,
            });
            None::<()>
        });
    }

    fn each_revision(
        &self,
        to: Applicant,
        name: ExportName,
        mut describe: impl FnMut(Revision),
    ) -> Result<(), Refusal> {
        let result = self.catalogue.with(name, |image| {
            self.admit(to, image)?;
            for revision in image.revisions() {
                describe(Revision {
                    seal: revision.seal(image.current()),
                    sectors: revision.sectors,
                    sector_bytes: revision.sector_bytes,
                    published: revision.published,
                    members: self.clients_of(image, revision),
                });
            }
            Ok(())
        });
        result.unwrap_or(Err(Refusal::UnknownExport))
    }

    fn find_disk(&self, wanted: impl Fn(&Disk) -> bool) -> Option<Arc<Disk>> {
        self.disks.iter().find(|disk| wanted(disk))
    }

    fn report(&self, remote: IpAddr, fault: Fault) {
        if self.count_fault(remote, fault) {
            self.notice(format_args!("closed a connection with {remote}: {fault}"));
        }
    }

    /// Before the first join, a fault is reported to the task that waits for it, and is not logged.
    fn report_on(&self, disk: &Disk, remote: IpAddr, fault: Fault) {
        if self.count_fault(remote, fault) && disk.host().has_joined() {
            disk.host()
                .report(format_args!("closed a connection with {remote}: {fault}"));
        }
    }
}

impl Shrink for Node {
    fn count(&self) -> u64 {
        self.disks.iter().map(|disk| disk.cached_blocks()).sum()
    }

    /// Each disk frees pages in proportion to the number that it caches.
    fn shrink(&self, pages: u64) -> u64 {
        let total = self.count().max(1);
        let share = |disk: &Disk| pages.saturating_mul(disk.cached_blocks()).div_ceil(total);
        self.disks
            .iter()
            .map(|disk| disk.shrink(share(&disk)))
            .sum()
    }
}
