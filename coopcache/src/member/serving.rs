// SPDX-License-Identifier: GPL-2.0-only

//! How much a client serves its peers, and the report in which it tells that and its keys.
//!
//! A client over its limit passes a fetch on to the disk node, as if it lacked the blocks. A limit
//! of zero *drains* it: it then claims to run no policy, so that peers of any release stop asking.

use core::time::Duration;

use super::Session;
use crate::cache::LockedShard;
use crate::limits::{BLOCK_BYTES, SERVING_BURST};
use crate::wire::{Head, MemberReport, Profile, Report};
use crate::{Blocks, Disk, Host, Instant, Link, Lock};

/// Keeps the blocks that a client sends to its peers within a rate.
#[derive(Default)]
pub(super) struct Meter {
    bytes_per_second: u64,
    /// When all that has been sent would have left at that rate.
    paid_until: Instant,
}

impl Meter {
    fn take(&mut self, blocks: Blocks, now: Instant) -> Option<()> {
        let bytes = u64::from(blocks.len()) * BLOCK_BYTES as u64;
        let nanos = (bytes * 1_000_000_000).checked_div(self.bytes_per_second)?;
        let paid_until = self.paid_until.max(now) + Duration::from_nanos(nanos);
        (self.paid_until <= now + SERVING_BURST).then(|| self.paid_until = paid_until)
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Whether the limit lets `blocks` go to a peer. If so, they count against it.
    pub(crate) fn may_serve(&self, blocks: Blocks) -> bool {
        !self.session.has_serve_limit
            || (self.disk).with_peers(|peers, _| peers.meter.take(blocks, self.now).is_some())
    }
}

impl<H: Host> Session<H> {
    /// The profile that the other members get to see.
    pub(super) fn public_profile(&self) -> Profile {
        match self.is_leaving || self.report.serve_limit == Some(0) {
            true => Profile {
                policy: None,
                cache_blocks: 0,
                ..self.profile
            },
            false => self.profile,
        }
    }

    fn update_report(&mut self, change: impl FnOnce(&mut Report)) {
        let old = self.report;
        change(&mut self.report);
        if let Some(link) = self.reports_to.as_ref().filter(|_| self.report != old) {
            link.send(&Head::of(self.report));
        }
    }
}

impl<H: Host> Disk<H> {
    /// Sets the most bytes of blocks a second that this client sends to its peers.
    ///
    /// The disk node is the last resort of every read, so this does nothing there.
    pub fn set_serve_limit(&self, limit: Option<u64>) {
        let limit = limit.filter(|_| !self.is_origin());
        self.session.with(|session| {
            session.update_report(|report| report.serve_limit = limit);
            self.with_peers(|peers, _| {
                peers.meter = Meter {
                    bytes_per_second: limit.unwrap_or(u64::MAX),
                    ..Meter::default()
                };
            });
            self.each_shard(|shard| shard.session.has_serve_limit = limit.is_some());
            session.renew(self.host.now());
        });
    }

    /// Gives the fingerprints of the node's keys, which may be the same as before.
    pub fn set_fingerprints(&self, dial: [u8; 8], also: [u8; 8]) {
        self.session.with(|session| {
            session.update_report(|report| (report.dial_key, report.also_key) = (dial, also));
        });
    }

    /// The disk node has welcomed this node on `link`, and takes reports.
    pub(crate) fn start_reports(&self, link: &H::Link) {
        self.if_joined_on(link, |session| {
            session.reports_to = Some(link.clone());
            link.send(&Head::of(session.report));
        });
    }

    pub(crate) fn on_member_report(&self, link: &H::Link, news: &MemberReport) {
        self.if_joined_on(link, |_| {
            self.with_peers(|peers, _| peers.set_report(news.id, news.report));
        });
    }
}
