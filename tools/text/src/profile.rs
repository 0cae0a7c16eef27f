// SPDX-License-Identifier: GPL-2.0-only

//! The lines of a profile from `cardctl record`: a header, and then `BLOCK COUNT` for each run.

use std::ops::Range;

use crate::{quote, words};

/// The first word of the header. The format's version follows.
pub const MAGIC: &str = "card-profile";
/// The blocks of the largest disk.
const MAX_BLOCKS: u64 = 1 << 51;

fn number(word: &[u8]) -> Option<u64> {
    std::str::from_utf8(word).ok()?.parse().ok()
}

/// Checks the first line of a profile. The error has the cause and the remedy.
pub fn check_header(line: &[u8]) -> Result<(), String> {
    let [magic, version, rest] = words(line);
    match number(version).filter(|_| magic == MAGIC.as_bytes()) {
        Some(1) if rest.is_empty() => Ok(()),
        Some(version @ 2..) => Err(format!(
            "the profile's format is version {version}, not 1; upgrade CARD, or record it again"
        )),
        _ => Err(format!(
            "expected \"{MAGIC} 1\", not {}; add that line, or name a file from `cardctl record`",
            quote(line)
        )),
    }
}

/// Reads a run of blocks, which is never empty. The error has the cause and the remedy.
pub fn parse_run(line: &[u8]) -> Result<Range<u64>, String> {
    let [first, count, rest] = words(line);
    let (Some(first), Some(count @ 1..), []) = (number(first), number(count), rest) else {
        return Err(format!(
            "expected BLOCK COUNT, not {}; write two whole numbers such as \"2048 16\", \
             with a count of at least 1",
            quote(line)
        ));
    };
    match first.checked_add(count) {
        Some(end @ ..=MAX_BLOCKS) => Ok(first..end),
        _ => Err("the run ends beyond the largest disk; count in blocks of 4 KiB".into()),
    }
}
