// SPDX-License-Identifier: GPL-2.0-only

//! The programs that run CARD in a cluster. `cargo xtask` passes its commands on to this one.

mod boot;
mod demo;
mod deploy;
mod kit;
mod pods;
mod scenarios;
mod soak;

use std::process::ExitCode;

use clap::Parser;
use qemu_tests::runner;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Run the scenarios in QEMU
    Scenarios(runner::Options),
    /// Publish, mirror and mount an image, compare policies, and kill the disk node
    Demo(demo::Options),
    /// Run the scenarios on the debug kernel, then verify writes amid random faults
    Soak(soak::Options),
    /// Install the packages in three Debian guests, follow the README, reboot and purge
    Deploy(deploy::Options),
    /// Boot diskless nodes from a Debian image, with both initramfs tools and amid faults
    Boot(runner::Options),
    /// Boot two diskless nodes from one image, and kill its disk node
    DemoBoot,
    /// Run pods with CARD volumes on real Kubernetes, amid updates and faults
    Kubernetes(runner::Options),
    /// Time pods that read a model from a CARD volume, beside pods that download it from nginx
    BenchPods(pods::timing::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Scenarios(options) => scenarios::run(options),
        Command::Demo(options) => demo::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::Deploy(options) => deploy::run(&options),
        Command::Boot(options) => boot::run(&options),
        Command::DemoBoot => boot::demo::run(),
        Command::Kubernetes(options) => pods::run(&options),
        Command::BenchPods(options) => pods::timing::run(&options),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
