// SPDX-License-Identifier: GPL-2.0-only

//! The services that only some policies use. None allocates memory under any other policy.
//!
//! All that they hold is a hint. A reader whose fetch is forgotten here turns to the disk node.

mod parking;
mod pending;
mod poll;
mod summary;

pub(crate) use {parking::Parking, poll::Polls, summary::Summaries};

use crate::{cache::Shard, Disk, Host};

impl<H: Host> Shard<H> {
    /// Runs the timers of the optional services, and frees the tables that are not in use.
    pub(crate) fn tick_optional(&mut self, disk: &Disk<H>) {
        let now = disk.host.now();
        self.parking.expire(now, self.policy.needs().parking);
        self.polls.expire(now);
        if self.summaries.is_some() {
            self.run(disk, now, |shard| shard.advance_summary(0));
        }
    }
}
