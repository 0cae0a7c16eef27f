// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl udev`.
//!
//! The driver lists a disk before it adds the device, so this works while `attach` still runs.

use card_uapi::Disk;

use crate::driver::{role_of, server_of, Driver};
use crate::error::{Error, Kind, Result};
use crate::output;
use crate::sysfs::{BlockDevice, CardDevice};

/// Print a device's properties and links, for udev to import
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The kernel's name for a disk or a partition, such as card0 or card0p1
    #[arg(value_parser = |text: &str| CardDevice::parse(text).ok_or("that is no card device"))]
    device: CardDevice,
}

pub fn run(&Args { device }: &Args) -> Result<()> {
    let disks = Driver::open()?.disks()?;
    let disk = disks.iter().find(|disk| disk.raw.index == device.index);
    let disk = disk.ok_or_else(|| {
        Error::new(
            Kind::NotFound,
            format!("there is no {device}"),
            "see `cardctl status`",
        )
    })?;
    let age = |disk: &&Disk| {
        BlockDevice::card(disk.raw.index)
            .sequence()
            .unwrap_or(u64::MAX)
    };
    let oldest = disks
        .iter()
        .filter(|other| other.name == disk.name)
        .min_by_key(age);
    let has_name = oldest.is_some_and(|oldest| oldest.raw.index == device.index);
    output::print(properties(disk, device.partition, has_name).join("\n"))
}

/// Only one disk `has_name`, so that the short link stays put when a namesake is attached.
fn properties(disk: &Disk, partition: Option<u32>, has_name: bool) -> Vec<String> {
    let (name, identity) = (&disk.name, hex::encode(disk.raw.identity));
    let part = partition.map_or(String::new(), |number| format!("-part{number}"));
    let role = role_of(disk);
    let mut lines = vec![
        format!("CARD_NAME={name}"),
        format!("CARD_ROLE={role}"),
        format!("CARD_LINK_ID=disk/by-id/card-{name}-{identity}{part}"),
    ];
    if has_name {
        lines.push(format!("CARD_LINK_NAME=card/{name}{part}"));
    }
    if !disk.is_export() {
        let server = server_of(disk);
        let (address, port) = (server.ip(), server.port());
        lines.push(format!("CARD_SERVER={address}"));
        lines.push(format!(
            "CARD_LINK_PATH=disk/by-path/card-{address}:{port}-{name}{part}"
        ));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::released::{self, replies};

    #[test]
    fn the_released_properties_and_links_stay() {
        let [export, attachment, _] = replies::disks();
        let lines = [
            properties(&export, None, true),
            properties(&attachment, Some(2), true),
        ];
        released::assert_lines("udev.txt", &lines.concat().join("\n"));
    }
}
