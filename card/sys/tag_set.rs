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
/// `blk_mq_alloc_tag_set` has succeeded on the contents of the box, which never leave it.
pub(super) struct TagSet(KBox<Opaque<bindings::blk_mq_tag_set>>);

impl TagSet {
    /// Allocates `queues`, whose requests go to `ops` without passing an I/O scheduler.
    pub(super) fn new(ops: &'static bindings::blk_mq_ops, queues: Queues) -> Result<Self> {
        let set = bindings::blk_mq_tag_set {
            ops,
            nr_hw_queues: queues.count as c_uint,
            queue_depth: queues.depth as c_uint,
            numa_node: bindings::NUMA_NO_NODE,
            flags: bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT,
            ..pin_init::zeroed()
        };
        let set = KBox::new(Opaque::new(set), GFP_KERNEL)?;
        // SAFETY: The set is filled in, is zero elsewhere, and stays at this address.
        to_result(unsafe { bindings::blk_mq_alloc_tag_set(set.get()) })?;
        Ok(Self(set))
    }

    /// The tag set, which lives as long as `self`.
    pub(super) fn as_ptr(&self) -> *mut bindings::blk_mq_tag_set {
        self.0.get()
    }
}

impl Drop for TagSet {
    fn drop(&mut self) {
        // SAFETY: It is allocated, by the invariant. The `GenDisk` that owns it has gone first.
        unsafe { bindings::blk_mq_free_tag_set(self.as_ptr()) }
    }
}
