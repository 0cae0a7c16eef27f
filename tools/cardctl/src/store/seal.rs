// SPDX-License-Identifier: GPL-2.0-only

//! Gives a file its dm-verity tree, from the bottom up and in one pass with the copy of its data.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use card_uapi::Tree;

use super::blocks::{self, Buffer, Family, BLOCK, DIGEST, ZERO};
use super::{Content, Part};
use crate::error::{Error, Result};
use crate::parallel;
use crate::values::{BLOCK_BYTES, SECTOR_BYTES};

/// Seals `size_bytes` of data, which are copied from `source`, or else are in `part` already.
///
/// Blocks of zeros are not copied, and so become holes.
pub fn seal(part: &Part, source: Option<(&File, &Path)>, size_bytes: u64) -> Result<Content> {
    let tree = Tree::over(size_bytes / SECTOR_BYTES);
    let (target, unwritable) = (&part.file, Error::file("write", &part.path));
    let length = tree.file_blocks() * BLOCK_BYTES;
    target.set_len(length).map_err(unwritable)?;
    let bar = blocks::progress("sealing".into(), length);
    let root = std::sync::OnceLock::new();

    for level in 0..=tree.top() {
        let source = source.filter(|_| level == 0);
        let (from, path) = source.unwrap_or((target, &part.path));
        let seal_family = |buffer: &mut Buffer, family: Family| {
            let hashes = family.hash(from, buffer);
            let hashes = hashes.map_err(Error::file("read", path))?;
            if source.is_some() {
                let full = Vec::from_iter((0..family.count).filter(|&nth| hashes[nth] != *ZERO));
                let data = buffer.blocks(family.count);
                blocks::write(target, &family, data, &full).map_err(unwritable)?;
                blocks::write_behind(target, &family);
            }
            bar.inc(family.bytes());
            let Some(parent) = family.parent else {
                root.get_or_init(|| hashes[0]);
                return Ok(());
            };
            let mut block = [0; BLOCK];
            for (place, hash) in block.chunks_mut(DIGEST).zip(&hashes) {
                place.copy_from_slice(&hash.0);
            }
            let written = target.write_all_at(&block, parent * BLOCK_BYTES);
            written.map_err(unwritable)
        };
        parallel::try_for_each(blocks::threads(), Family::all(tree, level), seal_family)?;
    }
    let hash = root.into_inner().unwrap_or_default();
    Ok(Content { hash, size_bytes })
}
