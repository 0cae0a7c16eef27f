// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The file systems that a volume may have. A pod must not make the kernel load any other.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read};

use tonic::{Result, Status};

use crate::source::quote;

/// How much of a device holds every magic number below.
const HEAD_BYTES: u64 = 2048;
pub const NAMES: &str = "ext4, xfs, erofs or squashfs";

#[derive(Debug, PartialEq)]
pub struct FileSystem {
    pub name: &'static str,
    /// They let two revisions have one UUID, and no image replay a journal or ask for a panic.
    pub options: &'static CStr,
    magic: (usize, &'static [u8]),
}

/// Those with the longer magic numbers come first.
static ALL: [FileSystem; 4] = [
    FileSystem {
        name: "xfs",
        options: c"norecovery,nouuid",
        magic: (0, b"XFSB"),
    },
    FileSystem {
        name: "squashfs",
        options: c"",
        magic: (0, b"hsqs"),
    },
    FileSystem {
        name: "erofs",
        options: c"",
        magic: (1024, &0xe0f5_e1e2_u32.to_le_bytes()),
    },
    FileSystem {
        name: "ext4",
        options: c"norecovery,errors=remount-ro",
        magic: (1080, &0xef53_u16.to_le_bytes()),
    },
];

impl FileSystem {
    pub fn named(name: &str) -> Result<&'static Self> {
        let is_ext = ["ext2", "ext3"].contains(&name);
        let wanted = if is_ext { "ext4" } else { name };
        ALL.iter().find(|it| it.name == wanted).ok_or_else(|| {
            Status::invalid_argument(format!(
                "the fsType {} is not supported; leave it out, or write {NAMES}",
                quote(name)
            ))
        })
    }

    /// The one that `device` has.
    pub fn on(device: &File) -> io::Result<Option<&'static Self>> {
        let mut head = Vec::new();
        device.take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(ALL.iter().find(|it| {
            let (offset, magic) = it.magic;
            head.get(offset..offset + magic.len()) == Some(magic)
        }))
    }
}
