// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl udev`.
//!
//! The driver lists a disk before it adds the device, so this works while `attach` still runs.

use std::fs;

use card_uapi::Disk;

use crate::driver::{full_name, is_auxiliary, revision_of, role_of, server_of, Driver};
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
    let age = |disk: &Disk| {
        let sequence = BlockDevice::card(disk.raw.index).sequence();
        (sequence.unwrap_or(u64::MAX), disk.raw.index)
    };
    let older = Vec::from_iter(disks.iter().filter(|other| age(other) < age(disk)));
    output::print(properties(disk, device.partition, &older).join("\n"))
}

/// Has udev look again at the namesakes of the disks that have gone, which may inherit their links.
pub fn hand_links_on(before: &[Disk], after: &[Disk]) {
    let stays = |disk: &&Disk| after.iter().any(|it| it.raw.index == disk.raw.index);
    let gone = Vec::from_iter(before.iter().filter(|disk| !stays(disk)));
    let is_heir = |disk: &&Disk| gone.iter().any(|it| it.name == disk.name);
    for heir in after.iter().filter(is_heir) {
        let folder = BlockDevice::card(heir.raw.index).0;
        let inner = BlockDevice::all_in(&folder).into_iter();
        let partitions = inner
            .filter(|it| it.partition_of().is_some())
            .map(|it| it.0);
        for device in [folder].into_iter().chain(partitions) {
            // The links are a convenience, and the next event mends them too.
            let _ = fs::write(device.join("uevent"), "change");
        }
    }
}

/// The links that a disk would like, by their properties.
fn links(disk: &Disk) -> Vec<(&'static str, String)> {
    let (name, identity) = (&disk.name, hex::encode(disk.raw.identity));
    let (is_sealed, full_name) = (disk.seal().is_some(), full_name(disk));
    // The first server stays the same when the disk moves to a mirror.
    let first = disk.source.servers.first().filter(|_| is_sealed);
    let server = first.map_or(server_of(disk), |server| server.address);
    let (address, port) = (server.ip(), server.port());
    let all = [
        (true, "ID", format!("disk/by-id/card-{name}-{identity}")),
        // The revisions of a store open and close as other nodes use them.
        (
            !(is_sealed && disk.is_export()),
            "NAME",
            format!("card/{name}"),
        ),
        (is_sealed, "REVISION", format!("card/{full_name}")),
        (
            !disk.is_export(),
            "PATH",
            format!("disk/by-path/card-{address}:{port}-{full_name}"),
        ),
    ];
    let wanted = all.into_iter().filter(|link| link.0 && !is_auxiliary(disk));
    wanted.map(|(_, key, link)| (key, link)).collect()
}

/// A link belongs to the oldest disk that wants it, so it stays put when a namesake is attached.
fn properties(disk: &Disk, partition: Option<u32>, older: &[&Disk]) -> Vec<String> {
    let part = partition.map_or(String::new(), |number| format!("-part{number}"));
    let taken = Vec::from_iter(older.iter().flat_map(|disk| links(disk)));
    let mut links = links(disk);
    links.retain(|link| link.0 == "ID" || !taken.contains(link));
    let mut lines = vec![
        format!("CARD_NAME={}", disk.name),
        format!("CARD_ROLE={}", role_of(disk)),
    ];
    lines.extend((!disk.is_export()).then(|| format!("CARD_SERVER={}", server_of(disk).ip())));
    lines.extend(revision_of(disk).map(|number| format!("CARD_REVISION={number}")));
    lines.extend(is_auxiliary(disk).then(|| "CARD_AUXILIARY=1".to_owned()));
    if let Some(seal) = disk.seal() {
        lines.push(format!("CARD_HASH={}", seal.digest));
        // Revisions share their UUIDs and labels, so those follow the name.
        let has_name = links.iter().any(|link| link.0 == "NAME");
        lines.extend((!has_name).then(|| "CARD_SHADOWED=1".to_owned()));
    }
    lines.extend((links.iter()).map(|(key, link)| format!("CARD_LINK_{key}={link}{part}")));
    lines
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::{CARD_DISK_EXPORTED, CARD_DISK_WHOLE_FILE};

    use super::*;
    use crate::released::{self, replies};

    #[test]
    fn the_released_properties_and_links_stay() {
        let [export, attachment, _] = replies::disks();
        let lines = [
            properties(&export, None, &[]),
            properties(&attachment, Some(2), &[]),
        ];
        released::assert_lines("udev.txt", &lines.concat().join("\n"));
    }

    #[test]
    fn revisions_do_not_fight_over_a_link() {
        let claims = |disk: &Disk, older: &[&Disk]| {
            let mut lines = properties(disk, None, older);
            lines.retain(|it| {
                it.contains("=card/") || it.contains("PATH") || it.contains("SHADOWED")
            });
            Vec::from_iter(lines.iter().map(|it| it.rsplit(['/', '_']).next().unwrap())).join(" ")
        };
        let [first, second, mut stored, mut copy] = [1, 2, 3, 4].map(|it| replies::revision(it, 3));
        stored.raw.flags |= CARD_DISK_EXPORTED;
        copy.raw.flags |= CARD_DISK_WHOLE_FILE;
        assert_eq!(
            claims(&first, &[&stored, &copy]),
            "root root@1 card-192.0.2.1:7440-root@1"
        );
        assert_eq!(
            claims(&second, &[&first]),
            "SHADOWED=1 root@2 card-192.0.2.1:7440-root@2"
        );
        assert_eq!(claims(&stored, &[]), "SHADOWED=1 root@3");
        assert_eq!(claims(&copy, &[]), "SHADOWED=1");
    }
}
