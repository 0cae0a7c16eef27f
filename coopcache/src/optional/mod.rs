// SPDX-License-Identifier: GPL-2.0-only

//! The services that only some policies, read-ahead or sealed images use. None allocates memory until then.
//!
//! A reader whose fetch is forgotten here turns to the disk node.

mod outstanding;
mod parking;
mod pending;
mod poll;
mod search;
mod summary;

pub(crate) use outstanding::{Awaits, Latency, Outstanding, Purpose};
pub(crate) use search::{SearchAllowance, SEARCHABLE};
pub(crate) use {parking::Parking, poll::Polls, summary::Summaries};

use crate::{cache::Shard, Disk, Host};

impl<H: Host> Shard<H> {
    /// Runs the timers of the optional services, and frees the tables that are not in use.
    pub(crate) fn tick_optional(&mut self, disk: &Disk<H>) {
        let now = disk.host.now();
        if !self.outstanding.is_empty() {
            self.run(disk, now, |shard| shard.review_outstanding(true));
        }
        let stay = self.policy.needs().parking;
        self.outstanding.trim(stay);
        self.parking.trim(stay);
        self.polls.expire(now);
        if self.summaries.is_some() {
            self.run(disk, now, |shard| shard.advance_summary(0));
        }
    }
}
