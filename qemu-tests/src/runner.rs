// SPDX-License-Identifier: GPL-2.0-only

//! Running scenarios, one after another.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{ensure, Context, Result};

use crate::{Guest, GuestOptions, KernelOptions, Lab};

/// A story told with a cluster. It passes if it returns `Ok` and no kernel has complained.
pub struct Scenario {
    pub name: &'static str,
    pub story: fn(&Lab<'_>) -> Result<()>,
}

/// Scenarios that take turns in one [`Lab`], since booting takes longer than most of them do.
#[derive(Clone, Copy)]
pub struct Group {
    /// Boots the cluster: before the first scenario, and again after one has failed.
    pub boot: fn(&Lab<'_>) -> Result<()>,
    /// Undoes what a scenario has done. It is part of each, and can fail it.
    pub clear: fn(&Lab<'_>) -> Result<()>,
    pub scenarios: &'static [Scenario],
}

impl Group {
    /// A scenario that boots a cluster of its own.
    pub const fn alone(scenario: &'static [Scenario; 1]) -> Self {
        Self {
            boot: |_| Ok(()),
            clear: |_| Ok(()),
            scenarios: scenario,
        }
    }
}

/// Lists functions as [`Scenario`]s, each named `module::function`.
#[macro_export]
macro_rules! scenarios {
    ($($module:ident::$story:ident),* $(,)?) => {
        &[$($crate::runner::Scenario {
            name: concat!(stringify!($module), "::", stringify!($story)),
            story: $module::$story,
        }),*]
    };
}

/// Which scenarios to run, and on what.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Run only the scenarios whose name contains one of these
    #[arg(value_name = "FILTER")]
    filters: Vec<String>,

    /// Print the names and run nothing
    #[arg(long)]
    list: bool,

    /// Give each guest at least this many CPUs
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: u32,

    #[command(flatten)]
    guest: GuestOptions,
}

impl Options {
    /// Chooses the scenarios whose name contains one of `filters`, unless the user has chosen.
    pub fn by_default(&mut self, filters: &[&str]) {
        if self.filters.is_empty() {
            self.filters.extend(filters.iter().map(|it| it.to_string()));
        }
    }

    /// The kernel that was asked for.
    pub fn kernel(&self) -> KernelOptions {
        self.guest.choice
    }
}

/// Runs the scenarios that `options` choose, and reports on standard output.
pub fn run(groups: &[Group], options: &Options) -> Result<ExitCode> {
    let all = || groups.iter().flat_map(|group| group.scenarios);
    for filter in &options.filters {
        ensure!(
            all().any(|scenario| scenario.name.contains(filter)),
            "no scenario's name contains {filter:?}: --list shows them"
        );
    }
    let is_chosen = |scenario: &Scenario| {
        let mut filters = options.filters.iter();
        options.filters.is_empty() || filters.any(|filter| scenario.name.contains(filter))
    };
    if options.list {
        for scenario in all().filter(|scenario| is_chosen(scenario)) {
            println!("{}", scenario.name);
        }
        return Ok(ExitCode::SUCCESS);
    }

    let guest = Guest::prepare(&options.guest)?;
    Ok(if run_on(&guest, options.cpus, groups, is_chosen) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Runs the chosen scenarios on `guest` with at least `cpus`. Returns whether all have passed.
pub fn run_on(
    guest: &Guest,
    cpus: u32,
    groups: &[Group],
    is_chosen: impl Fn(&Scenario) -> bool,
) -> bool {
    println!("Scenarios on {guest}");
    let mut tally = Tally {
        since: Instant::now(),
        passed: 0,
        failed: Vec::new(),
    };
    for group in groups {
        let mut queue = group.scenarios.iter().filter(|each| is_chosen(each));
        while let Some(mut current) = queue.next() {
            // The folder holds sockets, whose paths are limited to 107 bytes.
            let folder = format!("{:.48}", current.name.replace("::", "-"));
            // The last scenario in a lab also answers for its final verdict, and so for leaks.
            let outcome = Lab::run(guest, &folder, cpus, |lab| {
                (group.boot)(lab)?;
                loop {
                    (current.story)(lab)?;
                    (group.clear)(lab).context("while clearing up")?;
                    let Some(next) = queue.next() else {
                        return Ok(());
                    };
                    tally.record(current, Ok(()));
                    current = next;
                }
            });
            tally.record(current, outcome);
        }
    }

    let Tally { passed, failed, .. } = tally;
    failed.iter().for_each(|line| println!("failed: {line}"));
    println!("{passed} passed, {} failed", failed.len());
    failed.is_empty()
}

struct Tally {
    /// When the last scenario ended.
    since: Instant,
    passed: usize,
    /// Each name with the start of its error, for those who see only the end of the output.
    failed: Vec<String>,
}

impl Tally {
    fn record(&mut self, Scenario { name, .. }: &Scenario, outcome: Result<()>) {
        let word = if outcome.is_ok() { "ok" } else { "FAILED" };
        println!("{word:>6} {:>4} s  {name}", self.since.elapsed().as_secs());
        self.since = Instant::now();
        match outcome {
            Ok(()) => self.passed += 1,
            Err(error) => {
                let error = format!("{error:#}");
                println!("{error}");
                let cause = error.split("\n---- ").next().unwrap_or_default();
                self.failed
                    .push(format!("{name}: {:.400}", cause.replace('\n', " ")));
            }
        }
    }
}
