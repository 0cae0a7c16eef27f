// SPDX-License-Identifier: GPL-2.0-only

//! Which blocks may be in somebody's cache.
//!
//! A write to any other block needs no invalidation. Copies move between members without the disk
//! node's knowledge, so it records only that a block was handed out, not to whom.
//!
//! The table has a fixed size. Where two stripes with cached blocks fall on one row, the row
//! gives up and answers yes from then on; that takes a disk of more than 16 GiB, or one that grew.

use crate::limits::STRIPE_SECTORS;
use crate::{Access, Blocks, Extent, Host, Stripe, Terms, Wait};

const MAX_ROWS: u64 = 1 << 16;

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

    fn row(&mut self, stripe: u64) -> &mut Blocks {
        let nth = stripe as usize & (self.rows.len() - 1);
        &mut self.rows[nth]
    }

    pub(super) fn hand_out(&mut self, blocks: Blocks) {
        let row = self.row(blocks.stripe.0);
        *row = if row.is_empty() || row.stripe == blocks.stripe {
            Blocks {
                mask: row.mask | blocks.mask,
                ..blocks
            }
        } else {
            CROWDED
        };
    }

    /// Whether a write to any of `blocks` would invalidate them.
    pub(super) fn has(&mut self, blocks: Blocks) -> bool {
        let row = *self.row(blocks.stripe.0);
        row == CROWDED || blocks.without(row).is_empty()
    }

    /// Returns whether any block of `extent` may be cached. The caller then invalidates them all.
    pub(super) fn recall(&mut self, extent: Extent) -> bool {
        let mut shared = false;
        for stripe in extent.stripes().take(self.rows.len()) {
            let row = self.row(stripe);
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
