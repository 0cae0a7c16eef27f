// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask fuzz`.

use anyhow::Result;
use buildroot::{cargo, CommandExt};

/// Runs the fuzzer for `seconds`. The code under test has no `unsafe`, so it needs no sanitizer,
/// and so no nightly compiler.
pub fn run(seconds: u32) -> Result<()> {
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
