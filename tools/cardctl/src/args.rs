// SPDX-License-Identifier: GPL-2.0-only

//! The command line. Each command's own arguments are in its file.

use std::path::PathBuf;

use clap::error::{ContextKind, ContextValue};
use clap::{Parser, Subcommand};

use crate::config::{self, NodeSettings};
use crate::error::{Error, Kind, Result};
use crate::key::KeyFile;
use crate::output;

const AFTER_HELP: &str = "Examples:
  cardctl keygen
  cardctl export data /dev/vdb --policy adaptive
  cardctl publish root root.qcow2
  cardctl attach node0:data
  mount -t card node0:data /mnt
  cardctl top

Exit status:
  0  Done
  1  Any failure not listed here
  2  A bad command line, class file, map or log, or a path that can't be a disk
  3  The driver or a policy is missing, or versions differ
  4  A missing, bad or wrong key, or no permission
  5  No such host, export, disk or file
  6  Busy: in use, taken already, or at a limit
  7  The other node does not answer
  8  A bad config file";

/// Export, attach and inspect CARD disks. Without a command, show the status
#[derive(Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    pub global: Global,

    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Default, clap::Args)]
pub struct Global {
    /// The file that holds the cluster key [default: the config's key-file, or /etc/card/key]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    pub key_file: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    Export(crate::export::Args),
    Attach(crate::attach::Args),
    Detach(crate::detach::Args),
    Unexport(crate::unexport::Args),
    Publish(crate::publish::Args),
    Revisions(crate::revisions::Args),
    Rollback(crate::rollback::Args),
    Unpublish(crate::unpublish::Args),
    Mirror(crate::mirror::Args),
    Verify(crate::verify::Args),
    Status(crate::status::Args),
    List(crate::list::Args),
    Peers(crate::peers::Args),
    Top(crate::top::Args),
    Metrics(crate::metrics::Args),
    Doctor(crate::doctor::Args),
    Set(crate::set::Args),
    Budget(crate::budget::Args),
    Resize(crate::resize::Args),
    Warm(crate::warm::Args),
    Record(crate::record::Args),
    DropCache(crate::drop_cache::Args),
    Classes(crate::classes::Args),
    Listen(crate::listen::Args),
    Config(config::Args),
    Apply(crate::apply::Args),
    Stop(crate::stop::Args),
    Boot(crate::boot::Args),
    Keygen(crate::keygen::Args),
    Key(crate::key::Args),
    #[command(hide = true)]
    Generate(crate::generate::Args),
    #[command(hide = true)]
    Complete(crate::complete::Args),
    #[command(hide = true)]
    Udev(crate::udev::Args),
    #[command(hide = true)]
    BootHelper(crate::boot::helper::Args),
    #[command(hide = true)]
    BootLock(crate::boot::lock::Args),
}

impl Global {
    pub fn key_path(&self) -> Result<PathBuf> {
        match &self.key_file {
            Some(path) => Ok(path.clone()),
            None => Ok(self.key_path_under(&config::node_settings()?)),
        }
    }

    pub fn key_path_under(&self, node: &NodeSettings) -> PathBuf {
        let named = self.key_file.as_ref().or(node.key_file.as_ref());
        named.map_or(crate::key::DEFAULT_PATH.into(), PathBuf::clone)
    }

    pub fn keys(&self) -> Result<card_uapi::Keys> {
        Ok(KeyFile::read(&self.key_path()?)?.keys())
    }
}

/// The name by which this program was called, if it is one of the helpers'.
pub fn program() -> &'static str {
    let path = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let mut helpers = [crate::mount::NAME, crate::umount::NAME].into_iter();
    helpers
        .find(|name| path.ends_with(name))
        .unwrap_or("cardctl")
}

/// Reads the command line. If that asks for help, prints it and returns nothing.
pub fn parse<T: Parser>() -> Result<Option<T>> {
    match T::try_parse() {
        Ok(args) => Ok(Some(args)),
        Err(help) if !help.use_stderr() => {
            output::print(help.to_string().trim_end()).map(|()| None)
        }
        Err(error) => Err(usage_error(&error)),
    }
}

/// Puts clap's complaint and its tips on one line.
fn usage_error(error: &clap::Error) -> Error {
    let text = error.to_string();
    let text = text.strip_prefix("error: ").unwrap_or(&text);
    let paragraphs: Vec<_> = text
        .split("\n\n")
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    let remedy = match error.get(ContextKind::Usage) {
        Some(ContextValue::StyledStr(usage)) => usage.to_string().replacen("Usage", "usage", 1),
        _ => "see `cardctl --help`".to_owned(),
    };
    Error::new(Kind::Usage, paragraphs.join("; "), remedy)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn each_command_has_examples_that_parse() {
        let cardctl = Args::command();
        let public = cardctl
            .get_subcommands()
            .filter(|command| !command.is_hide_set());
        for command in public.chain([&cardctl]) {
            let help = command
                .get_after_help()
                .map(ToString::to_string)
                .unwrap_or_default();
            let examples: Vec<_> = help
                .lines()
                .filter(|line| line.starts_with("  cardctl"))
                .collect();
            assert!(!examples.is_empty(), "{command} has no example");
            for example in examples {
                let words = shell_words::split(example).unwrap();
                let words = words
                    .iter()
                    .take_while(|word| !word.starts_with(['>', '|']));
                Args::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        }
    }
}
