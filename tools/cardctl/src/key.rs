// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl key`: takes a step of a key change in the key file and in the driver.

mod change;
mod file;
mod holders;
mod members;
pub mod own;
mod remove;

use std::path::{Path, PathBuf};

use card_uapi::ExportName;
use clap::Subcommand;
use serde::Serialize;

use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::{notes, output, values};
pub use file::{fingerprint, KeyFile, Second};
pub use holders::Holder;
use holders::{Has, Origin};

pub const DEFAULT_PATH: &str = "/etc/card/key";

/// Show the key's fingerprint, or change the key of a running cluster
///
/// Make a new key once and copy it to every node. Then take each of the three steps on every node
/// before the next step on any. Each changes the key file and the driver, and may be repeated.
///
/// To give a change up at any stage, run `abandon --keep OLD` on every node, and then `retire` on
/// every node. OLD is the old key's fingerprint, which `cardctl key` must list on all nodes first: a
/// node that has retired that key gets it back with `add`.
///
/// With --for, the same steps change the own key of one export or image, on the nodes that have it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl key
  cardctl keygen new.key
  cardctl key add new.key
  cardctl key switch
  cardctl key retire
  cardctl key abandon --keep 73dec52d1d09aa85
  cardctl key add new.key --dry-run --json
  cardctl key add new.key --for root
  cardctl key remove --for root")]
pub struct Args {
    #[command(subcommand)]
    step: Option<Step>,

    /// Act on the own key of this export or image, and not on the cluster key
    #[arg(long = "for", global = true, value_name = "NAME", value_parser = values::name::<64>)]
    owner: Option<ExportName>,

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
    /// Take away the own key that --for names, and delete its file
    Remove {
        /// Go on even if a member or an attachment uses the key
        #[arg(long)]
        force: bool,
    },
}

/// The keys that a step leaves, by their fingerprints.
#[derive(Default, Serialize)]
struct Report {
    changed: bool,
    dry_run: bool,
    current: Option<String>,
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
    let cluster = global.key_path()?;
    let driver = Driver::if_loaded()?;
    let driver = driver.as_ref();
    let _lock = driver.map(|_| notes::lock("node"));
    let owner = args.owner.as_ref();
    own::check_is_none(&cluster)?;
    if let Some(Step::Remove { force }) = args.step {
        return remove(args, driver, &cluster, force);
    }
    let path = owner.map_or(cluster.clone(), |name| own::path(name, &cluster));
    let old = KeyFile::read_for(owner, &path)?;
    let (new, asks_members) = match &args.step {
        Some(step) => take(step, &old)?,
        None => (old.clone(), false),
    };
    let is_load = matches!(args.step, Some(Step::Load));
    if is_load || matches!(args.step, Some(Step::Add { .. })) {
        own::check_unique(&new, &path, &cluster)?;
    }
    let origin = match (owner, &global.key_file) {
        (Some(_), _) => Origin::Own,
        (None, Some(_)) => Origin::Named,
        (None, None) => Origin::Cluster,
    };
    let holders = driver.map(|driver| holders::find(driver, &old, &new, origin, is_load));
    let holders = holders.transpose()?.unwrap_or_default();
    if args.step.is_none() {
        print(args, &old, false)?;
    }
    if !is_load && holders.iter().any(|(_, has)| *has == Has::Other) {
        return Err(not_in_force_for(owner, &path));
    }
    let Some(step) = &args.step else {
        return Ok(());
    };
    if let Some(driver) = driver.filter(|_| asks_members) {
        members::check(driver, holders.iter().map(|(holder, _)| holder), &new)?;
    }
    if !args.dry_run {
        store(&old, &new, &path, driver, &holders)?;
    }
    if let (Step::Retire { .. }, Some((Second::Next, _))) = (step, &old.second) {
        let kept = fingerprint(&new.current);
        output::note(format!(
            "warning: a node that has switched cannot dial one without the new key; \
             run {} on every node once they all list {kept}",
            new.command(&format!("abandon --keep {kept}"))
        ));
    }
    let changed = new != old || holders.iter().any(|(_, has)| *has != Has::New);
    match step {
        Step::Load if !args.json && !args.dry_run => Ok(()),
        _ => print(args, &new, changed),
    }
}

/// The file that `step` leaves, and whether the other nodes must first be seen to accept its key.
fn take(step: &Step, old: &KeyFile) -> Result<(KeyFile, bool)> {
    Ok(match step {
        Step::Load | Step::Remove { .. } => (old.clone(), false),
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
    })
}

/// Changes both the driver and the file, or neither. A file that is right already is left alone.
fn store(
    old: &KeyFile,
    new: &KeyFile,
    path: &Path,
    driver: Option<&Driver>,
    holders: &[(Holder, Has)],
) -> Result<()> {
    let load = |file: &KeyFile| {
        driver.map_or(Ok(()), |driver| {
            let mut holders = holders.iter();
            holders.try_for_each(|(holder, _)| holder.set(driver, &file.keys()))
        })
    };
    if new == old {
        return load(new);
    }
    let outcome = load(new).and_then(|()| new.write(path));
    outcome.or_else(|error| load(old).and(Err(error)))
}

fn remove(args: &Args, driver: Option<&Driver>, cluster: &Path, force: bool) -> Result<()> {
    let Some(name) = &args.owner else {
        let cause = "only an own key can be removed";
        let remedy = "name its export or image with --for";
        return Err(Error::new(Kind::Usage, cause, remedy));
    };
    let changed = remove::run(driver, name, cluster, force, args.dry_run)?;
    if args.json {
        return output::json(&Report {
            changed,
            dry_run: args.dry_run,
            ..Report::default()
        });
    }
    output::print(match (changed, args.dry_run) {
        (true, true) => format!("The own key of {name} would be removed."),
        (true, false) => format!("The own key of {name} is removed."),
        (false, _) => format!("{name} has no own key."),
    })
}

pub fn not_in_force(path: &Path) -> Error {
    not_in_force_for(None, path)
}

/// The error for the own key of `owner`, or without one for the cluster key.
pub fn not_in_force_for(owner: Option<&ExportName>, path: &Path) -> Error {
    let load = format!(
        "if the other nodes have this file's keys, give it to the driver with {}",
        file::command(owner, "load")
    );
    Error::new(
        Kind::Denied,
        format!("the driver has other keys than {}", path.display()),
        match owner {
            Some(_) => load,
            None => format!("name the file in use with --key-file, or, {load}"),
        },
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
            current: Some(current),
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
