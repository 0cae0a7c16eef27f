// SPDX-License-Identifier: GPL-2.0-only

//! What an export is backed with, and the check that this is still what was exported.
//!
//! The check runs before each disk operation is answered, and on each tick. The kernel stamps a
//! file before it writes to it, so no read returns data from an image that has changed.

use coopcache::{wire::Details, BackingFault};
use kernel::prelude::*;
use kernel::sync::Arc;

use crate::sys::bdev::{BlockDevice, DeviceState};
use crate::sys::file::{FileState, RegularFile};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::{device::is_writable, host::Disk};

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
    #[pin]
    inner: BhLock<MonitorInner>,
}

struct MonitorInner {
    /// The state at the time of the export, or of the last resize.
    known: State,
    fault: Option<BackingFault>,
}

#[derive(Clone, Copy)]
struct State {
    device: DeviceState,
    image: FileState,
}

impl State {
    fn read(device: &BlockDevice, image: Option<&RegularFile>, writable: bool) -> Self {
        Self {
            device: device.state(!writable),
            image: image.map(RegularFile::state).unwrap_or_default(),
        }
    }

    /// What is wrong, if the state was `known` before.
    fn fault(&self, known: &Self, writable: bool) -> Option<BackingFault> {
        let (device, image) = (self.device, self.image);
        let is_resized = match writable {
            true => image.bytes < known.image.bytes,
            false => image.bytes > known.image.bytes,
        };
        if device.sectors == 0 {
            Some(BackingFault::Gone)
        } else if (device.medium, device.written) != (known.device.medium, known.device.written) {
            Some(BackingFault::Changed)
        } else if is_resized {
            // Only the operator knows whether the rest is intact, and says so by resizing the device.
            (device.sectors == known.device.sectors).then_some(BackingFault::Resized)
        } else {
            (!writable && image != known.image).then_some(BackingFault::Changed)
        }
    }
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
        let known = State::read(&device, image.as_ref(), writable);
        let device = Arc::new(device, GFP_KERNEL)?;
        let monitor = pin_init!(Self {
            disk,
            device,
            image,
            is_known_by_inode,
            writable,
            inner <- new_bh_lock!(MonitorInner { known, fault: None }, "card::Monitor::inner"),
        });
        let monitor = Arc::pin_init(monitor, GFP_KERNEL)?;
        monitor.describe(&known);
        Ok(monitor)
    }

    fn describe(&self, state: &State) {
        let is_fixed = self.is_known_by_inode && !self.writable;
        self.disk.set_details(Details {
            modified: if is_fixed { state.image.modified } else { 0 },
            ..self.device.details()
        });
    }

    /// Tells the disk of any fault that has come or gone. Returns whether there is none.
    pub(crate) fn check(&self) -> bool {
        let mut inner = self.inner.lock();
        if let Some(BackingFault::Gone | BackingFault::Changed) = inner.fault {
            return false;
        }
        let now = State::read(&self.device, self.image.as_ref(), self.writable);
        let is_resized = now.device.sectors != inner.known.device.sectors;
        // An image that has got its old size back has lost data all the same.
        let lasting = inner.fault.filter(|_| !is_resized);
        let fault = now.fault(&inner.known, self.writable).or(lasting);
        if fault.is_none() && is_resized {
            inner.known = now;
            self.describe(&now);
        }
        if core::mem::replace(&mut inner.fault, fault) != fault {
            self.disk.set_backing_fault(fault);
        }
        fault.is_none()
    }
}
