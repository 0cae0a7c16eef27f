// SPDX-License-Identifier: GPL-2.0-only

//! Finds what would make a step fail, before any is taken.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use card_uapi::bindings::CARD_MAX_DISKS;
use card_uapi::{Cause, Disk, Keys, PolicyName};

use super::plan::{Plan, Running, State, Step};
use crate::args::Global;
use crate::config::findings::{mistake, Findings, Place};
use crate::config::{self, Config};
use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::key::KeyFile;
use crate::spec::{Export, Spec};
use crate::values::{memory_blocks, BLOCK_BYTES};
use crate::{backing, explain, listen, modules, output};

/// How long udev's probe may keep a device open.
const PROBE: Duration = Duration::from_millis(500);

/// Checks that what the file names is here. Returns the keys, if the file has disks.
pub fn check_file(config: &Config, global: &Global, state: &State) -> Result<Option<Keys>> {
    let mut findings = Findings::default();
    let keys = check_all(config, global, state, &mut findings);
    findings.first_error().map(|()| keys)
}

/// Like [`check_file`], but notes every error and warning.
pub fn check_all(
    config: &Config,
    global: &Global,
    state: &State,
    findings: &mut Findings,
) -> Option<Keys> {
    let listener = config.node.listener(state.listener);
    findings.unless_failed(None, listener.and_then(listen::check));
    findings.unless_failed(None, check_policy(config.node.policy.as_ref(), state));
    let mut seen = Vec::<(&Place, _)>::new();
    for (place, spec) in &config.disks {
        findings.unless_failed(place, check_policy(spec.policy(), state));
        if spec.local().cache > Some(memory_blocks() * BLOCK_BYTES) {
            let cause = format!(
                "the cache is larger than this node's RAM, {}",
                output::blocks(memory_blocks())
            );
            findings.warn(
                place,
                mistake(cause, "check the unit, or write a share like 25%"),
            );
        }
        let Spec::Export(export) = spec else { continue };
        // An export that is running is not refused for what it holds.
        let is_running = |running: &Running| backing::is_behind(&export.path, &running.disk);
        let raw = export.raw || state.disks.iter().any(is_running);
        // At boot a disk may be late.
        let late = |error: Error| {
            let absent = error.kind == Kind::NotFound;
            error.passing(absent)
        };
        let opened = Export {
            raw,
            ..export.clone()
        }
        .open()
        .map_err(late);
        if findings.unless_failed(place, opened).is_none() {
            continue;
        }
        if let Some(warning) = export.container_warning() {
            findings.warn(place, warning);
        }
        let this = object(&export.path);
        if let Some((first, _)) = seen.iter().find(|(_, other)| *other == this) {
            findings.error(place, config::exported_twice(&export.path, first, place));
        }
        seen.push((place, this));
    }
    let key_file =
        (!config.disks.is_empty()).then(|| KeyFile::read(&global.key_path_under(&config.node)));
    findings
        .unless_failed(None, key_file?)
        .map(|file| file.keys())
}

/// Turns the refusal of a container into a warning, for a run at boot. Earlier releases exported
/// such files, and one of them must not cost an upgraded node all its disks.
pub fn tolerate_containers(config: &mut Config) {
    for (place, spec) in &mut config.disks {
        let Spec::Export(export) = spec else { continue };
        if let Some(warning) = export.container_warning() {
            output::note(format!("warning: {}", warning.at(place)));
        }
        export.raw = true;
    }
}

/// What is the same for all paths of one file or device.
fn object(path: &Path) -> Option<(u64, Option<u64>)> {
    let file = fs::metadata(path).ok()?;
    Some(if file.file_type().is_block_device() {
        (file.rdev(), None)
    } else {
        (file.dev(), Some(file.ino()))
    })
}

pub fn check_policy(policy: Option<&PolicyName>, state: &State) -> Result<()> {
    match policy {
        Some(policy) if policy.as_str() != "none" && !state.policies.contains(policy) => {
            let found = modules::find(&modules::of_policy(policy));
            found.map_err(|complaint| modules::policy_error(policy, Some(&complaint)))
        }
        _ => Ok(()),
    }
}

/// Checks that nobody uses what the plan removes or exports.
pub fn check_plan(plan: &Plan, config: &Config, state: &State) -> Result<()> {
    let mut removed = Vec::new();
    let mut added = plan.attachments.len();
    let moves = plan
        .steps
        .iter()
        .any(|step| matches!(step, Step::Listen { .. }));
    for step in &plan.steps {
        match step {
            Step::Remove(running) => {
                let why = if moves { " to move the listener" } else { "" };
                check_unused(&running.disk)
                    .map_err(|error| error.during(format!("{step}{why}")))?;
                removed.push(&running.disk);
            }
            Step::Listen { to, .. } if removed.len() < state.disks.len() => {
                let cause = format!(
                    "cannot listen on {} while card disks are mounted",
                    listen::describe(*to)
                );
                return Err(Error::new(Kind::Busy, cause, "unmount them first"));
            }
            Step::Listen { from, to }
                if removed.is_empty() && !state.has_images || from.port() != to.port() =>
            {
                listen::check_free(*to)?
            }
            Step::Export(export) => {
                added += 1;
                if !removed
                    .iter()
                    .any(|disk| backing::is_behind(&export.path, disk))
                {
                    let free = export
                        .open()?
                        .check_free()
                        .map_err(|error| export.failed(error));
                    free.map_err(|error| error.at(place_of(&export.path, config)))?;
                }
            }
            _ => {}
        }
    }
    if state.disks.len() - removed.len() + added > CARD_MAX_DISKS as usize {
        return Err(explain::cause(Cause::TooManyDisks, None));
    }
    for step in &plan.steps {
        if let Step::Listen { to, .. } = step {
            listen::warn_of_loopback(*to);
        }
    }
    Ok(())
}

fn place_of(path: &Path, config: &Config) -> Place {
    let found = config
        .disks
        .iter()
        .find(|(_, spec)| spec.path() == Some(path));
    found.map(|(place, _)| place.clone()).unwrap_or_default()
}

fn check_unused(disk: &Disk) -> Result<()> {
    let obstacle = |disk: &Disk| match disk.raw.members.saturating_sub(1) {
        others @ 1.. if disk.is_export() => Some(Cause::HasMembers(others)),
        _ => (disk.raw.openers > 0).then_some(Cause::DeviceOpen(disk.raw.openers)),
    };
    if obstacle(disk).is_none() {
        return Ok(());
    }
    thread::sleep(PROBE);
    let Some(cause) = obstacle(&Driver::open()?.disk(disk.raw.index)?) else {
        return Ok(());
    };
    let device = device_path(disk.raw.index);
    let remedy = match cause {
        Cause::HasMembers(_) => format!(
            "detach it there, or run `cardctl unexport --force {}`",
            disk.name
        ),
        _ => format!("unmount or close {device}"),
    };
    let remedy =
        format!("nothing was changed: {remedy}, or make the file match `cardctl config show`");
    Err(Error {
        remedy,
        ..explain::cause(cause, None)
    })
}
