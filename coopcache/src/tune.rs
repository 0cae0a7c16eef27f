// SPDX-License-Identifier: GPL-2.0-only

//! What the operator, or the kernel's reclaim, may change while a disk is in use.

use core::{mem::swap, time::Duration};

use crate::cache::{share_of, ClassMap, Classes, Index};
use crate::limits::MAX_CACHE_BLOCKS;
use crate::{member::Session, optional::Summaries};
use crate::{policy::Table, Allowed, Disk, Host, Lock, PolicyName, Stripe, Wait};

/// The entries that one hold of a shard's lock compares with a new map of classes.
const BATCH_ENTRIES: u32 = 512;

impl<H: Host> Disk<H> {
    /// Swaps the policy. The cached blocks stay. Once this returns, no old hook runs.
    ///
    /// This may sleep. If it gets no memory for the policy's summaries, it returns `None`, and the
    /// policy runs without them.
    pub fn set_policy(&self, policy: Option<Table>) -> Option<()> {
        self.session.with(|session| {
            session.profile.policy = policy.map(|table| table.name);
            session.profile.group = policy.map_or(0, |table| table.group);
            self.each_shard(|shard| {
                shard.policy.install(policy);
                shard.summaries = None;
                shard.index.start_over(shard.policy.needs().extra_notes);
            });
        });
        self.apply_profile()
    }

    /// Gives the shards the summary tables that the policy and the cache's size call for, if any.
    /// Then tells the other members of both, whereupon they send their summaries anew.
    fn apply_profile(&self) -> Option<()> {
        let blocks_to_summarize = |session: &mut Session<H>| {
            let needs = self.with_shard(Stripe(0), |shard| shard.policy.needs());
            needs.summaries.and(Some(session.profile.cache_blocks))
        };
        let wanted = self.session.with(blocks_to_summarize);
        let mut tables = wanted.and_then(|blocks| Summaries::for_shards(self, blocks.into()));
        self.session.with(|session| {
            // If another task has changed either meanwhile, that task makes the tables.
            if let (true, Some(all)) = (blocks_to_summarize(session) == wanted, &mut tables) {
                self.each_shard(|shard| swap(&mut shard.summaries, &mut all[shard.nth]));
            }
            session.renew(self.host.now());
        });
        (wanted.is_some() == tables.is_some()).then_some(())
    }

    /// The fail-I/O timer.
    pub fn io_timeout(&self) -> Option<Duration> {
        self.session.with(|session| session.io_timeout)
    }

    /// Sets the fail-I/O timer, also for the requests in flight.
    pub fn set_io_timeout(&self, timeout: Option<Duration>) {
        self.session.with(|session| session.io_timeout = timeout);
    }

    /// Sets the most blocks that the cache holds, and evicts the rest through the policy.
    ///
    /// This may sleep, and the host makes one such call at a time. It returns `None`, with nothing
    /// changed, if memory runs out.
    pub fn set_cache_blocks(&self, blocks: u64) -> Option<()> {
        let (blocks, shards) = (blocks.min(MAX_CACHE_BLOCKS), self.shards.len());
        if self.session.with(|session| session.profile.cache_blocks) == blocks as u32 {
            return Some(());
        }
        let mut numbers = 0..shards;
        let mut spares = self.host.new_array(shards, Wait::Allowed, || {
            Index::new(&self.host, share_of(blocks, numbers.next()?, shards)?)
        })?;
        for (shard, spare) in self.shards.iter().zip(spares.iter_mut()) {
            while !self.lock_shard(shard, |shard| shard.resize_towards(spare)) {}
        }
        self.session
            .with(|it| it.profile.cache_blocks = blocks as u32);
        // If this fails, the summaries go on with the tables of the old size.
        self.apply_profile();
        Some(())
    }

    /// Evicts up to `blocks` blocks, each time from the fullest shard. Returns how many.
    pub fn shrink(&self, blocks: u64) -> u64 {
        let mut evicted = 0;
        while evicted < blocks {
            let shards = self.shards.iter();
            let fullest = shards.max_by_key(|shard| shard.with(|shard| shard.index.cached()));
            match fullest.map(|it| self.lock_shard(it, |shard| shard.reclaim(blocks - evicted))) {
                None | Some(0) => break,
                Some(count) => evicted += count,
            }
        }
        evicted
    }

    /// Drops every cached block, and all that the policy knows.
    pub fn drop_cache(&self) {
        self.each_shard(|shard| shard.empty(&self.host));
        self.forget_tree();
        while self.sweep() {}
    }

    /// Replaces the map of classes. Of two calls at once, either may win.
    ///
    /// A cached block whose class changes counts as used, so that the policy files it anew.
    pub fn set_classes(&self, map: Option<H::Shared<ClassMap<H>>>) {
        let mut old = Classes::NONE;
        self.session.with(|_| {
            self.each_shard(|shard| {
                old = core::mem::replace(&mut shard.policy.classes, Classes(map.clone()));
            });
        });
        for shard in self.shards.iter() {
            let entries = shard.with(|shard| shard.index.allocated());
            for first in (0..entries).step_by(BATCH_ENTRIES as usize) {
                let batch = first..first.saturating_add(BATCH_ENTRIES).min(entries);
                self.lock_shard(shard, |shard| {
                    for entry in batch {
                        let block = shard.index.nth_block(entry);
                        let has_changed = |&it: &_| old.of(it) != shard.policy.classes.of(it);
                        block.filter(has_changed).and_then(|it| shard.touch(it));
                    }
                });
            }
        }
    }

    /// Has the export name `policy`, and tells all members. Does nothing on an attachment.
    pub fn name_policy(&self, policy: Option<PolicyName>) {
        if self.is_origin() {
            self.session.with(|session| {
                self.with_origin(|origin, _| origin.name_policy(policy));
                session.name_policy(&self.host, policy);
            });
        }
    }

    /// Sets where the export may be attached from, and drops the members that are elsewhere.
    pub fn set_allowed(&self, allowed: &Allowed) {
        self.with_origin(|origin, host| origin.allow(host, allowed));
    }

    /// Calls `f` with the addresses that the export allows, if this is one.
    pub fn with_allowed(&self, f: impl FnOnce(&Allowed)) {
        self.with_origin(|origin, _| f(origin.allowed()));
    }
}
