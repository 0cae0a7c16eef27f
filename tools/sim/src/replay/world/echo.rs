// SPDX-License-Identifier: GPL-2.0-only

//! The load that the readers which a scaled run leaves out would put on the disk node.
//!
//! A block that the disk node sends or reads for the first time is needed once, however many nodes
//! there are. If a reader needs it from there again, so would all those that it stands for. They
//! start one after another, so that work comes back at even intervals, and takes only time.

use coopcache::{Blocks, Extent, Stripe};
use rustc_hash::FxHashMap;

use crate::replay::cost::Nanos;
use crate::replay::Setup;

/// What the disk node has to do.
#[derive(Clone, Copy)]
pub(super) enum Work {
    Send(Blocks),
    Read(Extent),
}

/// Work that is still to be repeated.
#[derive(Clone, Copy)]
pub(super) struct Echo {
    pub(super) work: Work,
    pub(super) times: u32,
}

/// What the disk node's link or its disk has done.
#[derive(Default)]
struct History {
    /// The blocks, by stripe.
    seen: FxHashMap<u64, u64>,
    /// The fraction of a repeat that is carried over to the next.
    owed: f64,
}

#[derive(Default)]
pub(super) struct Echoes {
    /// How many further readers each one stands for.
    absent: f64,
    /// The time between two repeats.
    pub(super) gap: Nanos,
    link: History,
    disk: History,
}

impl Echoes {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            absent: setup.stands_for - 1.0,
            gap: setup.stagger.div_f64(setup.stands_for).as_nanos() as Nanos,
            ..Self::default()
        }
    }

    /// Notes work that the disk node does for a reader. Returns what that means for the absent ones.
    pub(super) fn of(&mut self, work: Work) -> Option<Echo> {
        if self.absent == 0.0 {
            return None;
        }
        let (history, blocks) = match work {
            Work::Send(blocks) => (&mut self.link, blocks),
            Work::Read(it) => (&mut self.disk, it.blocks_in(Stripe(it.stripes().start))),
        };
        let seen = history.seen.entry(blocks.stripe.0).or_default();
        let again = (*seen & blocks.mask).count_ones();
        *seen |= blocks.mask;
        history.owed += self.absent * f64::from(again) / f64::from(blocks.len().max(1));
        let times = history.owed as u32;
        history.owed -= f64::from(times);
        Some(Echo { work, times })
    }
}
