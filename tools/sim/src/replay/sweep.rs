// SPDX-License-Identifier: GPL-2.0-only

//! Many runs of one trace, on several threads.

use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;

use super::trace::Summary;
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
        let summary = trace.summary();
        let runs = (self.setups.iter()).map(|it| it.passes() * run_weight(summary, it));
        let bounds = (self.pools().into_iter()).map(|pool| bounds_weight(summary, pool.0));
        Ok(runs
            .chain(bounds)
            .sum::<u64>()
            .saturating_mul(summary.requests))
    }
}

/// The progress that one of the trace's requests counts for in a run.
fn run_weight(trace: &Summary, setup: &Setup) -> u64 {
    setup.work(trace, setup.copies()) / (setup.passes() * trace.requests)
}

/// The same for the bounds, which take about a sixteenth of the time.
fn bounds_weight(trace: &Summary, copies: usize) -> u64 {
    ((trace.block_reads + trace.block_writes) / trace.requests * copies as u64).div_ceil(16)
}

/// Makes the runs. The reports are in the order of the setups.
pub fn sweep(trace: &Trace, plan: &Sweep, progress: &(dyn Fn(u64) + Sync)) -> Result<Vec<Report>> {
    plan.work(trace)?;
    let mut reports = map(&plan.setups, plan.threads, |setup| {
        let weight = run_weight(trace.summary(), setup);
        run(trace, setup, &|requests| progress(requests * weight))
    })?;
    let pools = plan.pools();
    let bounds = map(&pools, plan.threads, |&(copies, blocks, warm_up)| {
        let weight = bounds_weight(trace.summary(), copies);
        let progress = |requests| progress(requests * weight);
        Bounds::after(warm_up, trace, copies, blocks, &progress)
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
