// SPDX-License-Identifier: GPL-2.0-only

//! The programs that run CARD in a cluster. `cargo xtask` passes its commands on to this one.

mod scenarios;

use std::process::ExitCode;

use clap::Parser;
use qemu_tests::runner;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Run the scenarios in QEMU
    Scenarios(runner::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Scenarios(options) => runner::run(scenarios::ALL, &options),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
