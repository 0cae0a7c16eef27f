// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim`: the simulator's command line.

mod commands;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

const EXAMPLES: &str = "\
Examples:
  card-sim replay access.log.gz           What each policy would make of a web server's log
  card-sim replay zipf --nodes 4,16       The same for a made-up trace, on two clusters
  card-sim check --seeds 0..500           Look for a broken promise in 500 faulty clusters
  card-sim papers --traces ~/traces       The papers' claims beside our figures";

/// A deterministic simulator for CARD clusters
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
enum Command {
    /// Run seeded clusters under faults, and check every promise
    Check(commands::check::Check),
    /// Play a trace on a simulated cluster, and measure what each policy makes of it
    Replay(Box<commands::replay::Replay>),
    /// Make the papers' experiments again, and set their figures beside ours
    Papers(commands::papers::Papers),
    /// Write the man pages and the shell completions
    Generate(commands::generate::Generate),
}

fn main() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(mistake) if mistake.use_stderr() => mistake.exit(),
        Err(help) => return commands::exit_code(commands::output::print(|_| help.print())),
    };
    match command {
        Command::Check(check) => check.run(),
        Command::Replay(replay) => commands::exit_code(replay.run()),
        Command::Papers(papers) => commands::exit_code(papers.run()),
        Command::Generate(generate) => commands::exit_code(generate.run(Command::command())),
    }
}
