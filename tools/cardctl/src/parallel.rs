// SPDX-License-Identifier: GPL-2.0-only

//! Does several slow things at once, so that none holds the others up.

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
