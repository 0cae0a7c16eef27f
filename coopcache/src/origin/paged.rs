// SPDX-License-Identifier: GPL-2.0-only

//! A long table that takes memory a page at a time, as its rows come into use.

use crate::limits::BLOCK_BYTES;
use crate::{Host, Sizes, Wait};

pub(super) struct Paged<H: Host, T>(H::Array<Option<H::Array<T>>>);

impl<H: Host, T: Default> Paged<H, T> {
    /// The rows that are allocated at once.
    const CHUNK_LEN: usize = BLOCK_BYTES / size_of::<T>();

    pub(super) fn new(host: &H, rows: usize) -> Option<Self> {
        let chunks = host.new_array(rows.div_ceil(Self::CHUNK_LEN), Wait::Allowed, || Some(None));
        chunks.map(Self)
    }

    /// Makes a table with a row for each member. Those of the first cell are there from the start.
    pub(super) fn by_member(host: &H, sizes: Sizes) -> Option<Self> {
        let mut table = Self::new(host, sizes.members)?;
        for row in 0..sizes.members.min(usize::from(sizes.seats) + 1) {
            table.reserve(host, row, Wait::Allowed)?;
        }
        Some(table)
    }

    /// Returns a row, which is allocated if need be.
    pub(super) fn reserve(&mut self, host: &H, row: usize, wait: Wait) -> Option<&mut T> {
        if let chunk @ None = self.0.get_mut(row / Self::CHUNK_LEN)? {
            *chunk = Some(host.new_array(Self::CHUNK_LEN, wait, || Some(T::default()))?);
        }
        self.get_mut(row)
    }

    pub(super) fn get(&self, row: usize) -> Option<&T> {
        let chunk = self.0.get(row / Self::CHUNK_LEN)?.as_ref()?;
        chunk.get(row % Self::CHUNK_LEN)
    }

    pub(super) fn get_mut(&mut self, row: usize) -> Option<&mut T> {
        let chunk = self.0.get_mut(row / Self::CHUNK_LEN)?.as_mut()?;
        chunk.get_mut(row % Self::CHUNK_LEN)
    }

    /// Frees all rows.
    pub(super) fn clear(&mut self) {
        self.0.fill_with(|| None);
    }
}
