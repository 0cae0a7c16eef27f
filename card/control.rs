// SPDX-License-Identifier: GPL-2.0-only

//! `/dev/card-control`: checks and decodes the ioctls of `uapi/include/card.h`.

use core::net::{Ipv4Addr, SocketAddr};
use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, DEFAULT_IO_TIMEOUT, DEFAULT_LEASE, LEASE_RANGE};
use coopcache::{Access, ExportName, Geometry, PolicyName, Role, Terms};
use kernel::fs::File;
use kernel::miscdevice::{MiscDevice, MiscDeviceRegistration};
use kernel::prelude::*;
use kernel::sync::{Arc, ArcBorrow};
use kernel::uaccess::UserSlice;

use crate::driver::{Driver, Setup};
use crate::failure::{decode_address, Failure};
use crate::status;
use crate::sys::bdev::{BlockDevice, DeviceNumber};
use crate::sys::uapi::{self, card_attach, card_export, card_failure, card_remove};
use crate::sys::uapi::{card_setup, card_status, card_tune};
use crate::sys::{crypto, entry, page::Page, task::is_admin};

/// bindgen reads this constant, all ones, as -1.
const CACHE_DEFAULT: u64 = uapi::CARD_CACHE_DEFAULT as u64;

/// The control device.
pub(crate) struct Control;

#[vtable]
impl MiscDevice for Control {
    type Ptr = Arc<Driver>;

    fn open(_: &File, _: &MiscDeviceRegistration<Self>) -> Result<Arc<Driver>> {
        entry::driver()
    }

    fn ioctl(driver: ArcBorrow<'_, Driver>, _: &File, command: u32, arg: usize) -> Result<isize> {
        let (driver, arg) = (Arc::from(driver), UserPtr::from_addr(arg));
        match command {
            uapi::IOC_NODE => write(arg, &mut status::of_node(&driver)),
            uapi::IOC_STATUS => exchange(arg, |arg: &mut card_status| {
                let (_, volume) = driver.volumes.first_from(arg.index).ok_or(ENOENT)?;
                *arg = status::of_volume(&volume);
                Ok(())
            }),
            uapi::IOC_EXPORT | uapi::IOC_ATTACH | uapi::IOC_REMOVE | uapi::IOC_TUNE
                if !is_admin() =>
            {
                Err(EPERM)
            }
            uapi::IOC_EXPORT => exchange(arg, |arg: &mut card_export| {
                let added = export(&driver, arg).map(|index| arg.setup.index = index);
                explain(added, &mut arg.setup.failure)
            }),
            uapi::IOC_ATTACH => exchange(arg, |arg: &mut card_attach| {
                let added = attach(&driver, arg).map(|index| arg.setup.index = index);
                explain(added, &mut arg.setup.failure)
            }),
            uapi::IOC_REMOVE => exchange(arg, |arg: &mut card_remove| {
                explain(remove(&driver, arg), &mut arg.failure)
            }),
            uapi::IOC_TUNE => {
                let mut settings = card_tune::default();
                read(arg, &mut settings).and_then(|()| tune(&driver, &settings))
            }
            _ => Err(ENOTTY),
        }
        .map(|()| 0)
    }
}

fn read<T: FromBytes + IntoBytes>(from: UserPtr, to: &mut T) -> Result {
    let mut reader = UserSlice::new(from, size_of::<T>()).reader();
    reader.read_slice(to.as_mut_bytes())
}

fn write<T: FromBytes + IntoBytes>(to: UserPtr, from: &mut T) -> Result {
    let mut writer = UserSlice::new(to, size_of::<T>()).writer();
    writer.write_slice(from.as_mut_bytes())
}

/// Runs `call` on the caller's structure, and writes that back even if the call fails.
fn exchange<T>(user: UserPtr, call: impl FnOnce(&mut T) -> Result) -> Result
where
    T: Default + FromBytes + IntoBytes,
{
    let mut arg = T::default();
    let result = read(user, &mut arg)
        // Memory that can't take the answer is found out before anything has changed.
        .and_then(|()| write(user, &mut arg))
        .and_then(|()| {
            let result = call(&mut arg);
            write(user, &mut arg).and(result)
        });
    // It may hold the key.
    crypto::wipe(arg.as_mut_bytes());
    result
}

fn explain(result: Result<(), Failure>, report: &mut card_failure) -> Result {
    *report = card_failure::default();
    result.map_err(|failure| {
        *report = failure.report;
        failure.error
    })
}

/// Refuses flags other than `known`, and reserved fields that are not zero.
fn check_unused(flags: u32, known: u32, reserved: &[u32]) -> Result {
    let unused = flags & !known == 0 && reserved.iter().all(|&word| word == 0);
    unused.then_some(()).ok_or(EINVAL)
}

fn decode_timeout(milliseconds: u32) -> Option<Duration> {
    match milliseconds {
        0 => Some(DEFAULT_IO_TIMEOUT),
        uapi::CARD_TIMEOUT_NEVER => None,
        _ => Some(Duration::from_millis(milliseconds.into())),
    }
}

/// Decodes `setup`, and wipes the key from it whatever the result.
fn take_setup(setup: &mut card_setup) -> Result<Setup> {
    let key = crypto::Key::new(&setup.key);
    setup.key.fill(0);
    Ok(Setup {
        name: ExportName::new(&setup.name).ok_or(EINVAL)?,
        key: key?,
        cache_blocks: match setup.cache_bytes {
            CACHE_DEFAULT => Page::total() / 4,
            bytes => Page::total().min(bytes / BLOCK_BYTES as u64),
        },
        io_timeout: decode_timeout(setup.io_timeout_ms),
    })
}

fn export(driver: &Arc<Driver>, arg: &mut card_export) -> Result<u32, Failure> {
    let setup = take_setup(&mut arg.setup)?;
    check_unused(arg.flags, uapi::CARD_EXPORT_WRITE_BACK, &arg.reserved)?;
    let access = match arg.access {
        uapi::CARD_ACCESS_READ_ONLY => Access::ReadOnly,
        uapi::CARD_ACCESS_ONE_WRITER => Access::OneWriter,
        uapi::CARD_ACCESS_SHARED_WRITE => Access::SharedWrite,
        _ => return Err(EINVAL.into()),
    };
    let lease = match arg.lease_ms {
        0 => DEFAULT_LEASE,
        milliseconds => Duration::from_millis(milliseconds.into()),
    };
    let policy = PolicyName::new(&arg.policy);
    if !LEASE_RANGE.contains(&lease) || policy.is_none() && arg.policy.iter().any(|&b| b != 0) {
        return Err(EINVAL.into());
    }

    // A repeated export finds its device busy too, but the name tells the operator more.
    driver.check_name(setup.name, None)?;
    let (major, minor, write) = (arg.major, arg.minor, access != Access::ReadOnly);
    let (backing, mut geometry) = open_backing(DeviceNumber { major, minor }, write)?;
    geometry.write_back &= write && arg.flags & uapi::CARD_EXPORT_WRITE_BACK != 0;
    let role = Role::Export(Terms {
        identity: arg.identity,
        access,
        lease,
        policy,
        geometry,
    });
    let server = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), driver.port);
    Driver::add(driver, setup, server, role, Some(backing))
}

fn open_backing(number: DeviceNumber, write: bool) -> Result<(BlockDevice, Geometry), Failure> {
    let read_only = || Failure::new(EROFS, uapi::CARD_CAUSE_BACKING_READ_ONLY);
    let backing = BlockDevice::open(number, write).map_err(|error| match error {
        EBUSY => Failure::new(EBUSY, uapi::CARD_CAUSE_BACKING_BUSY),
        EROFS => read_only(),
        error => error.into(),
    })?;
    if write && backing.is_read_only() {
        return Err(read_only());
    }
    let geometry = backing.geometry();
    let too_coarse = geometry.logical_block_bytes as usize > BLOCK_BYTES;
    if geometry.sectors == 0 || too_coarse || backing.is_zoned() {
        return Err(Failure::new(EINVAL, uapi::CARD_CAUSE_BACKING_SHAPE));
    }
    Ok((backing, geometry))
}

fn attach(driver: &Arc<Driver>, arg: &mut card_attach) -> Result<u32, Failure> {
    let setup = take_setup(&mut arg.setup)?;
    check_unused(arg.flags, uapi::CARD_ATTACH_WRITE, &arg.reserved)?;
    let port = match arg.port {
        0 => driver.port,
        port => port.try_into().map_err(|_| EINVAL)?,
    };
    let server = SocketAddr::new(decode_address(arg.server), port);
    let write = arg.flags & uapi::CARD_ATTACH_WRITE != 0;
    Driver::add(driver, setup, server, Role::Attach { write }, None)
}

fn remove(driver: &Driver, arg: &card_remove) -> Result<(), Failure> {
    check_unused(arg.flags, uapi::CARD_REMOVE_FORCE, &[])?;
    let name = ExportName::new(&arg.name).ok_or(EINVAL)?;
    driver.remove(arg.index, name, arg.flags & uapi::CARD_REMOVE_FORCE != 0)
}

fn tune(driver: &Driver, arg: &card_tune) -> Result {
    check_unused(0, 0, &arg.reserved)?;
    let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
    if arg.io_timeout_ms != 0 {
        volume
            .disk
            .set_io_timeout(decode_timeout(arg.io_timeout_ms));
    }
    Ok(())
}
