// SPDX-License-Identifier: GPL-2.0-only

//! Which blocks may be in somebody's cache.
//!
//! A write to any other block needs no invalidation. In whose cache they are is a question for
//! `holders.rs`, which can't always answer it.
//!
//! The table has a fixed size. Where two stripes with cached blocks fall on one row, the row
//! gives up and answers yes from then on; that takes a disk of more than 16 GiB, or one that grew.

use crate::limits::STRIPE_SECTORS;
use crate::{Access, Blocks, Extent, Host, Stripe, Terms, Wait};

const MAX_ROWS: u64 = 1 << u16::BITS;

/// A row that has given up. No disk has this stripe.
const CROWDED: Blocks = Blocks {
    stripe: Stripe(u64::MAX),
    mask: u64::MAX,
};

pub(super) struct Sharing<H: Host> {
    rows: H::Array<Blocks>,
}

impl<H: Host> Sharing<H> {
    pub(super) fn new(host: &H, terms: &Terms) -> Option<Self> {
        let rows = match terms.access {
            Access::ReadOnly => 1,
            _ => terms
                .geometry
                .sectors
                .div_ceil(STRIPE_SECTORS)
                .clamp(1, MAX_ROWS),
        };
        let rows = host.new_array(rows.next_power_of_two() as usize, Wait::Allowed, || {
            Some(Blocks::default())
        })?;
        Some(Self { rows })
    }

    pub(super) fn rows(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn row_of(&self, stripe: Stripe) -> u16 {
        (stripe.0 as usize & (self.rows.len() - 1)) as u16
    }

    fn row(&mut self, stripe: Stripe) -> &mut Blocks {
        let nth = self.row_of(stripe);
        &mut self.rows[usize::from(nth)]
    }

    /// Returns those of `blocks` that surely were in no cache.
    pub(super) fn hand_out(&mut self, blocks: Blocks) -> Blocks {
        let held = self.held(blocks).unwrap_or(blocks);
        let row = self.row(blocks.stripe);
        *row = if row.is_empty() || row.stripe == blocks.stripe {
            Blocks {
                mask: row.mask | blocks.mask,
                ..blocks
            }
        } else {
            CROWDED
        };
        if *row == CROWDED {
            return blocks.none();
        }
        blocks.without(held)
    }

    /// Those of `blocks` that may be cached, unless their row has given up.
    pub(super) fn held(&mut self, blocks: Blocks) -> Option<Blocks> {
        let row = *self.row(blocks.stripe);
        (row != CROWDED).then(|| blocks.and(row))
    }

    /// Whether a write to any of `blocks` would invalidate them.
    pub(super) fn has(&mut self, blocks: Blocks) -> bool {
        self.held(blocks).is_none_or(|held| held == blocks)
    }

    /// Returns whether any block of `extent` may be cached. The caller then invalidates them all.
    pub(super) fn recall(&mut self, extent: Extent) -> bool {
        let mut shared = false;
        for stripe in extent.stripes().take(self.rows.len()) {
            let row = self.row(Stripe(stripe));
            if *row == CROWDED {
                shared = true;
            } else {
                let recalled = row.and(extent.blocks_in(row.stripe));
                shared |= !recalled.is_empty();
                *row = row.without(recalled);
            }
        }
        shared
    }
}
