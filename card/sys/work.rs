// SPDX-License-Identifier: GPL-2.0-only

//! What [`kernel::workqueue`] lacks: queues of our own, cancelling, and the contexts of work.
//!
//! C header: `include/linux/workqueue.h`.

use core::{ops::Deref, ptr::NonNull};

use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::workqueue::{HasDelayedWork, Queue, Work, WorkItem};

use super::bindings::{self, wq_flags_WQ_BH, wq_flags_WQ_MEM_RECLAIM};
use super::bindings::{wq_flags_WQ_PERCPU, wq_flags_WQ_UNBOUND};

/// A workqueue. Dropping it sleeps until it is empty, so its own work must not do that.
///
/// The queue does not know of delayed work whose timer still runs. Such work keeps the queue's
/// owner alive, or is cancelled first.
///
/// # Invariants
///
/// The pointer came from `alloc_workqueue`, and only `drop` destroys the queue.
pub(crate) struct OwnedQueue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any thread may use or destroy a workqueue.
unsafe impl Send for OwnedQueue {}
// SAFETY: A workqueue does its own locking.
unsafe impl Sync for OwnedQueue {}

impl OwnedQueue {
    /// Makes a queue whose work runs in threads, and goes on when memory is short.
    pub(crate) fn threaded(name: &CStr) -> Result<Self> {
        Self::new(name, wq_flags_WQ_UNBOUND | wq_flags_WQ_MEM_RECLAIM)
    }

    /// Makes a queue for work that may take long, and that no I/O waits for.
    pub(crate) fn unbound(name: &CStr) -> Result<Self> {
        Self::new(name, wq_flags_WQ_UNBOUND)
    }

    /// Makes a queue whose work runs in softirq context, on the CPU that queued it.
    pub(crate) fn softirq(name: &CStr) -> Result<Self> {
        Self::new(name, wq_flags_WQ_BH | wq_flags_WQ_PERCPU)
    }

    fn new(name: &CStr, flags: bindings::wq_flags) -> Result<Self> {
        // SAFETY: The format takes one C string, which is copied.
        let queue = unsafe {
            bindings::alloc_workqueue_noprof(c"%s".as_char_ptr(), flags, 0, name.as_char_ptr())
        };
        // INVARIANT: Just allocated.
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }

    /// Sleeps until the work that is queued now has run.
    pub(crate) fn flush(&self) {
        // SAFETY: The queue is live by the invariant.
        unsafe { bindings::__flush_workqueue(self.0.as_ptr()) };
    }
}

impl Deref for OwnedQueue {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        // SAFETY: By the invariant, the queue is live as long as `self` is borrowed.
        unsafe { Queue::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for OwnedQueue {
    fn drop(&mut self) {
        // SAFETY: The queue is live by the invariant, and is not used again.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// Takes back `owner`'s delayed work unless it has started. Does not sleep.
pub(crate) fn cancel_delayed<T, const ID: u64>(owner: &Arc<T>)
where
    T: WorkItem<ID, Pointer = Arc<T>> + HasDelayedWork<T, ID>,
{
    let owner = Arc::as_ptr(owner);
    // SAFETY: `owner` is live, and `HasDelayedWork` promises that its work item is the `work` of
    // a `delayed_work`. Pending work holds the reference that `Queue::enqueue` made with
    // `Arc::into_raw`; once cancelled it will not run, so that reference is ours.
    unsafe {
        let work = Work::raw_get(T::raw_get_work(owner.cast_mut()));
        if bindings::cancel_delayed_work(kernel::container_of!(work, bindings::delayed_work, work))
        {
            drop(Arc::from_raw(owner));
        }
    }
}

/// Runs `f`, which must not sleep, and only then the softirq work that it queued.
pub(crate) fn without_softirqs<R>(f: impl FnOnce() -> R) -> R {
    // SAFETY: Undone below, on the same CPU.
    unsafe { bindings::card_softirqs_off() };
    let result = f();
    // SAFETY: Pairs with the call above.
    unsafe { bindings::card_softirqs_on() };
    result
}

/// Runs `f` so that its allocations start no I/O, which might in turn wait for `f`.
pub(crate) fn without_io<R>(f: impl FnOnce() -> R) -> R {
    // SAFETY: Changes only the current task's flags.
    let flags = unsafe { bindings::card_noio_save() };
    let result = f();
    // SAFETY: Pairs with the call above.
    unsafe { bindings::card_noio_restore(flags) };
    result
}
