// SPDX-License-Identifier: GPL-2.0-only

//! A power-management notifier, which can refuse to let the machine hibernate.
//!
//! C header: `include/linux/suspend.h`.

use kernel::error::{from_result, to_result};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::bindings;

/// Has a say in hibernation. Its methods may sleep.
pub(crate) trait Hibernate: Send + Sync {
    /// The machine wants to hibernate. An error stops that.
    fn prepare(&self) -> Result;

    /// The machine has resumed, or has given up.
    fn finish(&self);
}

#[repr(C)]
struct Block<T> {
    raw: Opaque<bindings::notifier_block>,
    owner: Arc<T>,
}

/// A registered notifier.
///
/// # Invariants
///
/// The block's `raw` is registered until `drop`.
pub(crate) struct HibernationNotifier<T>(KBox<Block<T>>);

// SAFETY: Any thread may unregister a notifier, and the owner is `Send` and `Sync`.
unsafe impl<T: Hibernate> Send for HibernationNotifier<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: Hibernate> Sync for HibernationNotifier<T> {}

impl<T: Hibernate> HibernationNotifier<T> {
    /// Asks `owner` before each hibernation.
    pub(crate) fn register(owner: Arc<T>) -> Result<Self> {
        let raw = Opaque::new(bindings::notifier_block {
            notifier_call: Some(Self::notify),
            ..Default::default()
        });
        let block = KBox::new(Block { raw, owner }, GFP_KERNEL)?;
        // SAFETY: The block stays at its address, and `drop` unregisters it before it is freed.
        to_result(unsafe { bindings::card_register_pm_notifier(block.raw.get()) })?;
        // INVARIANT: Just registered.
        Ok(Self(block))
    }

    /// # Safety
    ///
    /// Only the kernel calls this, for a block that `register` made.
    unsafe extern "C" fn notify(
        raw: *mut bindings::notifier_block,
        event: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: `raw` is the first field of a `Block<T>`, which is live while it is registered.
        let owner = unsafe { &(*raw.cast::<Block<T>>()).owner };
        let errno = from_result(|| {
            match u32::try_from(event) {
                Ok(bindings::PM_HIBERNATION_PREPARE) => owner.prepare()?,
                Ok(bindings::PM_POST_HIBERNATION) => owner.finish(),
                _ => {}
            }
            Ok(0)
        });
        // SAFETY: No preconditions.
        unsafe { bindings::card_notifier_from_errno(errno) }
    }
}

impl<T> Drop for HibernationNotifier<T> {
    fn drop(&mut self) {
        // SAFETY: It is registered, by the invariant. This waits for a running callback.
        unsafe { bindings::card_unregister_pm_notifier(self.0.raw.get()) }
    }
}
