// SPDX-License-Identifier: GPL-2.0-only

//! The queues that a node's blocks wait in, and what their lengths and ends show.

use coopcache::policy::{Context, Queue};

use super::shadow::{scale, Shadow, CACHE};
use super::state::{Master, Note};

pub(super) const PROBATION: Queue = Queue::PLAIN;
/// Guests are on probation too. They arrive old, so they wait apart until their first use.
pub(super) const GUESTS: Queue = Queue(2);
pub(super) const PROTECTED: Queue = Queue(3);
pub(super) const HOT: Queue = Queue(4);
pub(super) const DEPUTY: Queue = Queue(5);
pub(super) const COUNT: u8 = 6;

pub(super) fn of(note: Note) -> Queue {
    match note {
        Note::Master(master) if master.is_deputy => DEPUTY,
        Note::Master(master) if master.protected => PROTECTED,
        Note::Master(_) => PROBATION,
        Note::Copy { hot: true, .. } => HOT,
        _ => Queue::SPARE,
    }
}

/// The blocks in those `queues`.
pub(super) fn len<const N: usize>(cx: &Context<'_>, queues: [Queue; N]) -> u32 {
    queues.into_iter().map(|queue| cx.state_of(queue).len).sum()
}

/// Whether masters leave much of the cache to other copies. All nodes fill at about one pace.
pub(super) fn is_roomy(cx: &Context<'_>) -> bool {
    len(cx, [PROBATION, GUESTS, PROTECTED, HOT]) <= cx.capacity - cx.capacity / 8
}

/// The age of the oldest block in `queue`, if it has any. One without a note is older than all.
pub(super) fn tail(cx: &Context<'_>, shadow: &Shadow, queue: Queue) -> Option<u16> {
    let state = cx.state_of(queue);
    (state.len > 0).then(|| match state.oldest.into() {
        Note::Master(Master { used_at, .. }) | Note::Copy { used_at, .. } => shadow.age(used_at),
        _ => u16::MAX,
    })
}

/// The ages of the oldest master on probation, and of the oldest protected one.
#[derive(Clone, Copy)]
pub(super) struct Tails {
    pub(super) probation: Option<u16>,
    pub(super) protected: Option<u16>,
}

impl Tails {
    pub(super) fn of(cx: &Context<'_>, shadow: &Shadow) -> Self {
        Self {
            probation: tail(cx, shadow, PROBATION).max(tail(cx, shadow, GUESTS)),
            protected: tail(cx, shadow, PROTECTED),
        }
    }

    fn older(self) -> u16 {
        self.probation.max(self.protected).unwrap_or(0)
    }

    pub(super) fn younger(self) -> u16 {
        self.probation.min(self.protected).unwrap_or(self.older())
    }

    /// The shadow's depth for `age`, corrected by what the queues prove.
    ///
    /// While the node follows LRU the tails meet, so no error passes for a win or a loss.
    pub(super) fn depth(self, cx: &Context<'_>, shadow: &Shadow, age: u16) -> u32 {
        let depth = shadow.depth(age);
        if age
            < shadow
                .age(shadow.dropped_at)
                .max(self.younger().saturating_add(1))
        {
            depth.min(CACHE.into())
        } else if age > self.older() {
            let masters = scale(len(cx, [PROBATION, GUESTS, PROTECTED]), CACHE, cx.capacity);
            let error = (masters + 1).saturating_sub(shadow.depth(self.older()).into());
            depth.saturating_add(error as u32)
        } else {
            depth
        }
    }
}
