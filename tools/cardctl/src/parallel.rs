// SPDX-License-Identifier: GPL-2.0-only

//! Does several slow things at once, so that none holds the others up.

use std::sync::{Mutex, PoisonError};
use std::{panic, thread};

/// Calls `work` for each item in a thread of its own, and returns the results in order.
pub fn map<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let start = |item| {
            (
                item,
                thread::Builder::new().spawn_scoped(scope, move || work(item)),
            )
        };
        let threads: Vec<_> = items.iter().map(start).collect();
        let results = threads.into_iter().map(|(item, thread)| match thread {
            Ok(thread) => thread
                .join()
                .unwrap_or_else(|why| panic::resume_unwind(why)),
            Err(_) => work(item),
        });
        results.collect()
    })
}

/// Has `threads` threads take the items in order and call `work`, each with scratch space of its
/// own. After a failure no further item is taken.
pub fn try_for_each<T, S: Default, E: Send>(
    threads: usize,
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut S, T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let items = Mutex::new(Some(items.fuse()));
    let items = || items.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || items().as_mut()?.next();
    let worker = |_: &()| {
        let mut scratch = S::default();
        while let Some(item) = next() {
            work(&mut scratch, item).inspect_err(|_| *items() = None)?;
        }
        Ok(())
    };
    map(&vec![(); threads], worker).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_failure_stops_all_threads() {
        let work = |_: &mut (), item: u64| if item == 9 { Err(item) } else { Ok(()) };
        assert_eq!(try_for_each(4, 0.., work), Err(9));
    }
}
