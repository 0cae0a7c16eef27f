// SPDX-License-Identifier: GPL-2.0-only

//! What the user can say about a trace's file.

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;
use coopcache::limits::SECTOR_BYTES;

use super::{Action, Columns, BLOCK, MAX_LENGTH};

/// How to read a trace. Whatever is left out, the file's own lines tell.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The file's format.
    pub format: Option<Format>,
    /// What becomes of a row that makes no sense.
    pub bad_rows: BadRows,
    /// What a table's columns hold.
    pub columns: Option<Columns>,
    /// What a table's offsets count.
    pub offset_unit: Option<SizeUnit>,
    /// What a table's lengths count.
    pub length_unit: Option<SizeUnit>,
    /// What a table's times count.
    pub time_unit: Option<TimeUnit>,
    /// The events to play, of those that blkparse or ftrace shows for each request.
    pub action: Option<Action>,
    /// Whether the times matter, so that a guess at their unit deserves a warning.
    pub needs_times: bool,
}

impl Options {
    /// Whether any option is set that only a table can obey.
    pub fn describe_table(&self) -> bool {
        let has_unit = self.offset_unit.or(self.length_unit).is_some() || self.time_unit.is_some();
        has_unit || self.columns.is_some()
    }
}

/// A trace's file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// A table with the columns time_us, client, op, offset and length, or their usual synonyms
    Csv,
    /// The default output of blkparse
    Blkparse,
    /// An iolog of fio's, version 2 or 3
    Fio,
    /// A web server's log, in Common or Combined Log Format
    Clf,
    /// The block tracepoints, as ftrace, trace-cmd report and perf script print them
    #[value(alias = "perf")]
    Ftrace,
    /// The output of biosnoop, from bcc or libbpf-tools, or of iosnoop
    Biosnoop,
    /// The MSR Cambridge traces
    Msr,
    /// The Storage Performance Council's format, which the UMass traces have
    #[value(alias = "umass")]
    Spc,
    /// Alibaba's block traces
    Alibaba,
    /// Tencent's cloud block storage traces
    Tencent,
    /// The SYSTOR '17 traces
    Systor,
    /// The FIU traces
    Fiu,
    /// A profile from `cardctl record`, or of a boot
    Profile,
}

impl Format {
    /// Its name in `--format`.
    pub(super) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// What becomes of a row that makes no sense.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BadRows {
    /// It is an error.
    #[default]
    Stop,
    /// It is counted and left out.
    Skip,
}

/// What an offset or a length counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeUnit {
    pub(super) bytes: u64,
}

impl SizeUnit {
    pub(super) const BYTES: Self = Self { bytes: 1 };
    pub(super) const SECTORS: Self = Self {
        bytes: SECTOR_BYTES as u64,
    };
    pub(super) const KIB: Self = Self { bytes: 1 << 10 };
    pub(super) const BLOCKS: Self = Self { bytes: BLOCK };

    /// Each unit and its names, of which messages use the first.
    const NAMES: [(Self, &[&str]); 5] = [
        (Self::BYTES, &["bytes", "byte", "b"]),
        (Self::SECTORS, &["sectors", "sector", "lba", "lbas"]),
        (Self::KIB, &["KiB", "kb", "k", "kbytes"]),
        (Self::BLOCKS, &["blocks", "block", "pages", "page"]),
        (Self { bytes: 1 << 20 }, &["MiB", "mb"]),
    ];
}

impl FromStr for SizeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = || {
            let bytes = card_text::size(text).filter(|it| (1..=MAX_LENGTH).contains(it))?;
            Some(Self { bytes })
        };
        (named(&Self::NAMES, text).or_else(size))
            .ok_or("give bytes, sectors, KiB, blocks, or a size such as 8K")
    }
}

impl fmt::Display for SizeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(unit, _)| unit == self) {
            Some((_, names)) => f.write_str(names[0]),
            None => write!(f, "{}", self.bytes),
        }
    }
}

/// What a time counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeUnit {
    pub(super) nanos: u64,
}

impl TimeUnit {
    pub(super) const SECONDS: Self = Self {
        nanos: 1_000_000_000,
    };
    pub(super) const MICROS: Self = Self { nanos: 1000 };
    /// Windows' ticks.
    pub(super) const FILETIME: Self = Self { nanos: 100 };

    /// Each unit and its names, of which messages use the first.
    const NAMES: [(Self, &[&str]); 5] = [
        (Self::SECONDS, &["seconds", "s", "sec", "secs"]),
        (
            Self { nanos: 1_000_000 },
            &["milliseconds", "ms", "msec", "msecs", "millis"],
        ),
        (
            Self::MICROS,
            &["microseconds", "us", "µs", "usec", "usecs", "micros"],
        ),
        (
            Self { nanos: 1 },
            &["nanoseconds", "ns", "nsec", "nsecs", "nanos"],
        ),
        (Self::FILETIME, &["filetime", "100ns"]),
    ];

    pub(super) fn all() -> impl Iterator<Item = Self> {
        Self::NAMES.into_iter().map(|(unit, _)| unit)
    }
}

impl FromStr for TimeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        named(&Self::NAMES, text).ok_or("give s, ms, us, ns, or filetime for Windows' 100 ns")
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = Self::NAMES.iter().find(|(unit, _)| unit == self);
        f.write_str(found.ok_or(fmt::Error)?.1[0])
    }
}

fn named<T: Copy>(units: &[(T, &[&str])], text: &str) -> Option<T> {
    let is_meant = |name: &&str| name.eq_ignore_ascii_case(text);
    let found = units.iter().find(|(_, names)| names.iter().any(is_meant));
    found.map(|&(unit, _)| unit)
}
