// SPDX-License-Identifier: GPL-2.0-only

//! Reads, hashes and writes the blocks of sealed files, a family at a time.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::LazyLock;
use std::thread;

use card_uapi::{Digest, Tree};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{fadvise, seek, Advice, OFlags, SeekFrom};
use rustix::io::Errno;
use sha2::{Digest as _, Sha256};

use crate::values::BLOCK_BYTES;

pub const BLOCK: usize = BLOCK_BYTES as usize;
pub const DIGEST: usize = size_of::<Digest>();

/// The hash of a block of zeros.
pub static ZERO: LazyLock<Digest> = LazyLock::new(|| Digest(Sha256::digest([0; BLOCK]).into()));

/// The blocks whose hashes are in one block of the tree. The top block is a family by itself.
#[derive(Clone, Copy)]
pub struct Family {
    pub level: u32,
    /// Which of its level's families it is.
    pub nth: u64,
    /// Its first block in the file.
    pub first: u64,
    pub count: usize,
    pub parent: Option<u64>,
}

impl Family {
    pub fn of(tree: Tree, level: u32, nth: u64) -> Option<Self> {
        let skipped = nth * Tree::FAN_OUT;
        (level <= tree.top() && skipped < tree.blocks_at(level)).then(|| Self {
            level,
            nth,
            first: tree.start_of(level).0 + skipped,
            count: Tree::FAN_OUT.min(tree.blocks_at(level) - skipped) as usize,
            parent: (level < tree.top()).then(|| tree.start_of(level + 1).0 + nth),
        })
    }

    pub fn all(tree: Tree, level: u32) -> impl Iterator<Item = Self> + Send {
        (0..).map_while(move |nth| Self::of(tree, level, nth))
    }

    pub fn bytes(&self) -> u64 {
        self.count as u64 * BLOCK_BYTES
    }

    /// The hashes that `file` gives for these blocks, if `root` is that of its top block.
    pub fn hashes(&self, file: &File, root: Digest) -> io::Result<Vec<Digest>> {
        let Some(parent) = self.parent else {
            return Ok(vec![root]);
        };
        let mut buffer = Buffer::default();
        let block = buffer.blocks(1);
        read(file, parent, block)?;
        let digest = |bytes: &[u8]| Digest(bytes.try_into().unwrap_or_default());
        Ok(block.chunks(DIGEST).take(self.count).map(digest).collect())
    }

    /// Hashes the blocks as `file` has them. They are in `buffer` then, unless all are a hole.
    pub fn hash(&self, file: &File, buffer: &mut Buffer) -> io::Result<Vec<Digest>> {
        let start = self.first * BLOCK_BYTES;
        if is_hole(file, start..start + self.bytes()) {
            return Ok(vec![*ZERO; self.count]);
        }
        let blocks = buffer.blocks(self.count);
        read(file, self.first, blocks)?;
        Ok(blocks.chunks(BLOCK).map(hash).collect())
    }

    /// The places of the blocks that `file` has wrong, or cannot read.
    pub fn wrong(&self, file: &File, wanted: &[Digest], buffer: &mut Buffer) -> Vec<usize> {
        let found = self.hash(file, buffer).ok();
        let is_right = |nth: usize, buffer: &mut Buffer| match &found {
            Some(found) => found[nth] == wanted[nth],
            None => {
                let block = buffer.blocks(1);
                read(file, self.first + nth as u64, block).is_ok() && hash(block) == wanted[nth]
            }
        };
        (0..self.count)
            .filter(|&nth| !is_right(nth, buffer))
            .collect()
    }
}

/// Memory that is fit for direct I/O.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// The contents stay for as long as no more blocks are asked for than before.
    pub fn blocks(&mut self, count: usize) -> &mut [u8] {
        if self.0.len() < (count + 1) * BLOCK {
            self.0 = vec![0; (count + 1) * BLOCK];
        }
        let start = self.0.as_ptr().align_offset(BLOCK);
        &mut self.0[start..][..count * BLOCK]
    }
}

pub fn hash(block: &[u8]) -> Digest {
    let word = |bytes: &[u8]| u128::from_ne_bytes(bytes.try_into().unwrap_or([1; 16]));
    match block.chunks(16).all(|bytes| word(bytes) == 0) {
        true => *ZERO,
        false => Digest(Sha256::digest(block).into()),
    }
}

/// Reads from the block `first` on. Past the end of the file there are zeros.
pub fn read(file: &File, first: u64, blocks: &mut [u8]) -> io::Result<()> {
    let mut done = 0;
    while done < blocks.len() {
        match file.read_at(&mut blocks[done..], first * BLOCK_BYTES + done as u64) {
            Ok(0) => break,
            Ok(bytes) => done += bytes,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    blocks[done..].fill(0);
    Ok(())
}

/// Writes those of a family's `blocks` that are at the rising `places`.
pub fn write(file: &File, family: &Family, blocks: &[u8], places: &[usize]) -> io::Result<()> {
    runs(places).try_for_each(|run| {
        let start = (family.first + run.start as u64) * BLOCK_BYTES;
        file.write_all_at(&blocks[run.start * BLOCK..run.end * BLOCK], start)
    })
}

/// Now and then sends the data before `family` to the disk, and frees what has arrived there.
///
/// The disk then works while the rest is hashed, and a copy does not fill the page cache.
pub fn write_behind(file: &File, family: &Family) {
    /// In families. Other threads may still be writing the last step.
    const STEP: u64 = 16;
    const WINDOW: u64 = 16 * STEP;
    if family.level == 0 && family.nth % STEP == 0 {
        let back = |families| family.nth.saturating_sub(families) * Tree::FAN_OUT * BLOCK_BYTES;
        if let Some(bytes) = NonZeroU64::new(back(STEP) - back(WINDOW)) {
            let _ = fadvise(file, back(WINDOW), Some(bytes), Advice::DontNeed);
        }
    }
}

/// Joins the neighbours among rising `places`.
pub fn runs(places: &[usize]) -> impl Iterator<Item = Range<usize>> + '_ {
    (places.chunk_by(|a, b| a + 1 == *b)).map(|run| run[0]..run[0] + run.len())
}

fn is_hole(file: &File, bytes: Range<u64>) -> bool {
    match seek(file, SeekFrom::Data(bytes.start)) {
        Ok(data) => data >= bytes.end,
        Err(errno) => errno == Errno::NXIO,
    }
}

/// Opens a file to read it past the page cache, where its file system allows that.
pub fn open_direct(path: &Path) -> io::Result<File> {
    let direct = OFlags::DIRECT.bits() as i32;
    match File::options().read(true).custom_flags(direct).open(path) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => File::open(path),
        outcome => outcome,
    }
}

/// Enough to keep every core hashing while some threads wait for the disk.
pub fn threads() -> usize {
    thread::available_parallelism().map_or(1, usize::from) + 2
}

/// A bar that shows only on a terminal, and vanishes when it is dropped.
pub fn progress(label: String, bytes: u64) -> ProgressBar {
    let template = "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}";
    let style = ProgressStyle::with_template(template);
    ProgressBar::new(bytes)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}
