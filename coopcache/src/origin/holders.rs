// SPDX-License-Identifier: GPL-2.0-only

//! Which members have been given each block, as far as the disk node has kept track.
//!
//! The records form a ring, and those of one [`Sharing`](super::Sharing) row form a chain from the
//! newest to the oldest. A block is *tracked* if no record of it has been overwritten.

use super::Paged;
use crate::{Host, NodeId, Wait};

/// Counts the records from 1. Zero ends a chain.
type Position = u32;

#[derive(Clone, Copy, Default)]
struct Row {
    tracked: u64,
    newest: Position,
}

#[derive(Clone, Copy, Default)]
struct Record {
    mask: u64,
    older: Position,
    row: u16,
    holder: NodeId,
}

pub(super) struct Holders<H: Host> {
    rows: Paged<H, Row>,
    ring: Paged<H, Record>,
    /// The records that the ring holds.
    len: u32,
    last: Position,
}

impl<H: Host> Holders<H> {
    pub(super) fn new(host: &H, rows: usize, most_records: u32) -> Option<Self> {
        Some(Self {
            rows: Paged::new(host, rows)?,
            ring: Paged::new(host, most_records as usize)?,
            len: 0,
            last: 0,
        })
    }

    /// Loses track of all blocks, and frees the tables. They will grow to `len` records.
    pub(super) fn reset(&mut self, len: u32) {
        self.rows.clear();
        self.ring.clear();
        (self.len, self.last) = (len, 0);
    }

    /// The tracked blocks of `row`.
    pub(super) fn tracked(&self, row: u16) -> u64 {
        self.rows.get(row.into()).map_or(0, |it| it.tracked)
    }

    /// Starts to track blocks that nobody holds yet.
    pub(super) fn track(&mut self, host: &H, row: u16, mask: u64) {
        if let Some(row) = self.rows.reserve(host, row.into(), Wait::Never) {
            row.tracked |= mask;
        }
    }

    /// Records that `holder` has been given blocks. After a failure, the caller must reset.
    pub(super) fn add(&mut self, host: &H, row: u16, mask: u64, holder: NodeId) -> Option<()> {
        let mask = mask & self.tracked(row);
        if mask == 0 {
            return Some(());
        }
        self.last = self.last.checked_add(1)?;
        let older = core::mem::replace(&mut self.rows.get_mut(row.into())?.newest, self.last);
        let place = self.last.checked_rem(self.len)? as usize;
        let record = Record {
            mask,
            older,
            row,
            holder,
        };
        let lost = core::mem::replace(self.ring.reserve(host, place, Wait::Never)?, record);
        if let Some(row) = self.rows.get_mut(lost.row.into()) {
            row.tracked &= !lost.mask;
        }
        Some(())
    }

    fn record(&mut self, position: Position) -> Option<&mut Record> {
        let is_kept = position != 0 && self.last - position < self.len;
        is_kept.then(|| self.ring.get_mut((position % self.len) as usize))?
    }

    /// Takes blocks off their records, and passes each holder to `found`, perhaps more than once.
    ///
    /// Gives up after `steps` records, since a lock is held.
    pub(super) fn take(
        &mut self,
        (row, mask): (u16, u64),
        steps: usize,
        mut found: impl FnMut(NodeId),
    ) -> Option<()> {
        let (mut newer, mut position) = (0, self.rows.get(row.into())?.newest);
        for _ in 0..=steps {
            let Some(record) = self.record(position) else {
                return Some(());
            };
            if record.mask & mask != 0 {
                found(record.holder);
            }
            record.mask &= !mask;
            let (older, is_spent) = (record.older, record.mask == 0);
            match self.record(newer) {
                _ if !is_spent => newer = position,
                Some(newer) => newer.older = older,
                None => self.rows.get_mut(row.into())?.newest = older,
            }
            position = older;
        }
        None
    }
}
