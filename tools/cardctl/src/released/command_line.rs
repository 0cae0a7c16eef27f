// SPDX-License-Identifier: GPL-2.0-only

//! The released commands, flags and mount options.

use clap::{Arg, Command, CommandFactory};

use super::assert_lines;
use crate::{args, mount};

/// Adds a line for each thing that a script may rely on, in `command` and its subcommands.
fn describe(path: &str, command: &Command, lines: &mut Vec<String>) {
    // A command that requires one more argument breaks old scripts, so these share a line.
    let required = command.get_arguments().filter(|arg| arg.is_required_set());
    let required = Vec::from_iter(required.flat_map(spellings));
    lines.push(format!("{path} requires [{}]", required.join(" ")));
    for arg in command.get_arguments() {
        for spelling in spellings(arg) {
            let mut add = |fact: String| lines.push(format!("{path} {spelling} {fact}"));
            let counts = arg.get_num_args().unwrap();
            let taken =
                (0..3).filter(|&n| (counts.min_values()..=counts.max_values()).contains(&n));
            taken.for_each(|count| add(format!("takes {count}")));
            if matches!(arg.get_action(), clap::ArgAction::Append) {
                add("repeats".into());
            }
            if counts.takes_values() {
                for value in arg.get_default_values() {
                    add(format!("defaults to {}", value.to_string_lossy()));
                }
                for value in arg.get_possible_values() {
                    add(format!("accepts {}", value.get_name()));
                }
            }
        }
    }
    for inner in command.get_subcommands() {
        let names = inner.get_all_aliases().chain([inner.get_name()]);
        for name in names.filter(|&name| name != "help") {
            describe(&format!("{path} {name}"), inner, lines);
        }
    }
}

/// The ways to write a flag, or the place of a positional argument.
fn spellings(arg: &Arg) -> Vec<String> {
    let aliases = arg.get_all_aliases().unwrap_or_default();
    let longs = arg.get_long().into_iter().chain(aliases);
    let longs = longs.map(|long| format!("--{long}"));
    let short = arg.get_short().map(|short| format!("-{short}"));
    let place = arg.get_index().map(|index| format!("${index}"));
    longs.chain(short).chain(place).collect()
}

#[test]
fn the_released_commands_and_flags_stay() {
    let mut lines = Vec::new();
    for (name, mut command) in [
        ("cardctl", args::Args::command()),
        (mount::NAME, mount::Args::command()),
    ] {
        command.build();
        describe(name, &command, &mut lines);
    }
    let options = mount::OPTIONS.iter();
    lines.extend(options.map(|key| format!("{} -o accepts {}", mount::NAME, key.name)));
    assert_lines("commands.txt", &lines.join("\n"));
}
