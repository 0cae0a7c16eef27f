// SPDX-License-Identifier: GPL-2.0-only

//! A reference to this module, and the loading of others.

use coopcache::PolicyName;

use super::bindings;

/// Makes `rmmod` refuse for as long as it exists.
///
/// The code that drops it must not be the last to run in the module, unless all it then does is
/// return to the kernel: see [`UnloadBarrier`].
///
/// # Invariants
///
/// It owns one reference to the module.
pub(crate) struct ModulePin(());

/// This module.
pub(super) const THIS: *mut bindings::module = &raw mut bindings::__this_module;

impl ModulePin {
    /// Takes a reference. `None` if the module is already being unloaded.
    pub(crate) fn new() -> Option<Self> {
        // SAFETY: The module exists while its code runs.
        unsafe { bindings::try_module_get(THIS) }.then(|| Self(()))
    }

    /// Drops the reference and ends the calling thread without returning to the module's code.
    ///
    /// # Safety
    ///
    /// The caller is a kernel thread with nothing on its stack that needs dropping.
    pub(super) unsafe fn exit_thread(self) -> ! {
        core::mem::forget(self);
        // SAFETY: We own the reference, by the invariant, and the caller is a kernel thread.
        unsafe { bindings::__module_put_and_kthread_exit(THIS, 0) }
    }
}

impl Drop for ModulePin {
    fn drop(&mut self) {
        // SAFETY: We own the reference, by the invariant.
        unsafe { bindings::module_put(THIS) }
    }
}

/// Dropping it waits for tasks that were preempted after they dropped a [`ModulePin`] and before
/// they left the module's code.
pub(crate) struct UnloadBarrier;

impl Drop for UnloadBarrier {
    fn drop(&mut self) {
        // SAFETY: No preconditions.
        unsafe { bindings::card_synchronize_rcu_tasks() }
    }
}

/// Runs modprobe for `card_<name>`, and waits for it. That may take I/O on any disk.
///
/// The name's alphabet keeps it from being an option, a path or a pattern.
pub(crate) fn request_policy(name: PolicyName) {
    let name = name.padded();
    // SAFETY: A padded name ends with a zero.
    unsafe { bindings::card_request_policy(name.as_ptr().cast()) };
}
