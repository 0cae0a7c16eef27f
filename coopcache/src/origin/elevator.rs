// SPDX-License-Identifier: GPL-2.0-only

//! Puts each member's read-ahead back in order, and keeps it from delaying other reads.
//!
//! The blocks of a stream come from different homes, and so in any order. A job that does not
//! continue the last one is therefore held until one of its owner's comes back from the disk. Each
//! member always has one job on its way, so none waits for ever. Further ones go only while no other
//! job waits for the disk, and up to [`MAX_AHEAD_AT_DISK`] blocks of all members. None is held for
//! longer than [`MAX_AHEAD_DELAY`].

use super::{jobs::JobId, pages_for, Paged};
use crate::limits::{BLOCK_SECTORS, MAX_AHEAD_AT_DISK, MAX_AHEAD_BLOCKS, MAX_AHEAD_DELAY};
use crate::{Extent, Host, Instant, NodeId, Sector, Sizes, Wait};

/// One member's read-ahead.
#[derive(Clone, Copy, Default)]
pub(super) struct Lane {
    /// The first of the jobs that are held.
    first: Option<JobId>,
    /// The jobs that have been let go and have not come back.
    under_way: u32,
    /// Where the last of those ends.
    end: Sector,
}

#[derive(Clone, Copy, Default)]
struct Held {
    extent: Extent,
    since: Instant,
    next: Option<JobId>,
}

pub(super) struct Elevator<H: Host> {
    pub(super) lanes: Paged<H, Lane>,
    held: H::Array<Held>,
    /// The blocks of all jobs under way.
    blocks: u32,
}

impl<H: Host> Elevator<H> {
    pub(super) fn new(host: &H, sizes: Sizes) -> Option<Self> {
        Some(Self {
            lanes: Paged::by_member(host, sizes)?,
            held: host.new_array(sizes.jobs, Wait::Allowed, || Some(Held::default()))?,
            blocks: 0,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.blocks == 0
    }

    /// Holds a job. It overtakes the later blocks of its own stream, but no other stream.
    pub(super) fn hold(
        &mut self,
        owner: NodeId,
        id: JobId,
        extent: Extent,
        since: Instant,
    ) -> Option<()> {
        let stream = extent.start.0..extent.start.0 + MAX_AHEAD_BLOCKS * BLOCK_SECTORS;
        let (mut before, mut next) = (None, self.lanes.get(owner.index())?.first);
        while let Some(held) = next.and_then(|id| self.held.get(id.index())) {
            if stream.contains(&held.extent.start.0) {
                break;
            }
            (before, next) = (next, held.next);
        }
        *self.held.get_mut(id.index())? = Held {
            extent,
            since,
            next,
        };
        match before {
            Some(before) => self.held.get_mut(before.index())?.next = Some(id),
            None => self.lanes.get_mut(owner.index())?.first = Some(id),
        }
        Some(())
    }

    /// Lets the next job of `owner` go, if it may. With `may_skip`, it need not continue the last.
    pub(super) fn release(
        &mut self,
        owner: NodeId,
        is_idle: bool,
        may_skip: bool,
        now: Instant,
    ) -> Option<JobId> {
        let lane = self.lanes.get_mut(owner.index())?;
        let id = lane.first?;
        let Held {
            extent,
            since,
            next,
        } = *self.held.get(id.index())?;
        let fits = is_idle && self.blocks < MAX_AHEAD_AT_DISK;
        let is_due = lane.under_way == 0 || now >= since + MAX_AHEAD_DELAY;
        (is_due || (fits && (may_skip || extent.start == lane.end))).then(|| {
            (lane.first, lane.end) = (next, extent.end);
            lane.under_way += 1;
            self.blocks += pages_for(extent);
            id
        })
    }

    /// A job of `owner` has come back.
    pub(super) fn finish(&mut self, owner: NodeId, extent: Extent) {
        if let Some(lane) = self.lanes.get_mut(owner.index()) {
            lane.under_way = lane.under_way.saturating_sub(1);
            self.blocks = self.blocks.saturating_sub(pages_for(extent));
        }
    }
}
