// SPDX-License-Identifier: GPL-2.0-only

//! What the operator typed for a running disk, and the driver does not keep.
//!
//! With a note, `config show` prints a host's name rather than its address. Everything works
//! without one, so a note that can't be written or read is passed over.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{flock, FlockOperation};
use serde::{Deserialize, Serialize};

use crate::sysfs::BlockDevice;

pub const FOLDER: &str = "/run/card";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    /// The one host of a plain source, for a cardctl that knows no other.
    pub host: Option<String>,
    pub source: Option<String>,
    pub path: Option<PathBuf>,
    pub id: Option<String>,
    /// The driver forgets it for a disk that has no volatile cache.
    pub write_back: bool,
    /// The program that has attached the disk, and will detach it.
    pub owner: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    /// Tells the disk from an earlier one that had its index.
    sequence: u64,
    note: Note,
}

fn path(index: u32) -> PathBuf {
    Path::new(FOLDER).join(format!("card{index}.json"))
}

impl Note {
    pub fn of(index: u32) -> Self {
        let read = || {
            let record: Record = serde_json::from_slice(&fs::read(path(index)).ok()?).ok()?;
            (record.sequence == BlockDevice::card(index).sequence()?).then_some(record.note)
        };
        read().unwrap_or_default()
    }

    pub fn keep(self, index: u32) {
        let sequence = BlockDevice::card(index).sequence();
        let record = sequence.map(|sequence| Record {
            sequence,
            note: self,
        });
        if let Some(Ok(json)) = record.as_ref().map(serde_json::to_vec) {
            let _ = fs::create_dir_all(FOLDER).and_then(|()| fs::write(path(index), json));
        }
    }
}

/// Waits for other runs of cardctl that hold the lock `name`, and holds it until it is dropped.
pub fn lock(name: &str) -> Option<File> {
    fs::create_dir_all(FOLDER).ok()?;
    let path = Path::new(FOLDER).join(format!("{name}.lock"));
    let file = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path)
        .ok()?;
    flock(&file, FlockOperation::LockExclusive).ok()?;
    Some(file)
}
