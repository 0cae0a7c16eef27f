// SPDX-License-Identifier: GPL-2.0-only

//! The one limit on all of the node's caches. [`coopcache::Account`] divides it among the disks.

use coopcache::limits::TICK;
use coopcache::{Account, Counter, Instant};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Mutex};

use crate::sys::{clock, page::Page, uapi::CARD_MAX_DISKS};
use crate::{disk_table::DiskTable, host::Disk};

/// Stands for the default in [`Budget::chosen`].
const UNSET: u64 = u64::MAX;
/// What counts as use of a disk's cache, by this node or by its peers.
const USES: [Counter; 6] = [
    Counter::LocalHits,
    Counter::PeerHits,
    Counter::OriginReads,
    Counter::ServedInSoftirq,
    Counter::ServedInThread,
    Counter::OffersKept,
];

/// The node's cache budget.
#[pin_data]
pub(crate) struct Budget {
    /// The blocks that the operator has chosen.
    chosen: Atomic<u64>,
    #[pin]
    inner: Mutex<BudgetInner>,
}

struct BudgetInner {
    /// One for each index of a disk.
    accounts: KVec<Account>,
    due: Instant,
}

impl Budget {
    /// Makes the default budget.
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            chosen: Atomic::new(UNSET),
            inner <- new_mutex!(BudgetInner {
                accounts: KVec::from_elem(Account::default(), CARD_MAX_DISKS as usize, GFP_KERNEL)?,
                due: Instant(0),
            }),
        })
    }

    /// The blocks that the operator has chosen, if any.
    pub(crate) fn chosen(&self) -> Option<u64> {
        Some(self.chosen.load(Relaxed)).filter(|&blocks| blocks != UNSET)
    }

    /// Sets the budget, or with `None` restores the default.
    pub(crate) fn choose(&self, blocks: Option<u64>) {
        self.chosen.store(blocks.unwrap_or(UNSET), Relaxed);
    }

    /// The size of a cache that the operator has given no cap.
    pub(crate) fn default_cap(&self) -> u64 {
        self.chosen().unwrap_or(Page::total() / 4)
    }

    /// The budget in force. The default grows to hold the caps that the operator has given.
    pub(crate) fn blocks(&self, disks: &DiskTable<Disk>) -> u64 {
        self.chosen().unwrap_or_else(|| {
            let capped = disks.iter().filter(|it| it.host().is_capped.load(Relaxed));
            let caps: u64 = capped.map(|disk| disk.status().cache_blocks).sum();
            caps.min(Page::total()).max(self.default_cap())
        })
    }

    /// Gives each disk its quota. Every disk's tick calls this, and about one in each round works.
    #[inline(never)]
    pub(crate) fn balance(&self, disks: &DiskTable<Disk>) {
        let now = clock::now();
        let Some(mut inner) = self.inner.try_lock().filter(|inner| now >= inner.due) else {
            return;
        };
        inner.due = now + TICK * 9 / 10;
        for (index, account) in (0..).zip(inner.accounts.iter_mut()) {
            let Some(disk) = disks.get(index) else {
                *account = Account::default();
                continue;
            };
            let total = |counter: Counter| disk.host().counters.total(counter as usize);
            let (uses, status) = (USES.into_iter().map(total).sum(), disk.status());
            let (cached, limit) = (status.cached_blocks as u32, status.cache_blocks as u32);
            account.update(uses, total(Counter::Evicted), cached, limit);
        }
        Account::divide(self.blocks(disks), &mut inner.accounts);
        // Those that must give blocks up go first, so that the total stays within the budget.
        for overdrawn in [true, false] {
            let accounts = (0..).zip(inner.accounts.iter());
            for (index, account) in accounts.filter(|(_, it)| it.is_overdrawn() == overdrawn) {
                if let Some(disk) = disks.get(index) {
                    disk.set_quota(account.quota());
                }
            }
        }
    }
}
