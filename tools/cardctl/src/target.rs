// SPDX-License-Identifier: GPL-2.0-only

//! Finds the running disk that a command names.

use std::fs;
use std::path::Path;

use card_uapi::Disk;

use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::values::{self, Target};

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
    /// The disk's name, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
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

/// The disk that `target` names, or without one all disks.
pub fn one_or_all(driver: &Driver, target: Option<&Target>) -> Result<Vec<Disk>> {
    let disks = driver.disks()?;
    match target.map(|target| (target, select(&disks, target, Role::Any))) {
        None => Ok(disks),
        Some((_, Ok(disk))) => Ok(vec![disk.clone()]),
        Some((target, Err(error))) => Err(error.during(format!("show {target}"))),
    }
}

pub fn act(
    verb: &str,
    target: &Target,
    role: Role,
    action: impl FnOnce(&Driver, &Disk) -> Result<()>,
) -> Result<()> {
    let driver = Driver::open()?;
    select(&driver.disks()?, target, role)
        .and_then(|disk| action(&driver, disk))
        .map_err(|error| error.during(format!("{verb} {target}")))
}

pub fn select<'a>(disks: &'a [Disk], target: &Target, role: Role) -> Result<&'a Disk> {
    let device = |disk: &Disk| device_path(disk.raw.index);
    let (fitting, others): (Vec<_>, Vec<_>) = disks
        .iter()
        .filter(|disk| match target {
            Target::Name(name) => disk.name == *name,
            Target::Revision(pinned) => {
                disk.name == pinned.name && disk.seal().is_some_and(|it| it.is(pinned.revision))
            }
            Target::Device(path) => {
                fs::canonicalize(path).as_ref().unwrap_or(path) == Path::new(&device(disk))
            }
        })
        .partition(|disk| role.fits(disk));
    match (&fitting[..], &others[..]) {
        ([disk], _) => Ok(disk),
        ([], []) => Err(Error::new(
            Kind::NotFound,
            "this node has no such disk",
            "`cardctl status` lists the names and devices",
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
            let devices: Vec<_> = several.iter().map(|disk| device(disk)).collect();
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
    use crate::values::target;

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
