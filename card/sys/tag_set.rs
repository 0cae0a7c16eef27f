// SPDX-License-Identifier: GPL-2.0-only

//! A `struct blk_mq_tag_set`: the queues of one block device.

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::bindings;

/// A device's hardware queues, and the slots that their requests use.
///
/// Reads have queues of their own, so that they never wait for the tag of a write. The queues for
/// all other requests come first, and there each tag has a slot.
#[derive(Clone, Copy)]
pub(crate) struct Queues {
    /// The queues for reads.
    pub(crate) for_reads: usize,
    /// The queues for all other requests.
    pub(crate) for_changes: usize,
    /// The tags of each queue.
    pub(crate) depth: usize,
    /// The slots of each queue for reads. They are fewer than its tags.
    pub(crate) read_slots: usize,
}

impl Queues {
    /// The slots of all queues together.
    pub(crate) fn slots(self) -> usize {
        self.slot_of_change(self.for_changes, 0)
    }

    /// The slot of a request that is not a read. The slots of reads come first.
    #[inline]
    pub(crate) fn slot_of_change(self, queue: usize, tag: usize) -> usize {
        self.for_reads * self.read_slots + queue * self.depth + tag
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
    ///
    /// `ops` must have [`TagSet::map_queues`].
    pub(super) fn new(ops: &'static bindings::blk_mq_ops, queues: Queues) -> Result<Self> {
        let set = bindings::blk_mq_tag_set {
            ops,
            nr_hw_queues: (queues.for_changes + queues.for_reads) as c_uint,
            nr_maps: 2,
            driver_data: core::ptr::null_mut::<c_void>().wrapping_byte_add(queues.for_changes),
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

    /// Spreads the CPUs over the queues for changes, which `driver_data` counts, and over the rest.
    ///
    /// # Safety
    ///
    /// Only blk-mq calls this, for a set that [`TagSet::new`] has filled in.
    pub(super) unsafe extern "C" fn map_queues(set: *mut bindings::blk_mq_tag_set) {
        // SAFETY: The set is ours for the call, and blk-mq has allocated its first two maps.
        unsafe {
            let (all, changes) = ((*set).nr_hw_queues, (*set).driver_data.addr() as c_uint);
            let [default, read, ..] = &mut (*set).map;
            (default.queue_offset, default.nr_queues) = (0, changes);
            (read.queue_offset, read.nr_queues) = (changes, all - changes);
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
