// SPDX-License-Identifier: GPL-2.0-only

//! The commands that act on a running disk: `detach`, `unexport`, `set` and `resize`.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use card_uapi::{Disk, IoTimeout};

use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::sysfs::BlockDevice;
use crate::values::Target;
use crate::{explain, image};

/// How long `resize` waits for the driver, which looks at the backing device ten times a second.
const RESIZE_WAIT: Duration = Duration::from_secs(5);

/// The disks that a command applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Export,
    Attachment,
    Any,
}

pub fn detach(target: &Target, force: bool) -> Result<()> {
    act("detach", target, Role::Attachment, |driver, disk| {
        driver.control.remove(disk, force).map_err(refusal)
    })
}

pub fn unexport(target: &Target, force: bool) -> Result<()> {
    act("unexport", target, Role::Export, |driver, disk| {
        driver.control.remove(disk, force).map_err(refusal)
    })
}

pub fn set(target: &Target, timeout: IoTimeout) -> Result<()> {
    act("change", target, Role::Any, |driver, disk| {
        driver
            .control
            .set_io_timeout(disk, timeout)
            .map_err(refusal)
    })
}

pub fn resize(target: &Target) -> Result<()> {
    act("resize", target, Role::Export, |_, disk| {
        let backing = BlockDevice::find((disk.raw.major, disk.raw.minor))?;
        if let Some(path) = backing.loop_file() {
            image::resize(&backing, &path)?;
        }
        await_size(disk, &backing)
    })
}

/// Waits until this node's device has the size of `backing`, so that a script can go on.
fn await_size(disk: &Disk, backing: &BlockDevice) -> Result<()> {
    let own = BlockDevice(format!("/sys/block/card{}", disk.raw.index).into());
    let deadline = Instant::now() + RESIZE_WAIT;
    while own.attribute("size") != backing.attribute("size") {
        if Instant::now() > deadline {
            let cause = "the driver has not taken the new size";
            return Err(Error::new(Kind::Other, cause, "see dmesg for more"));
        }
        thread::sleep(RESIZE_WAIT / 100);
    }
    Ok(())
}

fn refusal(error: card_uapi::Error) -> Error {
    explain::failure(&error, None)
}

fn act(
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

fn select<'a>(disks: &'a [Disk], target: &Target, role: Role) -> Result<&'a Disk> {
    let device = |disk: &Disk| device_path(disk.raw.index);
    let (fitting, others): (Vec<_>, Vec<_>) = disks
        .iter()
        .filter(|disk| match target {
            Target::Name(name) => disk.name == *name,
            Target::Device(path) => {
                fs::canonicalize(path).as_ref().unwrap_or(path) == Path::new(&device(disk))
            }
        })
        .partition(|disk| role == Role::Any || disk.is_export() == (role == Role::Export));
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
