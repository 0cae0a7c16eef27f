// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl apply`: plans, checks the whole plan, and only then carries it out.

mod check;
mod images;
mod node;
mod plan;
mod report;
mod steps;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::time::Instant;

use card_uapi::{Cause, Keys};

use crate::args::Global;
use crate::attach::{Holder, KeyFiles};
use crate::config::{self, Config};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::spec::Attachment;
use crate::wait::Wait;
use crate::{notes, output, parallel};
pub use check::{check_all, check_file, check_policy};
pub use node::prepare_node;
pub use plan::{Plan, State};
use report::{Entry, Report};

/// Make this node match its config file, and serve its published images
///
/// Disks that the file lacks are removed, but for those that `mount -t card` has attached. A disk's
/// policy, cache, io-timeout, serve-limit, connections and allow change in place; any other change
/// makes the disk anew.
///
/// Everything is checked first, and if a step on this node still fails, the earlier ones are undone.
/// The attachments come last, all at once. One that fails leaves the rest as the file asks.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl apply --dry-run
  cardctl apply
  cardctl apply --json
  cardctl apply /root/test.conf --wait 5m")]
pub struct Args {
    /// The config file [default: /etc/card/card.conf]
    file: Option<PathBuf>,

    /// Check everything and print the steps, but change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,

    /// Print JSON, in which `changed` says whether there are any steps
    #[arg(long)]
    json: bool,

    /// Leave out the step that needs other nodes: attaching what is not yet attached
    #[arg(long)]
    no_attach: bool,

    /// Wait for the disks and the address that this node lacks, and for other nodes' exports
    #[arg(long, value_name = "TIME|forever", value_parser = Wait::parse, conflicts_with = "dry_run")]
    #[arg(num_args = 0..=1, default_missing_value = "forever")]
    wait: Option<Wait>,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let report = Report::new(args.json, args.dry_run);
    let outcome = apply(args, global, &report);
    report.finish(outcome)
}

fn apply(args: &Args, global: &Global, report: &Report) -> Result<()> {
    // A mistake in the config does not cost a node its images.
    let serve_anyway = |_: &Error| {
        if !args.dry_run {
            let _ = images::serve_alone(global, report).inspect_err(|error| output::note(error));
        }
    };
    let config = match &args.file {
        Some(file) => Some(Config::read(file)?),
        None => Config::read_default().inspect_err(serve_anyway)?,
    };
    if config.is_none() && images::folders()?.is_empty() {
        output::note(format!(
            "there is no {}, so nothing is changed",
            config::DEFAULT_PATH
        ));
        return Ok(());
    }
    if args.dry_run {
        return rehearse(config.as_ref(), args, global, report);
    }
    let Some(mut config) = config else {
        return images::serve_alone(global, report);
    };

    if args.wait.is_some() {
        check::tolerate_containers(&mut config);
    }
    let (wait, start) = (args.wait.unwrap_or_default(), Instant::now());
    let driver = Driver::load()?;
    driver.check_namespace()?;
    let take_steps = || {
        let (_lock, (plan, keys)) = wait.retry(|| {
            let lock = notes::lock("node");
            Ok((lock, prepare(&config, global, Some(&driver))?))
        })?;
        steps::take_all(&plan.steps, &driver, keys.as_ref(), report).map(|()| plan)
    };
    let plan = take_steps().inspect_err(serve_anyway)?;
    let key_path = global.key_path_under(&config.node);
    let served = images::serve_all(&key_path, report);
    let lock = notes::lock("node");
    steps::keep_default_policy(&driver, &config, report)?;
    drop(lock);
    if args.no_attach {
        return served;
    }
    let attach = |attachment: &Attachment| {
        let outcome = wait
            .since(start)
            .retry(|| attach(attachment, &driver, &key_path, report));
        let outcome = outcome.and_then(|()| {
            let _lock = notes::lock("node");
            steps::keep_default_policy(&driver, &config, report)
        });
        // At once, since the others may wait for ever.
        outcome.inspect_err(|error| output::note(error)).err()
    };
    summarise(parallel::map(&plan.attachments, attach)).and(served)
}

/// Prints the steps, and takes none.
fn rehearse(config: Option<&Config>, args: &Args, global: &Global, report: &Report) -> Result<()> {
    let mut steps = Vec::new();
    if let Some(config) = config {
        let (plan, _) = prepare(config, global, Driver::if_loaded()?.as_ref())?;
        steps = plan.entries(!args.no_attach);
    }
    let checked = images::rehearse(&mut steps);
    if steps.is_empty() && checked.is_ok() && !args.json {
        return output::chat("Nothing to do.");
    }
    steps.into_iter().try_for_each(|step| report.add(step))?;
    checked
}

/// Makes a plan that nothing is known to stand in the way of, and reads the keys if it needs them.
pub fn prepare(
    config: &Config,
    global: &Global,
    driver: Option<&Driver>,
) -> Result<(Plan, Option<Keys>)> {
    let state = State::read(driver)?;
    let keys = check_file(config, global, &state)?;
    let same_keys = match (driver, &keys) {
        (Some(driver), Some(keys)) => driver.has_keys(keys)?,
        _ => true,
    };
    let plan = Plan::new(config, &state, same_keys)?;
    check::check_plan(&plan, config, &state)?;
    Ok((plan, keys))
}

/// Reads the key each time, since it may change during a long wait.
fn attach(
    attachment: &Attachment,
    driver: &Driver,
    key_path: &Path,
    report: &Report,
) -> Result<()> {
    let keys = KeyFiles::beside(key_path.to_owned());
    let _lock = attachment.lock();
    let index = match attachment.start(driver, &keys, Holder::Operator) {
        Ok(disk) => disk.raw.index,
        // A mount, or another run, has been quicker.
        Err(Error {
            refusal: Some(Cause::NameInUse(index)),
            ..
        }) => {
            let adopted = steps::adopt(driver, index, attachment);
            adopted.map_err(|error| attachment.failed(error))?;
            index
        }
        Err(error) => return Err(error),
    };
    report.add(Entry::attach(attachment).on(Some(index)))
}

fn summarise(failures: Vec<Option<Error>>) -> Result<()> {
    let (all, failed) = (failures.len(), failures.iter().flatten().count());
    match failures.into_iter().flatten().next() {
        None => Ok(()),
        Some(first) => Err(Error::new(
            first.kind,
            format!(
                "{failed} of {all} new attachments failed, and the rest of the file is applied"
            ),
            if first.may_pass {
                "run `cardctl apply --wait` to wait for them"
            } else {
                "mend the cause, and apply it again"
            },
        )),
    }
}
