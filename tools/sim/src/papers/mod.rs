// SPDX-License-Identifier: GPL-2.0-only

//! The papers' experiments, made again with the [replay](crate::replay) on public traces.
//!
//! Each paper has a file, which plans its runs and sets their figures beside those that it printed.

pub mod throughput;

mod ccm;
mod dahlin;
mod lancellotti;
mod sources;
mod table;

use std::num::NonZero;
use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use crate::replay::{sweep, Report, Setup, Sweep, Trace};

pub use table::{Page, Table};

/// A paper whose experiment can be made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Paper {
    /// Dahlin et al.: the speed-ups of cooperative caching
    Dahlin,
    /// Lancellotti et al.: two-tier lookup
    Lancellotti,
    /// Cuenca-Acuna and Nguyen: throughput against locality-aware request distribution
    Ccm,
}

impl Paper {
    /// What the command line, the JSON and a page's marks call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dahlin => "dahlin",
            Self::Lancellotti => "lancellotti",
            Self::Ccm => "ccm",
        }
    }
}

/// Makes a paper's table from the reports of each of its experiments.
type Tabulate = Box<dyn Fn(&[Vec<Report>]) -> Table>;

/// A trace, and the runs to make on it.
type Experiment = (Trace, Vec<Setup>);

/// One paper's experiments, ready to run.
pub struct Study {
    experiments: Vec<(Trace, Sweep)>,
    tabulate: Tabulate,
}

impl Study {
    /// Reads the traces that the paper needs from `folder`, and plans its runs.
    pub fn plan(paper: Paper, folder: &Path, threads: NonZero<usize>) -> Result<Self> {
        let (experiments, tabulate) = match paper {
            Paper::Dahlin => dahlin::plan(folder),
            Paper::Lancellotti => lancellotti::plan(folder),
            Paper::Ccm => ccm::plan(folder),
        }?;
        let sweep = |setups| Sweep {
            setups,
            with_bounds: false,
            threads,
        };
        let experiments = experiments.into_iter();
        Ok(Self {
            experiments: Vec::from_iter(experiments.map(|(trace, setups)| (trace, sweep(setups)))),
            tabulate,
        })
    }

    /// What the progress of [`Study::run`] adds up to.
    pub fn work(&self) -> Result<u64> {
        let experiments = self.experiments.iter();
        experiments.map(|(trace, plan)| plan.work(trace)).sum()
    }

    /// Makes the runs.
    pub fn run(&self, progress: &(dyn Fn(u64) + Sync)) -> Result<Table> {
        let experiments = self.experiments.iter();
        let reports = experiments.map(|(trace, plan)| sweep(trace, plan, progress));
        Ok((self.tabulate)(&reports.collect::<Result<Vec<_>>>()?))
    }
}

/// The blocks in this share of the trace's footprint, and at least one.
fn share_of(trace: &Trace, share: f64) -> u64 {
    ((trace.summary().footprint_blocks as f64 * share) as u64).max(1)
}
