// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl set`.

use card_uapi::{ExportName, IoTimeout};
use clap::ArgGroup;

use crate::args::Global;
use crate::boot;
use crate::error::Result;
use crate::explain::refusal;
use crate::spec::Local;
use crate::store::catalogue::Kernel;
use crate::store::{self, Options, Store};
use crate::target::{Role, Which};
use crate::values::{self, Allowed, Connections, PolicyChoice, ServeLimit};

/// Change the settings of a running disk
///
/// On a node that serves a published image, naming it changes the settings of all its revisions,
/// and they outlast a reboot.
#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("settings").required(true).multiple(true))]
#[command(after_help = "Examples:
  cardctl set data --policy hdc --cache 4G
  cardctl set data --allow 192.0.2.0/24,2001:db8::/32
  cardctl set data --serve-limit 100M
  cardctl set data --connections 8
  cardctl set --all --serve-limit drain
  cardctl set --all --io-timeout 5s")]
pub struct Args {
    #[command(flatten)]
    which: Which,

    /// The caching policy: of all members on the disk node, and elsewhere of this node alone
    #[arg(long, group = "settings", value_name = "P|none|default", value_parser = values::policy_choice)]
    policy: Option<PolicyChoice>,

    /// The most memory for this node's cached blocks, such as 64M or 2G
    #[arg(long, group = "settings", value_name = "SIZE", value_parser = values::cache_size)]
    #[arg(allow_hyphen_values = true)]
    cache: Option<u64>,

    /// Fail a request that has waited this long, even one that waits already
    #[arg(long, group = "settings", value_name = "TIME|off", value_parser = values::io_timeout)]
    #[arg(allow_hyphen_values = true)]
    io_timeout: Option<IoTimeout>,

    /// The most bytes a second that a client sends to its peers. The disk node serves the rest
    #[arg(long, group = "settings", value_name = "RATE|drain|unlimited", value_parser = values::serve_limit)]
    #[arg(allow_hyphen_values = true, conflicts_with = "allow")]
    serve_limit: Option<ServeLimit>,

    /// How many TCP connections bring a client's blocks from each member, from 1 to 16
    #[arg(long, group = "settings", value_name = "N|auto", value_parser = values::connections)]
    #[arg(allow_hyphen_values = true, conflicts_with = "allow")]
    connections: Option<Connections>,

    /// The addresses and networks that may attach an export. Other members are dropped
    #[arg(long, group = "settings", value_name = "LIST|any", value_parser = values::allowed)]
    #[arg(conflicts_with = "all")]
    allow: Vec<Allowed>,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let allow = Allowed::join(&args.allow)?;
    let role = if allow.is_some() {
        Role::Export
    } else {
        Role::Any
    };
    args.which.act("change", role, |driver, disk| {
        // What may be refused comes first: a limit or a number that can't be had, and a missing policy.
        let is_exempt = disk.is_export() && args.which.is_all();
        if let Some(count) = args.connections.filter(|_| !is_exempt) {
            driver.set_connections(disk, count)?;
        }
        if let Some(limit) = args.serve_limit.filter(|_| !is_exempt) {
            driver.set_serve_limit(disk, limit)?;
        }
        if store::is_revision(disk) && !args.which.is_all() {
            return set_image(&disk.name, args, global);
        }
        if let Some(PolicyChoice(policy)) = &args.policy {
            driver.set_policy(disk, policy.as_ref())?;
        }
        // A root disk that fails a read takes the system down, so it must be named for that.
        let is_spared = args.which.is_all() && boot::is_root(disk);
        let (cache, io_timeout) = (args.cache, args.io_timeout.filter(|_| !is_spared));
        Local { cache, io_timeout }.change(driver, disk)?;
        let allowed = allow
            .as_ref()
            .map(|allow| driver.control.set_allowed(disk, allow));
        allowed.unwrap_or(Ok(())).map_err(refusal)
    })
}

/// A revision's disk forgets its settings when it closes, so they go into the image's record.
fn set_image(name: &ExportName, args: &Args, global: &Global) -> Result<()> {
    let options = Options {
        keep: None,
        policy: args.policy.clone(),
        allow: args.allow.clone(),
        local: Local {
            cache: args.cache,
            io_timeout: args.io_timeout,
        },
    };
    let (folder, kernel) = (Store::standard().folder(name), Kernel::load(global)?);
    let mut edit = folder.edit_existing()?;
    edit.record.settings = edit.record.settings.with(&options)?;
    kernel.check(name, &edit.record.settings)?;
    edit.commit(&kernel)
}
