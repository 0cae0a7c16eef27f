// SPDX-License-Identifier: GPL-2.0-only

//! One shared object for each disk, found by the N of its `/dev/cardN`.

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::uapi::CARD_MAX_DISKS;

/// A table for use in tasks and softirqs. It runs none of its callers' code under its lock.
#[pin_data]
pub(crate) struct DiskTable<T> {
    #[pin]
    entries: BhLock<[Option<Arc<T>>; CARD_MAX_DISKS as usize]>,
}

impl<T> DiskTable<T> {
    /// Makes an empty table.
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            entries <- new_bh_lock!([const { None }; CARD_MAX_DISKS as usize], "card::DiskTable"),
        })
    }

    /// The lowest index that is not in use.
    pub(crate) fn free_index(&self) -> Option<u32> {
        let index = self.entries.lock().iter().position(Option::is_none)?;
        Some(index as u32)
    }

    /// Sets or clears the entry at `index`, and returns the old one.
    pub(crate) fn replace(&self, index: u32, entry: Option<Arc<T>>) -> Option<Arc<T>> {
        core::mem::replace(self.entries.lock().get_mut(index as usize)?, entry)
    }

    /// The entry at `index`.
    pub(crate) fn get(&self, index: u32) -> Option<Arc<T>> {
        self.entries.lock().get(index as usize)?.clone()
    }

    /// The first entry at or after `index`, with its own index.
    pub(crate) fn first_from(&self, index: u32) -> Option<(u32, Arc<T>)> {
        let entries = self.entries.lock();
        let mut rest = (0..).zip(entries.iter()).skip(index as usize);
        rest.find_map(|(index, entry)| Some((index, entry.clone()?)))
    }

    /// Iterates in order. It may miss entries that are added or removed meanwhile.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Arc<T>> + '_ {
        let mut next = 0;
        core::iter::from_fn(move || {
            let (index, entry) = self.first_from(next)?;
            next = index + 1;
            Some(entry)
        })
    }
}
