// SPDX-License-Identifier: GPL-2.0-only

//! `/dev/card-control`: checks and decodes the ioctls of `uapi/include/card.h`.

use core::net::SocketAddr;
use core::time::Duration;

use coopcache::limits::{BLOCK_BYTES, DEFAULT_IO_TIMEOUT, DEFAULT_LEASE, LEASE_RANGE};
use coopcache::{Access, Allowed, ExportName, Geometry, IpPrefix, PolicyName, Terms};
use kernel::fs::File;
use kernel::miscdevice::{MiscDevice, MiscDeviceRegistration};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::uaccess::UserSlice;

use crate::driver::{DiskSource, Driver, Setup};
use crate::failure::{decode_address, Failure};
use crate::sys::bdev::{BlockDevice, DeviceNumber};
use crate::sys::errno::{ECANCELED, ENOKEY};
use crate::sys::uapi::{self, card_allowed, card_attach, card_export, card_failure, card_keys};
use crate::sys::uapi::{card_classes, card_status, card_traffic, card_tune};
use crate::sys::uapi::{card_listen, card_member, card_rekey, card_remove, card_setup};
use crate::sys::{crypto, entry, module::ModulePin, page::Page, task::is_admin};
use crate::tune::{tune, Holds};
use crate::{classes, node::Keys, status, volume::JOIN_TIMEOUT};

static_assert!(coopcache::limits::MAX_PREFIXES == uapi::CARD_MAX_PREFIXES as usize);

/// bindgen reads this constant, all ones, as -1.
const CACHE_DEFAULT: u64 = uapi::CARD_CACHE_DEFAULT as u64;

/// One open file of the control device.
pub(crate) struct Control {
    holds: Holds,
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
            holds: Holds::new()?,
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

impl Control {
    fn call(&self, command: u32, arg: UserPtr) -> Result {
        let driver = &self.driver;
        match command {
            uapi::IOC_NODE => write(arg, &mut status::of_node(driver)),
            uapi::IOC_STATUS => exchange(arg, |arg: &mut card_status| {
                let (_, volume) = driver.volumes.first_from(arg.index).ok_or(ENOENT)?;
                *arg = status::of_volume(&volume);
                Ok(())
            }),
            uapi::IOC_MEMBER => exchange(arg, |arg: &mut card_member| {
                let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
                *arg = status::of_member(&volume, arg.id).ok_or(ENOENT)?;
                Ok(())
            }),
            uapi::IOC_TRAFFIC => exchange(arg, |arg: &mut card_traffic| {
                check_unused(arg.flags, 0, &[])?;
                let volume = driver.volumes.get(arg.index).ok_or(ENOENT)?;
                *arg = volume.disk.host().traffic.totals(arg.index);
                Ok(())
            }),
            uapi::IOC_EXPORT => as_admin(arg, |arg: &mut card_export| {
                let added = export(driver, arg).map(|index| arg.setup.index = index);
                explain(added, &mut arg.setup.failure)
            }),
            uapi::IOC_ATTACH => as_admin(arg, |arg: &mut card_attach| {
                let added = attach(driver, &self.holds, arg).map(|index| arg.setup.index = index);
                explain(added, &mut arg.setup.failure)
            }),
            uapi::IOC_REMOVE => as_admin(arg, |arg: &mut card_remove| {
                explain(remove(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_LISTEN => as_admin(arg, |arg: &mut card_listen| {
                explain(listen(driver, arg), &mut arg.failure)
            }),
            uapi::IOC_REKEY => as_admin(arg, |arg: &mut card_rekey| rekey(driver, arg)),
            uapi::IOC_CLASSES => as_admin(arg, |arg: &mut card_classes| {
                check_unused(arg.flags, 0, &arg.reserved)?;
                let name = ExportName::new(&arg.name).ok_or(EINVAL)?;
                classes::load(&driver.find(arg.index, name)?.disk, arg)
            }),
            uapi::IOC_TUNE if !is_admin() => Err(EPERM),
            uapi::IOC_TUNE => {
                let mut settings = KBox::new(card_tune::default(), GFP_KERNEL)?;
                read(arg, &mut *settings)?;
                tune(driver, &self.holds, &settings)
            }
            _ => Err(ENOTTY),
        }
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
///
/// The structures are large, so each gets a stack frame of its own.
#[inline(never)]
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

fn explain(result: Result<(), Failure>, report: &mut card_failure) -> Result {
    *report = card_failure::default();
    result.map_err(|failure| {
        *report = failure.report;
        failure.error
    })
}

/// Refuses flags other than `known`, and reserved fields that are not zero.
pub(crate) fn check_unused(flags: u32, known: u32, reserved: &[u32]) -> Result {
    let unused = flags & !known == 0 && reserved.iter().all(|&word| word == 0);
    unused.then_some(()).ok_or(EINVAL)
}

/// Reads a fail-I/O timer.
pub(crate) fn decode_timeout(milliseconds: u32) -> Option<Duration> {
    match milliseconds {
        0 => Some(DEFAULT_IO_TIMEOUT),
        uapi::CARD_TIMEOUT_NEVER => None,
        _ => Some(Duration::from_millis(milliseconds.into())),
    }
}

/// Reads the size of a cache, in blocks.
pub(crate) fn decode_cache(bytes: u64) -> u64 {
    match bytes {
        CACHE_DEFAULT => Page::total() / 4,
        bytes => Page::total().min(bytes / BLOCK_BYTES as u64),
    }
}

/// Reads a policy's name, which may be empty.
pub(crate) fn decode_policy(padded: &[u8]) -> Result<Option<PolicyName>> {
    let is_empty = padded.iter().all(|&byte| byte == 0);
    let name = PolicyName::new(padded);
    (is_empty || name.is_some()).then_some(name).ok_or(EINVAL)
}

/// Reads the addresses that an export allows.
pub(crate) fn decode_allowed(raw: &card_allowed) -> Result<Allowed> {
    check_unused(0, 0, &[raw.reserved])?;
    let mut allowed = Allowed::ANY;
    for raw in raw.prefixes.get(..raw.count as usize).ok_or(E2BIG)? {
        let address = decode_address(raw.address);
        let prefix = IpPrefix::around(address, raw.length.try_into()?);
        let prefix = prefix.filter(|prefix| prefix.address() == address);
        allowed.push(prefix.ok_or(EINVAL)?).ok_or(E2BIG)?;
    }
    Ok(allowed)
}

/// Reads a port, which may be zero.
fn decode_port(port: u32) -> Result<Option<u16>> {
    Ok(Some(port.try_into()?).filter(|&port| port != 0))
}

/// Decodes `raw`, and wipes it whatever the result.
fn take_keys(raw: &mut card_keys) -> Result<Keys> {
    let (dial, also) = (crypto::Key::new(&raw.dial), crypto::Key::new(&raw.also));
    *raw = card_keys::default();
    Ok(Keys {
        dial: dial?,
        also: also?,
    })
}

/// Decodes `setup`, and wipes the keys from it whatever the result.
fn take_setup(setup: &mut card_setup) -> Result<Setup> {
    Ok(Setup {
        keys: take_keys(&mut setup.keys)?,
        name: ExportName::new(&setup.name).ok_or(EINVAL)?,
        cache_blocks: decode_cache(setup.cache_bytes),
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
    let (policy, allowed) = (decode_policy(&arg.policy)?, decode_allowed(&arg.allowed)?);
    if !LEASE_RANGE.contains(&lease) {
        return Err(EINVAL.into());
    }

    // A repeated export finds its device busy too, but the name tells the operator more.
    driver.check_name(setup.name, None)?;
    let (major, minor, write) = (arg.major, arg.minor, access != Access::ReadOnly);
    let (backing, mut geometry) = open_backing(DeviceNumber { major, minor }, write)?;
    geometry.write_back &= write && arg.flags & uapi::CARD_EXPORT_WRITE_BACK != 0;
    let terms = Terms {
        identity: arg.identity,
        access,
        lease,
        policy,
        geometry,
    };
    let volume = Driver::add(driver, setup, DiskSource::Backing(backing, terms, &allowed))?;
    Ok(volume.disk.host().label.index)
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

fn attach(driver: &Arc<Driver>, holds: &Holds, arg: &mut card_attach) -> Result<u32, Failure> {
    let setup = take_setup(&mut arg.setup)?;
    let known = uapi::CARD_ATTACH_WRITE | uapi::CARD_ATTACH_AUTOCLEAR;
    check_unused(arg.flags, known, &arg.reserved)?;
    let port = decode_port(arg.port)?.unwrap_or(driver.network.address().port());
    let source = DiskSource::Remote {
        address: SocketAddr::new(decode_address(arg.server), port),
        write: arg.flags & uapi::CARD_ATTACH_WRITE != 0,
        join_timeout: match arg.wait_ms {
            0 => JOIN_TIMEOUT,
            milliseconds => Duration::from_millis(milliseconds.into()),
        },
    };
    let volume = Driver::add(driver, setup, source)?;
    if arg.flags & uapi::CARD_ATTACH_AUTOCLEAR != 0 {
        // This fails only if another task is already removing the disk.
        holds.add(&volume).map_err(|_| ECANCELED)?;
    }
    Ok(volume.disk.host().label.index)
}

fn remove(driver: &Driver, arg: &card_remove) -> Result<(), Failure> {
    check_unused(arg.flags, uapi::CARD_REMOVE_FORCE, &[])?;
    let name = ExportName::new(&arg.name).ok_or(EINVAL)?;
    driver.remove(arg.index, name, arg.flags & uapi::CARD_REMOVE_FORCE != 0)
}

fn listen(driver: &Driver, arg: &card_listen) -> Result<(), Failure> {
    check_unused(0, 0, &arg.reserved)?;
    let address = decode_address(arg.address);
    if address.is_multicast() {
        return Err(EINVAL.into());
    }
    driver.listen(address, decode_port(arg.port)?)
}

fn rekey(driver: &Driver, arg: &mut card_rekey) -> Result {
    let mut keys = take_keys(&mut arg.keys)?;
    check_unused(arg.flags, uapi::CARD_REKEY_COMPARE, &arg.reserved)?;
    let same = driver.node.with_keys(|ours| {
        if arg.flags & uapi::CARD_REKEY_COMPARE == 0 {
            core::mem::swap(ours, &mut keys);
        }
        *ours == keys
    });
    arg.same = same.ok_or(ENOKEY)?.into();
    Ok(())
}
