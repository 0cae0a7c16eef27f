// SPDX-License-Identifier: GPL-2.0-only

//! Finds the running disk that a command names.

use std::fs;
use std::path::Path;

use card_uapi::{Disk, Revision, Selector};

use crate::driver::{device_path, full_name, is_auxiliary, Driver};
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Pinned, Target};

/// The disks that a command applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Export,
    Attachment,
    Any,
}

/// One disk, or all.
#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
pub struct Which {
    /// The disk's name, NAME@REV, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
    disk: Option<Target>,

    /// Every disk of this node
    #[arg(long)]
    all: bool,
}

impl Which {
    pub fn is_all(&self) -> bool {
        self.all
    }

    /// With `--all`, one disk's failure does not spare the others, and no driver means no disks.
    pub fn act(
        &self,
        verb: &str,
        role: Role,
        action: impl Fn(&Driver, &Disk) -> Result<()>,
    ) -> Result<()> {
        if let Some(target) = &self.disk {
            return act(verb, target, role, action);
        }
        let Some(driver) = Driver::if_loaded()? else {
            return Ok(());
        };
        let disks = driver.disks()?;
        let outcomes = disks.iter().filter(|disk| role.fits(disk)).map(|disk| {
            let device = device_path(disk.raw.index);
            match action(&driver, disk) {
                Err(error) if error.kind == Kind::NotFound => Ok(()),
                outcome => outcome.map_err(|error| error.during(format!("{verb} {device}"))),
            }
        });
        outcomes.fold(Ok(()), Result::and)
    }
}

impl Role {
    fn fits(self, disk: &Disk) -> bool {
        self == Self::Any || disk.is_export() == (self == Self::Export)
    }
}

impl Target {
    /// A name alone covers all revisions.
    fn covers(&self, disk: &Disk) -> bool {
        match self {
            Self::Name(name) => disk.name == *name && !is_auxiliary(disk),
            Self::Revision(Pinned { name, revision }) => {
                let has_revision = disk.seal().is_some_and(|seal| seal.is(*revision));
                disk.name == *name && has_revision && !disk.is_whole_file()
            }
            Self::Device(path) => {
                let device = device_path(disk.raw.index);
                fs::canonicalize(path).as_ref().unwrap_or(path) == Path::new(&device)
            }
        }
    }

    /// The revision in this node's catalogue that it means. A name alone means the current one.
    fn in_store(&self, driver: &Driver) -> Result<Option<Revision>> {
        match self {
            Self::Name(name) => driver.find_revision(&Pinned {
                name: name.clone(),
                revision: Selector::Current,
            }),
            Self::Revision(pinned) => driver.find_revision(pinned),
            Self::Device(_) => Ok(None),
        }
    }
}

/// The disks that `target` covers, or without one all disks. An idle image has none.
pub fn one_or_all(driver: &Driver, target: Option<&Target>) -> Result<Vec<Disk>> {
    let mut disks = driver.disks()?;
    let Some(target) = target else {
        return Ok(disks);
    };
    disks.retain(|disk| target.covers(disk));
    if disks.is_empty() && target.in_store(driver)?.is_none() {
        return Err(no_such_disk().during(format!("show {target}")));
    }
    Ok(disks)
}

pub fn act(
    verb: &str,
    target: &Target,
    role: Role,
    action: impl FnOnce(&Driver, &Disk) -> Result<()>,
) -> Result<()> {
    let driver = Driver::open()?;
    find(&driver, target, role)
        .and_then(|disk| action(&driver, &disk))
        .map_err(|error| error.during(format!("{verb} {target}")))
}

/// Like [`select`], but a command that is not for attachments also opens an idle revision of this node's store.
pub fn find(driver: &Driver, target: &Target, role: Role) -> Result<Disk> {
    match select(&driver.disks()?, target, role) {
        Err(error) if error.kind == Kind::NotFound && role != Role::Attachment => {
            driver.open_revision(&target.in_store(driver)?.ok_or(error)?)
        }
        selected => selected.cloned(),
    }
}

fn no_such_disk() -> Error {
    let remedy = "`cardctl status` lists the names and devices";
    Error::new(Kind::NotFound, "this node has no such disk", remedy)
}

/// Of the store's revisions a name alone means the current one, and an attachment goes before it.
pub fn select<'a>(disks: &'a [Disk], target: &Target, role: Role) -> Result<&'a Disk> {
    let device = |disk: &Disk| device_path(disk.raw.index);
    let stored = |disk: &Disk| disk.seal().filter(|_| disk.is_export());
    let is_passed_over = |disk: &Disk| {
        matches!(target, Target::Name(_)) && stored(disk).is_some_and(|seal| !seal.is_current())
    };
    let (mut fitting, others): (Vec<_>, Vec<_>) = disks
        .iter()
        .filter(|disk| target.covers(disk) && !is_passed_over(disk))
        .partition(|disk| role.fits(disk));
    if fitting.iter().any(|disk| !disk.is_export()) {
        fitting.retain(|disk| stored(disk).is_none());
    }
    match (&fitting[..], &others[..]) {
        ([disk], _) => Ok(disk),
        ([], []) => Err(no_such_disk()),
        ([], [disk, ..]) if stored(disk).is_some() => Err(Error::new(
            Kind::Usage,
            "this node serves it from its store, and closes its device when it is idle",
            format!("to remove it, use `cardctl unpublish {}`", full_name(disk)),
        )),
        ([], [disk, ..]) if disk.is_export() => Err(Error::new(
            Kind::Usage,
            "this node exports it",
            format!("use `cardctl unexport {}`", disk.name),
        )),
        ([], [disk, ..]) => Err(Error::new(
            Kind::Usage,
            "it is another node's export",
            format!(
                "run this on that node, or use `cardctl detach {}`",
                device(disk)
            ),
        )),
        (several, _) => {
            let label = |disk: &&Disk| match disk.seal() {
                Some(_) => format!("{} ({})", full_name(disk), device(disk)),
                None => device(disk),
            };
            let devices: Vec<_> = several.iter().map(label).collect();
            Err(Error::new(
                Kind::Usage,
                "several disks have that name",
                format!("name one of {}", devices.join(", ")),
            ))
        }
    }
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::{card_status, CARD_DISK_EXPORTED};
    use card_uapi::ExportName;

    use super::*;
    use crate::naming::target;
    use crate::released::replies;

    fn pick(text: &str, role: Role) -> std::result::Result<u32, String> {
        let disk = |index, name, flags| Disk {
            name: ExportName::new(name).unwrap(),
            source: Default::default(),
            raw: card_status {
                index,
                flags,
                ..Default::default()
            },
        };
        let disks = [
            disk(0, "own", CARD_DISK_EXPORTED),
            disk(1, "twice", 0),
            disk(2, "twice", 0),
            disk(3, "both", CARD_DISK_EXPORTED),
            disk(10, "both", 0),
        ];
        let selected = select(&disks, &target(text).unwrap(), role);
        selected.map(|disk| disk.raw.index).map_err(|e| e.remedy)
    }

    #[test]
    fn the_command_settles_which_disk_is_meant() {
        assert_eq!(pick("both", Role::Export), Ok(3));
        assert_eq!(pick("both", Role::Attachment), Ok(10));
        assert_eq!(pick("own", Role::Any), Ok(0));
        assert_eq!(pick("/dev/card1", Role::Attachment), Ok(1));
    }

    #[test]
    fn a_name_means_the_attached_revision_or_else_the_current_one() {
        let mut disks = [1, 2, 3, 4].map(|number| replies::revision(number, 3));
        let hash = format!("root@{}", disks[1].seal().unwrap().digest);
        let pick = |disks: &[Disk], text: &str| {
            let selected = select(disks, &target(text).unwrap(), Role::Any);
            selected.map(full_name).unwrap_or_else(|error| error.remedy)
        };
        let several = "name one of root@1 (/dev/card21), root@2 (/dev/card22)";
        assert_eq!(pick(&disks[..2], "root"), several);
        assert_eq!(pick(&disks, "root@4"), "root@4");
        assert_eq!(pick(&disks, &hash), "root@2");
        assert!(pick(&disks, "root@5").contains("cardctl status"));
        for disk in &mut disks[1..] {
            disk.raw.flags |= CARD_DISK_EXPORTED;
        }
        assert_eq!(pick(&disks, "root"), "root@1");
        assert_eq!(pick(&disks[1..], "root"), "root@3");
    }

    #[test]
    fn a_miss_says_what_to_type() {
        for (text, role, remedy) in [
            ("twice", Role::Attachment, "/dev/card1, /dev/card2"),
            ("both", Role::Any, "/dev/card3, /dev/card10"),
            ("own", Role::Attachment, "cardctl unexport own"),
            ("/dev/card0", Role::Attachment, "cardctl unexport own"),
            ("/dev/card2", Role::Export, "cardctl detach /dev/card2"),
            ("/dev/card1p1", Role::Attachment, "cardctl status"),
            ("absent", Role::Any, "cardctl status"),
        ] {
            assert!(pick(text, role).unwrap_err().contains(remedy), "{text}");
        }
    }
}
