// SPDX-License-Identifier: GPL-2.0-only

//! Kernel threads, and facts about the calling task and its machine.

use core::time::Duration;

use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::{aref::ARef, Arc, SetOnce};
use kernel::task::Task;

use super::{bindings, doorbell::Doorbell, module::ModulePin};

/// Whether the calling task has `CAP_SYS_ADMIN`.
pub(crate) fn is_admin() -> bool {
    // SAFETY: No preconditions.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}

/// Whether the calling task is in the initial network namespace.
pub(crate) fn is_in_initial_network() -> bool {
    // SAFETY: No preconditions.
    unsafe { bindings::card_in_initial_network() }
}

/// The CPUs that are online.
pub(crate) fn online_cpus() -> usize {
    // SAFETY: No preconditions.
    unsafe { bindings::card_online_cpus() as usize }
}

/// Gives the calling thread the policy `SCHED_BATCH`, so that waking it preempts no other task.
pub(crate) fn set_sched_batch() {
    // SAFETY: Changes only the current task's scheduling policy.
    unsafe { bindings::card_sched_batch() }
}

/// A number that tells the running task from all others. It is zero in an interrupt.
pub(crate) fn running_task() -> usize {
    // SAFETY: No preconditions.
    unsafe { bindings::card_running_task() }.addr()
}

/// A user task's time between two sleeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CpuBurst {
    task: usize,
    sleeps: c_ulong,
}

impl CpuBurst {
    /// Returns the caller's burst, or `None` in an interrupt, a softirq, a kernel thread or a
    /// real-time task.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        let mut sleeps = 0;
        // SAFETY: The pointer comes from a reference.
        let task = unsafe { bindings::card_running_user_task(&mut sleeps) }.addr();
        (task != 0).then_some(Self { task, sleeps })
    }
}

/// A kernel thread. It pins the module until it ends, so it may outlive this handle.
///
/// # Invariants
///
/// `task` is a kernel thread, which rings `finished` once it has nothing left to do but exit.
pub(crate) struct Thread {
    task: ARef<Task>,
    finished: Arc<Doorbell>,
}

struct Start<F> {
    body: F,
    finished: Arc<Doorbell>,
    pin: ModulePin,
}

impl Thread {
    /// Runs `body` in a thread named `name`, followed by `number`.
    pub(crate) fn spawn<F>(name: &CStr, number: u32, body: F) -> Result<Self>
    where
        F: FnOnce() + Send + 'static,
    {
        let finished = Arc::pin_init(Doorbell::new(), GFP_KERNEL)?;
        let start = Start {
            body,
            finished: finished.clone(),
            pin: ModulePin::new().ok_or(ENODEV)?,
        };
        let start = KBox::into_raw(KBox::new(start, GFP_KERNEL)?);
        // SAFETY: `start` is what `run::<F>` expects, and the arguments match the format.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(Self::run::<F>),
                start.cast(),
                bindings::NUMA_NO_NODE,
                c"%s%u".as_char_ptr(),
                name.as_char_ptr(),
                number,
            )
        })
        // SAFETY: No thread will run, so the box is still ours.
        .inspect_err(|_| drop(unsafe { KBox::from_raw(start) }))?;
        // SAFETY: The thread can't exit before it is woken, and `Task` wraps `task_struct`.
        let task = ARef::from(unsafe { &*task.cast::<Task>() });
        task.wake_up();
        Ok(Self { task, finished })
    }

    /// Runs `body` in a thread and waits for its result, so that it acts in the root cgroup.
    pub(crate) fn call<F>(name: &CStr, number: u32, body: F) -> Result
    where
        F: FnOnce() -> Result + Send + 'static,
    {
        let result = Arc::new(SetOnce::new(), GFP_KERNEL)?;
        let slot = result.clone();
        let body = move || {
            slot.populate(body());
        };
        Self::spawn(name, number, body)?.join();
        SetOnce::copy(&result).unwrap_or(Err(EIO))
    }

    /// # Safety
    ///
    /// `start` is a leaked `KBox<Start<F>>`, and this is the first function of a kernel thread.
    unsafe extern "C" fn run<F: FnOnce()>(start: *mut c_void) -> c_int {
        // SAFETY: By the caller's promise.
        let start = KBox::into_inner(unsafe { KBox::<Start<F>>::from_raw(start.cast()) });
        (start.body)();
        start.finished.ring();
        drop(start.finished);
        // SAFETY: This is a kernel thread, and all else in `start` is gone.
        unsafe { start.pin.exit_thread() }
    }

    /// Waits until the thread has ended.
    pub(crate) fn join(self) {
        self.finished.wait_idle();
        // SAFETY: We hold a reference to a kernel thread, by the invariant.
        unsafe { bindings::kthread_stop(self.task.as_ptr()) };
    }

    /// Waits up to `limit` and tells whether the thread has ended. Fails if the caller is killed.
    pub(crate) fn join_within(&self, limit: Duration) -> Result<bool> {
        let finished = self.finished.wait_killable(limit)?;
        if finished {
            // SAFETY: We hold a reference to a kernel thread, by the invariant.
            unsafe { bindings::kthread_stop(self.task.as_ptr()) };
        }
        Ok(finished)
    }
}
