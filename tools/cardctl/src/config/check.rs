// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl config check`.

use std::path::{Path, PathBuf};

use super::findings::{mistake, Findings, Place};
use super::sources::{self, Sources};
use super::{parse, slips, Config, NodeSettings, DEFAULT_PATH};
use crate::apply::{self, State};
use crate::args::Global;
use crate::attach::KeyFiles;
use crate::driver::Driver;
use crate::error::Result;
use crate::listen;
use crate::mount::fstab::{self, Entry};
use crate::output;

/// The file that is installed with CARD, and that asks for nothing on purpose.
const SHIPPED: &[u8] = include_bytes!("../../card.conf");

/// Check a config file and fstab, and that the key, disks, policies and address that they name are here
///
/// Every error is listed, with a warning for each likely slip. Warnings leave the exit status at 0.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The config file
    #[arg(default_value = DEFAULT_PATH)]
    file: PathBuf,

    /// Check the text alone, as for another node's file
    #[arg(long)]
    syntax_only: bool,

    /// The fstab to check [default: /etc/fstab, or none with --syntax-only and another config file]
    #[arg(long, value_name = "PATH")]
    fstab: Option<PathBuf>,
}

pub fn run(args: &Args, global: &Global, json: bool) -> Result<()> {
    let mut findings = Findings::default();
    let outcome = check(args, global, &mut findings);
    findings.unless_failed(None, outcome);
    if json {
        return findings.print_json();
    }
    findings.print()?;
    output::chat(format!("{} is valid.", args.file.display()))
}

fn check(args: &Args, global: &Global, findings: &mut Findings) -> Result<()> {
    let is_own = args.file == Path::new(DEFAULT_PATH);
    let own_fstab = Path::new(fstab::PATH);
    let own_fstab = (own_fstab.exists() && (is_own || !args.syntax_only)).then_some(own_fstab);
    let mounts = match args.fstab.as_deref().or(own_fstab) {
        Some(path) => fstab::entries(path, &sources::contents(path)?, findings),
        None => Vec::new(),
    };
    // A node that only mounts needs no config file.
    let config = if is_own && !mounts.is_empty() && !sources::exist(&args.file) {
        Config::default()
    } else {
        check_text(args, findings)?
    };
    findings.sort();
    // A setting that has an error is missing from `config`, which would mislead the other checks.
    if args.syntax_only || findings.errors() > 0 {
        return Ok(());
    }
    let state = State::read(Driver::if_loaded()?.as_ref())?;
    apply::check_all(&config, global, &state, findings);
    let listener = config.node.listener(state.listener).ok();
    if let Some(warning) = listener.and_then(|listener| listen::loopback_warning(listener.ip())) {
        if !findings.has(&warning) {
            findings.warn(None, warning);
        }
    }
    for mount in &mounts {
        findings.unless_failed(
            &mount.place,
            check_mount(mount, &config.node, global, &state),
        );
    }
    Ok(())
}

fn check_text(args: &Args, findings: &mut Findings) -> Result<Config> {
    let (sources, before) = (Sources::read(&args.file)?, findings.errors());
    let config = sources.parse(parse::file, findings);
    sources::check_names(&args.file, findings);
    slips::of_config(&config, findings);
    if args.syntax_only || findings.errors() > 0 {
        slips::of_paths(&config, findings);
    }
    let is_empty = config.disks.is_empty() && config.node == NodeSettings::default();
    if is_empty
        && findings.errors() == before
        && sources.0.iter().any(|(_, bytes)| bytes != SHIPPED)
    {
        let cause = "the config is empty, so `cardctl apply` would remove every disk";
        let remedy = "if that is not meant, restore it, or write it with `cardctl config show`";
        findings.warn(&Place::new(&args.file, 0), mistake(cause, remedy));
    }
    Ok(config)
}

fn check_mount(mount: &Entry, node: &NodeSettings, global: &Global, state: &State) -> Result<()> {
    apply::check_policy(mount.options.policy.as_ref(), state)?;
    let named = mount.options.key_file.clone();
    let cluster = global.key_path_under(node);
    let chosen = KeyFiles { named, cluster }.choose(&mount.source.name, false);
    chosen.map(drop)
}
