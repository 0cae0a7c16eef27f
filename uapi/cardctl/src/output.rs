// SPDX-License-Identifier: GPL-2.0-only

//! Everything that cardctl prints goes through here.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use crate::error::{strerror, Error, Kind, Result};

/// Prints a result. A reader that has left, like `head`, is no failure.
pub fn print(text: impl Display) -> Result<()> {
    match io::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::new(
            Kind::Other,
            format!("cannot write the output: {}", strerror(&error)),
            "send it elsewhere",
        )),
        _ => Ok(()),
    }
}

/// Prints one line on stderr, whatever characters the user's text has brought along.
pub fn note(text: impl Display) {
    let line = format!("cardctl: {}\n", escape(&text.to_string()));
    // There is nowhere left to report a failure.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Spells out the characters that a terminal would act on or hide.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '\'' | '"' | '\\' => escaped.push(c),
            _ => escaped.extend(c.escape_debug()),
        }
    }
    escaped
}

/// A path as one word of a command that the user may paste.
pub fn shell_word(path: &Path) -> String {
    shell_words::quote(&path.to_string_lossy()).into_owned()
}
