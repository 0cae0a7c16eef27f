// SPDX-License-Identifier: GPL-2.0-only

//! Running programs, and keeping concurrent runs apart.

use std::ffi::OsStr;
use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use rustix::io::Errno;

/// Runs a [`Command`] and turns its failure into an error.
pub trait CommandExt {
    /// Lets the command's output through, all of it on standard error.
    fn run(&mut self) -> Result<()>;

    /// Returns the command's standard output. An error quotes its standard error.
    fn read(&mut self) -> Result<String>;
}

impl CommandExt for Command {
    fn run(&mut self) -> Result<()> {
        let name = program(self);
        let status = self.stdin(Stdio::null()).stdout(std::io::stderr()).status();
        let status = status.with_context(|| format!("cannot run {name}"))?;
        ensure!(status.success(), "{name} failed ({status})");
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let name = program(self);
        let output = self.stdin(Stdio::null()).output();
        let output = output.with_context(|| format!("cannot run {name}"))?;
        let stdout = String::from_utf8_lossy(&output.stdout);
        ensure!(
            output.status.success(),
            "{name} failed ({}): {}",
            output.status,
            format!("{stdout}{}", String::from_utf8_lossy(&output.stderr)).trim()
        );
        Ok(stdout.into_owned())
    }
}

/// The program that `command` is about, looking through the build root's sandbox.
pub(crate) fn program(command: &Command) -> String {
    let inner = command.get_args().skip_while(|arg| *arg != "--").nth(1);
    let inner = inner.filter(|_| command.get_program() == "bwrap");
    let name = inner.unwrap_or(command.get_program());
    name.to_string_lossy().into_owned()
}

/// The host's `cargo`, run at the top of the checkout.
pub fn cargo() -> Command {
    in_checkout(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// One of the host's programs, run at the top of the checkout.
pub fn in_checkout(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(crate::checkout());
    // `cargo run` describes our package in the environment. Build scripts watch these variables,
    // so passing them on would rebuild what a plain `cargo build` has just built.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

/// Opens `path` for appending and locks it, unless someone else holds the lock.
///
/// The lock lasts until the last copy of the descriptor closes. A child whose output goes to the
/// file therefore keeps it locked for as long as it lives, even if this process is killed.
pub fn try_lock(path: &Path) -> Result<Option<File>> {
    let file = open(path)?;
    match flock(&file, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(Some(file)),
        Err(Errno::WOULDBLOCK) => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot lock {path:?}")),
    }
}

/// Like [`try_lock`], but waits for the holder, who is busy with `what`.
pub fn lock(path: &Path, what: &str) -> Result<File> {
    if let Some(file) = try_lock(path)? {
        return Ok(file);
    }
    eprintln!("Waiting for another run: {what}");
    let file = open(path)?;
    flock(&file, FlockOperation::LockExclusive).with_context(|| format!("cannot lock {path:?}"))?;
    Ok(file)
}

fn open(path: &Path) -> Result<File> {
    let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    folder
        .and_then(|()| File::options().create(true).append(true).open(path))
        .with_context(|| format!("cannot open {path:?}"))
}
