// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl key`: the three steps that change a running cluster's key.
//!
//! A node proves one key and accepts two. So long as no node is more than one step ahead of
//! another, each accepts what the others prove.

mod file;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use card_uapi::{Cause, Key};
use clap::Subcommand;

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
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl key
  cardctl keygen new.key
  cardctl key add new.key
  cardctl key switch
  cardctl key retire")]
pub struct Args {
    #[command(subcommand)]
    step: Option<Step>,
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
    /// Step 3: stop accepting the old key
    Retire {
        /// Before step 2, drop the new key instead
        #[arg(long)]
        force: bool,
    },
    /// Give the driver the keys of a key file that was changed by other means
    Load,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let path = global.key_path()?;
    let driver = Driver::if_loaded()?;
    let _lock = driver.as_ref().map(|_| notes::lock("node"));
    let old = KeyFile::read(&path)?;
    let new = match &args.step {
        None => return show(&old, &path, driver.as_ref()),
        Some(Step::Load) => return driver.map_or(Ok(()), |driver| driver.set_keys(&old.keys())),
        Some(Step::Add { file }) => added(&old, KeyFile::read(file)?.current)?,
        Some(Step::Switch { .. }) => switched(&old)?,
        Some(Step::Retire { force }) => retired(&old, *force)?,
    };
    if let Some(driver) = &driver {
        // It has the new ones if an earlier run was killed before it wrote the file.
        if !driver.has_keys(&old.keys())? && !driver.has_keys(&new.keys())? {
            return Err(not_in_force(&path));
        }
        if matches!(args.step, Some(Step::Switch { force: false })) {
            check_members(driver, &new.current)?;
        }
        driver.set_keys(&new.keys())?;
    }
    if let Err(error) = new.write(&path) {
        driver.map_or(Ok(()), |driver| driver.set_keys(&old.keys()))?;
        return Err(error);
    }
    output::print(describe(&new))
}

fn added(old: &KeyFile, next: Key) -> Result<KeyFile> {
    let new = KeyFile {
        current: old.current.clone(),
        second: Some((Second::Next, next.clone())),
    };
    match &old.second {
        Some((Second::Previous, _)) if next == old.current => Ok(old.clone()),
        _ if next == old.current => Err(Error::new(
            Kind::Usage,
            "that is the key in use",
            "make another with `cardctl keygen new.key`",
        )),
        Some(_) if *old != new => Err(Error::new(
            Kind::Busy,
            "a change to another key is under way",
            "finish it as `cardctl key` says, or give it up with `cardctl key retire --force`",
        )),
        _ => Ok(new),
    }
}

fn switched(old: &KeyFile) -> Result<KeyFile> {
    match old.second.clone() {
        Some((Second::Next, current)) => {
            let second = Some((Second::Previous, old.current.clone()));
            Ok(KeyFile { current, second })
        }
        Some((Second::Previous, _)) => Ok(old.clone()),
        None => Err(Error::new(
            Kind::Usage,
            "there is no new key to switch to",
            "run `cardctl key add FILE` on every node first",
        )),
    }
}

fn retired(old: &KeyFile, force: bool) -> Result<KeyFile> {
    if matches!(old.second, Some((Second::Next, _))) && !force {
        return Err(Error::new(
            Kind::Usage,
            "this node still uses the old key",
            "run `cardctl key switch` on every node first, or pass --force to drop the new key",
        ));
    }
    Ok(KeyFile {
        current: old.current.clone(),
        second: None,
    })
}

/// Proves `key` to every node that this one shares a disk with.
fn check_members(driver: &Driver, key: &Key) -> Result<()> {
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
                    format!("{} does not accept the new key", member.ip()),
                    "run `cardctl key add` there first, with the same file",
                ),
                _ => Error {
                    remedy: "bring it back, or pass --force".into(),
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
        "name the file in use with --key-file, or give the driver this one with `cardctl key load`",
    )
}

fn show(file: &KeyFile, path: &Path, driver: Option<&Driver>) -> Result<()> {
    output::print(describe(file))?;
    match driver {
        Some(driver) if !driver.has_keys(&file.keys())? => Err(not_in_force(path)),
        _ => Ok(()),
    }
}

fn describe(file: &KeyFile) -> String {
    let mut text = format!("current   {}", fingerprint(&file.current));
    if let Some((second, key)) = &file.second {
        let (word, key) = (second.word(), fingerprint(key));
        text += &format!(
            "\n{word:<10}{key}\nOnce every node shows these two lines, run `{}` on each.",
            second.next_step()
        );
    }
    text
}

impl Second {
    pub fn next_step(self) -> &'static str {
        match self {
            Self::Next => "cardctl key switch",
            Self::Previous => "cardctl key retire",
        }
    }
}
