// SPDX-License-Identifier: GPL-2.0-only

//! Where a file lies on its disk.

use std::fs::File;
use std::io;
use std::ops::Range;

use linux_raw_sys::ioctl::{FIEMAP_EXTENT_ENCODED, FIEMAP_EXTENT_LAST, FIEMAP_EXTENT_UNKNOWN};

use crate::ioctl;

/// The bytes of its file system's device that hold `file`.
///
/// Data that is compressed, or has no place yet, is left out.
pub fn extents(file: &File) -> io::Result<Vec<Range<u64>>> {
    let mut ranges = Vec::new();
    let mut start = 0;
    loop {
        let extents = ioctl::fiemap(file, start)?;
        let placed = extents
            .iter()
            .filter(|extent| extent.flags & (FIEMAP_EXTENT_ENCODED | FIEMAP_EXTENT_UNKNOWN) == 0);
        ranges.extend(placed.map(|it| it.physical..it.physical.saturating_add(it.length)));
        match extents.last() {
            Some(last) if last.flags & FIEMAP_EXTENT_LAST == 0 => {
                let next = last.logical.saturating_add(last.length);
                if next <= start {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                start = next;
            }
            _ => return Ok(ranges),
        }
    }
}
