// SPDX-License-Identifier: GPL-2.0-only

//! Reads text files as people really save them, for cardctl and card-sim.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod lines;
#[cfg(test)]
mod mutations;
mod number;
pub mod profile;
mod weblog;

pub use lines::{lines, Lines, Unreadable};
pub use number::{count, duration, size};
pub use weblog::LogEntry;

/// The start of `text`, fit for a message.
pub fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    format!("{start:?}{}", if text.len() > SHOWN { "..." } else { "" })
}

/// The words of `line`, each of them empty once there are no more.
pub fn words<const N: usize>(line: &[u8]) -> [&[u8]; N] {
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|it| !it.is_empty());
    std::array::from_fn(|_| words.next().unwrap_or_default())
}

/// The line up to its comment, which starts with `#` or `;` at the start or after white space.
pub fn uncommented(line: &str) -> &str {
    let starts_comment =
        |&(at, _): &(usize, &str)| !line[..at].ends_with(|c: char| !c.is_whitespace());
    let comment = line.match_indices(['#', ';']).find(starts_comment);
    line[..comment.map_or(line.len(), |(at, _)| at)].trim()
}
