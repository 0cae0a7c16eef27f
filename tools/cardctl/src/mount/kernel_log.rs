// SPDX-License-Identifier: GPL-2.0-only

//! Finds out why a file system refused a mount. It tells only the kernel's log.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use card_uapi::Access;
use rustix::fs::OFlags;

use crate::error::{Error, Kind};
use crate::sysfs::CardDevice;

/// The kernel's limit for one record of /dev/kmsg.
const RECORD_BYTES: usize = 8192;

/// The messages since it was opened.
pub struct KernelLog(File);

impl KernelLog {
    /// A container may have no access to the log.
    pub fn open() -> Option<Self> {
        let flags = OFlags::NONBLOCK.bits() as i32;
        let mut log = File::options()
            .read(true)
            .custom_flags(flags)
            .open("/dev/kmsg")
            .ok()?;
        log.seek(SeekFrom::End(0)).ok()?;
        Some(Self(log))
    }

    /// The messages about `device`, which file systems name as in `XFS (card0): ...`.
    pub fn about(mut self, device: CardDevice) -> Vec<String> {
        let (mut messages, mut record) = (Vec::new(), [0; RECORD_BYTES]);
        let name = device.to_string();
        loop {
            let record = match self.0.read(&mut record) {
                Ok(length @ 1..) => String::from_utf8_lossy(&record[..length]),
                // Older records were overwritten, and the next read goes on after them.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => continue,
                _ => return messages,
            };
            messages.extend(message_about(&record, &name).map(str::to_owned));
        }
    }
}

/// The first line of a record's text, if that has the word `name`.
fn message_about<'a>(record: &'a str, name: &str) -> Option<&'a str> {
    let text = record.split_once(';')?.1.lines().next()?;
    let mut words = text.split([' ', '(', ')', ':']);
    words.any(|word| word == name).then_some(text)
}

/// Explains the messages of a failed mount. `access` is the export's.
pub fn explain(messages: &[String], access: Access) -> Option<Error> {
    let saying = |phrase| messages.iter().find(|message| message.contains(phrase));
    let journal = saying("write access unavailable").or(saying("log replay required"));
    let (cause, remedy) = if let Some(message) = journal {
        let option = if message.starts_with("BTRFS") {
            "rescue=nologreplay"
        } else {
            "norecovery"
        };
        let replay = match access {
            Access::ReadOnly => {
                "replay it by mounting the image writable once before you export or publish it"
            }
            _ => "unless another node has it mounted, replay it by mounting once without ro",
        };
        (
            "its journal needs replaying, as in a snapshot of a mounted file system, and the disk is read-only".to_owned(),
            format!("{replay}, or mount with -o ro,{option}, which may show missing or damaged files"),
        )
    } else if saying("duplicate UUID").is_some() {
        (
            "a mounted XFS has the same UUID".to_owned(),
            "if this one is a copy, mount it with -o nouuid, or change its UUID with `xfs_admin -U generate`".to_owned(),
        )
    } else {
        let remedy = "check the options, and the file system with fsck on the disk node";
        (
            format!("the kernel says \"{}\"", messages.first()?),
            remedy.to_owned(),
        )
    };
    Some(Error::new(Kind::Other, cause, remedy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_kernel_log_records() {
        let samples = [
            "3,7,9,-;XFS (card0): duplicate UUID\n DEVICE=b252:0\n",
            "3,8,9,c;EXT4-fs (card0): write access unavailable; no\n",
            "4,9,9,-;BTRFS card0: log replay required\n",
        ];
        assert_eq!(message_about("6,1,2,-;card0p1: a\n card0\n", "card0"), None);
        card_mutate::texts(&samples, |record| {
            message_about(record, "card0").is_some_and(|message| {
                assert!(message.contains("card0") && !message.contains('\n'));
                let error = explain(&[message.to_owned()], Access::ReadOnly).unwrap();
                assert!(!error.to_string().contains('\n'));
                true
            })
        });
    }
}
