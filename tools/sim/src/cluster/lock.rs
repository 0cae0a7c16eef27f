// SPDX-License-Identifier: GPL-2.0-only

//! Locks that check their order, and the points at which another CPU may get in between.
//!
//! A lock is made without a host, so what is held is kept by thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use coopcache::LockClass;

type Hook = Option<Rc<dyn Fn()>>;

thread_local! {
    /// The innermost lock that is held.
    static HELD: Cell<Option<LockClass>> = const { Cell::new(None) };
    static OTHER_CPU: Cell<Hook> = const { Cell::new(None) };
}

/// Runs a closure when it goes out of scope, by a panic too.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// One of the protocol's locks.
pub struct Lock<T> {
    class: LockClass,
    value: RefCell<T>,
}

impl<T> Lock<T> {
    pub(super) fn new(class: LockClass, value: T) -> Self {
        let value = RefCell::new(value);
        Self { class, value }
    }
}

impl<T> coopcache::Lock<T> for Lock<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        preemption_point();
        let (outer, class) = (HELD.get(), self.class);
        assert!(outer < Some(class), "{class:?} was locked under {outer:?}");
        HELD.set(Some(class));
        let _unlock = Finally(|| HELD.set(outer));
        f(&mut self.value.borrow_mut())
    }
}

pub(super) fn assert_unlocked(what: &str) {
    assert_eq!(HELD.get(), None, "{what} with a lock held");
}

/// Runs `f`, and calls `other_cpu` at each preemption point on the way.
pub(super) fn preemptible<R>(other_cpu: Hook, f: impl FnOnce() -> R) -> R {
    let mut outer = OTHER_CPU.replace(other_cpu);
    let _restore = Finally(|| OTHER_CPU.set(outer.take()));
    f()
}

/// Lets the other CPU run, unless a lock is held or this is the other CPU.
pub(super) fn preemption_point() {
    if HELD.get().is_none() {
        if let Some(other_cpu) = OTHER_CPU.take() {
            other_cpu();
            OTHER_CPU.set(Some(other_cpu));
        }
    }
}

#[cfg(test)]
mod tests {
    use coopcache::Lock as _;

    use super::*;

    #[test]
    #[should_panic(expected = "Slot was locked under Some(Shard)")]
    fn locks_nest_in_one_order() {
        let (slot, shard) = (
            Lock::new(LockClass::Slot, ()),
            Lock::new(LockClass::Shard, ()),
        );
        slot.with(|()| shard.with(|()| ()));
        shard.with(|()| slot.with(|()| ()));
    }

    #[test]
    fn the_other_cpu_runs_only_while_no_lock_is_held() {
        let (slot, shard) = (
            Lock::new(LockClass::Slot, ()),
            Lock::new(LockClass::Shard, ()),
        );
        let turns = Rc::new(Cell::new(0));
        let counter = turns.clone();
        let other_cpu = Rc::new(move || counter.set(counter.get() + 1));
        preemptible(Some(other_cpu), || {
            slot.with(|()| shard.with(|()| ()));
            shard.with(|()| ());
        });
        slot.with(|()| ());
        assert_eq!(turns.get(), 2);
    }
}
