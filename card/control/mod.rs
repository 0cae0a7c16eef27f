// SPDX-License-Identifier: GPL-2.0-only

//! `/dev/card-control`: dispatches the ioctls of `uapi/include/card.h`, and copies their arguments.
//!
//! [`decode`] checks the arguments' fields, and [`commands`] and [`images`] carry out the calls that
//! change something. [`crate::status`] answers the others.

mod commands;
mod decode;
mod images;

use kernel::fs::File;
use kernel::miscdevice::{MiscDevice, MiscDeviceRegistration};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::uaccess::UserSlice;

use crate::sys::uapi::{self, card_attach, card_export, card_failure, card_listen, card_member};
use crate::sys::uapi::{card_attach_source, card_image, card_revision, card_source};
use crate::sys::uapi::{card_remove, card_status, card_traffic, card_tune};
use crate::sys::{crypto, entry, module::ModulePin, task::is_admin};
use crate::{device::Device, disk_table::DiskTable, driver::Driver, failure::Failure};
use crate::{status, volume::Volume};

/// One open file of the control device.
pub(crate) struct Control {
    /// The devices that this file has marked for removal after their last close.
    ///
    /// They stay until the file is closed too. So udev's probe does not remove a disk that is about
    /// to be mounted, and a caller that dies before the mount leaves nothing behind.
    held: Pin<KBox<DiskTable<Device>>>,
    driver: Arc<Driver>,
    /// Before Linux 7.3 an open misc device does not pin a Rust module. This is the last field, so
    /// that nothing sleeps once it has gone.
    _pin: ModulePin,
}

#[vtable]
impl MiscDevice for Control {
    type Ptr = KBox<Self>;

    fn open(_: &File, _: &MiscDeviceRegistration<Self>) -> Result<Self::Ptr> {
        let control = Self {
            _pin: ModulePin::new().ok_or(ENODEV)?,
            held: KBox::pin_init(DiskTable::new(), GFP_KERNEL)?,
            driver: entry::driver()?,
        };
        Ok(KBox::new(control, GFP_KERNEL)?)
    }

    fn ioctl(this: &Self, _: &File, command: u32, arg: usize) -> Result<isize> {
        match this.call(command, UserPtr::from_addr(arg)) {
            Ok(()) => Ok(0),
            // The call can't be restarted, since it has wiped the keys from its argument.
            Err(ERESTARTSYS) => Err(EINTR),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.held.iter().for_each(|device| device.unhold());
    }
}

impl Control {
    /// Marks `volume` for removal once both its device and this file have been closed.
    fn hold(&self, volume: &Volume) -> Result {
        volume.device.hold()?;
        if let Some(earlier) = self
            .held
            .replace(volume.index(), Some(volume.device.clone()))
        {
            earlier.unhold();
        }
        Ok(())
    }

    fn call(&self, command: u32, arg: UserPtr) -> Result {
        let driver = &self.driver;
        match command {
            uapi::IOC_NODE => describe_node(driver, arg),
            uapi::IOC_STATUS => exchange(arg, |arg: &mut card_status| {
                let (_, volume) = driver.volumes.first_from(arg.index).ok_or(ENOENT)?;
                *arg = status::of_volume(driver, &volume);
                Ok(())
            }),
            uapi::IOC_MEMBER => exchange(arg, |arg: &mut card_member| {
                let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
                *arg = status::of_member(&volume, arg.id).ok_or(ENOENT)?;
                Ok(())
            }),
            uapi::IOC_TRAFFIC => exchange(arg, |arg: &mut card_traffic| {
                decode::check_unused(arg.flags, 0, &[])?;
                let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
                *arg = volume.disk.host().traffic.totals(arg.index);
                Ok(())
            }),
            uapi::IOC_SOURCE => exchange(arg, |arg: &mut card_source| {
                decode::check_unused(0, 0, &arg.reserved)?;
                let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
                status::of_source(&volume, arg);
                Ok(())
            }),
            uapi::IOC_REVISION => exchange(arg, |arg: &mut card_revision| {
                decode::check_unused(0, 0, &arg.reserved)?;
                *arg = status::of_revision(driver, arg).ok_or(ENOENT)?;
                Ok(())
            }),
            uapi::IOC_ADD_REVISION => as_admin(arg, |arg: &mut card_revision| {
                explain(images::add(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_OPEN_REVISION => as_admin(arg, |arg: &mut card_revision| {
                explain(images::open(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_REMOVE_REVISION => as_admin(arg, |arg: &mut card_revision| {
                explain(images::remove(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_SERVE_IMAGE => as_admin(arg, |arg: &mut card_image| {
                explain(images::serve(driver, arg), &mut arg.setup.failure)
            }),
            uapi::IOC_ATTACH_SOURCE => as_admin(arg, |arg: &mut card_attach_source| {
                explain(commands::attach_source(self, arg), &mut arg.setup.failure)
            }),
            uapi::IOC_OWN_KEYS => as_admin(arg, |arg| commands::set_own_keys(driver, arg)),
            uapi::IOC_EXPORT => as_admin(arg, |arg: &mut card_export| {
                explain(commands::export(driver, arg), &mut arg.setup.failure)
            }),
            uapi::IOC_ATTACH => as_admin(arg, |arg: &mut card_attach| {
                explain(commands::attach(self, arg), &mut arg.setup.failure)
            }),
            uapi::IOC_REMOVE => as_admin(arg, |arg: &mut card_remove| {
                explain(commands::remove(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_LISTEN => as_admin(arg, |arg: &mut card_listen| {
                explain(commands::listen(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_REKEY => as_admin(arg, |arg| commands::rekey(driver, arg)),
            uapi::IOC_BUDGET => as_admin(arg, |arg| commands::set_budget(driver, arg)),
            uapi::IOC_CLASSES => as_admin(arg, |arg| commands::set_classes(driver, arg)),
            uapi::IOC_TUNE if !is_admin() => Err(EPERM),
            uapi::IOC_TUNE => {
                let mut settings = boxed::<card_tune>()?;
                read(arg, &mut *settings)?;
                commands::tune(self, &settings)
            }
            _ => Err(ENOTTY),
        }
    }
}

#[inline(never)]
fn boxed<T: Default>() -> Result<KBox<T>> {
    Ok(KBox::new(T::default(), GFP_KERNEL)?)
}

fn read<T: FromBytes + IntoBytes>(from: UserPtr, to: &mut T) -> Result {
    let mut reader = UserSlice::new(from, size_of::<T>()).reader();
    reader.read_slice(to.as_mut_bytes())
}

fn write<T: FromBytes + IntoBytes>(to: UserPtr, from: &mut T) -> Result {
    let mut writer = UserSlice::new(to, size_of::<T>()).writer();
    writer.write_slice(from.as_mut_bytes())
}

#[inline(never)]
fn describe_node(driver: &Driver, to: UserPtr) -> Result {
    write(to, &mut status::of_node(driver))
}

/// Runs `call` on the caller's structure, and writes that back even if the call fails.
///
/// The calls are deep, so each gets a stack frame of its own, and the structure is on the heap.
#[inline(never)]
fn exchange<T>(user: UserPtr, call: impl FnOnce(&mut T) -> Result) -> Result
where
    T: Default + FromBytes + IntoBytes,
{
    let arg = &mut *boxed::<T>()?;
    let result = read(user, arg)
        // A first write detects read-only memory before the call has changed anything.
        .and_then(|()| write(user, arg))
        .and_then(|()| {
            let result = call(arg);
            write(user, arg).and(result)
        });
    // The structure may hold keys.
    crypto::wipe(arg.as_mut_bytes());
    result
}

/// Like [`exchange`], for a caller with `CAP_SYS_ADMIN`.
fn as_admin<T>(user: UserPtr, call: impl FnOnce(&mut T) -> Result) -> Result
where
    T: Default + FromBytes + IntoBytes,
{
    if !is_admin() {
        return Err(EPERM);
    }
    exchange(user, call)
}

/// Writes the cause of a failure to `report`, and returns its error number.
fn explain(result: Result<(), Failure>, report: &mut card_failure) -> Result {
    *report = card_failure::default();
    result.map_err(|failure| {
        *report = failure.report;
        failure.error
    })
}
