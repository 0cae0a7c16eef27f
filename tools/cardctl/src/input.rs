// SPDX-License-Identifier: GPL-2.0-only

//! Reads a class file, a map, a log or a profile, line by line.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use card_text::{Lines, Unreadable};

use crate::error::{Error, Kind, Result};

/// The cause, a semicolon and the remedy.
pub type Complaint = String;

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path).and_then(|file| match file.metadata()?.is_dir() {
        true => Err(io::ErrorKind::IsADirectory.into()),
        false => Ok(file),
    });
    Ok(Box::new(file.map_err(Error::file("read", path))?))
}

/// Calls `take` for each line that is neither blank nor a comment, up to its first complaint.
pub fn each_line(
    path: &Path,
    input: impl Read,
    mut take: impl FnMut(&[u8]) -> std::result::Result<(), Complaint>,
) -> Result<()> {
    let unreadable = |error: Unreadable| malformed(path, &error.to_string());
    let mut lines = Lines::new(input).map_err(unreadable)?;
    while let Some((number, line)) = lines.next_line().map_err(unreadable)? {
        let line = line.trim_ascii();
        if !line.starts_with(b"#") {
            take(line).map_err(|why| malformed(path, &format!("line {number}: {why}")))?;
        }
    }
    Ok(())
}

pub fn malformed(path: &Path, complaint: &str) -> Error {
    let (cause, remedy) = complaint
        .rsplit_once("; ")
        .unwrap_or((complaint, "check the file"));
    Error::new(Kind::Usage, format!("{}: {cause}", path.display()), remedy)
}
