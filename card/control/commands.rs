// SPDX-License-Identifier: GPL-2.0-only

//! The control calls that change something. Each checks its whole argument before it acts.

use core::net::SocketAddr;

use coopcache::limits::{BLOCK_BYTES, DEFAULT_LEASE, LEASE_RANGE};
use coopcache::{Access, ClassMap, Geometry, Role, Selector, Terms};
use kernel::prelude::*;
use kernel::sync::Arc;

use super::decode::{self, check_unused};
use super::Control;
use crate::backing::{Backing, Fingerprint};
use crate::driver::{Attachment, DiskSource, Driver, Setup};
use crate::failure::{decode_address, Failure};
use crate::sys::bdev::{BlockDevice, DeviceNumber};
use crate::sys::compat::{EBADMSG, ECANCELED, ENOKEY};
use crate::sys::file::RegularFile;
use crate::sys::task::is_in_initial_network;
use crate::sys::uapi::{self, card_attach, card_budget, card_classes, card_export, card_listen};
use crate::sys::uapi::{card_address, card_attach_source, card_own_keys};
use crate::sys::uapi::{card_rekey, card_remove, card_tune};
use crate::volume::{Volume, JOIN_TIMEOUT};
use crate::{node::has_own_keys_only, node::Keys, status};

/// The flags of `CARD_IOC_TUNE` that apply to any disk.
const COMMON: u32 = uapi::CARD_TUNE_POLICY | uapi::CARD_TUNE_CACHE | uapi::CARD_TUNE_DROP_CACHE;
/// The flags of `CARD_IOC_TUNE` that say what follows the last close. They exclude each other.
const LAST_CLOSE: u32 = uapi::CARD_TUNE_AUTOCLEAR | uapi::CARD_TUNE_KEEP;
/// The flags of `CARD_IOC_TUNE` that limit the serving of peers. They exclude each other.
const SERVING: u32 = uapi::CARD_TUNE_SERVE_LIMIT | uapi::CARD_TUNE_SERVE_FREELY;

/// The flags of `CARD_IOC_ATTACH`, and those that `CARD_IOC_ATTACH_SOURCE` adds.
const ATTACH_FLAGS: u32 =
    uapi::CARD_ATTACH_WRITE | uapi::CARD_ATTACH_AUTOCLEAR | uapi::CARD_ATTACH_OWN_KEYS;
const DIGEST_FLAGS: u32 = uapi::CARD_ATTACH_CHECK | uapi::CARD_ATTACH_WHOLE_FILE;

/// The flags of `CARD_IOC_EXPORT`.
const EXPORT_FLAGS: u32 = uapi::CARD_EXPORT_WRITE_BACK
    | uapi::CARD_EXPORT_IMAGE
    | uapi::CARD_EXPORT_BY_INODE
    | uapi::CARD_EXPORT_CLAIM_FILE;

/// Exports a block device of this node.
pub(super) fn export(driver: &Arc<Driver>, arg: &mut card_export) -> Result<(), Failure> {
    let setup = decode::take_setup(&mut arg.setup, 0)?;
    check_unused(arg.flags, EXPORT_FLAGS, &arg.reserved)?;
    let file = |flag, fd| (arg.flags & flag != 0).then(|| RegularFile::get(fd));
    let image = file(uapi::CARD_EXPORT_IMAGE, arg.image_fd).transpose()?;
    let claim_file = file(uapi::CARD_EXPORT_CLAIM_FILE, arg.claim_fd).transpose()?;
    let access = match arg.access {
        uapi::CARD_ACCESS_READ_ONLY => Access::ReadOnly,
        uapi::CARD_ACCESS_ONE_WRITER => Access::OneWriter,
        uapi::CARD_ACCESS_SHARED_WRITE => Access::SharedWrite,
        _ => return Err(EINVAL.into()),
    };
    let lease = decode::duration(arg.lease_ms, DEFAULT_LEASE);
    let (policy, allowed) = (decode::policy(&arg.policy)?, decode::allowed(&arg.allowed)?);
    if !LEASE_RANGE.contains(&lease) {
        return Err(EINVAL.into());
    }

    check_namespace()?;
    // A repeated export finds its device busy too, but the name tells the operator more.
    driver.check_export_name(setup.name)?;
    let (major, minor, write) = (arg.major, arg.minor, access != Access::ReadOnly);
    let (device, mut geometry) = open_backing(DeviceNumber { major, minor }, write)?;
    geometry.write_back &= write && arg.flags & uapi::CARD_EXPORT_WRITE_BACK != 0;
    let terms = Terms {
        identity: arg.identity,
        access,
        lease,
        policy,
        geometry,
    };
    // No lock is held yet, so a stalled device holds up only this call.
    let fingerprint = (!write).then(|| Fingerprint::of(&device));
    let backing = Backing {
        fingerprint: fingerprint.unwrap_or_default(),
        device,
        image,
        is_known_by_inode: arg.flags & uapi::CARD_EXPORT_BY_INODE != 0,
        claim_file,
    };
    let source = DiskSource::Backing(backing, terms, &allowed);
    arg.setup.index = driver.add(setup, source, JOIN_TIMEOUT, |_| {})?.index();
    Ok(())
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

/// Attaches another node's export.
pub(super) fn attach(control: &Control, arg: &mut card_attach) -> Result<(), Failure> {
    let setup = decode::take_setup(&mut arg.setup, arg.flags)?;
    check_unused(arg.flags, ATTACH_FLAGS, &arg.reserved)?;
    let attachment = attachment(server(control, arg.server, arg.port)?, arg.flags);
    arg.setup.index = add(
        control,
        setup,
        &attachment,
        (arg.flags, arg.wait_ms),
        |_| {},
    )?;
    Ok(())
}

/// Attaches an export, or one revision of it, from any of several nodes.
pub(super) fn attach_source(
    control: &Control,
    arg: &mut card_attach_source,
) -> Result<(), Failure> {
    let (setup, source) = (
        decode::take_setup(&mut arg.setup, arg.flags)?,
        &mut arg.source,
    );
    check_unused(arg.flags, ATTACH_FLAGS | DIGEST_FLAGS, &source.reserved)?;
    let servers = source.servers.get(..source.server_count as usize);
    let (first, others) = servers.ok_or(E2BIG)?.split_first().ok_or(EINVAL)?;
    check_unused(first.reserved, 0, &[])?;
    let mut attachment = attachment(server(control, first.address, first.port)?, arg.flags);
    for (place, raw) in attachment.mirrors.iter_mut().zip(others) {
        check_unused(raw.reserved, 0, &[])?;
        *place = Some(server(control, raw.address, raw.port)?);
    }
    let digest_flags = arg.flags & DIGEST_FLAGS;
    attachment.revision = match (decode::digest(source.digest), source.revision, digest_flags) {
        (_, _, DIGEST_FLAGS) | (None, _, 1..) => return Err(EINVAL.into()),
        (Some(digest), ..) => Selector::Digest(digest),
        (None, 0, _) => Selector::Current,
        (None, number, _) => Selector::Number(number),
    };
    let describe = |volume: &Volume| status::of_source(volume, source);
    arg.setup.index = add(
        control,
        setup,
        &attachment,
        (arg.flags, arg.wait_ms),
        describe,
    )?;
    Ok(())
}

fn server(control: &Control, address: card_address, port: u32) -> Result<SocketAddr> {
    let port = decode::port(port)?.unwrap_or(control.driver.network.address().port());
    Ok(SocketAddr::new(decode_address(address), port))
}

fn attachment(server: SocketAddr, flags: u32) -> Attachment {
    Attachment {
        server,
        mirrors: Default::default(),
        revision: Selector::Current,
        write: flags & uapi::CARD_ATTACH_WRITE != 0,
        is_checked: flags & uapi::CARD_ATTACH_CHECK != 0,
        is_whole_file: flags & uapi::CARD_ATTACH_WHOLE_FILE != 0,
    }
}

/// Adds an attachment, and returns its index.
fn add(
    control: &Control,
    setup: Setup,
    attachment: &Attachment,
    (flags, wait_ms): (u32, u32),
    on_failure: impl FnOnce(&Volume),
) -> Result<u32, Failure> {
    check_namespace()?;
    let (source, wait) = (
        DiskSource::Remote(attachment),
        decode::duration(wait_ms, JOIN_TIMEOUT),
    );
    let volume = control.driver.add(setup, source, wait, on_failure)?;
    if flags & uapi::CARD_ATTACH_AUTOCLEAR != 0 {
        // This fails only if another task is already removing the disk.
        control.hold(&volume).map_err(|_| ECANCELED)?;
    }
    Ok(volume.index())
}

/// Removes an export or an attachment.
pub(super) fn remove(driver: &Driver, arg: &card_remove) -> Result<(), Failure> {
    check_unused(arg.flags, uapi::CARD_REMOVE_FORCE, &[])?;
    let name = decode::name(&arg.name)?;
    driver.remove(arg.index, name, arg.flags & uapi::CARD_REMOVE_FORCE != 0)
}

/// Sets the address and the port on which the node listens.
pub(super) fn listen(driver: &Driver, arg: &card_listen) -> Result<(), Failure> {
    check_unused(0, 0, &arg.reserved)?;
    let address = decode_address(arg.address);
    if address.is_multicast() {
        return Err(EINVAL.into());
    }
    check_namespace()?;
    driver.listen(address, decode::port(arg.port)?)
}

/// Sets the node's cache budget.
pub(super) fn set_budget(driver: &Driver, arg: &mut card_budget) -> Result {
    check_unused(0, 0, &arg.reserved)?;
    driver.budget.choose(decode::cache(arg.cache_bytes));
    driver.volumes.iter().try_for_each(|it| it.follow_budget())
}

/// Refuses a caller whose addresses mean something else to the driver's sockets, and whose
/// firewall they would bypass.
pub(super) fn check_namespace() -> Result<(), Failure> {
    let refusal = Failure::new(EXDEV, uapi::CARD_CAUSE_NAMESPACE);
    is_in_initial_network().then_some(()).ok_or(refusal)
}

/// Replaces the node's keys, or only compares them with the caller's.
pub(super) fn rekey(driver: &Driver, arg: &mut card_rekey) -> Result {
    let mut keys = decode::take_keys(&mut arg.keys)?;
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

/// Replaces the own keys of an attachment, an export or an image, or only compares them.
pub(super) fn set_own_keys(driver: &Driver, arg: &mut card_own_keys) -> Result {
    let (keys, name) = (decode::take_keys(&mut arg.keys)?, decode::name(&arg.name)?);
    let known = match arg.index {
        uapi::CARD_NO_DISK => uapi::CARD_REKEY_COMPARE | uapi::CARD_REKEY_REMOVE,
        _ => uapi::CARD_REKEY_COMPARE,
    };
    check_unused(arg.flags, known, &arg.reserved)?;
    let mut keys = Some(keys).filter(|_| arg.flags & uapi::CARD_REKEY_REMOVE == 0);
    let mut exchange = |ours: &mut Option<Keys>| {
        let count = ours
            .as_ref()
            .map_or(0, |it| 1 + u32::from(it.dial != it.also));
        if arg.flags & uapi::CARD_REKEY_COMPARE == 0 {
            core::mem::swap(ours, &mut keys);
        }
        (u32::from(*ours == keys), count)
    };
    (arg.same, arg.key_count) = if arg.index != uapi::CARD_NO_DISK {
        let disk = driver.find(arg.index, name)?.disk.clone();
        (has_own_keys_only(&disk).then(|| exchange(&mut disk.host().own_keys.lock())))
            .ok_or(ENOKEY)?
    } else if let Some(it) = driver
        .node
        .catalogue
        .with(name, |it| exchange(&mut it.own_keys))
    {
        it
    } else {
        let disk = driver.node.disks.iter().find(|it| it.is_export(name));
        let outcome = exchange(&mut disk.ok_or(ENOENT)?.host().own_keys.lock());
        outcome
    };
    Ok(())
}

/// Gives a disk the class map that `arg` points to. If that fails, the disk keeps its old map.
pub(super) fn set_classes(driver: &Driver, arg: &mut card_classes) -> Result {
    check_unused(arg.flags, 0, &arg.reserved)?;
    let volume = driver.find(arg.index, decode::name(&arg.name)?)?;
    if arg.count == 0 {
        volume.disk.set_classes(None);
        return Ok(());
    }
    let map = ClassMap::new(decode::class_runs(arg)?).map_err(|nth| {
        arg.malformed = nth as u32;
        EBADMSG
    })?;
    volume.disk.set_classes(Some(Arc::new(map, GFP_KERNEL)?));
    Ok(())
}

/// Changes the settings of a disk that is in use.
#[inline(never)]
pub(super) fn tune(control: &Control, arg: &card_tune) -> Result {
    let volume = control.driver.find(arg.index, decode::name(&arg.name)?)?;
    let disk = &volume.disk;
    let known = match disk.config().role {
        Role::Export(_) => COMMON | uapi::CARD_TUNE_ALLOWED | uapi::CARD_TUNE_RESIZED,
        Role::Attach { .. } => COMMON | LAST_CLOSE | SERVING | uapi::CARD_TUNE_CONNECTIONS,
    };
    check_unused(arg.flags, known, &arg.reserved)?;
    let asks = |flags| arg.flags & flags == flags;
    let serve_limit = asks(uapi::CARD_TUNE_SERVE_LIMIT).then_some(arg.serve_limit);
    if asks(LAST_CLOSE) || asks(SERVING) || serve_limit.unwrap_or(0) != arg.serve_limit {
        return Err(EINVAL);
    }
    let connections = decode::connections(arg.connections)?;
    if connections.is_some() && !asks(uapi::CARD_TUNE_CONNECTIONS) {
        return Err(EINVAL);
    }
    let (policy, allowed) = (decode::policy(&arg.policy)?, decode::allowed(&arg.allowed)?);

    // Resizing fails if memory runs out. The next two steps fail only if the disk is dying.
    if asks(uapi::CARD_TUNE_CACHE) {
        volume.resize_cache(decode::cache(arg.cache_bytes))?;
    }
    if asks(uapi::CARD_TUNE_AUTOCLEAR) {
        control.hold(&volume)?;
    }
    if asks(uapi::CARD_TUNE_KEEP) {
        volume.device.keep()?;
    }
    if arg.io_timeout_ms != 0 {
        disk.set_io_timeout(decode::timeout(arg.io_timeout_ms));
    }
    if arg.flags & SERVING != 0 {
        disk.set_serve_limit(serve_limit);
    }
    if asks(uapi::CARD_TUNE_CONNECTIONS) {
        disk.set_connections(connections);
    }
    if asks(uapi::CARD_TUNE_ALLOWED) {
        disk.set_allowed(&allowed);
    }
    if let (true, Some(thread)) = (asks(uapi::CARD_TUNE_RESIZED), volume.disk_thread.as_ref()) {
        thread.confirm_size();
    }
    if asks(uapi::CARD_TUNE_POLICY) {
        volume.name_policy(policy);
    }
    if asks(uapi::CARD_TUNE_DROP_CACHE) {
        disk.drop_cache();
    }
    Ok(())
}
