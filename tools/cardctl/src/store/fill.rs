// SPDX-License-Identifier: GPL-2.0-only

//! Makes a file hold a given content, and fetches only the blocks that it can find nowhere else.
//!
//! This goes down the tree from the hash, so each block is checked before it is written. The file
//! may hold anything at first, so the same steps begin a copy, resume one, and repair one.

use std::fs::File;
use std::path::Path;

use super::blocks::{self, Buffer, Family, BLOCK};
use super::known::{Known, Recent};
use super::Content;
use crate::error::{Error, Kind, Result};
use crate::parallel;

/// The reads in flight, which hide the network's delay. An interrupted copy loses them.
const DEPTH: usize = 8;

/// Other copies of a sealed file. A later one is read only for what the earlier ones have wrong.
pub trait Blocks: Sync {
    /// How many there are, which is at least one.
    fn copies(&self) -> usize {
        1
    }

    /// Reads whole blocks of a copy, from `first` on.
    fn read(&self, copy: usize, first: u64, blocks: &mut [u8]) -> Result<()>;

    /// Where a copy is.
    fn place(&self, copy: usize) -> String;
}

pub fn fill(
    (file, path): (&File, &Path),
    content: Content,
    known: &Known,
    source: &dyn Blocks,
    label: &str,
) -> Result<()> {
    let (tree, unwritable) = (content.tree(), Error::file("write", path));
    if file.metadata().map_err(unwritable)?.len() != content.file_bytes() {
        file.set_len(content.file_bytes()).map_err(unwritable)?;
    }
    let bar = blocks::progress(format!("copying {label}"), content.file_bytes());
    let fill_family = |(buffer, recent): &mut (Buffer, Recent), family: Family| {
        let wanted = family.hashes(file, content.hash);
        let wanted = wanted.map_err(Error::file("read", path))?;
        let mut wrong = family.wrong(file, &wanted, buffer);
        let data = buffer.blocks(family.count);
        let mut missing = known.supply(&family, &wanted, wrong.clone(), data, recent);
        let mut failure = None;
        for copy in 0..source.copies() {
            let outcome = blocks::runs(&missing).try_for_each(|run| {
                let blocks = &mut data[run.start * BLOCK..run.end * BLOCK];
                source.read(copy, family.first + run.start as u64, blocks)
            });
            failure = failure.or(outcome.err());
            missing.retain(|&nth| blocks::hash(&data[nth * BLOCK..][..BLOCK]) != wanted[nth]);
        }
        wrong.retain(|nth| !missing.contains(nth));
        blocks::write(file, &family, data, &wrong).map_err(unwritable)?;
        blocks::write_behind(file, &family);
        bar.inc(family.bytes());
        match missing.first() {
            Some(&nth) => {
                Err(failure.unwrap_or_else(|| corrupt(family.first + nth as u64, source)))
            }
            None => Ok(()),
        }
    };
    let threads = DEPTH.max(blocks::threads()) as u64;
    for level in (0..=tree.top()).rev() {
        let threads = threads.min(tree.blocks_at(level + 1)) as usize;
        parallel::try_for_each(threads, Family::all(tree, level), fill_family)?;
    }
    file.sync_all().map_err(unwritable)
}

fn corrupt(block: u64, source: &dyn Blocks) -> Error {
    Error::new(
        Kind::Other,
        format!("block {block} from {} is corrupt", source.place(0)),
        "run `cardctl verify` there and repair what it finds, or name another host as well",
    )
}
