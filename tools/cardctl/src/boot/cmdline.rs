// SPDX-License-Identifier: GPL-2.0-only

//! What the kernel's command line says about the root.

use std::time::Duration;

use crate::error::{Error, Kind, Result};
use crate::mount::Options;
use crate::naming::{self, Source};
use crate::spelling::{nearest, offer};
use crate::values::{self, Parsed};

const OURS: [&str; 2] = ["card.overlay", "card.record"];

#[derive(Debug, PartialEq)]
pub struct Root {
    pub source: Source,
    /// From `rootflags=` and `rootfstype=`.
    pub options: Options,
    /// Whether `rw` is given. Only a root without an overlay heeds it.
    pub is_read_write: bool,
    pub overlay: Overlay,
    /// Whether to record a profile, and for how long if not until the boot ends.
    pub record: Option<Option<Duration>>,
}

/// Where the writes go.
#[derive(Debug, PartialEq)]
pub enum Overlay {
    /// To memory, up to this many bytes or tmpfs's default.
    Memory(Option<u64>),
    /// To a file system that is named as in fstab.
    Disk(String),
    /// To the root disk itself.
    None,
}

impl Root {
    /// Of two arguments with one name the later counts, as in the kernel.
    pub fn parse(text: &str) -> Result<Self> {
        let (mut source, mut flags, mut file_system) = (None, String::new(), None);
        let (mut is_read_write, mut overlay, mut record) = (false, Overlay::Memory(None), None);
        for word in words(text) {
            let bad = |remedy| Error::new(Kind::Usage, format!("bad argument '{word}'"), remedy);
            match word.split_once('=').unwrap_or((&word, "")) {
                ("root", value) => source = Some(parse_source(value).map_err(bad)),
                ("rootflags", value) => flags = value.to_owned(),
                ("rootfstype", value) => {
                    file_system =
                        Some(value.to_owned()).filter(|it| !["", "auto"].contains(&&**it));
                }
                (mode @ ("ro" | "rw"), "") => is_read_write = mode == "rw",
                ("card.overlay", value) => overlay = parse_overlay(value).map_err(bad)?,
                ("card.record", "") => record = Some(None),
                ("card.record", time) => record = Some(Some(values::interval(time).map_err(bad)?)),
                // Any other word of this form is a parameter of card.ko.
                (name, _) if name.starts_with("card") => {
                    if let meant @ Some(_) = nearest(name, OURS) {
                        return Err(bad(format!("check the spelling{}", offer(meant))));
                    }
                }
                _ => {}
            }
        }
        let missing = || {
            let cause = "the kernel's command line names no root";
            Error::new(Kind::Usage, cause, "add root=card:HOST:NAME")
        };
        let mut options = Options::parse(&flags, false).map_err(|it| it.at("rootflags"))?;
        options.file_system = file_system.or(options.file_system);
        Ok(Self {
            source: source.ok_or_else(missing)??,
            options,
            is_read_write,
            overlay,
            record,
        })
    }
}

/// The kernel's words: double quotes keep spaces in, and what follows `--` is for init.
fn words(text: &str) -> impl Iterator<Item = String> + '_ {
    let mut quoted = false;
    let separates = move |c: char| {
        quoted ^= c == '"';
        c.is_ascii_whitespace() && !quoted
    };
    let words = text.split(separates).take_while(|&word| word != "--");
    words.map(|word| word.replace('"', ""))
}

fn parse_source(value: &str) -> Parsed<Source> {
    let source = value.strip_prefix("card:");
    naming::source(source.ok_or("write root=card:HOST:NAME")?)
}

fn parse_overlay(value: &str) -> Parsed<Overlay> {
    let is_disk = ["/dev/", "LABEL=", "UUID=", "PARTLABEL=", "PARTUUID="]
        .iter()
        .any(|start| value.strip_prefix(start).is_some_and(|it| !it.is_empty()));
    match (value, value.strip_prefix("tmpfs:")) {
        ("none", _) => Ok(Overlay::None),
        ("tmpfs", _) => Ok(Overlay::Memory(None)),
        // To tmpfs, a size of 0 means no limit.
        (_, Some(size)) => match values::cache_size(size)? {
            0 => Err("give the overlay some room, or write card.overlay=none".into()),
            bytes => Ok(Overlay::Memory(Some(bytes))),
        },
        _ if is_disk => Ok(Overlay::Disk(value.to_owned())),
        _ => Err("write tmpfs, tmpfs:SIZE, /dev/DEVICE, LABEL=TEXT, UUID=ID or none".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_is_an_overlay_in_memory() {
        let root =
            Root::parse("quiet root=card:node0,[2001:db8::1]:root@3 card.softirq=0\n").unwrap();
        assert_eq!(root.source.to_string(), "node0,[2001:db8::1]:root@3");
        assert_eq!((root.overlay, root.record), (Overlay::Memory(None), None));
        assert!(!root.is_read_write);
    }

    #[test]
    fn the_last_argument_counts_and_those_for_init_do_not() {
        let text = r#"root=/dev/sda1 root=card:a:b ro rw rootfstype=ext4 card.record=2m
            rootflags=noatime,partition=2 card.overlay="LABEL=my disk" -- ro root=card:c:d"#;
        let root = Root::parse(text).unwrap();
        assert_eq!(root.source.to_string(), "a:b");
        assert_eq!(root.overlay, Overlay::Disk("LABEL=my disk".into()));
        assert_eq!(root.record, Some(Some(Duration::from_secs(120))));
        assert_eq!(root.options.file_system.as_deref(), Some("ext4"));
        assert_eq!(root.options.partition, Some(2));
        assert_eq!(root.options.others, ["noatime"]);
        assert!(root.is_read_write);
    }

    #[test]
    fn a_mistake_is_quoted_with_its_remedy() {
        for (text, complaint) in [
            ("quiet", "add root=card:HOST:NAME"),
            ("root=card:root", "'root=card:root'"),
            ("root=card:a:b@sha256:12", "'root=card:a:b@sha256:12'"),
            ("root=card:a:b card.overlay=sda1", "/dev/DEVICE"),
            ("root=card:a:b card.overlay=LABEL=", "LABEL=TEXT"),
            ("root=card:a:b card.overlay=tmpfs:0", "some room"),
            ("root=card:a:b card.overlays=none", "card.overlay"),
            ("root=card:a:b card.record=yes", "'card.record=yes'"),
            ("root=card:a:b rootflags=cache=much", "'cache=much'"),
        ] {
            let error = Root::parse(text).unwrap_err().to_string();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }

    #[test]
    fn mutated_kernel_command_lines() {
        let samples = [
            "ro root=card:a,b:root@2 rootflags=cache=1G card.overlay=tmpfs:1G",
            r#"root="card:[::1]:r" card.record=5s card.overlay=LABEL=x -- rw"#,
        ];
        card_mutate::files(&samples, |input, _| {
            Root::parse(&String::from_utf8_lossy(input)).is_ok_and(|root| {
                assert_eq!(naming::source(&root.source.to_string()), Ok(root.source));
                true
            })
        });
    }
}
