// SPDX-License-Identifier: GPL-2.0-only

//! What an export is backed with, and the check that this is still what was exported.
//!
//! The check runs before each disk operation is answered, and on each tick. The kernel stamps a
//! file before it writes to it, so no read returns data from an image that has changed.

use core::time::Duration;

use coopcache::{limits::SECTOR_BYTES, wire::Details, BackingFault, Instant};
use kernel::prelude::*;
use kernel::sync::Arc;

use crate::sys::bdev::{BlockDevice, DeviceState};
use crate::sys::file::{FileState, RegularFile};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::{device::is_writable, host::Disk, sys::clock};

/// How long after its modification time an image may change its size.
const APPEND_GRACE: Duration = Duration::from_secs(1);

/// How much of a disk's start is hashed: the partition table, and the superblock of a file system
/// at 0 or 1 MiB. Members compare the hashes of different releases, so this must never change.
const SAMPLE_BYTES: u64 = (1024 + 128) << 10;

/// Tells a read-only disk's contents from most others, wherever they are stored.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fingerprint {
    bytes: u32,
    /// Zero if it is unknown.
    hash: u64,
}

impl Fingerprint {
    /// Reads the start of `device`, and waits for that.
    pub(crate) fn of(device: &BlockDevice) -> Self {
        let size = device.geometry().sectors * SECTOR_BYTES as u64;
        let bytes = size.min(SAMPLE_BYTES) as u32;
        let hash = device.hash(bytes);
        Self { bytes, hash }
    }

    /// Whether `device` is found to start with other bytes by now.
    fn differs(self, device: &BlockDevice) -> bool {
        self.hash != 0 && ![0, self.hash].contains(&device.hash(self.bytes))
    }
}

/// What the operator has given an export.
pub(crate) struct Backing {
    /// The device that it reads and writes.
    pub(crate) device: BlockDevice,
    /// The file behind that, if it is a loop device.
    pub(crate) image: Option<RegularFile>,
    /// Whether the export's identity names that very file, so that no copy can take its place.
    pub(crate) is_known_by_inode: bool,
    /// The fingerprint of the device, if the export is read-only.
    pub(crate) fingerprint: Fingerprint,
    /// Where the last write claim is saved.
    pub(crate) claim_file: Option<RegularFile>,
}

/// Watches an export's backing device and image. Dropping it may sleep.
#[pin_data]
pub(crate) struct Monitor {
    /// The export.
    pub(crate) disk: Arc<Disk>,
    /// Its backing device.
    pub(crate) device: Arc<BlockDevice>,
    image: Option<RegularFile>,
    is_known_by_inode: bool,
    writable: bool,
    /// The sectors that had been written to a device that nobody may write to.
    written: Option<u64>,
    #[pin]
    inner: BhLock<MonitorInner>,
}

struct MonitorInner {
    /// The states at the time of the export, or of the last resize.
    device: DeviceState,
    image: FileState,
    fingerprint: Fingerprint,
    fault: Option<BackingFault>,
    /// When that fault was found.
    found_at: Instant,
}

/// What the start of a disk with a new size has shown.
enum Resize {
    Intact(Fingerprint),
    Overwritten,
}

impl Monitor {
    /// Starts to watch the `device` of `disk`, and the `image` behind that.
    pub(crate) fn new(
        disk: Arc<Disk>,
        device: BlockDevice,
        image: Option<RegularFile>,
        is_known_by_inode: bool,
        fingerprint: Fingerprint,
    ) -> Result<Arc<Self>> {
        let writable = is_writable(&disk.config().role);
        let written = (!writable && image.is_none()).then(|| device.sectors_written());
        let inner = MonitorInner {
            device: device.state(),
            image: image.as_ref().map(RegularFile::state).unwrap_or_default(),
            fingerprint,
            fault: None,
            found_at: Instant(0),
        };
        let device = Arc::new(device, GFP_KERNEL)?;
        let monitor = pin_init!(Self {
            disk,
            device,
            image,
            is_known_by_inode,
            writable,
            written,
            inner <- new_bh_lock!(inner, "card::Monitor::inner"),
        });
        let monitor = Arc::pin_init(monitor, GFP_KERNEL)?;
        monitor.describe(&monitor.inner.lock());
        Ok(monitor)
    }

    /// Gives the members the number by which they notice other contents in a later export.
    fn describe(&self, known: &MonitorInner) {
        let modified = match self.image {
            _ if self.writable => 0,
            Some(_) if self.is_known_by_inode => known.image.modified,
            // A later cardctl may pass its file, under the same identity.
            None if self.device.is_loop() => 0,
            _ => known.fingerprint.hash,
        };
        self.disk.set_details(Details {
            modified,
            ..self.device.details()
        });
    }

    /// Tells the disk of any fault that has come or gone. Returns whether there is none.
    pub(crate) fn check(&self) -> bool {
        self.judge(None).is_none()
    }

    /// As [`Self::check`], and takes a new size. This may wait for the device.
    ///
    /// Only the operator knows whether an image of another size is intact, and says so with
    /// `is_confirmed` or by resizing its loop device. A fingerprint that differs overrules that.
    pub(crate) fn check_size(&self, is_confirmed: bool) -> bool {
        let fault = self.judge(None);
        let (sectors, old) = {
            let known = self.inner.lock();
            (known.device.sectors, known.fingerprint)
        };
        let is_resized = is_confirmed || self.device.state().sectors != sectors;
        if !is_resized || matches!(fault, Some(BackingFault::Gone | BackingFault::Changed)) {
            return fault.is_none();
        }
        let resize = match self.writable {
            true => Resize::Intact(old),
            false if old.differs(&self.device) => Resize::Overwritten,
            false if u64::from(old.bytes) == SAMPLE_BYTES => Resize::Intact(old),
            false => Resize::Intact(Fingerprint::of(&self.device)),
        };
        self.judge(Some(resize)).is_none()
    }

    fn judge(&self, resize: Option<Resize>) -> Option<BackingFault> {
        let is_overwritten = matches!(resize, Some(Resize::Overwritten));
        let differs = |it| it != self.device.sectors_written();
        let is_written = is_overwritten || self.written.is_some_and(differs);
        let mut known = self.inner.lock();
        if let Some(BackingFault::Gone | BackingFault::Changed) = known.fault {
            return known.fault;
        }
        let device = self.device.state();
        let image = self
            .image
            .as_ref()
            .map(RegularFile::state)
            .unwrap_or_default();
        let is_suspect = known.fault.is_some()
            || match self.writable {
                true => image.bytes < known.image.bytes,
                false => image != known.image,
            };
        let fault = if !device.is_live {
            Some(BackingFault::Gone)
        } else if is_written || device.sectors == 0 || device.medium != known.device.medium {
            Some(BackingFault::Changed)
        } else if is_suspect && !self.writable && image.bytes <= known.image.bytes {
            // An append stamps the file first, so it may be about to grow.
            let is_young = known.fault.is_none() || clock::now() < known.found_at + APPEND_GRACE;
            let may_grow = is_young && image.bytes == known.image.bytes;
            Some(if may_grow {
                BackingFault::Resized
            } else {
                BackingFault::Changed
            })
        } else if let Some(Resize::Intact(fingerprint)) = resize {
            (known.device, known.image, known.fingerprint) = (device, image, fingerprint);
            self.describe(&known);
            None
        } else {
            is_suspect.then_some(BackingFault::Resized)
        };
        if known.fault != fault {
            (known.fault, known.found_at) = (fault, clock::now());
            self.disk.set_backing_fault(fault);
        }
        fault
    }
}
