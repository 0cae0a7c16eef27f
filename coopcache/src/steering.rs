// SPDX-License-Identifier: GPL-2.0-only

//! What the operator may change while a disk is in use.

use core::time::Duration;

use crate::limits::MAX_CACHE_BLOCKS;
use crate::policy::Table;
use crate::{Allowed, Disk, Host, Lock, PolicyName};

impl<H: Host> Disk<H> {
    /// Swaps the policy. The cached blocks stay. Once this returns, no old hook runs.
    pub fn set_policy(&self, policy: Option<Table>) {
        self.session.with(|session| {
            session.profile.policy = policy.map(|table| table.name);
            session.profile.group = policy.map_or(0, |table| table.group);
            self.each_shard(|shard| {
                shard.advisor.install(policy);
                shard.summaries.forget();
                shard.index.start_over(shard.advisor.needs().extra_notes);
            });
            session.renew(self.host.now());
        });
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
        let blocks = blocks.min(MAX_CACHE_BLOCKS);
        if self.session.with(|session| session.profile.cache_blocks) == blocks as u32 {
            return Some(());
        }
        self.resize_cache(blocks)?;
        self.session.with(|session| {
            session.profile.cache_blocks = blocks as u32;
            session.renew(self.host.now());
        });
        Some(())
    }

    /// Drops every cached block, and all that the policy knows.
    pub fn drop_cache(&self) {
        self.each_shard(|shard| shard.empty());
        while self.sweep() {}
    }

    /// Has the export name `policy`, and tells all members. Does nothing on an attachment.
    pub fn name_policy(&self, policy: Option<PolicyName>) {
        if self.origin.is_some() {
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
