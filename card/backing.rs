// SPDX-License-Identifier: GPL-2.0-only

//! What an export is backed with, and the check that this is still what was exported.
//!
//! The check runs before each disk operation is answered, and on each tick. The kernel stamps a
//! file before it writes to it, so no read returns data from an image that has changed.

use core::time::Duration;

use coopcache::{wire::Details, BackingFault, Instant};
use kernel::prelude::*;
use kernel::sync::Arc;

use crate::sys::bdev::{BlockDevice, DeviceState};
use crate::sys::file::{FileState, RegularFile};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::{device::is_writable, host::Disk, sys::clock};

/// How long after its modification time an image may change its size.
const APPEND_GRACE: Duration = Duration::from_secs(1);

/// What the operator has given an export.
pub(crate) struct Backing {
    /// The device that it reads and writes.
    pub(crate) device: BlockDevice,
    /// The file behind that, if it is a loop device.
    pub(crate) image: Option<RegularFile>,
    /// Whether the export's identity names that very file, so that no copy can take its place.
    pub(crate) is_known_by_inode: bool,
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
    fault: Option<BackingFault>,
    /// When that fault was found.
    found_at: Instant,
}

impl Monitor {
    /// Starts to watch the `device` of `disk`, and the `image` behind that.
    pub(crate) fn new(
        disk: Arc<Disk>,
        device: BlockDevice,
        image: Option<RegularFile>,
        is_known_by_inode: bool,
    ) -> Result<Arc<Self>> {
        let writable = is_writable(&disk.config().role);
        let written = (!writable && image.is_none()).then(|| device.sectors_written());
        let inner = MonitorInner {
            device: device.state(),
            image: image.as_ref().map(RegularFile::state).unwrap_or_default(),
            fault: None,
            found_at: Instant(0),
        };
        let (device, modified) = (Arc::new(device, GFP_KERNEL)?, inner.image.modified);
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
        monitor.describe(modified);
        Ok(monitor)
    }

    fn describe(&self, modified: u64) {
        let is_fixed = self.is_known_by_inode && !self.writable;
        self.disk.set_details(Details {
            modified: if is_fixed { modified } else { 0 },
            ..self.device.details()
        });
    }

    /// Tells the disk of any fault that has come or gone. Returns whether there is none.
    ///
    /// Only the operator knows whether an image of another size is intact, and says so with
    /// `is_confirmed` or by resizing its loop device.
    pub(crate) fn check(&self, is_confirmed: bool) -> bool {
        let is_written = self
            .written
            .is_some_and(|it| it != self.device.sectors_written());
        let mut known = self.inner.lock();
        if let Some(BackingFault::Gone | BackingFault::Changed) = known.fault {
            return false;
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
        } else if is_confirmed || device.sectors != known.device.sectors {
            (known.device, known.image) = (device, image);
            self.describe(image.modified);
            None
        } else {
            is_suspect.then_some(BackingFault::Resized)
        };
        if known.fault != fault {
            (known.fault, known.found_at) = (fault, clock::now());
            self.disk.set_backing_fault(fault);
        }
        fault.is_none()
    }
}
