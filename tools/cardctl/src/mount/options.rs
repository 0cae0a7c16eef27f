// SPDX-License-Identifier: GPL-2.0-only

//! Sorts the options of `mount -o` into ours and the file system's.

use std::path::PathBuf;

use crate::config::keys::{key, Key, CACHE, IO_TIMEOUT, SERVER_PORT};
use crate::error::{Error, Kind, Result};
use crate::spec::Local;
use crate::values::{self, Parsed};
use crate::wait::Wait;

pub const OPTIONS: &[Key] = &[
    key("ro", "", "Attach read-only. Without it this node asks to write, and mounts read-only with a warning if the export is."),
    CACHE,
    IO_TIMEOUT,
    SERVER_PORT,
    key("wait", "TIME|forever", "How long to wait for the disk node and its export. The default is not to, but under a systemd mount unit to wait until the unit's timeout."),
    key("fstype", "TYPE", "The file system on the disk. The default is to detect it."),
    key("partition", "N", "Mount this partition instead of the whole disk."),
    key("key-file", "PATH", "The file that holds the cluster key. The default is that of card.conf(5)."),
];

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub read_only: bool,
    pub remount: bool,
    pub local: Local,
    pub port: Option<u16>,
    pub wait: Option<Wait>,
    pub file_system: Option<String>,
    pub partition: Option<u32>,
    pub key_file: Option<PathBuf>,
    /// For the real mount.
    pub others: Vec<String>,
}

impl Options {
    /// Of two that disagree the later counts, as with mount itself.
    pub fn parse(text: &str) -> Result<Self> {
        let mut options = Self::default();
        // An SELinux context has commas within its quotes.
        let mut quoted = false;
        let separates = |c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        };
        for option in text.split(separates).filter(|option| !option.is_empty()) {
            options.take(option).map_err(|remedy| {
                Error::new(Kind::Usage, format!("bad option '{option}'"), remedy)
            })?;
        }
        Ok(options)
    }

    fn take(&mut self, option: &str) -> Parsed<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let ours = OPTIONS.iter().find(|key| key.is_spelled(name));
        match ours.map_or(name, |key| key.name) {
            "ro" | "rw" if value.is_empty() => self.read_only = name != "rw",
            "remount" => self.remount = true,
            "cache" => self.local.cache = Some(values::cache_size(value)?),
            "io-timeout" => self.local.io_timeout = Some(values::io_timeout(value)?),
            "port" => self.port = Some(values::port(value)?),
            "wait" if name == option => self.wait = Some(Wait::Forever),
            "wait" => self.wait = Some(Wait::parse(value)?),
            "fstype" if matches!(value, "" | "card") => {
                return Err("name the file system on the disk, as in fstype=ext4".into())
            }
            "fstype" => self.file_system = Some(value.to_owned()),
            "partition" => {
                let number = value.parse().ok().filter(|&number| number > 0);
                self.partition = Some(number.ok_or("write its number, as in partition=1")?);
            }
            "key-file" => self.key_file = Some(values::absolute_path(value)?),
            // With nofail the real mount would call a missing device a success.
            "nofail" | "_netdev" | "auto" | "noauto" => {}
            _ => self.others.push(option.to_owned()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ours_are_taken_and_the_rest_is_kept_in_order() {
        let text = r#"rw,noatime,cache=1M,,nofail,context="a,ro,b",ro,partition=2,wait,fstype=xfs"#;
        let expected = Options {
            read_only: true,
            local: Local {
                cache: Some(1 << 20),
                io_timeout: None,
            },
            wait: Some(Wait::Forever),
            file_system: Some("xfs".into()),
            partition: Some(2),
            others: vec!["noatime".into(), r#"context="a,ro,b""#.into()],
            ..Options::default()
        };
        assert_eq!(Options::parse(text).unwrap(), expected);
        assert!(!Options::parse("ro,rw").unwrap().read_only);
    }

    #[test]
    fn no_option_of_ours_reaches_the_file_system() {
        for key in OPTIONS.iter().filter(|key| !key.value.is_empty()) {
            let error = Options::parse(&format!("{}=", key.name)).unwrap_err();
            assert!(error.cause.contains(key.name));
        }
    }
}
