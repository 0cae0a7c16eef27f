// SPDX-License-Identifier: GPL-2.0-only

//! Serves the store. The config has no say in that, and one damaged image does not stop the others.

use std::path::Path;

use super::report::{Entry, Report};
use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::key::KeyFile;
use crate::output;
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::{serve, Folder, Store};

/// The images that there are to serve, or to complain of.
pub fn folders() -> Result<Vec<Folder>> {
    let mut folders = Store::standard().folders()?;
    folders.retain(|folder| !folder.read().is_ok_and(|it| it.current.is_none()));
    Ok(folders)
}

/// Adds what [`serve_all`] would do to `steps`.
pub fn rehearse(steps: &mut Vec<Entry>) -> Result<()> {
    let folders = folders()?;
    let kernel = match folders.is_empty() {
        true => None,
        false => Kernel::if_loaded()?,
    };
    each(&folders, |folder| {
        let listed = kernel.as_ref().map(|it| it.list(&folder.name));
        if !serve::is_served(&folder.read()?, &listed.transpose()?.unwrap_or_default()) {
            steps.push(Entry::of_disk("serve", &folder.name));
        }
        Ok(Vec::new())
    })
}

/// Serves the store where no config has been applied.
pub fn serve_alone(global: &Global, report: &Report) -> Result<()> {
    if folders()?.is_empty() {
        return Ok(());
    }
    Kernel::load(global).map_err(|error| error.during("serve the published images"))?;
    serve_all(&global.key_path()?, report)
}

pub fn serve_all(key_path: &Path, report: &Report) -> Result<()> {
    Store::standard().folders()?.iter().for_each(Folder::tidy);
    let folders = folders()?;
    if folders.is_empty() {
        return Ok(());
    }
    let open = || {
        let keys = KeyFile::read(key_path)?.keys();
        let kernel = Kernel::new(Driver::open()?, key_path.to_owned())?;
        if !kernel.driver.has_keys(&keys)? {
            kernel.driver.set_keys(&keys)?;
            report.add(Entry::load_keys())?;
        }
        Ok(kernel)
    };
    let kernel = open().map_err(|error: Error| error.during("serve the published images"))?;
    each(&folders, |folder| {
        // A store that is restored without its locks, on a read-only file system, can't change.
        let edit = folder.edit();
        let record = (edit.as_ref().map(|it| it.record.clone())).or_else(|_| folder.read())?;
        let before = kernel.list(&folder.name)?;
        let damage = serve::all(folder, &record, &kernel)?;
        if !serve::is_served(&record, &before) {
            report.add(Entry::of_disk("serve", &folder.name))?;
        }
        Ok(damage)
    })
}

/// The listener moves only on a node that serves nothing. All images go, or none.
pub fn withdraw_all() -> Result<()> {
    let Some(kernel) = Kernel::if_loaded()? else {
        return Ok(());
    };
    let names = kernel.names()?;
    for name in &names {
        kernel.check_unused(name).map_err(|error| {
            let remedy = format!("`cardctl revisions {name}` shows who has to detach it first");
            Error { remedy, ..error }.during(format!("withdraw {name} to move the listener"))
        })?;
    }
    (names.iter()).try_for_each(|name| serve::withdraw(name, &kernel, false))
}

fn each(folders: &[Folder], mut work: impl FnMut(&Folder) -> Result<Vec<Error>>) -> Result<()> {
    let mut failed = Vec::new();
    for folder in folders {
        let during = |error: Error| vec![error.during(format!("serve {}", folder.name))];
        let errors = work(folder).unwrap_or_else(during);
        errors.iter().for_each(output::note);
        failed.extend(errors.first().map(|it| (folder.name.as_str(), it.kind)));
    }
    let (names, kinds): (Vec<_>, Vec<Kind>) = failed.into_iter().unzip();
    kinds.first().map_or(Ok(()), |&kind| {
        let cause = format!("these images are not served in full: {}", names.join(", "));
        Err(Error::new(kind, cause, "mend the cause, and apply again"))
    })
}
