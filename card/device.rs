// SPDX-License-Identifier: GPL-2.0-only

//! What `/dev/cardN` does when it is opened, used and closed.

use coopcache::{BlockRequest as _, Op, Role};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::Arc;

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::{gendisk::Operations, request::Request, uapi::CARD_CAUSE_DEVICE_OPEN};
use crate::{failure::Failure, host::Disk, read_slots::slot_of_change};

/// The driver's side of a block device. It lives until the last opener has closed it.
#[pin_data]
pub(crate) struct Device {
    disk: Arc<Disk>,
    #[pin]
    users: BhLock<Users>,
    /// Whether this is the disk node's own device and does not hold the write claim. It changes
    /// only under `users`.
    lacks_claim: AtomicFlag,
}

struct Users {
    openers: u32,
    dying: bool,
    /// Whether the driver removes the device once it has neither openers nor holders.
    autoclear: bool,
    /// The number of open control files that have asked for `autoclear`.
    holders: u32,
}

impl Users {
    fn is_abandoned(&self) -> bool {
        self.autoclear && self.openers == 0 && self.holders == 0
    }
}

impl Device {
    /// Makes the device of `disk`.
    pub(crate) fn new(disk: Arc<Disk>) -> Result<Arc<Self>> {
        let users = Users {
            openers: 0,
            dying: false,
            autoclear: false,
            holders: 0,
        };
        let device = pin_init!(Self {
            lacks_claim: AtomicFlag::new(needs_claim(&disk)),
            users <- new_bh_lock!(users, "card::Device::users"),
            disk,
        });
        Arc::pin_init(device, GFP_KERNEL)
    }

    /// Makes every later open fail. Without `force`, it refuses a device that is open.
    pub(crate) fn mark_dying(&self, force: bool) -> Result<(), Failure> {
        let mut users = self.users.lock();
        if users.dying {
            return Err(ENOENT.into());
        }
        if users.openers > 0 && !force {
            return Err(Failure::new(EBUSY, CARD_CAUSE_DEVICE_OPEN).with_detail(users.openers));
        }
        users.dying = true;
        Ok(())
    }

    /// Whether the removal of the device has begun.
    pub(crate) fn is_dying(&self) -> bool {
        self.users.lock().dying
    }

    /// How many times the device is open, and whether it is removed after the last close.
    pub(crate) fn usage(&self) -> (u32, bool) {
        let users = self.users.lock();
        (users.openers, users.autoclear)
    }

    /// Marks the device for removal after its last close, but not before [`Device::unhold`].
    pub(crate) fn hold(&self) -> Result {
        let mut users = self.users.lock();
        if users.dying {
            return Err(ENOENT);
        }
        users.holders = users.holders.checked_add(1).ok_or(EMFILE)?;
        users.autoclear = true;
        Ok(())
    }

    /// Ends one successful [`Device::hold`]. The device stays marked for removal.
    pub(crate) fn unhold(&self) {
        self.users.lock().holders -= 1;
    }

    /// Cancels the removal after the last close.
    pub(crate) fn keep(&self) -> Result {
        let mut users = self.users.lock();
        users.autoclear = false;
        (!users.dying).then_some(()).ok_or(ENOENT)
    }

    /// Whether the device is marked for removal and its last opener and holder have closed it.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.users.lock().is_abandoned()
    }

    /// Marks the device as dying if it is still abandoned. Returns whether this call did so.
    pub(crate) fn mark_dying_if_abandoned(&self) -> bool {
        let mut users = self.users.lock();
        users.is_abandoned() && !core::mem::replace(&mut users.dying, true)
    }

    /// Takes the write claim, if the device lacks it. The last close releases it.
    fn claim(&self, _: &Users) -> Result {
        if self.lacks_claim.load(Relaxed) {
            self.disk.claim().map_err(|why| {
                let host = self.disk.host();
                host.report(format_args!("can't be written here: {why}"));
                EBUSY
            })?;
            self.lacks_claim.store(false, Relaxed);
        }
        Ok(())
    }
}

/// Whether `disk` is a writable export. Other members claim when they attach.
fn needs_claim(disk: &Disk) -> bool {
    let role = &disk.config().role;
    matches!(role, Role::Export(_)) && is_writable(role)
}

/// Whether the device of a disk with this role may be written.
pub(crate) fn is_writable(role: &Role) -> bool {
    match role {
        Role::Export(terms) => terms.access != coopcache::Access::ReadOnly,
        Role::Attach { write } => *write,
    }
}

impl Operations for Device {
    #[inline]
    fn submit(&self, queue: usize, tag: usize, request: Request) {
        self.disk.host().lease_guard.check(&self.disk);
        if request.op() == Op::Read {
            return self.disk.host().reads.submit(&self.disk, queue, request);
        }
        // A file system that was mounted read-only writes without opening the device again, to
        // replay its journal or after a remount. If the claim fails, the disk node refuses.
        if request.op() != Op::Flush && self.lacks_claim.load(Relaxed) {
            let _ = self.claim(&self.users.lock());
        }
        self.disk.submit(slot_of_change(queue, tag), request);
    }

    fn open(&self, write: bool) -> Result {
        let mut users = self.users.lock();
        if users.dying {
            return Err(ENXIO);
        }
        let openers = users.openers.checked_add(1).ok_or(EMFILE)?;
        if write {
            self.claim(&users)?;
        }
        users.openers = openers;
        Ok(())
    }

    fn release(&self) {
        let mut users = self.users.lock();
        users.openers -= 1;
        if users.openers == 0 && needs_claim(&self.disk) && !self.lacks_claim.xchg(true, Relaxed) {
            self.disk.release_claim();
        }
    }
}
