// SPDX-License-Identifier: GPL-2.0-only

//! A spinlock that keeps softirqs off, as a backend for the `kernel` crate's [`Lock`].

use kernel::prelude::*;
use kernel::sync::lock::{Backend, Lock};

use super::bindings;

/// A lock for data that both tasks and softirqs use. Not for hard interrupts.
pub(crate) type BhLock<T> = Lock<T, BhBackend>;

/// Makes an initialiser for a [`BhLock`], with a lockdep class of its own.
macro_rules! new_bh_lock {
    ($value:expr $(, $name:literal)? $(,)?) => {
        $crate::sys::lock::BhLock::new(
            $value,
            ::kernel::optional_name!($($name)?),
            ::kernel::static_lock_class!(),
        )
    };
}
pub(crate) use new_bh_lock;

/// A `spinlock_t` that is taken with `spin_lock_bh`.
pub(crate) struct BhBackend;

// SAFETY: A spinlock excludes all other holders, and `relock` is the default, which calls `lock`.
unsafe impl Backend for BhBackend {
    type State = bindings::spinlock_t;
    type GuardState = ();

    unsafe fn init(ptr: *mut Self::State, name: *const c_char, key: *mut bindings::lock_class_key) {
        // SAFETY: The caller passes writable memory, and a name and a key that last for ever.
        unsafe { bindings::__spin_lock_init(ptr, name, key) }
    }

    #[inline]
    unsafe fn lock(ptr: *mut Self::State) {
        // SAFETY: The caller passes an initialised lock.
        unsafe { bindings::card_spin_lock_bh(ptr) }
    }

    #[inline]
    unsafe fn try_lock(ptr: *mut Self::State) -> Option<()> {
        // SAFETY: The caller passes an initialised lock.
        unsafe { bindings::card_spin_trylock_bh(ptr) }.then_some(())
    }

    #[inline]
    unsafe fn unlock(ptr: *mut Self::State, (): &()) {
        // SAFETY: The caller holds the lock.
        unsafe { bindings::card_spin_unlock_bh(ptr) }
    }

    #[inline]
    unsafe fn assert_is_held(ptr: *mut Self::State) {
        // Without lockdep this would be a call to an empty function, each time a lock is taken.
        if cfg!(CONFIG_LOCKDEP) {
            // SAFETY: The caller passes an initialised lock.
            unsafe { bindings::spin_assert_is_held(ptr) }
        }
    }
}
