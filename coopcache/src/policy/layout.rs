// SPDX-License-Identifier: GPL-2.0-only

//! Fails the build if a struct that released policy modules use changes its size or its offsets.
//!
//! Enums and slices take `unsafe` to inspect, so `policies/layout.rs` checks those.

#![cfg(target_pointer_width = "64")]

use super::{Context, Lookup, Needs, QueueState, Standing, Table};

macro_rules! assert_layout {
    ($($type:ty, $size:literal bytes { $($field:ident: $offset:literal),* })*) => {$(
        const _: () = assert!(core::mem::size_of::<$type>() == $size);
        $(const _: () = assert!(core::mem::offset_of!($type, $field) == $offset);)*
    )*};
}

assert_layout! {
    Table, 72 bytes {
        abi: 0, name: 4, needs: 20, setting: 24, group: 32,
        lookup: 40, handle_request: 48, handle_eviction: 56, keep_consistency: 64
    }
    Context<'_>, 200 bytes {
        block: 0, class: 8, read_blocks: 12, cached: 13, coming: 14, asked_at: 16, has_room: 24,
        may_offer: 25, now: 32, capacity: 40, queues: 48, me: 64, members: 72, standings: 88,
        setting: 104, holders: 112, note: 128, tally: 136, scratch: 152, word: 160, poll: 168,
        queue: 169, victim: 171, notices: 174
    }
    Needs, 4 bytes { queues: 0, parking: 1, extra_notes: 2, summaries: 3 }
    Lookup, 12 bytes { source: 0, exclusive: 8 }
    Standing, 12 bytes { cache_blocks: 0, lagging: 4, group: 6, group_size: 8, rank: 10 }
    QueueState, 12 bytes { len: 0, oldest: 4 }
}
