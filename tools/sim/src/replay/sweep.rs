// SPDX-License-Identifier: GPL-2.0-only

//! Many runs of one trace, on several threads.

use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;

use super::{run, Bounds, Report, Setup, Trace};

/// The runs to make.
pub struct Sweep {
    /// One for each run.
    pub setups: Vec<Setup>,
    /// Whether each report is to have its [`Bounds`].
    pub with_bounds: bool,
    /// How many runs are made at once.
    pub threads: NonZero<usize>,
}

/// All that a run's bounds depend on.
type Pool = (usize, u64, u64);

fn pool(setup: &Setup) -> Pool {
    (setup.copies(), setup.pooled_blocks(), setup.warm_up)
}

impl Sweep {
    fn pools(&self) -> Vec<Pool> {
        let setups = self.setups.iter().filter(|_| self.with_bounds);
        Vec::from_iter(setups.map(pool).collect::<BTreeSet<_>>())
    }

    /// Checks the setups, and returns what the progress of [`sweep`] adds up to.
    pub fn work(&self, trace: &Trace) -> Result<u64> {
        (self.setups.iter()).try_for_each(|setup| setup.validate(trace.summary()))?;
        let deaths = self.setups.iter().filter(|setup| setup.kill.is_some());
        let passes = self.setups.len() + deaths.count() + self.pools().len();
        Ok(passes as u64 * trace.summary().requests)
    }
}

/// Makes the runs. The reports are in the order of the setups.
pub fn sweep(trace: &Trace, plan: &Sweep, progress: &(dyn Fn(u64) + Sync)) -> Result<Vec<Report>> {
    plan.work(trace)?;
    let mut reports = map(&plan.setups, plan.threads, |setup| {
        run(trace, setup, progress)
    })?;
    let pools = plan.pools();
    let bounds = map(&pools, plan.threads, |&(copies, blocks, warm_up)| {
        Bounds::after(warm_up, trace, copies, blocks, progress)
    })?;
    for (report, setup) in reports.iter_mut().zip(&plan.setups) {
        report.bounds = pools
            .binary_search(&pool(setup))
            .ok()
            .map(|nth| bounds[nth]);
    }
    Ok(reports)
}

/// Applies `f` to each item, on several threads.
fn map<T: Sync, R: Send>(
    items: &[T],
    threads: NonZero<usize>,
    f: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        Vec::from_iter(turns.map_while(|nth| Some((nth, f(items.get(nth)?)))))
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let count = threads.get().min(items.len());
        let workers = Vec::from_iter((0..count).map(|_| scope.spawn(work)));
        let joined = workers.into_iter().map(|worker| worker.join());
        joined
            .flat_map(|results| results.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|&(nth, _)| nth);
    results.into_iter().map(|(_, result)| result).collect()
}
