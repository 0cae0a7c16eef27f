// SPDX-License-Identifier: GPL-2.0-only

//! The config file, and `cardctl config`.

mod check;
pub mod findings;
pub mod keys;
mod parse;
mod print;
pub mod slips;
mod sources;
mod syntax;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};

use card_uapi::bindings::CARD_DEFAULT_PORT;
use card_uapi::PolicyName;
use clap::Subcommand;

use crate::apply::State;
use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::key::{self, KeyFile};
use crate::listen::Listen;
use crate::output;
use crate::spec::Spec;
use crate::values::ANY_ADDRESS;
use findings::{mistake, Place};
use sources::Sources;

pub const DEFAULT_PATH: &str = "/etc/card/card.conf";

/// What the file and its drop-ins ask for. It displays as a file that asks for the same.
#[derive(Debug, Default)]
pub struct Config {
    pub node: NodeSettings,
    /// Each with the place of its heading.
    pub disks: Vec<(Place, Spec)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeSettings {
    pub listen: Option<Listen>,
    pub port: Option<u16>,
    pub key_file: Option<PathBuf>,
    pub policy: Option<PolicyName>,
    pub group: Option<u16>,
    pub cache_budget: Option<u64>,
}

impl NodeSettings {
    /// Where a node that listens on `now` is to listen.
    pub fn listener(&self, now: SocketAddr) -> Result<SocketAddr> {
        let address = self
            .listen
            .as_ref()
            .map_or(Ok(ANY_ADDRESS), |listen| listen.resolve(now.ip()))?;
        Ok(SocketAddr::new(address, self.port.unwrap_or(now.port())))
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        Sources::read(path)?.parse_strictly(parse::file)
    }

    /// The default file. A node need not have one.
    pub fn read_default() -> Result<Option<Self>> {
        default_file().map(Self::read).transpose()
    }
}

/// The default file's `[node]`. A bad value in a disk's section does not get in the way.
pub fn node_settings() -> Result<NodeSettings> {
    default_file().map_or(Ok(NodeSettings::default()), |path| {
        Ok(Sources::read(path)?.parse_strictly(parse::node_only)?.node)
    })
}

fn default_file() -> Option<&'static Path> {
    Some(Path::new(DEFAULT_PATH)).filter(|path| sources::exist(path))
}

pub fn exported_twice(path: &Path, first: &Place, second: &Place) -> Error {
    let cause = format!(
        "{} is exported on {} too",
        path.display(),
        first.seen_from(second)
    );
    mistake(cause, "export a disk once")
}

/// Print or check a config file
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl config show >card.conf
  cardctl config check card.conf")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Print the running node's config, less the disks that `mount -t card` has attached
    Show {
        /// Print this file instead, as cardctl understands it
        file: Option<PathBuf>,
    },
    Check(check::Args),
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let config = match &args.action {
        None | Some(Action::Show { file: None }) => running(global)?,
        Some(Action::Show { file: Some(file) }) => Config::read(file)?,
        Some(Action::Check(check)) => return check::run(check, global, args.json),
    };
    if args.json {
        output::json(&config.to_json())
    } else {
        output::print(config)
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
    let (old, address) = (node_settings().unwrap_or_default(), state.listener.ip());
    // An interface, a network or a name stays as it was written, if it gives the address in use.
    let written = old
        .listen
        .filter(|listen| listen.resolve(address) == Ok(address));
    let node = NodeSettings {
        listen: (address != ANY_ADDRESS).then(|| written.unwrap_or(Listen::Address(address))),
        port: Some(state.listener.port()).filter(|&port| u32::from(port) != CARD_DEFAULT_PORT),
        key_file: given.or(old.key_file),
        policy: state.policies.last().cloned(),
        group: state.group,
        cache_budget: state.budget,
    };
    let key_path = global.key_path_under(&node);
    let in_force = || KeyFile::read(&key_path).and_then(|file| driver.has_keys(&file.keys()));
    if driver.node()?.raw.key_count > 0 && !in_force().unwrap_or(false) {
        output::note(format!("warning: {}", key::not_in_force(&key_path)));
    }
    let kept = state
        .disks
        .into_iter()
        .filter(|running| !running.is_transient);
    let disks = kept
        .map(|running| (Place::default(), running.spec))
        .collect();
    Ok(Config { node, disks })
}
