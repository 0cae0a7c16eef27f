// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim`: the simulator's command line.

mod commands;

use std::process::ExitCode;

use clap::Parser;

/// A deterministic simulator for CARD clusters
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run seeded clusters under faults, and check every promise
    Check(commands::check::Check),
    /// Play a trace on a simulated cluster, and measure what each policy makes of it
    Replay(Box<commands::replay::Replay>),
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Check(check) => check.run(),
        Command::Replay(replay) => replay.run(),
    }
}
