// SPDX-License-Identifier: GPL-2.0-only

//! Symbolic data: one word stands for the 512 bytes of a sector.
//!
//! The word says which sector it was made for, and copies are tracked to the byte. So data that is
//! misplaced, shifted, mixed or never filled in reads as [`GARBAGE`].

use std::cell::RefCell;
use std::rc::Rc;

use coopcache::limits::{BLOCK_SECTORS, SECTOR_BYTES};

/// What a sector holds. Any number that is not one of the constants is a writer's to choose.
pub type Pattern = u32;

/// A sector of zeros.
pub const ZEROS: Pattern = 0;
/// What a new backing disk holds.
pub const ORIGINAL: Pattern = u32::MAX - 2;
/// What the backing disk leaves after a discard.
pub const DISCARDED: Pattern = u32::MAX - 1;
/// Anything that nobody wrote to this sector.
pub const GARBAGE: Pattern = u32::MAX;

/// The bytes of one sector.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Content {
    pattern: Pattern,
    place: u32,
}

impl Content {
    pub(super) const GARBAGE: Self = Self {
        pattern: GARBAGE,
        place: 0,
    };

    pub(super) fn new(pattern: Pattern, sector: u64) -> Self {
        let place = match pattern {
            ZEROS => 0,
            _ => (sector.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32,
        };
        Self { pattern, place }
    }

    /// What a reader of `sector` makes of these bytes.
    pub(super) fn seen_at(self, sector: u64) -> Pattern {
        if self == Self::new(self.pattern, sector) {
            self.pattern
        } else {
            GARBAGE
        }
    }
}

/// A sector's worth of memory, which is filled from its start.
#[derive(Clone, Copy)]
pub(super) struct Buffer {
    content: Content,
    filled: usize,
}

impl Buffer {
    pub(super) const EMPTY: Self = Self {
        content: Content::GARBAGE,
        filled: 0,
    };

    /// Copies the bytes `offset..offset + len` of `content` to the same place here.
    pub(super) fn fill(&mut self, content: Content, offset: usize, len: usize) {
        let continues = offset == 0 || (self.filled == offset && self.content == content);
        self.content = if continues { content } else { Content::GARBAGE };
        self.filled = offset + len;
    }

    pub(super) fn content(self) -> Content {
        assert_eq!(self.filled, SECTOR_BYTES, "unwritten memory was used");
        self.content
    }
}

/// One machine's memory. Each page holds a reference.
#[derive(Default)]
pub(super) struct Ram {
    /// For each bit flip so far, the first sector of the block whose copies it has hit.
    flips: RefCell<Vec<Content>>,
}

impl Ram {
    /// Corrupts the present pages that start with `first`.
    pub(super) fn flip(&self, first: Content) {
        self.flips.borrow_mut().push(first);
    }
}

struct Memory {
    sectors: [Buffer; BLOCK_SECTORS as usize],
    ram: Rc<Ram>,
    /// The flips that are older than its content.
    earlier_flips: usize,
}

/// A counted reference to one block's worth of memory.
#[derive(Clone)]
pub struct Page(Rc<Memory>);

impl Page {
    pub(super) fn new(ram: &Rc<Ram>) -> Self {
        Self(Rc::new(Memory {
            sectors: [Buffer::EMPTY; BLOCK_SECTORS as usize],
            ram: ram.clone(),
            earlier_flips: ram.flips.borrow().len(),
        }))
    }

    /// The same memory with nothing written to it, unless it is shared.
    pub(super) fn reuse(mut self) -> Option<Self> {
        let memory = Rc::get_mut(&mut self.0)?;
        memory.sectors.fill(Buffer::EMPTY);
        memory.earlier_flips = memory.ram.flips.borrow().len();
        Some(self)
    }

    pub(super) fn sectors(&self) -> &[Buffer] {
        const CORRUPT: Buffer = Buffer {
            content: Content::GARBAGE,
            filled: SECTOR_BYTES,
        };
        let memory = &*self.0;
        match memory.ram.flips.borrow()[memory.earlier_flips..].contains(&memory.sectors[0].content)
        {
            true => &[CORRUPT; BLOCK_SECTORS as usize],
            false => &memory.sectors,
        }
    }

    pub(super) fn sectors_mut(&mut self) -> &mut [Buffer] {
        let memory = Rc::get_mut(&mut self.0).expect("a shared page was written to");
        &mut memory.sectors
    }
}

/// The first `bytes` of `pages`.
pub(super) fn contents(pages: impl Iterator<Item = Page>, bytes: usize) -> Vec<Content> {
    let len = whole_sectors(bytes);
    let mut contents = Vec::with_capacity(len);
    for page in pages {
        let wanted = page.sectors().iter().take(len - contents.len());
        contents.extend(wanted.map(|sector| sector.content()));
    }
    assert_eq!(contents.len(), len, "a payload is short of pages");
    contents
}

pub(super) fn whole_sectors(bytes: usize) -> usize {
    assert_eq!(bytes % SECTOR_BYTES, 0, "a copy splits a sector");
    bytes / SECTOR_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_data_in_its_own_place_is_not_garbage() {
        let (ours, other) = (Content::new(1, 8), Content::new(2, 8));
        let joined = |rest: Content, offset: usize| {
            let mut buffer = Buffer::EMPTY;
            buffer.fill(ours, 0, 100);
            buffer.fill(rest, offset, SECTOR_BYTES - offset);
            buffer.content()
        };
        assert_eq!(joined(ours, 100).seen_at(8), 1);
        assert_eq!(joined(ours, 100).seen_at(8 + (1 << 32)), GARBAGE);
        assert_eq!(joined(ours, 101).seen_at(8), GARBAGE);
        assert_eq!(joined(other, 100).seen_at(8), GARBAGE);
    }
}
