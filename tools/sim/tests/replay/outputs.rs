// SPDX-License-Identifier: GPL-2.0-only

//! Outputs that can't be written or would destroy an input, and traces that have no room.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

use crate::command::{folder, replay};
use crate::generate;

/// Runs a shell's command line in `folder`, which is its `TMPDIR` too.
fn shell(folder: &TempDir, line: &str, stdout: impl Into<Stdio>) -> Output {
    let line = line.replace("card-sim", "\"$0\"");
    let mut command = Command::new("sh");
    command.args(["-c", &line, env!("CARGO_BIN_EXE_card-sim")]);
    command.current_dir(folder).env("TMPDIR", folder.path());
    command.stdout(stdout).output().unwrap()
}

#[track_caller]
fn assert_fails(output: &Output, reason: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains(reason) && said.lines().count() == 1, "{said}");
    assert_eq!(output.status.code(), Some(1));
}

fn contents(folder: &TempDir, name: &str) -> String {
    fs::read_to_string(folder.path().join(name)).unwrap()
}

/// A folder that also has what `papers ccm` needs.
fn folder_for_papers() -> TempDir {
    let folder = folder();
    let file = File::create(folder.path().join("web-nasa.csv")).unwrap();
    generate("zipf:size=1M,io=8K,requests=150")
        .write_csv(file)
        .unwrap();
    fs::write(folder.path().join("page.md"), "<!-- ccm --><!-- /ccm -->").unwrap();
    folder
}

#[test]
fn no_output_overwrites_the_trace_under_any_name() {
    let folder = folder();
    let (path, before) = (
        |name| folder.path().join(name),
        contents(&folder, "trace.csv"),
    );
    fs::hard_link(path("trace.csv"), path("hard")).unwrap();
    symlink("hard", path("soft")).unwrap();
    symlink(".", path("here")).unwrap();
    for trace in ["trace.csv", "soft", "- <trace.csv", "/dev/stdin <hard"] {
        for option in ["--svg", "--save-trace", ">>"] {
            for name in ["trace.csv", "hard", "soft", "here/trace.csv"] {
                let line = format!("card-sim replay {trace} --cache 1M,2M {option} {name}");
                assert_fails(&shell(&folder, &line, Stdio::null()), "it is the trace");
                assert_eq!(contents(&folder, "trace.csv"), before, "{line}");
            }
        }
    }
}

#[test]
fn outputs_are_checked_before_the_trace_is_read() {
    let folder = folder_for_papers();
    symlink("new", folder.path().join("dangling")).unwrap();
    fs::write(folder.path().join("old"), "kept").unwrap();
    for (arguments, reason) in [
        ("--svg .", "it is a folder"),
        ("--save-trace .", "it is a folder"),
        ("--svg new/", "can't write new/"),
        ("--svg old/a.svg", "Not a directory"),
        ("--svg new --save-trace ./new", "it is the file of --svg"),
        ("--svg dangling --save-trace new", "it is the file of --svg"),
        ("--svg old >>old", "it is standard output"),
        ("--svg old --save-trace new", "absent: expected a file"),
    ] {
        let line = format!("card-sim replay absent {arguments}");
        assert_fails(&shell(&folder, &line, Stdio::null()), reason);
        assert!(!folder.path().join("new").exists(), "{line}");
        assert_eq!(contents(&folder, "old"), "kept");
    }
    for (arguments, reason) in [
        ("--publish .", "it is no regular file"),
        ("--publish page.md >>page.md", "it is standard output"),
        (">>web-nasa.csv", "it is one of the traces"),
    ] {
        let line = format!("card-sim papers ccm --traces . {arguments}");
        assert_fails(&shell(&folder, &line, Stdio::null()), reason);
    }
}

#[test]
fn a_chart_that_finds_no_room_does_not_cost_the_table() {
    let output = replay(
        &folder(),
        "trace.csv --policy hdc --cache 1M,2M --svg /dev/full",
    );
    assert_fails(&output, "can't write /dev/full: No space left");
    assert!(String::from_utf8_lossy(&output.stdout).contains("\nhdc "));
}

#[test]
fn every_command_ends_quietly_on_a_closed_pipe_and_names_a_full_disk() {
    let folder = folder_for_papers();
    for arguments in [
        "check --seeds 0",
        "check --seeds 0..6 --verbose",
        "replay trace.csv --cache 1M",
        "replay trace.csv --cache 1M --json",
        "replay trace.csv --cache 1M --save-trace /dev/stdout",
        "papers ccm --traces .",
        "replay --help",
        "--version",
    ] {
        let line = format!("card-sim {arguments}");
        let (_, closed) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC).unwrap();
        let output = shell(&folder, &line, closed);
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{line}: {output:?}"
        );

        let output = shell(&folder, &format!("{line} >/dev/full"), Stdio::null());
        assert_fails(&output, "No space left on device");
    }
    let output = shell(&folder, "card-sim replay absent 2>/dev/full", Stdio::null());
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_trace_that_has_no_room_is_refused_before_it_takes_any() {
    let folder = folder();
    // The last row is bad, so a run that reads so far gives another message.
    let long = format!("op,offset,length\n{}bad\n", "R,0,512\n".repeat(200_000));
    fs::write(folder.path().join("long.csv"), long).unwrap();
    for (command, reason) in [
        (
            "card-sim replay zipf:requests=4G",
            "4,000,000,000 requests or more need 149.01 GiB in ",
        ),
        (
            "card-sim replay scan:size=1G,passes=1k",
            "8,192,000 requests",
        ),
        ("card-sim replay long.csv", "ulimit -f allows a file only"),
        (
            "cat long.csv | card-sim replay -",
            "ulimit -f allows a file only",
        ),
        ("card-sim replay storm:size=100P,io=16G", "memory"),
    ] {
        let limit = if reason == "memory" { 1_000_000 } else { 2000 };
        let line = format!("ulimit -f {limit}; ulimit -v 2000000; {command}");
        assert_fails(&shell(&folder, &line, Stdio::null()), reason);
    }
}

#[test]
fn the_manual_and_the_completions_cover_the_commands() {
    let folder = folder();
    assert!(shell(&folder, "card-sim generate share", Stdio::null())
        .status
        .success());
    for (file, text) in [
        ("man/man1/card-sim.1", "card\\-sim\\-replay(1)"),
        (
            "man/man1/card-sim-replay.1",
            "\ncard\\-sim replay access.log.gz\n",
        ),
        ("man/man1/card-sim-check.1", "seeds"),
        ("zsh/vendor-completions/_card-sim", "weighted-lru"),
        ("fish/vendor_completions.d/card-sim.fish", "weighted-lru"),
    ] {
        assert!(
            contents(&folder, &format!("share/{file}")).contains(text),
            "{file}"
        );
    }
    // The shell offers the same policies as the complaint about an unknown one.
    let said = String::from_utf8(replay(&folder, "zipf --policy ?").stderr).unwrap();
    let (_, names) = said.lines().next().unwrap().split_once("; give ").unwrap();
    let names = names.replace(',', "").replace(" or ", " ");
    assert!(contents(&folder, "share/bash-completion/completions/card-sim").contains(&names));

    let output = shell(&folder, "card-sim generate trace.csv", Stdio::null());
    assert_fails(&output, "Not a directory");
}
