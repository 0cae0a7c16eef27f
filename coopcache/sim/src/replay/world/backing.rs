// SPDX-License-Identifier: GPL-2.0-only

//! The backing disk, as the time that its operations take.

use coopcache::limits::SECTOR_BYTES;
use coopcache::{DiskIo, Sector};
use slab::Slab;

use crate::replay::cost::{nanos, Cost, Nanos, Server};

pub(super) struct Backing {
    /// Each works on one operation, from its access to the end of its transfer.
    lanes: Vec<Server>,
    /// The transfers take turns.
    bus: Server,
    /// Where the last operation ended.
    head: Option<Sector>,
    running: Slab<DiskIo>,
    /// The time in which it has had work, up to `idle_at`.
    busy: Nanos,
    idle_at: Nanos,
}

impl Backing {
    pub(super) fn new(cost: &Cost) -> Self {
        Self {
            lanes: vec![Server::default(); cost.disk_depth.max(1).into()],
            bus: Server::default(),
            head: None,
            running: Slab::new(),
            busy: 0,
            idle_at: 0,
        }
    }

    /// Queues `io`. Returns its number, and when it ends.
    pub(super) fn start(&mut self, cost: &Cost, now: Nanos, io: DiskIo) -> (u32, Nanos) {
        let access = nanos(match self.head.replace(io.extent.end) {
            Some(head) if head == io.extent.start => cost.sequential_us,
            _ => cost.disk_us,
        });
        let bytes = io.extent.sectors() * SECTOR_BYTES as u64;
        let transfer = nanos(bytes as f64 / cost.disk_mbyte);

        let lane = self.lanes.iter_mut().min_by_key(|lane| lane.free_at);
        let lane = lane.expect("a disk has a lane");
        let found = lane.book(cost, now, access) + access;
        let end = self.bus.book(cost, found, transfer) + transfer;
        lane.free_at = end;

        self.busy += end.saturating_sub(self.idle_at.max(now));
        self.idle_at = self.idle_at.max(end);
        (self.running.insert(io) as u32, end)
    }

    pub(super) fn finish(&mut self, id: u32) -> DiskIo {
        self.running.remove(id as usize)
    }

    pub(super) fn busy(&self) -> Nanos {
        self.busy
    }
}
