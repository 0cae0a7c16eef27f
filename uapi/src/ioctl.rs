// SPDX-License-Identifier: GPL-2.0-only

//! One function for each ioctl.
//!
//! A request's number belongs to one driver. Another driver fails it with `ENOTTY`.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::{mem, ptr};

use linux_raw_sys::ioctl::{FIEMAP_FLAG_SYNC, FS_IOC_FIEMAP};
use linux_raw_sys::loop_device::{
    loop_config, loop_info64, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_GET_STATUS64,
    LOOP_SET_CAPACITY, LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO,
};
use rustix::ioctl::{ioctl, opcode, Ioctl, IoctlOutput, Opcode};

use crate::bindings::{
    card_attach, card_attach_source, card_budget, card_classes, card_export, card_image,
    card_listen, card_member, card_node, card_own_keys, card_rekey, card_remove, card_revision,
    card_source, card_status, card_traffic, card_tune, CARD_IOC_MAGIC,
};

/// A request whose result is the system call's return value.
struct Request(Opcode, *mut c_void);

// SAFETY: Only `call` makes a `Request`, and its caller vouches for the number and the pointer.
// The output does not depend on the pointer, and the kernel is assumed to write through it.
unsafe impl Ioctl for Request {
    type Output = IoctlOutput;
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        self.0
    }

    fn as_ptr(&mut self) -> *mut c_void {
        self.1
    }

    unsafe fn output_from_ptr(out: IoctlOutput, _: *mut c_void) -> rustix::io::Result<IoctlOutput> {
        Ok(out)
    }
}

/// # Safety
///
/// `number` must write to no memory but the `T` at `argument`, and leave a valid `T` there.
unsafe fn call<T>(file: &File, number: Opcode, argument: Option<&mut T>) -> io::Result<i32> {
    let pointer = argument.map_or(ptr::null_mut(), ptr::from_mut);
    // SAFETY: The pointer is null or comes from an exclusive borrow. The caller vouches for the rest.
    Ok(unsafe { ioctl(file, Request(number, pointer.cast())) }?)
}

/// bindgen can't evaluate `_IOR` and its kin, so the numbers are made here.
macro_rules! card_ioctl {
    ($function:ident, $name:ident = $direction:ident($number:literal, $argument:ty)) => {
        #[doc = concat!("The number of [`", stringify!($function), "`].")]
        pub const $name: Opcode = opcode::$direction::<$argument>(CARD_IOC_MAGIC as u8, $number);

        #[doc = concat!("Issues `", stringify!($name), "`.")]
        pub fn $function(control: &File, argument: &mut $argument) -> io::Result<()> {
            // SAFETY: The number encodes the size of the argument, which holds only integers.
            unsafe { call(control, $name, Some(argument)) }.map(drop)
        }
    };
}

card_ioctl!(node, CARD_IOC_NODE = read(0x80, card_node));
card_ioctl!(status, CARD_IOC_STATUS = read_write(0x81, card_status));
card_ioctl!(export, CARD_IOC_EXPORT = read_write(0x82, card_export));
card_ioctl!(attach, CARD_IOC_ATTACH = read_write(0x83, card_attach));
card_ioctl!(remove, CARD_IOC_REMOVE = read_write(0x84, card_remove));
card_ioctl!(tune, CARD_IOC_TUNE = write(0x85, card_tune));
card_ioctl!(member, CARD_IOC_MEMBER = read_write(0x86, card_member));
card_ioctl!(traffic, CARD_IOC_TRAFFIC = read_write(0x87, card_traffic));
card_ioctl!(listen, CARD_IOC_LISTEN = read_write(0x88, card_listen));
card_ioctl!(rekey, CARD_IOC_REKEY = read_write(0x89, card_rekey));
card_ioctl!(classes, CARD_IOC_CLASSES = read_write(0x8a, card_classes));
card_ioctl!(budget, CARD_IOC_BUDGET = read_write(0x8b, card_budget));
card_ioctl!(
    attach_source,
    CARD_IOC_ATTACH_SOURCE = read_write(0x8c, card_attach_source)
);
card_ioctl!(source, CARD_IOC_SOURCE = read_write(0x8d, card_source));
card_ioctl!(
    revision,
    CARD_IOC_REVISION = read_write(0x8e, card_revision)
);
card_ioctl!(
    add_revision,
    CARD_IOC_ADD_REVISION = read_write(0x8f, card_revision)
);
card_ioctl!(
    open_revision,
    CARD_IOC_OPEN_REVISION = read_write(0x90, card_revision)
);
card_ioctl!(
    remove_revision,
    CARD_IOC_REMOVE_REVISION = read_write(0x91, card_revision)
);
card_ioctl!(
    serve_image,
    CARD_IOC_SERVE_IMAGE = read_write(0x92, card_image)
);
card_ioctl!(
    own_keys,
    CARD_IOC_OWN_KEYS = read_write(0x93, card_own_keys)
);

/// The N of a `/dev/loopN` that was free a moment ago.
pub fn free_loop(loop_control: &File) -> io::Result<i32> {
    // SAFETY: The request takes no argument.
    unsafe { call::<()>(loop_control, LOOP_CTL_GET_FREE as Opcode, None) }
}

/// The name by which 62-card-inactive.rules knows the loop devices of [`bind_loop`].
const LOOP_NAME: &[u8] = b"card-export";

/// Backs a loop device with `image` until the device's last close.
///
/// The device is read-only if `image` is. The kernel uses direct I/O where the file system can do
/// that in units of `sector_bytes`.
pub fn bind_loop(device: &File, image: &File, sector_bytes: u32) -> io::Result<()> {
    // SAFETY: The struct holds only integers.
    let mut config: loop_config = unsafe { mem::zeroed() };
    config.fd = image.as_raw_fd() as u32;
    config.block_size = sector_bytes;
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | LO_FLAGS_DIRECT_IO as u32;
    config.info.lo_file_name[..LOOP_NAME.len()].copy_from_slice(LOOP_NAME);
    // SAFETY: The request reads one `loop_config`.
    unsafe { call(device, LOOP_CONFIGURE as Opcode, Some(&mut config)) }.map(drop)
}

/// What a loop device is backed with.
pub fn loop_status(device: &File) -> io::Result<loop_info64> {
    // SAFETY: The struct holds only integers.
    let mut info: loop_info64 = unsafe { mem::zeroed() };
    // SAFETY: The request writes one `loop_info64`.
    unsafe { call(device, LOOP_GET_STATUS64 as Opcode, Some(&mut info)) }?;
    Ok(info)
}

/// Makes a loop device take the present size of its file.
pub fn resize_loop(device: &File) -> io::Result<()> {
    // SAFETY: The request takes no argument.
    unsafe { call::<()>(device, LOOP_SET_CAPACITY as Opcode, None) }.map(drop)
}

/// The UUID of the file system that holds `file`.
pub fn file_system_uuid(file: &File) -> io::Result<Vec<u8>> {
    /// `struct fsuuid2`: a length, then the bytes.
    type Reply = [u8; 17];
    const FS_IOC_GETFSUUID: Opcode = opcode::read::<Reply>(0x15, 0);

    let mut reply = Reply::default();
    // SAFETY: The number encodes the size of the argument, which holds only integers.
    unsafe { call(file, FS_IOC_GETFSUUID, Some(&mut reply)) }?;
    let [length, uuid @ ..] = reply;
    Ok(uuid.into_iter().take(length.into()).collect())
}

/// `struct fiemap_extent`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct FiemapExtent {
    pub(crate) logical: u64,
    pub(crate) physical: u64,
    pub(crate) length: u64,
    _reserved64: [u64; 2],
    pub(crate) flags: u32,
    _reserved: [u32; 3],
}

/// Some of the extents of `file`, from its byte `start` on.
pub(crate) fn fiemap(file: &File, start: u64) -> io::Result<Vec<FiemapExtent>> {
    const ROOM: usize = 32;

    /// `struct fiemap`, and the room that follows it.
    #[derive(Default)]
    #[repr(C)]
    struct Fiemap {
        start: u64,
        length: u64,
        flags: u32,
        mapped_extents: u32,
        extent_count: u32,
        _reserved: u32,
        extents: [FiemapExtent; ROOM],
    }

    let mut map = Fiemap {
        start,
        length: u64::MAX - start,
        flags: FIEMAP_FLAG_SYNC,
        extent_count: ROOM as u32,
        ..Default::default()
    };
    // SAFETY: The request writes the header and up to `extent_count` extents, all of integers.
    unsafe { call(file, FS_IOC_FIEMAP as Opcode, Some(&mut map)) }?;
    Ok(map
        .extents
        .into_iter()
        .take(map.mapped_extents as usize)
        .collect())
}
