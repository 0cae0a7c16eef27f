// SPDX-License-Identifier: GPL-2.0-only

//! The backing disk, as the time that its operations take.

use coopcache::limits::SECTOR_BYTES;
use coopcache::{Extent, Sector};

use super::cost::{nanos, Cost, Nanos, Server};

pub(super) struct Backing {
    /// Each works on one operation, from its access to the end of its transfer.
    lanes: Vec<Server>,
    /// The transfers take turns.
    bus: Server,
    /// Where the last operation ended.
    head: Option<Sector>,
    idle_at: Nanos,
    pub(super) usage: Usage,
}

/// What the disk has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The time in which it has had work.
    pub(super) busy: Nanos,
    /// The operations that did not start where the one before ended.
    pub(super) seeks: u64,
}

impl Backing {
    pub(super) fn new(cost: &Cost) -> Self {
        Self {
            lanes: vec![Server::default(); cost.disk_depth.max(1).into()],
            bus: Server::default(),
            head: None,
            idle_at: 0,
            usage: Usage::default(),
        }
    }

    /// Queues an operation. Returns when it ends.
    pub(super) fn book(&mut self, cost: &Cost, now: Nanos, extent: Extent) -> Nanos {
        let seeks = self.head.replace(extent.end) != Some(extent.start);
        let access = nanos(if seeks {
            cost.disk_us
        } else {
            cost.sequential_us
        });
        let bytes = extent.sectors() * SECTOR_BYTES as u64;
        let transfer = nanos(bytes as f64 / cost.disk_mbyte);

        let lane = self.lanes.iter_mut().min_by_key(|lane| lane.free_at);
        let lane = lane.expect("a disk has a lane");
        let found = lane.book(cost, now, access) + access;
        let end = self.bus.book(cost, found, transfer) + transfer;
        lane.free_at = end;

        self.usage.seeks += u64::from(seeks);
        self.usage.busy += end.saturating_sub(self.idle_at.max(now));
        self.idle_at = self.idle_at.max(end);
        end
    }
}
