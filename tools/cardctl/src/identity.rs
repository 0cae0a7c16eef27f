// SPDX-License-Identifier: GPL-2.0-only

//! An export's identity, by which members know their disk again after the disk node's reboot.
//!
//! It is the hash of a description that never depends on the disk's contents or size. The wording
//! of descriptions is frozen: after a change, running members would refuse an upgraded disk node.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use card_uapi::bindings::CARD_IDENTITY_SIZE;
use card_uapi::ioctl;
use sha2::{Digest, Sha256};

use crate::error::{strerror, Error, Kind, Result};
use crate::image;
use crate::remembered::{self, Sighting};
use crate::sysfs::{split, BlockDevice};

pub const STATE_DIR: &str = "/var/lib/card";

/// The attributes that name a disk wherever it is plugged in, best first.
const SERIALS: [&str; 6] = [
    "dm/uuid",
    "md/uuid",
    "wwid",
    "device/wwid",
    "serial",
    "device/serial",
];

pub type Bytes = [u8; CARD_IDENTITY_SIZE as usize];

pub struct Identity {
    pub bytes: Bytes,
    pub warning: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
enum Description {
    /// Fits this disk and no other.
    Unique(String),
    /// Fits whichever disk is in this place.
    Place(String),
}

impl Description {
    fn at_offset(self, unit: &str, offset: &str) -> Self {
        match self {
            Self::Unique(text) => Self::Unique(format!("{text} from {unit} {offset}")),
            Self::Place(text) => Self::Place(format!("{text} from {unit} {offset}")),
        }
    }

    fn into_text(self) -> String {
        let (Self::Unique(text) | Self::Place(text)) = self;
        text
    }
}

pub fn digest(text: &str) -> Bytes {
    let hash = Sha256::digest(text);
    std::array::from_fn(|i| hash[i])
}

fn derived(description: &str) -> Identity {
    Identity {
        bytes: digest(description),
        warning: None,
    }
}

pub fn given(text: &str) -> Identity {
    derived(&format!("id {text}"))
}

pub fn of_image(file: &File) -> Result<Identity> {
    let description = describe_file(file).map_err(|error| Error::os(&error))?;
    Ok(derived(&description))
}

pub fn of_device(device: &BlockDevice) -> Result<Identity> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").map_err(|error| {
        let cause = format!("the boot id is unreadable ({})", strerror(&error));
        Error::new(Kind::Other, cause, "mount /proc, or pass --id")
    })?;
    let place = match describe(device, boot.trim()) {
        Description::Unique(text) => return Ok(derived(&text)),
        Description::Place(place) => place,
    };
    let disk = device
        .partition_of()
        .map_or(device.clone(), |(disk, _)| disk);
    let sighting = Sighting {
        place,
        boot: boot.trim().to_owned(),
        sequence: disk.attribute("diskseq"),
    };
    let (bytes, is_new) = remembered::recall(Path::new(STATE_DIR), sighting)?;
    let warning = is_new.then(|| {
        format!(
            "{} has no serial number, so its identity is kept in {STATE_DIR}; \
             export it with --id if that folder does not outlast a reboot",
            device.path().display()
        )
    });
    Ok(Identity { bytes, warning })
}

fn describe(device: &BlockDevice, boot: &str) -> Description {
    if let Some((disk, start)) = device.partition_of() {
        return describe(&disk, boot).at_offset("sector", &start);
    }
    if let Some(description) = describe_loop(device, boot) {
        return description;
    }
    for attribute in SERIALS {
        // Arrays without a superblock, and cheap enclosures, report a row of zeros.
        let meaningful = |value: &String| value.contains(|c| !matches!(c, '0' | '-' | ':' | ' '));
        if let Some(value) = device.attribute(attribute).filter(meaningful) {
            return Description::Unique(format!("{attribute} {value}"));
        }
    }

    let name = device.name();
    if ["ram", "zram", "loop"].iter().any(|n| name.starts_with(n)) {
        // RAM, or a deleted file: the contents end with this boot at the latest.
        let sequence = device.attribute("diskseq").unwrap_or_default();
        return Description::Unique(format!("boot {boot} disk {name} {sequence}"));
    }
    let mut parts: Vec<_> = BlockDevice::all_in(&device.0.join("slaves"))
        .iter()
        .map(|part| format!(" over ({})", describe(part, boot).into_text()))
        .collect();
    parts.sort();
    // The kernel's own names depend on the order of discovery, so they come last.
    let place = device.attribute("dm/name").unwrap_or_else(|| {
        let slot = fs::canonicalize(device.0.join("device"));
        slot.map_or(name, |slot| slot.display().to_string())
    });
    Description::Place(place + &parts.concat())
}

/// A loop device is the same disk as its file.
fn describe_loop(device: &BlockDevice, boot: &str) -> Option<Description> {
    let path = device.loop_file()?;
    let metadata = fs::metadata(&path).ok();
    let metadata = metadata.filter(|file| image::backs(file, device))?;
    let whole = if metadata.file_type().is_block_device() {
        describe(&BlockDevice::find(split(metadata.rdev())).ok()?, boot)
    } else {
        Description::Unique(describe_file(&File::open(path).ok()?).ok()?)
    };
    Some(match device.attribute("loop/offset") {
        Some(offset) if offset != "0" => whole.at_offset("byte", &offset),
        _ => whole,
    })
}

/// The birth time tells a file from an earlier one that had its inode number.
fn describe_file(file: &File) -> io::Result<String> {
    // The UUID comes first because XFS makes its fsid from the device number, which may change.
    let file_system = match ioctl::file_system_uuid(file) {
        Ok(uuid) if uuid.iter().any(|&byte| byte != 0) => hex::encode(uuid),
        _ => format!("{:x}", rustix::fs::fstatvfs(file)?.f_fsid),
    };
    let metadata = file.metadata()?;
    let birth = metadata.created().ok();
    let birth = birth.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let (inode, birth) = (metadata.ino(), birth.unwrap_or_default().as_nanos());
    Ok(format!("file {file_system} inode {inode} born {birth}"))
}

#[cfg(test)]
mod tests {
    use tempfile::{tempdir, TempDir};

    use super::Description::{Place, Unique};
    use super::*;

    /// Adds a device to a mock of sysfs.
    fn device(sys: &TempDir, name: &str, attributes: &[(&str, &str)]) -> BlockDevice {
        let folder = sys.path().join(name);
        for (attribute, value) in attributes {
            let path = folder.join(attribute);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{value}\n")).unwrap();
        }
        BlockDevice(folder)
    }

    #[test]
    fn the_hash_is_frozen() {
        // printf 'id root' | sha256sum
        assert_eq!(
            hex::encode(given("root").bytes),
            "ecc9bfb145a4112488a824d63fb13a19"
        );
    }

    #[test]
    fn a_serial_names_a_disk_and_its_partitions() {
        let sys = tempdir().unwrap();
        let disk = device(&sys, "vda", &[("wwid", " "), ("serial", "S1 ")]);
        let part = device(&sys, "vda/vda1", &[("start", "2048")]);
        let nvme = device(
            &sys,
            "nvme0n2",
            &[("wwid", "eui.2"), ("device/serial", "S2")],
        );
        assert_eq!(describe(&disk, "b"), Unique("serial S1".into()));
        assert_eq!(
            describe(&part, "b"),
            Unique("serial S1 from sector 2048".into())
        );
        assert_eq!(describe(&nvme, "b"), Unique("wwid eui.2".into()));
    }

    #[test]
    fn without_one_only_the_place_is_known() {
        let sys = tempdir().unwrap();
        let array = device(&sys, "md0", &[("md/uuid", "0000-0000")]);
        assert_eq!(describe(&array, "b"), Place("md0".into()));
        let attributes = [
            ("dm/uuid", ""),
            ("dm/name", "slow"),
            ("slaves/vda/serial", "S1"),
        ];
        let mapped = device(&sys, "dm-3", &attributes);
        assert_eq!(
            describe(&mapped, "b"),
            Place("slow over (serial S1)".into())
        );
    }

    #[test]
    fn a_ram_disk_is_new_after_a_reboot() {
        let sys = tempdir().unwrap();
        let ram = device(&sys, "ram0", &[("diskseq", "3")]);
        assert_ne!(describe(&ram, "monday"), describe(&ram, "tuesday"));
    }

    #[test]
    fn an_image_is_known_by_its_inode() {
        let dir = tempdir().unwrap();
        let [first, moved] = ["first", "moved"].map(|name| dir.path().join(name));
        let identity = |path| of_image(&File::open(path).unwrap()).unwrap().bytes;
        fs::write(&first, "old").unwrap();
        let original = identity(&first);
        fs::write(&first, "new and longer").unwrap();
        fs::rename(&first, &moved).unwrap();
        assert_eq!(identity(&moved), original);
        fs::copy(&moved, &first).unwrap();
        assert_ne!(identity(&first), original);
    }

    #[test]
    fn the_description_of_an_image_is_frozen() {
        let file = tempfile::tempfile().unwrap();
        let metadata = file.metadata().unwrap();
        let born = metadata
            .created()
            .unwrap_or(UNIX_EPOCH)
            .duration_since(UNIX_EPOCH);
        let end = format!(
            " inode {} born {}",
            metadata.ino(),
            born.unwrap().as_nanos()
        );
        let description = describe_file(&file).unwrap();
        let file_system = description
            .strip_prefix("file ")
            .unwrap()
            .strip_suffix(&end)
            .unwrap();
        assert!(file_system
            .chars()
            .all(|c| matches!(c, '0'..='9' | 'a'..='f')));
    }
}
