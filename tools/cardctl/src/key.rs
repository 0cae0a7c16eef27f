// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl key`: takes a step of a key change in the key file and in the driver.

mod change;
mod file;
pub mod own;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use card_uapi::Cause;
use clap::Subcommand;
use serde::Serialize;

use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::{notes, output, parallel, remote};
pub use file::{fingerprint, KeyFile, Second};

pub const DEFAULT_PATH: &str = "/etc/card/key";

/// Show the key's fingerprint, or change the key of a running cluster
///
/// Make a new key once and copy it to every node. Then take each of the three steps on every node
/// before the next step on any. Each changes the key file and the driver, and may be repeated.
///
/// To give a change up at any stage, run `abandon --keep OLD` on every node, and then `retire` on
/// every node. OLD is the old key's fingerprint, which `cardctl key` must list on all nodes first: a
/// node that has retired that key gets it back with `add`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl key
  cardctl keygen new.key
  cardctl key add new.key
  cardctl key switch
  cardctl key retire
  cardctl key abandon --keep 73dec52d1d09aa85
  cardctl key add new.key --dry-run --json")]
pub struct Args {
    #[command(subcommand)]
    step: Option<Step>,

    /// Check the step and print its result, but change nothing
    #[arg(long, short = 'n', global = true)]
    dry_run: bool,

    /// Print JSON, in which `changed` says whether the step changes anything
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, Subcommand)]
enum Step {
    /// Step 1: accept a new key as well as the present one
    Add {
        /// The new key's file, as made by `cardctl keygen`
        file: PathBuf,
    },
    /// Step 2: use the new key, once each member of this node's disks is seen to accept it
    Switch {
        /// Go on even if a member does not accept it, or does not answer
        #[arg(long)]
        force: bool,
    },
    /// Step 3: stop accepting the old key, or the abandoned one
    Retire {
        /// Drop the new key instead, which cuts off any node that has switched. After step 2 this
        /// is refused. `abandon` is the safe way
        #[arg(long)]
        force: bool,
    },
    /// Give the change up: use the old key, and accept the new one until `retire`
    Abandon {
        /// The old key's fingerprint, so that a node which has retired it fails [default: the key
        /// that this node used before the change]
        #[arg(long, value_name = "FINGERPRINT", value_parser = parse_fingerprint)]
        keep: Option<String>,
        /// Go on even if a member does not accept the old key, or does not answer
        #[arg(long)]
        force: bool,
    },
    /// Give the driver the keys of a key file that was changed by other means
    Load,
}

/// The keys that a step leaves, by their fingerprints.
#[derive(Serialize)]
struct Report {
    changed: bool,
    dry_run: bool,
    current: String,
    next: Option<String>,
    previous: Option<String>,
    abandoned: Option<String>,
}

fn parse_fingerprint(text: &str) -> std::result::Result<String, &'static str> {
    let bytes: std::result::Result<[u8; 8], _> = hex::FromHex::from_hex(text);
    bytes
        .map(hex::encode)
        .map_err(|_| "a fingerprint has 16 hex digits, as `cardctl key` prints it")
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let path = global.key_path()?;
    let driver = Driver::if_loaded()?;
    let driver = driver.as_ref();
    let _lock = driver.map(|_| notes::lock("node"));
    let in_force = |file: &KeyFile| driver.map_or(Ok(true), |it| it.has_keys(&file.keys()));
    let old = KeyFile::read(&path)?;
    let Some(step) = &args.step else {
        print(args, &old, false)?;
        return in_force(&old)?
            .then_some(())
            .ok_or_else(|| not_in_force(&path));
    };
    let (new, asks_members) = match step {
        Step::Load => (old.clone(), false),
        Step::Add { file } => (old.added(KeyFile::read(file)?.current)?, false),
        Step::Switch { force } => (old.switched()?, !force),
        Step::Retire { force } => (old.retired(*force)?, false),
        Step::Abandon { keep, force } => {
            let new = old.abandoned(keep.as_deref())?;
            if keep.is_none() && old.second.is_none() {
                output::note(
                    "warning: this node has one key, and cannot tell whether that is the old one; \
                     pass --keep to check",
                );
            }
            let asks_members = !force && new.current != old.current;
            (new, asks_members)
        }
    };
    // The driver has the new keys if an earlier run was killed before it wrote the file.
    let has_new = in_force(&new)?;
    if !matches!(step, Step::Load) && !has_new && !in_force(&old)? {
        return Err(not_in_force(&path));
    }
    if let Some(driver) = driver.filter(|_| asks_members) {
        check_members(driver, &new)?;
    }
    if !args.dry_run {
        store(&old, &new, &path, driver)?;
    }
    if let (Step::Retire { .. }, Some((Second::Next, _))) = (step, &old.second) {
        output::note(format!(
            "warning: a node that has switched cannot dial one without the new key; \
             run `cardctl key abandon --keep {0}` on every node once they all list {0}",
            fingerprint(&new.current)
        ));
    }
    match step {
        Step::Load if !args.json && !args.dry_run => Ok(()),
        _ => print(args, &new, new != old || !has_new),
    }
}

/// Changes both the driver and the file, or neither. A file that is right already is left alone.
fn store(old: &KeyFile, new: &KeyFile, path: &Path, driver: Option<&Driver>) -> Result<()> {
    let load = |file: &KeyFile| driver.map_or(Ok(()), |driver| driver.set_keys(&file.keys()));
    load(new)?;
    if new == old {
        return Ok(());
    }
    new.write(path).or_else(|error| load(old).and(Err(error)))
}

/// Proves the current key of `file` to every node that this one shares a disk with.
fn check_members(driver: &Driver, file: &KeyFile) -> Result<()> {
    let key = &file.current;
    let (age, remedy) = match file.second {
        Some((Second::Abandoned, _)) => ("old", "with a file that holds the old key"),
        _ => ("new", "with the same file"),
    };
    let mut members = Vec::<SocketAddr>::new();
    for disk in driver.disks()? {
        let others = driver
            .members(&disk)?
            .into_iter()
            .filter(|member| !member.is_self);
        members.extend(others.map(|member| member.address));
    }
    members.sort();
    members.dedup();
    let from = driver.node()?.listener().ip();
    let ask = |member: &SocketAddr| {
        let error = remote::list(&member.ip().to_string(), member.port(), from, key).err();
        error.map_or(Ok(()), |error| {
            Err(match error.refusal {
                Some(Cause::WrongKey) => Error::new(
                    Kind::Denied,
                    format!("{} does not accept the {age} key", member.ip()),
                    format!("run `cardctl key add` there first, {remedy}"),
                ),
                _ => Error {
                    remedy: format!(
                        "bring it back, or pass --force if every node's key file lists {}",
                        fingerprint(key)
                    ),
                    ..error
                },
            })
        })
    };
    let answers: Result<()> = parallel::map(&members, ask).into_iter().collect();
    answers.map_err(|error| error.during("switch keys"))
}

pub fn not_in_force(path: &Path) -> Error {
    Error::new(
        Kind::Denied,
        format!("the driver has other keys than {}", path.display()),
        "name the file in use with --key-file, or, if the other nodes have this file's keys, \
         give it to the driver with `cardctl key load`",
    )
}

fn print(args: &Args, file: &KeyFile, changed: bool) -> Result<()> {
    let current = fingerprint(&file.current);
    if args.json {
        let second = |wanted| {
            let second = file.second.as_ref().filter(|(kind, _)| *kind == wanted);
            second.map(|(_, key)| fingerprint(key))
        };
        return output::json(&Report {
            changed,
            dry_run: args.dry_run,
            current,
            next: second(Second::Next),
            previous: second(Second::Previous),
            abandoned: second(Second::Abandoned),
        });
    }
    let mut text = format!("current   {current}");
    if let Some((kind, key)) = &file.second {
        text += &format!("\n{:<10}{}", kind.word(), fingerprint(key));
    }
    for advice in file.advice() {
        text += &format!("\n{}.", advice.replacen("to", "To", 1));
    }
    output::print(text)
}
