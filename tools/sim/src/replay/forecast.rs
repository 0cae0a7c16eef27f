// SPDX-License-Identifier: GPL-2.0-only

//! A sweep that is scaled if it is large, and that says what each run gains over no policy.

use anyhow::Result;

use super::scale::Model;
use super::{sweep, NoPolicy, Policy, Report, Scale, Setup, Sweep, Trace};

/// The runs that answer a [`Sweep`].
pub struct Forecast<'a> {
    trace: &'a Trace,
    model: Option<Model>,
    /// The runs that were asked for, and then those that only serve as baselines.
    setups: Vec<Setup>,
    /// For each that was asked for, the place of its baseline, if it has one.
    baselines: Vec<Option<usize>>,
    /// What is played for `setups`.
    played: Sweep,
}

impl<'a> Forecast<'a> {
    /// Checks the runs, and samples the trace if `scale` says so.
    pub fn new(trace: &'a Trace, plan: Sweep, scale: Scale, with_gain: bool) -> Result<Self> {
        plan.work(trace)?;
        let model = Model::new(trace, &plan.setups, scale)?;
        let mut setups = plan.setups.clone();
        let baselines = (plan.setups.iter())
            .map(|setup| with_gain.then(|| find_baseline(&mut setups, setup)))
            .collect();
        let shrink = |setup: &Setup| model.as_ref().map_or(Ok(*setup), |it| it.shrink(setup));
        let played = Sweep {
            setups: setups.iter().map(shrink).collect::<Result<_>>()?,
            ..plan
        };
        Ok(Self {
            trace,
            model,
            setups,
            baselines,
            played,
        })
    }

    fn played_trace(&self) -> &Trace {
        self.model.as_ref().map_or(self.trace, |it| &it.sample)
    }

    /// What the progress of [`Forecast::run`] adds up to.
    pub fn work(&self) -> Result<u64> {
        self.played.work(self.played_trace())
    }

    /// Makes the runs. The reports are in the order of the plan's setups.
    pub fn run(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<Vec<Report>> {
        let mut reports = sweep(self.played_trace(), &self.played, progress)?;
        if let Some(model) = &self.model {
            let runs = self.setups.iter().zip(reports);
            reports = runs.map(|(setup, it)| model.enlarge(setup, it)).collect();
        }
        for (nth, &baseline) in self.baselines.iter().enumerate() {
            let no_policy = baseline.map(|place| NoPolicy::of(&reports[place]));
            let report = &mut reports[nth];
            // A request that has failed would count as a fast one.
            let is_whole = report.failed_requests.unwrap_or(0) == 0 && report.mean_request_us > 0.0;
            report.gain = (no_policy.filter(|_| is_whole))
                .map(|it| it.mean_request_us / report.mean_request_us);
            report.no_policy = no_policy;
        }
        reports.truncate(self.baselines.len());
        Ok(reports)
    }
}

/// The place in `setups` of the same run without a policy or a timer, which is added if need be.
fn find_baseline(setups: &mut Vec<Setup>, setup: &Setup) -> usize {
    let baseline = Setup {
        policy: Policy::NONE,
        io_timeout: None,
        ..*setup
    };
    // Without a policy, only read-ahead uses the cache.
    let serves = |other: &Setup| {
        let cache_blocks = if setup.read_ahead { setup } else { other }.cache_blocks;
        *other
            == Setup {
                cache_blocks,
                ..baseline
            }
    };
    setups.iter().position(serves).unwrap_or_else(|| {
        setups.push(baseline);
        setups.len() - 1
    })
}
