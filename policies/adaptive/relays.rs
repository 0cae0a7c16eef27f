// SPDX-License-Identifier: GPL-2.0-only

//! Spreading a block that many want at once.
//!
//! The home serves the first asker, and sends each later one to an earlier one, who has the block
//! or is about to. The askers fill rows of eight, and the rows fill planes of eight. Each is sent
//! to the one before it in its row; the first of a row, to the first of the row before; the first
//! of a plane likewise. So nobody sends more than three copies, a thousand askers are at most 30
//! steps from the home, and the home remembers just three of them.
//!
//! A relay that has lost its copy may be asking again, and the home may send that request to one
//! who waits for the relay. So a relay makes others wait only for a request that the home had seen.

use coopcache::policy::{Context, Instant, NodeId};

/// A row has this power of two of askers, and a plane as many rows.
const SIDE_BITS: u32 = 3;

/// The unit of time, as a power of two of nanoseconds: 8 ms.
const UNIT: u32 = 23;
/// The same at the disk node, whose link all misses need: a second.
const DISK_NODE_UNIT: u32 = 30;
/// Askers who follow one another within this many units are a crowd.
const GAP: u8 = 2;

/// A reading of an asker's clock, in units of 256 ns. It comes round in 18 minutes.
#[derive(Clone, Copy)]
pub(super) struct Time(pub(super) u32);

impl Time {
    pub(super) fn of(instant: Instant) -> Self {
        Self((instant.0 >> 8) as u32)
    }

    /// At the home: records when `asker` sent its latest request.
    pub(super) fn record(self, cx: &mut Context<'_>, asker: NodeId) {
        if let Some(place) = cx.tally.get_mut(asker.index()) {
            *place = self.0;
        }
    }

    /// At the home: when `asker` sent the latest request that has arrived.
    pub(super) fn seen_from(cx: &Context<'_>, asker: NodeId) -> Self {
        Self(cx.tally.get(asker.index()).copied().unwrap_or(0))
    }
}

/// At a relay: whether the block is here, or on its way for a request that the home had `seen`.
pub(super) fn can_serve(cx: &Context<'_>, seen: Time) -> bool {
    cx.cached || (cx.coming && seen.0.wrapping_sub(Time::of(cx.asked_at).0) <= u32::MAX / 2)
}

/// Those who have lately asked the home for one block.
#[derive(Clone, Copy, Default)]
pub(super) struct Crowd {
    /// When the last one asked.
    pub(super) asked_at: u8,
    /// The next one's place in its plane.
    pub(super) place: u8,
    /// The last asker, the first of its row and the first of its plane. Never the disk node.
    pub(super) relays: [Option<NodeId>; 3],
}

impl Crowd {
    /// Returns the member who is to serve `asker`, unless that is the home.
    pub(super) fn admit(&mut self, cx: &Context<'_>, asker: NodeId) -> Option<NodeId> {
        let is_disk_node = cx.me == NodeId::ORIGIN;
        let now = (cx.now.0 >> if is_disk_node { DISK_NODE_UNIT } else { UNIT }) as u8;
        if now.wrapping_sub(self.asked_at) > GAP {
            *self = Self::default();
        }
        self.asked_at = now;

        let level = (self.place.trailing_zeros() / SIDE_BITS).min(2) as usize;
        let relay = self.relays[level];
        if asker != NodeId::ORIGIN && cx.standing(asker).cache_blocks > 0 {
            self.relays[..=level].fill(Some(asker));
            self.place = self.place.wrapping_add(1) % (1 << (2 * SIDE_BITS));
        }
        // All peers seem to lag when the disk node's own link is full, and then it needs them most.
        relay.filter(|&relay| {
            relay != asker && cx.is_peer(relay) && (is_disk_node || !cx.standing(relay).lagging)
        })
    }
}
