// SPDX-License-Identifier: GPL-2.0-only

//! Spreads a block that many nodes want at once.
//!
//! The home serves the first requester, and forwards each later one to an earlier one, the *relay*,
//! which has the block or soon will. The requesters fill rows of eight, and the rows fill planes of
//! eight. A requester's relay is the one before it in its row. The first of a row gets the first of
//! the row before, and planes work alike. So no node sends more than three copies, a thousand
//! requesters are at most 30 steps from the home, and the home remembers only three of them.
//!
//! A relay that has lost its copy may ask again, and the home may forward that request to a node
//! that waits for the relay. So a relay parks others only behind a request that the home had seen.
//! For that, the home keeps in `tally` the time at which each member sent its latest request.

use coopcache::policy::{Context, Instant, NodeId};

/// The base-2 logarithm of the requesters in a row, and of the rows in a plane.
const SIDE_BITS: u32 = 3;

/// The unit of time, as a power of two of nanoseconds: 8 ms.
const UNIT: u32 = 23;
/// The unit at the disk node is a second, because every miss needs its link.
const DISK_NODE_UNIT: u32 = 30;
/// Requests that follow one another within this many units form a burst.
const GAP: u8 = 2;

/// A reading of a requester's clock, in units of 256 ns. It wraps after 18 minutes.
#[derive(Clone, Copy)]
pub(super) struct Time(pub(super) u32);

impl Time {
    pub(super) fn of(instant: Instant) -> Self {
        Self((instant.0 >> 8) as u32)
    }
}

/// Whether the relay has the block, or expects it for a request that the home had `seen`.
pub(super) fn can_serve(cx: &Context<'_>, seen: Time) -> bool {
    cx.cached || (cx.coming && seen.0.wrapping_sub(Time::of(cx.asked_at).0) <= u32::MAX / 2)
}

/// The members that have recently asked the home for one block.
#[derive(Clone, Copy, Default)]
pub(super) struct Burst {
    /// When the last one asked.
    pub(super) asked_at: u8,
    /// The next one's place in its plane.
    pub(super) place: u8,
    /// The last requester, the first of its row and the first of its plane. They are all clients.
    pub(super) relays: [Option<NodeId>; 3],
}

impl Burst {
    /// Returns the member that is to serve `requester`, unless that is the home.
    pub(super) fn admit(&mut self, cx: &Context<'_>, requester: NodeId) -> Option<NodeId> {
        let is_disk_node = cx.me == NodeId::ORIGIN;
        let now = (cx.now.0 >> if is_disk_node { DISK_NODE_UNIT } else { UNIT }) as u8;
        if now.wrapping_sub(self.asked_at) > GAP {
            *self = Self::default();
        }
        self.asked_at = now;
        // Nodes tend to ask in one order, so the rows begin elsewhere for each stripe.
        if self.relays[0].is_none() && !is_disk_node {
            self.place = (cx.block.stripe().hash() >> (u32::BITS - 2 * SIDE_BITS)) as u8;
        }

        let level = (self.place.trailing_zeros() / SIDE_BITS).min(2) as usize;
        let relay = self.relays[level];
        if requester != NodeId::ORIGIN && cx.standing(requester).cache_blocks > 0 {
            self.relays[..=level].fill(Some(requester));
            self.place = self.place.wrapping_add(1) % (1 << (2 * SIDE_BITS));
        }
        // All peers seem to lag when the disk node's own link is full, and then it needs them most.
        relay.filter(|&relay| {
            relay != requester && cx.is_peer(relay) && (is_disk_node || !cx.standing(relay).lagging)
        })
    }
}
