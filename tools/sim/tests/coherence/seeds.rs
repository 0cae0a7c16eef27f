// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim check`, as a user runs it.

use std::ops::Range;
use std::process::{Command, Output};

use card_sim::check::{run, Overrides, Policy};

/// Enough for a build without optimisation. `make test` runs 2,000 on a release build.
const SEEDS: Range<u64> = 0..100;

fn card_sim<'a>(args: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_card-sim"));
    command.args(args).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

#[test]
fn the_seeds_pass() {
    let output = card_sim(["check", "--seeds", &format!("{SEEDS:?}")]);
    assert!(output.status.success(), "{}", text(&output.stderr));
    assert!(text(&output.stdout).starts_with(&format!("seeds {SEEDS:?} passed")));
}

#[test]
fn a_reset_that_arrives_as_the_faults_end_is_recovered_from() {
    run(3955, Overrides::default()).unwrap();
}

#[test]
fn every_policy_keeps_the_promises() {
    for policy in Policy::all() {
        let output = card_sim(["check", "--seeds", "100..105", "--policy", policy.name()]);
        assert!(output.status.success(), "{}", text(&output.stderr));
    }
}

#[test]
fn a_seed_replays_exactly() {
    let history = |seed| run(seed, Overrides::default()).unwrap();
    for seed in 0..8 {
        assert!(history(seed) == history(seed), "seed {seed} differs");
        assert!(history(seed) != history(seed + 1));
    }
}

#[test]
fn a_failure_names_its_seed_and_a_command_that_traces_it() {
    let failure = card_sim("check --policy hdc --waive WriteAwaitsMembers".split(' '));
    assert_eq!(failure.status.code(), Some(1));
    let report = text(&failure.stderr);
    assert!(report.contains("failed: Linearizability"), "{report}");

    let (_, args) = report.split_once("to trace it: card-sim ").unwrap();
    let [first, second] = [(); 2].map(|()| card_sim(args.split_whitespace()));
    assert_eq!(text(&first.stderr), report);
    assert!(text(&first.stdout).contains("Invalidate"));
    assert!(first == second, "two traces differ");
}

#[test]
fn bad_arguments_are_refused_with_a_remedy() {
    for (args, remedy) in [
        ("check --seeds 5..5", "such as 0..2000"),
        ("check --seeds many", "such as 0..2000"),
        ("check --policy lru", "hscc-eager"),
        ("check --waive all", "LeaseGuardsCache"),
    ] {
        let output = card_sim(args.split(' '));
        assert_eq!(output.status.code(), Some(2));
        assert!(text(&output.stderr).contains(remedy), "{args}");
    }
}
