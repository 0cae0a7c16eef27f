// SPDX-License-Identifier: GPL-2.0-only

//! Where a file lies on its disk.

use std::fs::File;
use std::io;
use std::ops::Range;

use linux_raw_sys::ioctl::{FIEMAP_EXTENT_ENCODED, FIEMAP_EXTENT_LAST, FIEMAP_EXTENT_UNKNOWN};

use crate::ioctl;

/// The bytes of its file system's device that hold `file`.
///
/// Dirty data is written first, so that it has a place. Compressed data is left out.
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_that_was_just_written_has_its_place() {
        let mut file = tempfile::tempfile_in(env!("CARGO_MANIFEST_DIR")).unwrap();
        let noise: [u8; 4096] =
            std::array::from_fn(|at| hmac_sha256::Hash::hash(&at.to_le_bytes())[0]);
        file.write_all(&noise).unwrap();
        match extents(&file) {
            Ok(ranges) => assert_eq!(ranges.len(), 1),
            Err(error) => assert_eq!(error.kind(), io::ErrorKind::Unsupported),
        }
    }
}
