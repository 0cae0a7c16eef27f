// SPDX-License-Identifier: GPL-2.0-only

//! The mount table.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::sysfs::CardDevice;

const TABLE: &str = "/proc/self/mountinfo";

#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    /// What is mounted, such as `/dev/card0p1`.
    pub source: PathBuf,
    pub target: PathBuf,
    pub file_system: String,
}

impl Mount {
    pub fn card_device(&self) -> Option<CardDevice> {
        CardDevice::parse(self.source.to_str().filter(|path| path.starts_with('/'))?)
    }
}

/// All mounts, oldest first.
pub fn all() -> Result<Vec<Mount>> {
    let table = fs::read(TABLE).map_err(Error::file("read", Path::new(TABLE)))?;
    Ok(of_table(&table))
}

/// The mounts in the contents of a `mountinfo` file.
pub fn of_table(table: &[u8]) -> Vec<Mount> {
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let target = unescape(fields.nth(4)?);
    let mut fields = fields.skip_while(|&field| field != b"-").skip(1);
    let file_system = String::from_utf8_lossy(fields.next()?).into_owned();
    let source = unescape(fields.next()?);
    Some(Mount {
        source,
        target,
        file_system,
    })
}

/// The kernel writes white space and backslashes as `\` and three octal digits.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b, c, rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_source_and_target() {
        let line =
            br"36 35 259:1 / /mnt/my\040disk\134 ro shared:1 master:2 - ext4 /dev/card0p1 ro";
        let (source, target) = ("/dev/card0p1".into(), r"/mnt/my disk\".into());
        let file_system = "ext4".into();
        assert_eq!(
            parse(line),
            Some(Mount {
                source,
                target,
                file_system
            })
        );
        assert_eq!(parse(b""), None);
    }

    #[test]
    fn mutated_mount_tables() {
        let samples = [r"1 2 3:4 / /a\040b rw c:1 - xfs /dev/card0p1 ro"];
        card_mutate::files(&samples, |input, _| {
            parse(input).is_some_and(|mount| {
                assert!(
                    mount.target.as_os_str().len() + mount.source.as_os_str().len() < input.len()
                );
                if let Some(device) = mount.card_device() {
                    assert_eq!(CardDevice::parse(&device.to_string()), Some(device));
                }
                true
            })
        });
    }
}
