// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl key remove`: takes an own key away.

use std::fs;
use std::path::Path;

use card_uapi::{ExportName, KeyOwner};

use super::holders::Holder;
use super::{members, own};
use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};

/// Deletes the own key of `name` from its file and from the driver. Returns whether there was one.
pub fn run(
    driver: Option<&Driver>,
    name: &ExportName,
    cluster: &Path,
    force: bool,
    dry_run: bool,
) -> Result<bool> {
    let path = own::path(name, cluster);
    let has_file = !own::is_absent(&path);
    let mut served_by = None;
    if let Some(driver) = driver {
        for holder in Holder::candidates(driver, Some(name))? {
            if !force {
                check_unused(driver, &holder, name)?;
            }
            if matches!(holder, Holder::Served(_)) && has_keys(driver, name)? {
                served_by = Some(driver);
            }
        }
    }
    if !dry_run {
        // The file goes first, since that is what may fail, and would bring the key back.
        if has_file {
            fs::remove_file(&path).map_err(Error::file("remove", &path))?;
        }
        served_by.map_or(Ok(()), |driver| own::install(driver, name, cluster))?;
    }
    Ok(has_file || served_by.is_some())
}

fn has_keys(driver: &Driver, name: &ExportName) -> Result<bool> {
    let any = card_uapi::Keys {
        dial: card_uapi::Key(Default::default()),
        also: None,
    };
    let had = driver.control.has_own_keys(KeyOwner::Served(name), &any);
    let had = had.map_err(|error| Error::os(&error).during("compare the driver's keys"))?;
    Ok(had.count > 0)
}

fn check_unused(driver: &Driver, holder: &Holder, name: &ExportName) -> Result<()> {
    let (user, remedy) = match (holder, members::of(driver, holder)?.first()) {
        (Holder::Attached(disk), _) => (
            device_path(disk.raw.index),
            "detach it, or pass --force, and it keeps the key until then",
        ),
        (_, Some(member)) => (
            member.address.ip().to_string(),
            "detach the members that `cardctl peers` shows with that key, \
             or pass --force, and they are refused when they next connect",
        ),
        (_, None) => return Ok(()),
    };
    let cause = format!("{user} uses the own key of {name}");
    Err(Error::new(Kind::Busy, cause, remedy))
}
