// SPDX-License-Identifier: GPL-2.0-only

//! A `struct blk_mq_tag_set`: the queues of one block device.

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::bindings;

/// How many requests a device has in flight.
#[derive(Clone, Copy)]
pub(crate) struct Queues {
    /// The hardware queues.
    pub(crate) count: usize,
    /// The requests in each.
    pub(crate) depth: usize,
}

impl Queues {
    /// The requests in all queues together.
    pub(crate) fn slots(self) -> usize {
        self.count * self.depth
    }
}

/// An allocated tag set.
///
/// # Invariants
///
/// `blk_mq_alloc_tag_set` has succeeded on `raw`.
#[pin_data(PinnedDrop)]
pub(super) struct TagSet {
    #[pin]
    raw: Opaque<bindings::blk_mq_tag_set>,
}

impl TagSet {
    /// Allocates `queues`, whose requests go to `ops` without passing an I/O scheduler.
    pub(super) fn new(
        ops: &'static bindings::blk_mq_ops,
        queues: Queues,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            raw <- Opaque::try_ffi_init(|slot: *mut bindings::blk_mq_tag_set| {
                // SAFETY: `slot` is writable and pinned, and a tag set starts out zeroed.
                to_result(unsafe {
                    slot.write_bytes(0, 1);
                    (*slot).ops = ops;
                    (*slot).nr_hw_queues = queues.count as c_uint;
                    (*slot).queue_depth = queues.depth as c_uint;
                    (*slot).numa_node = bindings::NUMA_NO_NODE;
                    (*slot).flags = bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT;
                    bindings::blk_mq_alloc_tag_set(slot)
                })
            }),
        })
    }

    /// The tag set, which lives as long as `self`.
    pub(super) fn as_ptr(&self) -> *mut bindings::blk_mq_tag_set {
        self.raw.get()
    }
}

#[pinned_drop]
impl PinnedDrop for TagSet {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is allocated, by the invariant. The `GenDisk` that owns it has gone first.
        unsafe { bindings::blk_mq_free_tag_set(self.as_ptr()) }
    }
}
