// SPDX-License-Identifier: GPL-2.0-only

//! Running scenarios, one after another.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{ensure, Result};

use crate::{Guest, GuestOptions, Lab};

/// A story told with a cluster. It passes if it returns `Ok` and no kernel has complained.
pub struct Scenario {
    pub name: &'static str,
    pub story: fn(&Lab<'_>) -> Result<()>,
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

/// Runs those of `scenarios` that `options` choose, and reports on standard output.
pub fn run(scenarios: &[Scenario], options: &Options) -> Result<ExitCode> {
    let matching = |filter: &String, scenario: &Scenario| scenario.name.contains(filter.as_str());
    for filter in &options.filters {
        ensure!(
            scenarios.iter().any(|scenario| matching(filter, scenario)),
            "no scenario's name contains {filter:?}: --list shows them"
        );
    }
    let chosen: Vec<_> = scenarios
        .iter()
        .filter(|scenario| {
            options.filters.is_empty()
                || options
                    .filters
                    .iter()
                    .any(|filter| matching(filter, scenario))
        })
        .collect();
    if options.list {
        chosen
            .iter()
            .for_each(|scenario| println!("{}", scenario.name));
        return Ok(ExitCode::SUCCESS);
    }

    let guest = Guest::prepare(&options.guest)?;
    println!("Scenarios on {guest}");
    let mut failed = Vec::new();
    for Scenario { name, story } in &chosen {
        let began = Instant::now();
        let outcome = Lab::run(&guest, &name.replace("::", "-"), options.cpus, story);
        let word = if outcome.is_ok() { "ok" } else { "FAILED" };
        println!("{word:>6} {:>4} s  {name}", began.elapsed().as_secs());
        if let Err(error) = outcome {
            println!("{error:#}");
            failed.push(name);
        }
    }

    failed.iter().for_each(|name| println!("failed: {name}"));
    println!(
        "{} passed, {} failed",
        chosen.len() - failed.len(),
        failed.len()
    );
    Ok(if failed.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
