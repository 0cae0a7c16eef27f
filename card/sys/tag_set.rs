// SPDX-License-Identifier: GPL-2.0-only

//! A `struct blk_mq_tag_set`: the queues of one block device.
//!
//! Reads have queues of their own, so that they never wait for the tag of a write. Queue 0 is for
//! all other requests.

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::{bindings, task::online_cpus};

/// The tags of each queue.
pub(crate) const QUEUE_DEPTH: usize = 128;
/// The most queues for reads. There is one for each CPU up to that.
pub(crate) const MAX_READ_QUEUES: usize = 4;

/// An allocated tag set.
///
/// # Invariants
///
/// `blk_mq_alloc_tag_set` has succeeded on the contents of the box, which never leave it.
pub(super) struct TagSet(KBox<Opaque<bindings::blk_mq_tag_set>>);

impl TagSet {
    /// Allocates the queues, whose requests go to `ops` without passing an I/O scheduler.
    ///
    /// `ops` must have [`TagSet::map_queues`].
    pub(super) fn new(ops: &'static bindings::blk_mq_ops) -> Result<Self> {
        let set = bindings::blk_mq_tag_set {
            ops,
            nr_hw_queues: 1 + online_cpus().clamp(1, MAX_READ_QUEUES) as c_uint,
            nr_maps: 2,
            queue_depth: QUEUE_DEPTH as c_uint,
            numa_node: bindings::NUMA_NO_NODE,
            flags: bindings::BLK_MQ_F_NO_SCHED_BY_DEFAULT,
            ..pin_init::zeroed()
        };
        let set = KBox::new(Opaque::new(set), GFP_KERNEL)?;
        // SAFETY: The set is filled in, is zero elsewhere, and stays at this address.
        to_result(unsafe { bindings::blk_mq_alloc_tag_set(set.get()) })?;
        Ok(Self(set))
    }

    /// Gives all CPUs the first queue for their changes, and spreads their reads over the rest.
    ///
    /// # Safety
    ///
    /// Only blk-mq calls this, for a set that [`TagSet::new`] has filled in.
    pub(super) unsafe extern "C" fn map_queues(set: *mut bindings::blk_mq_tag_set) {
        // SAFETY: The set is ours for the call, and blk-mq has allocated its first two maps.
        unsafe {
            let all = (*set).nr_hw_queues;
            let [default, read, ..] = &mut (*set).map;
            (default.queue_offset, default.nr_queues) = (0, 1);
            (read.queue_offset, read.nr_queues) = (1, all - 1);
            bindings::blk_mq_map_queues(default);
            bindings::blk_mq_map_queues(read);
        }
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
