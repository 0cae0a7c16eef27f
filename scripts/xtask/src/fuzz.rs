// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask fuzz`.

use anyhow::{ensure, Result};
use buildroot::{cargo, CommandExt};

/// The packages that have decoders or parsers to test.
const PACKAGES: [&str; 6] = [
    "card-csi",
    "card-fuzz",
    "card-sim",
    "card-text",
    "card-uapi",
    "cardctl",
];

#[derive(clap::Args)]
pub struct Options {
    /// Test only the parsers whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    name: String,

    /// The number of different inputs for each
    #[arg(long, default_value_t = 10_000_000)]
    inputs: u64,

    /// Another seed gives other inputs
    #[arg(long, default_value_t = 0)]
    seed: u64,

    /// Instead, fuzz the message handlers of a simulated cluster for this long
    #[arg(long, conflicts_with_all = ["name", "inputs", "seed"])]
    seconds: Option<u32>,
}

pub fn run(options: &Options) -> Result<()> {
    options.seconds.map_or_else(|| parsers(options), handlers)
}

/// Runs the tests that use `card-mutate`, optimised but with overflow checks.
fn parsers(
    Options {
        name, inputs, seed, ..
    }: &Options,
) -> Result<()> {
    let tests = || {
        let mut cargo = cargo();
        cargo
            .args([
                "test",
                "--quiet",
                "--release",
                "--no-fail-fast",
                "--lib",
                "--bin=card-csi",
                "--bin=card-sim",
                "--bin=cardctl",
            ])
            .args(PACKAGES.map(|package| format!("--package={package}")))
            .args(["--", &format!("mutated_{name}")]);
        cargo
    };
    let found = tests().arg("--list").read()?;
    ensure!(
        found.contains(": test"),
        "no parser's name starts with {name:?}; `cargo xtask fuzz --inputs 1` shows them all"
    );
    tests()
        .arg("--nocapture")
        .env("CARD_FUZZ_INPUTS", inputs.to_string())
        .env("CARD_FUZZ_SEED", seed.to_string())
        // A backtrace for each refused input would take most of the time.
        .env("RUST_LIB_BACKTRACE", "0")
        .run()
}

/// Runs the fuzzer for `seconds`. The code under test has no `unsafe`, so it needs no sanitizer,
/// and so no nightly compiler.
fn handlers(seconds: u32) -> Result<()> {
    if cargo().args(["fuzz", "--version"]).read().is_err() {
        // It only starts other programs, so optimising it would be time wasted.
        cargo()
            .args(["install", "--locked", "--debug", "cargo-fuzz"])
            .run()?;
    }
    cargo()
        .args([
            "fuzz",
            "run",
            "--fuzz-dir=tools/fuzz",
            "--sanitizer=none",
            "node",
            "--",
        ])
        .arg(format!("-max_total_time={seconds}"))
        // Each run boots a cluster, so there are too few for the inputs to grow by themselves.
        .args(["-max_len=1024", "-len_control=0", "-timeout=20"])
        .run()
}
