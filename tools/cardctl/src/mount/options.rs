// SPDX-License-Identifier: GPL-2.0-only

//! Sorts the options of `mount -o` into ours and the file system's.

use std::path::PathBuf;

use card_uapi::PolicyName;

use crate::config::keys::{self, key, Key, CACHE, IO_TIMEOUT, KINDS, OWN_POLICY, SERVER_PORT};
use crate::config::slips;
use crate::error::{Error, Kind, Result};
use crate::naming::Source;
use crate::spec::{Attachment, Local};
use crate::spelling::{nearest, plain};
use crate::values::{self, Connections, Parsed, ServeLimit};
use crate::wait::Wait;

pub const OPTIONS: &[Key] = &[
    key("ro", "", "Attach read-only. Without it this node asks to write, and mounts read-only with a warning if the export is."),
    CACHE,
    IO_TIMEOUT,
    SERVER_PORT,
    OWN_POLICY,
    keys::SERVE_LIMIT,
    keys::CONNECTIONS,
    key("access", "read-only|read-write", "read-only is the same as ro."),
    key("wait", "TIME|forever", "How long to wait for the disk node and its export. The default is not to, but under a systemd mount unit to wait until the unit's timeout."),
    key("fstype", "TYPE", "The file system on the disk. The default is to detect it."),
    key("partition", "N", "Mount this partition instead of the whole disk."),
    key("key-file", "PATH", "The file that holds the key, which may differ from that of the node's other disks. The default is the disk's own key in /etc/card/keys, or else the cluster key of card.conf(5)."),
];

/// The options of mount, systemd and the usual file systems that fstab lines often have.
const COMMON: &str = "ro rw defaults _netdev nofail noauto user users nouser owner noatime \
    relatime strictatime nodiratime lazytime nodev nosuid noexec sync async wsync dirsync discard \
    errors norecovery noload nouuid x-systemd.automount x-systemd.mount-timeout \
    x-systemd.idle-timeout x-systemd.device-timeout x-systemd.requires x-systemd.after";

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub read_only: bool,
    pub remount: bool,
    pub local: Local,
    pub port: Option<u16>,
    pub serve_limit: Option<ServeLimit>,
    pub connections: Option<Connections>,
    pub policy: Option<PolicyName>,
    pub wait: Option<Wait>,
    pub file_system: Option<String>,
    pub partition: Option<u32>,
    pub key_file: Option<PathBuf>,
    /// For the real mount.
    pub others: Vec<String>,
    /// The warnings about options that are probably not what was meant.
    pub slips: Vec<Error>,
}

impl Options {
    /// Fails with the first error. `sloppy` leaves all that is not ours to the file system.
    pub fn parse(text: &str, sloppy: bool) -> Result<Self> {
        let (options, errors) = Self::read(text, sloppy);
        errors.into_iter().next().map_or(Ok(options), Err)
    }

    /// Returns the good options and the errors of the others.
    /// Of two that disagree the later counts, as with mount itself.
    pub fn read(text: &str, sloppy: bool) -> (Self, Vec<Error>) {
        let (mut options, mut errors) = (Self::default(), Vec::new());
        // An SELinux context has commas within its quotes.
        let mut quoted = false;
        let separates = |c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        };
        for option in text.split(separates).filter(|option| !option.is_empty()) {
            if let Err(remedy) = options.take(option, sloppy) {
                let shown = Vec::from_iter(option.split('=').map(slips::without_secret)).join("=");
                errors.push(Error::new(
                    Kind::Usage,
                    format!("bad option '{shown}'"),
                    remedy,
                ));
            }
        }
        (options, errors)
    }

    /// The attachment that a mount of `source` asks for.
    pub fn attachment(&self, source: &Source) -> Attachment {
        Attachment {
            source: source.clone(),
            write: !self.read_only,
            port: self.port,
            serve_limit: self.serve_limit.unwrap_or_default(),
            connections: self.connections.unwrap_or_default(),
            policy: self.policy.clone(),
            local: self.local,
        }
    }

    fn take(&mut self, option: &str, sloppy: bool) -> Parsed<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let ours = OPTIONS.iter().find(|key| key.is_spelled(name));
        match ours.map_or(name, |key| key.name) {
            "ro" | "rw" if value.is_empty() => self.read_only = name != "rw",
            // mount(8) puts ro first, wherever it was given, and read-write must not undo it.
            "access" => self.read_only |= !values::asks_to_write(value)?,
            "policy" => self.policy = values::policy_choice(value)?.0,
            "remount" => self.remount = true,
            "cache" => self.local.cache = Some(values::cache_size(value)?),
            "io-timeout" => self.local.io_timeout = Some(values::io_timeout(value)?),
            "serve-limit" => self.serve_limit = Some(values::serve_limit(value)?),
            "connections" => self.connections = Some(values::connections(value)?),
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
            _ if sloppy => self.others.push(option.to_owned()),
            _ => {
                check_not_ours(name, value)?;
                self.slips.extend(misspelt(name));
                self.others.push(option.to_owned());
            }
        }
        self.slips
            .extend(ours.and_then(|key| slips::of_value(key.name, value)));
        Ok(())
    }
}

/// Refuses an option that was meant for CARD, and that the file system would refuse at boot.
fn check_not_ours(name: &str, value: &str) -> Parsed<()> {
    // mount(8) has a `group` of its own, which takes no value.
    let is_home =
        |kind: &&keys::Kind| !value.is_empty() && kind.keys.iter().any(|key| key.is_spelled(name));
    if let Some(home) = KINDS.iter().find(is_home) {
        return Err(format!("{name} belongs in {} in card.conf", home.heading));
    }
    let meant = match &*plain(name) {
        "readonly" => Some("ro"),
        "readwrite" => Some("rw"),
        // These are mount's own, or options of a file system.
        "" | "rw" | "ro" | "sort" | "part" => None,
        _ if name.starts_with(['x', 'X']) => None,
        _ => keys::meant(name, OPTIONS),
    };
    meant.map_or(Ok(()), |meant| Err(format!("did you mean {meant}?")))
}

/// Only the file system knows all its options, so a near miss of a common one gets just a warning.
fn misspelt(name: &str) -> Option<Error> {
    let mut common = COMMON.split_whitespace();
    let meant = match name {
        "part" => "partition",
        _ => nearest(name, common.clone()).filter(|_| !common.any(|known| known == name))?,
    };
    // Many options have an opposite that starts with "no".
    let is_opposite = name.trim_start_matches("no") == meant.trim_start_matches("no");
    let cause = format!("'{name}' is not a known option");
    (!is_opposite).then(|| Error::new(Kind::Usage, cause, format!("did you mean {meant}?")))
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
        assert_eq!(Options::parse(text, false).unwrap(), expected);
        assert!(!Options::parse("ro,rw", false).unwrap().read_only);
    }

    #[test]
    fn connections_are_a_number_or_auto_and_not_what_nfs_calls_them() {
        let read = |text| Options::parse(text, false).map(|options| options.connections);
        assert_eq!(read("connections=16").unwrap(), Some(Connections(Some(16))));
        assert_eq!(read("connections=Auto").unwrap(), Some(Connections(None)));
        let error = read("nconnect=4").unwrap_err();
        assert_eq!(error.remedy, "did you mean connections?");
    }

    #[test]
    fn no_option_of_ours_reaches_the_file_system() {
        for key in OPTIONS.iter().filter(|key| !key.value.is_empty()) {
            let error = Options::parse(&format!("{}=", key.name), false).unwrap_err();
            assert!(error.cause.contains(key.name));
        }
    }

    /// What goes on to the file system was typed, and in that order.
    #[test]
    fn mutated_mount_options() {
        let samples = [
            "ro,cache=1M",
            "io_timeout=5m",
            "port=7,wait=1s",
            "policy=hdc,nofail",
            "access=read-only",
            "fstype=xfs,partition=2",
            "key-file=/a",
            "noatime,x=\"a,b\"",
        ];
        card_mutate::files(&samples, |input, rng| {
            let mut text = &*String::from_utf8_lossy(input);
            // Looking for a slip in the spelling takes far longer than the rest.
            let (options, errors) = Options::read(text, rng.u8(..8) > 0);
            for other in &options.others {
                text = text.split_once(other).unwrap().1;
            }
            errors.is_empty()
        });
    }
}
