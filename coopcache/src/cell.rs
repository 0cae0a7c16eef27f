// SPDX-License-Identifier: GPL-2.0-only

//! Cells keep what a member knows small, however many members an export has.
//!
//! The disk node numbers its clients from 1, and fills the *seats* of one cell after another with
//! them. A member knows its own cell, where ids are seat numbers and its policy runs. In each other
//! cell it knows only its *partner*, who has the same seat. Partners' ids follow the last seat's.
//!
//! The full cells share the stripes out among them. What a cell lacks, it gets from the stripe's
//! cell, so the disk node still sends it once.

use crate::limits::{MAX_CELLS, MAX_PEERS};
use crate::policy::PolicyId;
use crate::wire::{Cell, Fetch};
use crate::{NodeId, Stripe};

impl Cell {
    /// The cell of a member whose disk node has named none.
    pub(crate) const ONLY: Self = Self {
        seats: MAX_PEERS as u16 - 1,
        number: 0,
        full: 0,
    };

    /// The cell of the member that the disk node calls `id`. The disk node itself is in the first.
    pub(crate) fn of(id: NodeId, seats: u16) -> Self {
        let number = id.0.saturating_sub(1).checked_div(seats).unwrap_or(0) as u8;
        Self {
            seats,
            number,
            full: 0,
        }
    }

    /// Whether all ids that the cell's members need are allowed on the wire.
    pub(crate) fn is_valid(self) -> bool {
        (1..MAX_PEERS - MAX_CELLS).contains(&self.seats.into())
            && usize::from(self.number) < MAX_CELLS
    }

    /// What the disk node calls the member that the cell calls `seat`.
    pub(crate) fn id_at(self, seat: NodeId) -> NodeId {
        match seat {
            NodeId::ORIGIN => seat,
            _ => NodeId(seat.0.saturating_add(self.earlier_seats())),
        }
    }

    /// The cell of the member that this cell calls `peer`.
    pub(crate) fn number_of(self, peer: NodeId) -> u8 {
        let partner = peer.0.checked_sub(self.partner_in(0).0);
        partner.map_or(self.number, |number| number as u8)
    }

    /// What the disk node calls the member that `me` calls `peer`.
    pub(crate) fn id_of(self, peer: NodeId, me: NodeId) -> NodeId {
        let number = self.number_of(peer);
        match me {
            NodeId::ORIGIN => peer,
            _ if self.is_partner(peer) => Self { number, ..self }.id_at(me),
            _ => self.id_at(peer),
        }
    }

    /// What the cell calls the member `id`, which is one of its own, a partner or the disk node.
    pub(crate) fn name_of(self, id: NodeId) -> NodeId {
        match Self::of(id, self.seats).number {
            _ if id == NodeId::ORIGIN => id,
            number if number == self.number => NodeId(id.0 - self.earlier_seats()),
            number => self.partner_in(number),
        }
    }

    fn earlier_seats(self) -> u16 {
        self.seats.saturating_mul(self.number.into())
    }

    /// What a member calls its partner in cell `number`.
    pub(crate) fn partner_in(self, number: u8) -> NodeId {
        NodeId(self.seats + 1 + u16::from(number))
    }

    /// What a member's partners call it.
    pub(crate) fn alias(self) -> NodeId {
        self.partner_in(self.number)
    }

    pub(crate) fn is_partner(self, id: NodeId) -> bool {
        id.0 > self.seats
    }

    /// Whether any stripe may belong to another cell.
    pub(crate) fn has_others(self) -> bool {
        self.full & !(1 << self.number) != 0
    }

    /// The partner to ask for `stripe`, unless it belongs to this cell.
    ///
    /// This is rendezvous hashing, so all who find a partner unfit turn to the same next cell.
    pub(crate) fn partner_for(
        self,
        stripe: Stripe,
        is_fit: impl Fn(NodeId) -> bool,
    ) -> Option<NodeId> {
        let full = (0..MAX_CELLS as u8).filter(|number| self.full >> number & 1 != 0);
        let fit = full.filter(|&it| it == self.number || is_fit(self.partner_in(it)));
        let best = fit.max_by_key(|&number| draw(stripe, number))?;
        (best != self.number).then(|| self.partner_in(best))
    }

    /// A fetch from one of the cell's members, as the disk node is to understand it.
    pub(crate) fn translate(self, fetch: &Fetch) -> Fetch {
        if self.number == 0 {
            return *fetch;
        }
        // The disk node's policy knows only the first cell.
        let (requester, policy) = (self.id_at(fetch.requester), PolicyId::NONE);
        let translated = Fetch {
            requester,
            policy,
            ..*fetch
        };
        translated.on_behalf_of(self.id_at(fetch.reader()))
    }
}

/// MurmurHash3's finalizer, which is unrelated to the hashes that choose shards and homes.
fn draw(stripe: Stripe, cell: u8) -> u64 {
    let x = stripe.0 << 8 | u64::from(cell);
    let x = (x ^ (x >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    let x = (x ^ (x >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    x ^ (x >> 33)
}
