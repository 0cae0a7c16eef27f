// SPDX-License-Identifier: GPL-2.0-only

//! A kill and a full disk at each call that changes a file.
//!
//! Each test runs itself as a child, which has `faults.c` preloaded and runs the command.

use std::os::unix::process::ExitStatusExt;
use std::{env, process, thread};

use super::*;

/// Tells the child where its node is.
const HOME: &str = "CARD_TEST_HOME";

/// One run of the command.
struct Run {
    has_succeeded: bool,
    /// The state after a reboot.
    state: String,
    /// Such as "sync /tmp/x/images/data".
    calls: Vec<String>,
}

/// Runs `command` on nodes that `prepare` has set up: once without a fault, and once for each fault
/// at each call. Returns the former run, and those with a full disk.
///
/// Each run must leave one of the `states`, and the command must reach the last when it is repeated.
fn strike_each_call(
    prepare: impl Fn(&Node),
    command: impl Fn(&Node) -> Result<()>,
    states: &[&str],
) -> (Run, Vec<Run>) {
    if let Some(home) = env::var_os(HOME) {
        let node = Node::at(home.as_ref());
        serve::all(&node.folder, &node.record(), &node.driver).unwrap();
        let outcome = command(&node).inspect_err(|error| {
            assert!(error
                .to_string()
                .ends_with("no space left on device; make room and try again"));
        });
        process::exit(outcome.is_err().into());
    }
    let (tools, last) = (Node::new(), states[states.len() - 1]);
    let mut cc = process::Command::new("cc");
    cc.args(["-shared", "-fPIC", "-o", &tools.path("faults.so")]);
    cc.arg(tools.write("faults.c", include_str!("faults.c")));
    assert!(cc.status().unwrap().success());

    let run = |fault: &str, call: usize| {
        let mut node = Node::new();
        prepare(&node);
        let mut child = process::Command::new(env::current_exe().unwrap());
        child.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
        child.env("LD_PRELOAD", tools.path("faults.so"));
        let output = child.env(HOME, &node.home).env(fault, call.to_string());
        let output = output.output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        let context = format!("{fault}={call}, {}:\n{log}", output.status);
        match (fault, call) {
            ("KILL_AT", 1..) => assert_eq!(output.status.signal(), Some(9), "{context}"),
            _ => assert!(matches!(output.status.code(), Some(0 | 1)), "{context}"),
        }

        assert_eq!(node.reboot(), Ok(0), "{context}");
        let state = node.state();
        assert!(states.contains(&&*state), "{state} after {context}");
        if state != last {
            command(&node).unwrap();
            assert_eq!(node.state(), last, "{context}");
        }
        let calls = log.lines().filter_map(|line| line.strip_prefix("call "));
        Run {
            has_succeeded: output.status.success(),
            state,
            calls: calls.map(str::to_owned).collect(),
        }
    };
    let smooth = run("KILL_AT", 0);
    assert!(smooth.has_succeeded && smooth.state == last);
    let calls = 1..=smooth.calls.len();
    let left = BTreeSet::from_iter(calls.clone().map(|call| run("KILL_AT", call).state));
    assert_eq!(left.len(), states.len(), "kills have left only {left:?}");
    (smooth, calls.map(|call| run("FULL_AT", call)).collect())
}

fn publish_with_profile(node: &Node, options: &str) -> Result<()> {
    let (image, profile) = (node.path("next"), node.path("profile"));
    node.run_publish(&format!("{image} --profile {profile} {options}"))
        .map(drop)
}

fn write_next(node: &Node) {
    node.write("next", image(9, 129));
    node.write("profile", "card-profile 1\n0 1");
}

fn publish_two(node: &Node) {
    node.publish(&image(1, 2), "");
    node.publish(&image(2, 2), "");
}

#[test]
fn a_first_publish_happens_wholly_or_not_at_all() {
    let publish = |node: &Node| publish_with_profile(node, "");
    let (_, full) = strike_each_call(write_next, publish, &["0 of", "1 of 1"]);
    assert!(full
        .iter()
        .all(|run| !run.has_succeeded || run.state == "1 of 1"));
}

#[test]
fn a_later_publish_removes_nothing_before_it_has_happened() {
    let prepare = |node: &Node| {
        publish_two(node);
        write_next(node);
    };
    let publish = |node: &Node| publish_with_profile(node, "--keep 1");
    let states = ["2 of 1 2", "3 of 1 2 3", "3 of 3"];
    let (smooth, full) = strike_each_call(prepare, publish, &states);
    assert!(full
        .iter()
        .all(|run| !run.has_succeeded || run.state != states[0]));

    // A power cut loses what is not synced. So a file is synced before it gets its name, and that
    // name is synced before any other changes.
    let (mut dirty, mut has_new_name) = (BTreeSet::new(), false);
    for call in &smooth.calls {
        match call.split_once(' ').unwrap() {
            ("write", path) => drop(dirty.insert(path)),
            ("sync", path) if path.ends_with("/data") => has_new_name = false,
            ("sync", path) => drop(dirty.remove(path)),
            (name, _) => {
                assert!(
                    dirty.is_empty() && !has_new_name,
                    "{call} in {:#?}",
                    smooth.calls
                );
                has_new_name = name == "rename";
            }
        }
    }
    assert!(!has_new_name);
}

#[test]
fn a_rollback_happens_wholly_or_not_at_all() {
    let roll_back = |node: &Node| node.roll_back(Some(1)).map(drop);
    let (_, full) = strike_each_call(publish_two, roll_back, &["2 of 1 2", "1 of 1 2"]);
    assert!(full.iter().all(|run| !run.has_succeeded));
}

#[test]
fn a_revision_can_be_removed_from_a_full_disk() {
    let unpublish = |node: &Node| node.unpublish(Some(1), false);
    let (_, full) = strike_each_call(publish_two, unpublish, &["2 of 1 2", "2 of 2"]);
    assert!(full
        .iter()
        .all(|run| run.has_succeeded && run.state == "2 of 2"));
}

#[test]
fn an_image_can_be_removed_from_a_full_disk() {
    let unpublish = |node: &Node| node.unpublish(None, false);
    let (_, full) = strike_each_call(publish_two, unpublish, &["2 of 1 2", "0 of"]);
    assert!(full
        .iter()
        .all(|run| run.has_succeeded && run.state == "0 of"));
}
