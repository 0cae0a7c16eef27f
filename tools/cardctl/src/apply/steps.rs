// SPDX-License-Identifier: GPL-2.0-only

//! Takes a plan's steps, and takes them back.

use card_uapi::Keys;

use super::images;
use super::plan::{Running, Setting, State, Step};
use super::report::{Entry, Report};
use crate::args::Global;
use crate::attach::{Holder, KeyFiles};
use crate::config::Config;
use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::explain::refusal;
use crate::spec::{Attachment, Spec};
use crate::{budget, group, listen};

struct Node<'a> {
    driver: &'a Driver,
    /// The file's, if it has disks.
    keys: Option<&'a Keys>,
    report: &'a Report,
}

/// Reports the steps once all are taken. After a failure, undoes them and says what stands.
pub fn take_all(
    steps: &[Step],
    driver: &Driver,
    keys: Option<&Keys>,
    report: &Report,
) -> Result<()> {
    let node = Node {
        driver,
        keys,
        report,
    };
    let mut entries = Vec::new();
    for (done, step) in steps.iter().enumerate() {
        match node.take(step) {
            Ok(index) => entries.push(step.entry().on(index)),
            Err(error) => {
                // A change is several calls, and may have failed after the first.
                let begun = done
                    + usize::from(matches!(
                        step,
                        Step::Change(..) | Step::Group { .. } | Step::Budget { .. }
                    ));
                let standing = node.undo_all(&steps[..begun]);
                let cause = format!("{} ({standing})", error.cause);
                return Err(Error { cause, ..error });
            }
        }
    }
    entries.into_iter().try_for_each(|entry| report.add(entry))
}

impl Node<'_> {
    /// Returns the index of a new disk.
    fn take(&self, step: &Step) -> Result<Option<u32>> {
        let driver = self.driver;
        let outcome = match step {
            Step::Export(export) => return self.add(&Spec::Export(export.clone())).map(Some),
            Step::LoadKeys => self.keys.map_or(Ok(()), |keys| driver.set_keys(keys)),
            Step::Remove(running) => driver.remove(&running.disk, false),
            Step::Listen { to, .. } => {
                images::withdraw_all().and_then(|()| listen::set(driver, *to))
            }
            Step::Group { to, .. } => group::set(driver, *to),
            Step::Budget { to, .. } => budget::set(driver, *to),
            Step::Change(running, wanted) => change(driver, running, wanted),
        };
        outcome.map(|()| None).map_err(|error| error.during(step))
    }

    fn add(&self, spec: &Spec) -> Result<u32> {
        let keys = match self.keys {
            Some(keys) => keys.clone(),
            None => Global::default().keys()?,
        };
        match spec {
            Spec::Export(export) => export.start(self.driver, export.open()?, &keys),
            Spec::Attach(attachment) => {
                let key_files = KeyFiles::of(&Global::default())?;
                Ok(attachment
                    .start(self.driver, &key_files, Holder::Operator)?
                    .raw
                    .index)
            }
        }
    }

    fn undo_all(&self, steps: &[Step]) -> String {
        let undo = |step: &Step| {
            let error = self.undo(step).err()?;
            self.report.keep(step.entry());
            Some(format!("'{step}' stands: {}", error.cause))
        };
        let standing: Vec<_> = steps.iter().rev().filter_map(undo).collect();
        match (steps.len(), &standing[..]) {
            (0, _) => "nothing was changed".to_owned(),
            (_, []) => "the earlier steps are undone".to_owned(),
            _ => format!(
                "the earlier steps are undone, but {}",
                standing.join(", and ")
            ),
        }
    }

    fn undo(&self, step: &Step) -> Result<()> {
        let driver = self.driver;
        match step {
            Step::LoadKeys => Err(Error::new(Kind::Other, "the old keys are not known", "")),
            Step::Remove(running) => self.add(&running.spec).map(drop),
            Step::Listen { from, .. } => listen::set(driver, *from),
            Step::Group { from, .. } => group::set(driver, *from),
            Step::Budget { from, .. } => budget::set(driver, *from),
            Step::Change(before, _) => {
                change(driver, &find(driver, before.disk.raw.index)?, &before.spec)?;
                if before.disk.autoclear() {
                    driver
                        .control
                        .set_autoclear(&before.disk, true)
                        .map_err(refusal)?;
                }
                Ok(())
            }
            Step::Export(export) => {
                let disks = driver.disks()?;
                let mut made = disks
                    .iter()
                    .filter(|disk| disk.is_export() && disk.name == export.name);
                made.try_for_each(|disk| driver.remove(disk, false))
            }
        }
    }
}

fn find(driver: &Driver, index: u32) -> Result<Running> {
    let mut disks = State::read(Some(driver))?.disks.into_iter();
    let gone = || Error::new(Kind::NotFound, "it has just been removed", "try again").passing(true);
    disks
        .find(|running| running.disk.raw.index == index)
        .ok_or_else(gone)
}

fn change(driver: &Driver, running: &Running, wanted: &Spec) -> Result<()> {
    let (control, disk, local) = (&driver.control, &running.disk, wanted.local());
    for setting in running.differences(wanted) {
        let outcome = match setting {
            Setting::Policy => Ok(driver.set_policy(disk, wanted.policy())?),
            Setting::Keep => control.set_autoclear(disk, false),
            Setting::Cache => control.set_cache(disk, local.cache),
            Setting::IoTimeout => control.set_io_timeout(disk, local.io_timeout_for(disk)),
            Setting::ServeLimit => Ok(driver.set_serve_limit(disk, wanted.serve_limit())?),
            Setting::Connections => Ok(driver.set_connections(disk, wanted.connections())?),
            Setting::Allow => control.set_allowed(disk, wanted.allow()),
        };
        outcome.map_err(refusal)?;
    }
    Ok(())
}

/// Gives a disk that has been attached since the plan was made the file's settings.
pub fn adopt(driver: &Driver, index: u32, wanted: &Attachment) -> Result<()> {
    let running = find(driver, index)?;
    if !matches!(&running.spec, Spec::Attach(now) if now.write == wanted.write) {
        let cause = format!(
            "this node has it already with another access, as {}",
            device_path(index)
        );
        return Err(Error::new(Kind::Busy, cause, "unmount and detach it first"));
    }
    change(driver, &running, &Spec::Attach(wanted.clone()))
}

/// The default is the policy loaded last, so a disk that has named another has displaced it.
pub fn keep_default_policy(driver: &Driver, config: &Config, report: &Report) -> Result<()> {
    let loaded = driver.node()?.policies();
    let Some(policy) = config
        .node
        .policy
        .as_ref()
        .filter(|&policy| loaded.last() != Some(policy))
    else {
        return Ok(());
    };
    driver.reload_policy(policy).map_err(|error| {
        error.during(format!(
            "make {policy} the default policy, though the disks are as the file asks"
        ))
    })?;
    report.add(Entry::default_policy(policy))
}
