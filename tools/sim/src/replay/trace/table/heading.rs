// SPDX-License-Identifier: GPL-2.0-only

//! What the usual names of columns mean.

use std::sync::LazyLock;

use super::super::{SizeUnit, TimeUnit};

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Time,
    Client,
    /// The disk, or a part of its name.
    Device,
    Op,
    Offset,
    Length,
    /// The name of a process, which a tracing tool prints with its spaces.
    Process,
    Pid,
    Unused,
}

impl Role {
    /// Its name in `--columns`.
    pub(super) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// How a column's values are written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Unstated,
    Size(SizeUnit),
    /// The unit of the published table that this one resembles.
    Presumed(SizeUnit),
    /// Some tools mean 512 bytes by this word, and others 4 KiB.
    Blocks,
    Time(TimeUnit),
    /// The values that mean a read and a write.
    Ops(String, String),
}

/// The columns of the replay's own CSV.
pub(super) const OWN: [&str; 5] = ["timeus", "client", "op", "offset", "length"];

/// Each role, the unit that these names imply, and the names. A unit may follow a name.
const NAMES: &[(Role, &str, &str)] = &[
    (
        Role::Time,
        "",
        "time timestamp ts t date datetime arrival arrivaltime issuetime optime",
    ),
    (Role::Time, "s", "starts seconds secs"),
    (Role::Client, "", "client clientid host hostid hostname node nodeid"),
    (
        Role::Device,
        "",
        "device deviceid devicenumber dev devid devno disk diskid disknumber disknum diskno volume \
         volumeid vol volid lun asu major minor file filename fileid",
    ),
    (
        Role::Op,
        "",
        "op opcode optype opname operation operationtype type rw rwbs rwflag readwrite dir \
         direction action",
    ),
    (Role::Op, "0/1", "iswrite"),
    (Role::Op, "1/0", "isread"),
    (Role::Offset, "", "offset off address addr position pos"),
    (Role::Offset, "bytes", "byteoffset"),
    (
        Role::Offset,
        "sectors",
        "sector sectoroffset sectornumber sectorno lba slba lbn lsn",
    ),
    (
        Role::Offset,
        "blocks",
        "block blockoffset blocknumber blockno blocknum blockid blkno",
    ),
    (Role::Length, "", "length len size count blocksize bs"),
    (Role::Length, "bytes", "bytes nbytes numbytes bytecount"),
    (
        Role::Length,
        "sectors",
        "sectors nsectors nrsector nrsectors numsectors sectorcount",
    ),
    (Role::Length, "kib", "kb kib kbytes"),
    (Role::Length, "blocks", "blocks nblocks numblocks blockcount"),
    (Role::Process, "", "comm command process processname task"),
    (Role::Pid, "", "pid"),
    (
        Role::Unused,
        "",
        "tid cpu p pattern version seq id index hash md5 ends endtime skip ignore",
    ),
];

/// What may stand before a name.
const PREFIXES: [&str; 10] = [
    "",
    "io",
    "req",
    "request",
    "requestio",
    "start",
    "starting",
    "file",
    "disk",
    "transfer",
];

/// How the names of a request's delays begin. The replay works those out for itself.
const DELAYS: [&str; 5] = ["lat", "resp", "que", "duration", "servicetime"];

/// A heading without its case and punctuation.
pub(super) fn letters(heading: &[u8]) -> String {
    let text = String::from_utf8_lossy(heading).replace(['µ', 'μ'], "u");
    let letters = text.chars().filter(char::is_ascii_alphanumeric);
    letters.map(|it| it.to_ascii_lowercase()).collect()
}

/// The unit that `text` names, if a column of this role can have it.
pub(super) fn unit(role: Role, text: &str) -> Option<Unit> {
    match role {
        _ if text.is_empty() => Some(Unit::Unstated),
        Role::Time => text.parse().ok().map(Unit::Time),
        Role::Offset | Role::Length if matches!(text, "block" | "blocks") => Some(Unit::Blocks),
        Role::Offset | Role::Length => text.parse().ok().map(Unit::Size),
        Role::Op => {
            let (read, write) = text.split_once('/')?;
            let are_distinct = !read.eq_ignore_ascii_case(write);
            are_distinct.then(|| Unit::Ops(read.into(), write.into()))
        }
        _ => None,
    }
}

/// What the heading with these [`letters`] means.
pub(super) fn meaning(letters: &str) -> Option<(Role, Unit)> {
    if !letters.starts_with(|it: char| it.is_ascii_alphabetic()) {
        return None;
    }
    let mut stems = PREFIXES.iter().filter_map(|it| letters.strip_prefix(it));
    let is_delay = || DELAYS.iter().any(|it| letters.starts_with(it));
    (stems.find_map(look_up)).or_else(|| is_delay().then_some((Role::Unused, Unit::Unstated)))
}

fn look_up(stem: &str) -> Option<(Role, Unit)> {
    static EACH: LazyLock<Vec<(Role, &str, &str)>> = LazyLock::new(|| {
        let split = |&(role, unit, names): &(_, _, &'static str)| {
            names.split(' ').map(move |name| (role, unit, name))
        };
        NAMES.iter().flat_map(split).collect()
    });
    let first = stem.bytes().next();
    let mut alike = EACH.iter().filter(|it| it.2.bytes().next() == first);
    alike.find_map(|&(role, implied, name)| {
        let found = match stem.strip_prefix(name)? {
            "" => unit(role, implied),
            // The 2 of `offset2` is no size.
            rest if rest.parse::<u64>().is_ok_and(|it| it < 512) => None,
            rest => unit(role, rest.strip_prefix("in").unwrap_or(rest)),
        };
        Some((role, found?))
    })
}
