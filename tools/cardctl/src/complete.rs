// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl complete`, which the shells' completion scripts ask for the values of an argument.

use std::any::TypeId;
use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use card_uapi::{Disk, Revision};
use clap::{Arg, Command, CommandFactory};

use crate::driver::{device_path, full_name, is_auxiliary, with_revision, Driver};
use crate::error::{Error, Kind, Result};
use crate::output;

/// Print the values that complete a command line. Fail if it needs a command, a flag or a path
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The words after `cardctl`, up to the cursor
    #[arg(last = true, required = true)]
    words: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut cardctl = crate::args::Args::command();
    cardctl.build();
    let words = split_options(&args.words);
    let found = words.split_last().and_then(|(start, before)| {
        let (command, arg) = argument_at(&cardctl, before, start)?;
        Some((start, values(command, arg, start)?))
    });
    let (start, values) = found.ok_or_else(|| {
        let remedy = "complete a command, a flag or a path";
        Error::new(Kind::NotFound, "no value goes there", remedy)
    })?;
    let fitting = values.iter().filter(|value| value.starts_with(start));
    BTreeSet::from_iter(fitting)
        .iter()
        .try_for_each(output::print)
}

/// Makes two words of `--policy=hdc`, which bash passes as three and the other shells as one.
fn split_options(words: &[String]) -> Vec<&str> {
    let mut split = Vec::new();
    for (place, word) in words.iter().enumerate() {
        match word.split_once('=') {
            Some(("", "")) => split.extend((place + 1 == words.len()).then_some("")),
            Some((option, value)) if option.starts_with("--") => split.extend([option, value]),
            _ => split.push(word.as_str()),
        }
    }
    split
}

/// The argument whose value begins with `start`, after the words `before`.
fn argument_at<'a>(
    mut command: &'a Command,
    before: &[&str],
    start: &str,
) -> Option<(&'a Command, &'a Arg)> {
    let (mut option, mut positionals) = (None, 0);
    for &word in before {
        let is_value = option.take().is_some();
        if word.starts_with('-') {
            let is_named = |arg: &&Arg| {
                let long = arg.get_long().map(|long| format!("--{long}"));
                let short = arg.get_short().map(|short| format!("-{short}"));
                long.iter().chain(&short).any(|name| name == word)
            };
            option = command.get_arguments().find(is_named);
            option = option.filter(|arg| arg.get_action().takes_values());
        } else if !is_value {
            match command.find_subcommand(word) {
                Some(inner) => command = inner,
                None => positionals += 1,
            }
        }
    }
    let arg = option.or_else(|| command.get_positionals().nth(positionals))?;
    (!start.starts_with('-')).then_some((command, arg))
}

/// The values to offer. The shell does better with a path, so that has none.
fn values(command: &Command, arg: &Arg, start: &str) -> Option<Vec<String>> {
    if arg.get_id() == "disk_or_paths" {
        let disks = disks(command.get_name(), start.starts_with('/'));
        return Some(disks).filter(|disks| disks.iter().any(|disk| disk.starts_with(start)));
    }
    if arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
        return None;
    }
    let listed = arg.get_possible_values();
    let mut values = Vec::from_iter(listed.iter().map(|value| value.get_name().to_owned()));
    // In a value's name, such as TIME|off, the words in lower case stand for themselves.
    let names = arg.get_value_names().unwrap_or_default().iter();
    let words = names.flat_map(|name| name.split('|'));
    let keywords = words.filter(|word| word.bytes().all(|c| c.is_ascii_lowercase()));
    values.extend(keywords.map(str::to_owned));
    match arg.get_id().as_str() {
        "policy" => values.extend(policies()),
        "disk" => values.extend(disks(command.get_name(), start.starts_with('/'))),
        _ if arg.get_index() == Some(1) => values.extend(images(command.get_name(), start)),
        _ => {}
    }
    Some(values)
}

/// The images of this node, or once `@` is typed their revisions, if `command` takes them.
fn images(command: &str, start: &str) -> Vec<String> {
    let takes_revisions = match command {
        "unpublish" | "verify" => start.contains('@'),
        "publish" | "revisions" | "rollback" => false,
        _ => return Vec::new(),
    };
    let catalogue = Driver::open().and_then(|driver| driver.revisions());
    let revisions = catalogue.into_iter().flatten().filter(|it| it.number != 0);
    let word = |it: Revision| with_revision(it.name.as_str(), takes_revisions.then_some(it.number));
    revisions.map(word).collect()
}

/// Our own policies, and any others that are installed for this kernel or loaded.
fn policies() -> Vec<String> {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let index = fs::read_to_string(format!("/lib/modules/{release}/modules.dep"));
    let index = index.unwrap_or_default();
    let loaded = Driver::open().and_then(|driver| driver.node());
    let loaded = loaded.map(|node| node.policies()).unwrap_or_default();
    (env!("CARD_POLICIES").split(' ').chain(["none"]))
        .chain(index.lines().filter_map(policy_of_module))
        .chain(loaded.iter().map(|policy| policy.as_str()))
        .map(str::to_owned)
        .collect()
}

/// The policy that a line of `modules.dep` is about, if any.
fn policy_of_module(line: &str) -> Option<&str> {
    let (module, _) = line.split_once(".ko")?;
    module.rsplit('/').next()?.strip_prefix("card_")
}

/// The names or the devices of the disks that `command` applies to.
fn disks(command: &str, wants_devices: bool) -> Vec<String> {
    let Ok(mut disks) = Driver::open().and_then(|driver| driver.disks()) else {
        // Only root may ask the driver, but anybody who types `sudo cardctl` can see udev's links.
        let links = fs::read_dir("/dev/card").into_iter().flatten().flatten();
        let is_disk = |link: &fs::DirEntry| {
            let device = fs::read_link(link.path());
            device.is_ok_and(|device| !device.to_string_lossy().contains('p'))
        };
        let names = links.filter(is_disk).map(|link| link.file_name());
        return names.filter_map(|name| name.into_string().ok()).collect();
    };
    disks.retain(|disk| match command {
        _ if is_auxiliary(disk) => false,
        "unexport" | "resize" => disk.is_export() && disk.seal().is_none(),
        "detach" => !disk.is_export(),
        _ => true,
    });
    // A revision's number is offered only where the name alone would not do.
    let has_namesake = |disk: &Disk| disks.iter().filter(|it| it.name == disk.name).count() > 1;
    let words = disks.iter().map(|disk| match wants_devices {
        true => device_path(disk.raw.index),
        false if has_namesake(disk) => full_name(disk),
        false => disk.name.to_string(),
    });
    words.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_is_told_from_other_modules() {
        for (line, policy) in [
            (
                "updates/dkms/card_lru.ko.xz: updates/dkms/card.ko.xz",
                Some("lru"),
            ),
            ("updates/card.ko:", None),
            ("kernel/card_reader/other.ko: updates/card_lru.ko", None),
        ] {
            assert_eq!(policy_of_module(line), policy);
        }
    }

    /// [`values`] knows these arguments by the names of their fields.
    #[test]
    fn every_argument_that_names_a_disk_or_a_policy_is_known() {
        let mut commands = vec![crate::args::Args::command()];
        let mut known = 0;
        while let Some(command) = commands.pop() {
            for arg in command.get_arguments() {
                let names = arg.get_value_names().unwrap_or_default();
                let id = match names.first().map(|name| name.as_str()) {
                    Some("NAME|DEVICE") => "disk",
                    Some("NAME|DEVICE|PATH") => "disk_or_paths",
                    _ if arg.get_long() == Some("policy") => "policy",
                    _ => continue,
                };
                assert_eq!(arg.get_id(), id, "{command}");
                known += 1;
            }
            commands.extend(command.get_subcommands().cloned());
        }
        assert!(known > 0);
    }

    #[test]
    fn mutated_words_to_complete() {
        let mut cardctl = crate::args::Args::command();
        cardctl.build();
        let samples = ["set a --policy=h", "set --policy = ", "detach ", "key add "];
        card_mutate::texts(&samples, |text| {
            let typed = Vec::from_iter(text.split(' ').map(str::to_owned));
            let words = split_options(&typed);
            let (start, before) = words.split_last().unwrap();
            argument_at(&cardctl, before, start).is_some()
        });
    }
}
