// SPDX-License-Identifier: GPL-2.0-only

//! `CARD_IOC_TUNE`: changes to a disk that is in use.

use coopcache::{ExportName, Role};
use kernel::prelude::*;

use crate::control::{check_unused, decode_allowed, decode_cache, decode_policy, decode_timeout};
use crate::sys::uapi::{self, card_tune};
use crate::{device::Device, disk_table::DiskTable, driver::Driver, volume::Volume};

/// The flags for any disk.
const COMMON: u32 = uapi::CARD_TUNE_POLICY | uapi::CARD_TUNE_CACHE | uapi::CARD_TUNE_DROP_CACHE;
/// The flags that say what follows the last close. They exclude each other.
const LAST_CLOSE: u32 = uapi::CARD_TUNE_AUTOCLEAR | uapi::CARD_TUNE_KEEP;

/// Checks all of `arg`, and then carries it out.
#[inline(never)]
pub(crate) fn tune(driver: &Driver, holds: &Holds, arg: &card_tune) -> Result {
    let volume = driver.find(arg.index, ExportName::new(&arg.name).ok_or(EINVAL)?)?;
    let disk = &volume.disk;
    let known = match disk.config().role {
        Role::Export(_) => COMMON | uapi::CARD_TUNE_ALLOWED,
        Role::Attach { .. } => COMMON | LAST_CLOSE,
    };
    check_unused(arg.flags, known, &arg.reserved)?;
    let asks = |flags| arg.flags & flags == flags;
    if asks(LAST_CLOSE) {
        return Err(EINVAL);
    }
    let (policy, allowed) = (decode_policy(&arg.policy)?, decode_allowed(&arg.allowed)?);

    // This fails if memory runs out, and the next two only if the disk is going anyway.
    if asks(uapi::CARD_TUNE_CACHE) {
        volume.resize_cache(decode_cache(arg.cache_bytes))?;
    }
    if asks(uapi::CARD_TUNE_AUTOCLEAR) {
        holds.add(&volume)?;
    }
    if asks(uapi::CARD_TUNE_KEEP) {
        volume.device.keep()?;
    }
    if arg.io_timeout_ms != 0 {
        disk.set_io_timeout(decode_timeout(arg.io_timeout_ms));
    }
    if asks(uapi::CARD_TUNE_ALLOWED) {
        disk.set_allowed(&allowed);
    }
    if asks(uapi::CARD_TUNE_POLICY) {
        Volume::name_policy(&volume, policy);
    }
    if asks(uapi::CARD_TUNE_DROP_CACHE) {
        disk.drop_cache();
    }
    Ok(())
}

/// The disks that one open control file has told to go after their last close.
///
/// They stay until the file is closed too. So udev's probe does not remove a disk that is about to
/// be mounted, and a caller that dies before the mount leaves nothing.
pub(crate) struct Holds {
    devices: Pin<KBox<DiskTable<Device>>>,
}

impl Holds {
    /// Holds nothing.
    pub(crate) fn new() -> Result<Self> {
        let devices = KBox::pin_init(DiskTable::new(), GFP_KERNEL)?;
        Ok(Self { devices })
    }

    /// Has `volume` go after its last close, and after this.
    pub(crate) fn add(&self, volume: &Volume) -> Result {
        volume.device.hold()?;
        let index = volume.disk.host().label.index;
        if let Some(earlier) = self.devices.replace(index, Some(volume.device.clone())) {
            earlier.unhold();
        }
        Ok(())
    }
}

impl Drop for Holds {
    fn drop(&mut self) {
        self.devices.iter().for_each(|device| device.unhold());
    }
}
