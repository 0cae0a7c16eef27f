// SPDX-License-Identifier: GPL-2.0-only

//! What only the export of a sealed image does: it names its revision, and owns up to a bad disk.
//!
//! A member can't tell a disk that hangs from one with a long queue. The disk node can, because the
//! second still ends reads. It tells all members at once, so that they move to a mirror together.

use core::mem::take;

use super::Origin;
use crate::limits::{BLOCK_SECTORS, FAILOVER_TIMEOUT, KEEPALIVE_INTERVAL};
use crate::wire::{Ailing, Seal};
use crate::{Disk, Host, Instant, Lock, Sector, Tree};

/// How the disk has fared since the last tick.
#[derive(Default)]
pub(super) struct DiskHealth {
    pub(super) has_answered: bool,
    pub(super) has_failed: bool,
    /// When it was last seen to be idle or to answer.
    alive_at: Instant,
    /// When the members may be warned again.
    quiet_until: Instant,
}

impl<H: Host> Origin<H> {
    /// The end of what members may read, which includes a revision's tree.
    pub(super) fn readable_end(&self) -> Sector {
        let sectors = self.terms.geometry.sectors;
        Sector(match self.seal {
            Some(_) => Tree::over(sectors).file_blocks() * BLOCK_SECTORS,
            None => sectors,
        })
    }

    pub(super) fn tick_health(&mut self, now: Instant) {
        let health = &mut self.health;
        if take(&mut health.has_answered) || self.read_blocks == 0 {
            health.alive_at = now;
        }
        let is_ailing = take(&mut health.has_failed) || now >= health.alive_at + FAILOVER_TIMEOUT;
        if is_ailing && self.seal.is_some() && now >= health.quiet_until {
            health.quiet_until = now + KEEPALIVE_INTERVAL;
            self.broadcast_feature(Ailing {});
        }
    }
}

impl<H: Host> Disk<H> {
    /// Sets the numbers and the profile of the revision that this node exports, and tells all members.
    pub fn set_seal(&self, seal: Seal) {
        self.with_origin(|origin, _| {
            if origin
                .seal
                .is_some_and(|it| it.digest == seal.digest && it != seal)
            {
                origin.seal = Some(seal);
                origin.broadcast_feature(seal);
            }
        });
    }

    /// Which revision the disk is. An attachment knows that once it has joined.
    pub fn seal(&self) -> Option<Seal> {
        match self.is_origin() {
            true => self.with_origin(|origin, _| origin.seal),
            false => self.session.with(|session| session.seal),
        }
    }
}
