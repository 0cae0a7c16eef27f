// SPDX-License-Identifier: GPL-2.0-only

//! The backing disk, as the time that its operations take.

use std::collections::BTreeSet;

use coopcache::limits::SECTOR_BYTES;
use coopcache::{Extent, Sector};

use super::cost::{nanos, Cost, Nanos, Server};

const CHUNK_SECTORS: u64 = (64 << 10) / SECTOR_BYTES as u64;

pub(super) struct Backing {
    /// Each works on one operation, from its access to the end of its transfer.
    lanes: Vec<Server>,
    /// The transfers take turns.
    bus: Server,
    /// Where the last operation ended.
    head: Option<Sector>,
    idle_at: Nanos,
    /// The start of the only request under way, and those of its chunks that have been touched.
    request: Option<(Sector, BTreeSet<u64>)>,
    pub(super) usage: Usage,
}

/// What the disk has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The time in which it has had work.
    pub(super) busy: Nanos,
    /// The chunks that it has touched for requests that it was told of.
    pub(super) chunks: u64,
}

impl Backing {
    pub(super) fn new(cost: &Cost) -> Self {
        Self {
            lanes: vec![Server::default(); cost.disk_depth.max(1).into()],
            bus: Server::default(),
            head: None,
            idle_at: 0,
            request: None,
            usage: Usage::default(),
        }
    }

    /// The operations that follow are all for this request.
    pub(super) fn expect(&mut self, request: Extent) {
        self.request = Some((request.start.block().sector(), BTreeSet::new()));
    }

    /// Queues an operation. Returns when it ends.
    pub(super) fn book(&mut self, cost: &Cost, now: Nanos, extent: Extent) -> Nanos {
        let access = nanos(match self.head.replace(extent.end) {
            Some(head) if head == extent.start => cost.sequential_us,
            _ => cost.disk_us,
        });
        let bytes = extent.sectors() * SECTOR_BYTES as u64;
        let transfer = nanos(bytes as f64 / cost.disk_mbyte);

        let lane = self.lanes.iter_mut().min_by_key(|lane| lane.free_at);
        let lane = lane.expect("a disk has a lane");
        let found = lane.book(cost, now, access) + access;
        let end = self.bus.book(cost, found, transfer) + transfer;
        lane.free_at = end;

        if let Some((start, touched)) = &mut self.request {
            let [from, to] = [extent.start, extent.end].map(|it| it.0.saturating_sub(start.0));
            for chunk in from / CHUNK_SECTORS..to.div_ceil(CHUNK_SECTORS) {
                self.usage.chunks += u64::from(touched.insert(chunk));
            }
        }
        self.usage.busy += end.saturating_sub(self.idle_at.max(now));
        self.idle_at = self.idle_at.max(end);
        end
    }
}
