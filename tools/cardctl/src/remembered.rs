// SPDX-License-Identifier: GPL-2.0-only

//! Random identities for disks that have nothing to be known by but their place.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{strerror, Error, Kind, Result};
use crate::files;
use crate::identity::{digest, Bytes};

const VERSION: u32 = 1;

/// Where and when a disk was seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub place: String,
    pub boot: String,
    /// The kernel's `diskseq`, which within one boot tells a disk from its replacement.
    pub sequence: Option<String>,
}

/// The contents of one place's file.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    #[serde(with = "hex")]
    identity: Bytes,
    #[serde(flatten)]
    last: Sighting,
}

/// The disk's identity, and whether it has just been made.
pub fn recall(folder: &Path, now: Sighting) -> Result<(Bytes, bool)> {
    let path = folder.join(format!("identity-{}.json", hex::encode(digest(&now.place))));
    let unusable = |error: io::Error| {
        let (path, reason) = (path.display(), strerror(&error));
        Error::new(
            Kind::Other,
            format!(
                "the disk has no serial number, and {path} cannot keep its identity ({reason})"
            ),
            "pass --id with a text that is this disk's alone",
        )
    };
    let record = match fs::read(&path) {
        Ok(bytes) => Some(parse(&path, &bytes)?),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(unusable(error)),
    };
    let known = match &record {
        Some(record) if record.last == now => return Ok((record.identity, false)),
        Some(record) if record.last.boot != now.boot => Some(record.identity),
        _ => None,
    };

    let identity = known.map_or_else(files::random, Ok).map_err(unusable)?;
    let record = Record {
        version: VERSION,
        identity,
        last: now,
    };
    let write = || files::write_whole(&path, &(serde_json::to_string(&record)? + "\n"), true);
    write().map_err(unusable)?;
    Ok((identity, known.is_none()))
}

fn parse(path: &Path, bytes: &[u8]) -> Result<Record> {
    let record = serde_json::from_slice::<Record>(bytes).ok();
    record.filter(|r| r.version == VERSION).ok_or_else(|| {
        Error::new(
            Kind::Other,
            format!("{} is damaged, or from a later cardctl", path.display()),
            "restore it, or remove it and attach the disk anew on every node",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(place: &str, boot: &str, sequence: &str) -> Sighting {
        Sighting {
            place: place.into(),
            boot: boot.into(),
            sequence: Some(sequence.into()),
        }
    }

    #[test]
    fn an_identity_outlasts_a_reboot_but_not_a_swap() {
        let dir = tempfile::tempdir().unwrap();
        let recall = |now| recall(&dir.path().join("state"), now).unwrap();
        let (first, is_new) = recall(seen("slot", "monday", "1"));
        assert!(is_new);
        assert_eq!(recall(seen("slot", "monday", "1")), (first, false));
        assert_eq!(recall(seen("slot", "tuesday", "5")), (first, false));
        assert_ne!(recall(seen("other slot", "tuesday", "5")).0, first);
        assert_ne!(recall(seen("slot", "tuesday", "6")).0, first);
    }

    #[test]
    fn an_unreadable_record_is_refused_and_kept() {
        let dir = tempfile::tempdir().unwrap();
        let recall = || recall(dir.path(), seen("slot", "monday", "1"));
        recall().unwrap();
        let path = dir
            .path()
            .read_dir()
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        let good = fs::read_to_string(&path).unwrap();
        for bad in [&good[..20], &good.replace("\"version\":1", "\"version\":2")] {
            fs::write(&path, bad).unwrap();
            assert!(recall().unwrap_err().cause.contains("damaged"));
            assert_eq!(fs::read_to_string(&path).unwrap(), bad);
        }
    }

    #[test]
    fn mutated_identity_files() {
        let samples = [
            r#"{"version":1,"identity":"b05406e823a74fd70fc719e51b33f92d","place":"a","boot":"b","sequence":"9"}"#,
        ];
        card_mutate::files(&samples, |input, _| {
            parse(Path::new(""), input).is_ok_and(|record| {
                let again = parse(Path::new(""), &serde_json::to_vec(&record).unwrap()).unwrap();
                assert_eq!((again.identity, again.last), (record.identity, record.last));
                true
            })
        });
    }
}
