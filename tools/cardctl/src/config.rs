// SPDX-License-Identifier: GPL-2.0-only

//! The config file, and `cardctl config`.

pub mod keys;
mod parse;
mod print;
mod syntax;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::{self, Path, PathBuf};

use card_uapi::bindings::CARD_DEFAULT_PORT;
use card_uapi::PolicyName;
use clap::Subcommand;

use crate::apply::{self, State};
use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::key::{self, KeyFile};
use crate::output;
use crate::spec::Spec;
use crate::values::ANY_ADDRESS;
use syntax::Problem;

pub const DEFAULT_PATH: &str = "/etc/card/card.conf";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// What the file asks for. It displays as a file that asks for the same.
#[derive(Debug, Default)]
pub struct Config {
    pub path: PathBuf,
    pub node: NodeSettings,
    /// Each with the line of its heading.
    pub disks: Vec<(usize, Spec)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeSettings {
    pub listen: Option<IpAddr>,
    pub port: Option<u16>,
    pub key_file: Option<PathBuf>,
    pub policy: Option<PolicyName>,
}

impl NodeSettings {
    /// Where a node that has `port` now is to listen.
    pub fn listener(&self, port: u16) -> SocketAddr {
        SocketAddr::new(
            self.listen.unwrap_or(ANY_ADDRESS),
            self.port.unwrap_or(port),
        )
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let (node, disks) = parse::all(&contents(path)?).map_err(|problem| problem.of(path))?;
        Ok(Self {
            path: path.to_owned(),
            node,
            disks,
        })
    }

    /// The default file. A node need not have one.
    pub fn read_default() -> Result<Option<Self>> {
        default_file().map(Self::read).transpose()
    }
}

/// The default file's `[node]`. A bad value in a disk's section does not get in the way.
pub fn node_settings() -> Result<NodeSettings> {
    default_file().map_or(Ok(NodeSettings::default()), |path| {
        parse::node_only(&contents(path)?).map_err(|problem| problem.of(path))
    })
}

fn default_file() -> Option<&'static Path> {
    Some(Path::new(DEFAULT_PATH)).filter(|path| path.is_symlink() || path.exists())
}

fn contents(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(Error::file("read", path))? as u64 > MAX_FILE_BYTES {
        let cause = format!("{} is longer than 1M", path.display());
        return Err(Error::new(Kind::Config, cause, "name a config file"));
    }
    Ok(bytes)
}

impl Problem {
    fn of(self, path: &Path) -> Error {
        Error::new(Kind::Config, self.cause, self.remedy).at(path, self.line)
    }
}

/// Print or check a config file
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl config show >card.conf
  cardctl config check card.conf")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Print the running node's config, less the disks that `mount -t card` has attached
    Show {
        /// Print this file instead, as cardctl understands it
        file: Option<PathBuf>,
    },
    /// Check a config file, and that the key, disks, policies and address that it names are here
    Check {
        /// The config file
        #[arg(default_value = DEFAULT_PATH)]
        file: PathBuf,

        /// Check the text alone, as for another node's file
        #[arg(long)]
        syntax_only: bool,
    },
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    match &args.action {
        None | Some(Action::Show { file: None }) => output::print(running(global)?),
        Some(Action::Show { file: Some(file) }) => output::print(Config::read(file)?),
        Some(Action::Check { file, syntax_only }) => {
            let config = Config::read(file)?;
            if !syntax_only {
                apply::check_file(
                    &config,
                    global,
                    &State::read(Driver::if_loaded()?.as_ref())?,
                )?;
            }
            output::chat(format!("{} is valid.", file.display()))
        }
    }
}

/// The driver does not know its key's file, so that comes from the command line or the old config.
fn running(global: &Global) -> Result<Config> {
    let driver = Driver::open()?;
    let state = State::read(Some(&driver))?;
    let given = global
        .key_file
        .as_ref()
        .and_then(|file| path::absolute(file).ok());
    let node = NodeSettings {
        listen: Some(state.listener.ip()).filter(|&address| address != ANY_ADDRESS),
        port: Some(state.listener.port()).filter(|&port| u32::from(port) != CARD_DEFAULT_PORT),
        key_file: given.or_else(|| node_settings().ok()?.key_file),
        policy: state.policies.last().cloned(),
    };
    let key_path = global.key_path_under(&node);
    let in_force = || KeyFile::read(&key_path).and_then(|file| driver.has_keys(&file.keys()));
    if !state.disks.is_empty() && !in_force().unwrap_or(false) {
        output::note(format!("warning: {}", key::not_in_force(&key_path)));
    }
    let kept = state
        .disks
        .into_iter()
        .filter(|running| !running.disk.autoclear());
    let disks = kept.map(|running| (0, running.spec)).collect();
    Ok(Config {
        path: PathBuf::new(),
        node,
        disks,
    })
}
