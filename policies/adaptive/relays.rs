// SPDX-License-Identifier: GPL-2.0-only

//! Spreading a block that many want at once.
//!
//! The home serves the first asker, and sends each later one to an earlier one, who has the block
//! or is about to. The askers fill rows of eight, and the rows fill planes of eight. Each is sent
//! to the one before it in its row; the first of a row, to the first of the row before; the first
//! of a plane likewise. So nobody sends more than three copies, a thousand askers are at most 30
//! steps from the home, and the home remembers just three of them.

use coopcache::policy::{Context, NodeId};

/// A row has this power of two of askers, and a plane as many rows.
const SIDE_BITS: u32 = 3;

/// The unit of time, as a power of two of nanoseconds: 8 ms.
const UNIT: u32 = 23;
/// The same at the disk node, whose link all misses need: a second.
const DISK_NODE_UNIT: u32 = 30;
/// Askers who follow one another within this many units are a crowd.
const GAP: u8 = 2;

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
