// SPDX-License-Identifier: GPL-2.0-only

//! Finds blocks that the store has already, by their hashes.
//!
//! Everything here is a hint. A block is hashed once it has been read, so a damaged file costs time only.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;

use card_uapi::{Digest, Tree};

use super::blocks::{self, Family, BLOCK, DIGEST, ZERO};
use super::Content;
use crate::values::{self, BLOCK_BYTES};

/// The most memory that one entry of the index takes, which is while the index grows.
const ENTRY_BYTES: u64 = 64;
/// The index takes at most one part in this many of the node's memory.
const MEMORY_PARTS: u64 = 16;
/// How many files are searched at the same offset, for what the index lacks.
const NEIGHBOURS: usize = 8;
/// More levels than any tree has.
const LEVELS: usize = 9;
/// A place in the index is a file's number, and below that so many bits for a block in that file.
const BLOCK_BITS: u32 = 51;

pub struct Known {
    files: Vec<(PathBuf, Content)>,
    /// By the start of a block's hash.
    places: HashMap<u64, u64>,
    room: usize,
    /// For each level, the block that stands over nothing but zeros.
    blanks: Vec<(Digest, Vec<u8>)>,
}

/// The file that a thread has read last. There may be too many to keep all open.
#[derive(Default)]
pub struct Recent(Option<(usize, File)>);

impl Default for Known {
    fn default() -> Self {
        let memory = values::memory_blocks() * BLOCK_BYTES;
        Self::with_room((memory / MEMORY_PARTS / ENTRY_BYTES) as usize)
    }
}

impl Known {
    /// `room` is the most blocks that can be found at any offset.
    pub fn with_room(room: usize) -> Self {
        let above = |(below, _): &(Digest, Vec<u8>)| {
            let block = below.0.repeat(BLOCK / DIGEST);
            Some((blocks::hash(&block), block))
        };
        let blanks = std::iter::successors(Some((*ZERO, vec![0; BLOCK])), above);
        Self {
            files: Vec::new(),
            places: HashMap::new(),
            room,
            blanks: blanks.take(LEVELS).collect(),
        }
    }

    /// Takes note of a file's blocks, which takes reading its tree. The likeliest should come first.
    pub fn learn(&mut self, path: PathBuf, content: Content) {
        let Ok(file) = File::open(&path) else { return };
        if self.files.len() >> (u64::BITS - BLOCK_BITS) == 0 {
            self.files.push((path, content));
            self.index(&file, content, content.tree().top(), 0);
        }
    }

    /// What lies under a known block is known too, so a similar revision adds little.
    fn index(&mut self, file: &File, content: Content, level: u32, nth: u64) {
        let Some(family) = Family::of(content.tree(), level, nth) else {
            return;
        };
        let hashes = family.hashes(file, content.hash).unwrap_or_default();
        for (place, hash) in (0..).zip(hashes) {
            if self.places.len() >= self.room || self.places.contains_key(&key(hash)) {
                continue;
            }
            let file_bits = (self.files.len() as u64 - 1) << BLOCK_BITS;
            self.places
                .insert(key(hash), file_bits | (family.first + place));
            if let Some(below) = level.checked_sub(1) {
                self.index(file, content, below, nth * Tree::FAN_OUT + place);
            }
        }
    }

    /// Fills in what it can of the `missing` places of a family, and returns the others.
    pub fn supply(
        &self,
        family: &Family,
        wanted: &[Digest],
        mut missing: Vec<usize>,
        data: &mut [u8],
        recent: &mut Recent,
    ) -> Vec<usize> {
        missing.retain(|&nth| {
            let (hash, block) = (wanted[nth], &mut data[nth * BLOCK..][..BLOCK]);
            if let Some((_, blank)) = self.blanks.iter().find(|(it, _)| *it == hash) {
                block.copy_from_slice(blank);
                return false;
            }
            !self.places.get(&key(hash)).is_some_and(|place| {
                let (file, at) = (place >> BLOCK_BITS, place % (1 << BLOCK_BITS));
                let file = self.open(file as usize, recent);
                file.is_some_and(|file| fetch(file, at, hash, block))
            })
        });
        for (number, (_, content)) in self.files.iter().enumerate().take(NEIGHBOURS) {
            let theirs = Family::of(content.tree(), family.level, family.nth);
            let Some(theirs) = theirs.filter(|_| !missing.is_empty()) else {
                continue;
            };
            let Some(file) = self.open(number, recent) else {
                continue;
            };
            let hashes = theirs.hashes(file, content.hash).unwrap_or_default();
            missing.retain(|&nth| {
                let block = &mut data[nth * BLOCK..][..BLOCK];
                hashes.get(nth) != Some(&wanted[nth])
                    || !fetch(file, theirs.first + nth as u64, wanted[nth], block)
            });
        }
        missing
    }

    fn open<'a>(&self, number: usize, recent: &'a mut Recent) -> Option<&'a File> {
        if recent.0.as_ref().is_none_or(|(open, _)| *open != number) {
            recent.0 = Some((number, File::open(&self.files[number].0).ok()?));
        }
        recent.0.as_ref().map(|(_, file)| file)
    }
}

fn fetch(file: &File, at: u64, hash: Digest, block: &mut [u8]) -> bool {
    blocks::read(file, at, block).is_ok() && blocks::hash(block) == hash
}

fn key(hash: Digest) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|nth| hash.0[nth]))
}
