// SPDX-License-Identifier: GPL-2.0-only

//! Everything that cardctl prints goes through here.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use card_uapi::PolicyName;
use serde::Serialize;
use tabwriter::TabWriter;

use crate::args;
use crate::error::{strerror, Error, Kind, Result};
use crate::values::BLOCK_BYTES;

/// Prints a result. A reader that has left, like `head`, is no failure.
pub fn print(text: impl Display) -> Result<()> {
    offer(text).map(drop)
}

/// Prints a result, and says whether anybody still reads.
pub fn offer(text: impl Display) -> Result<bool> {
    match io::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::new(
            Kind::Other,
            format!("cannot write the output: {}", strerror(&error)),
            "send it elsewhere",
        )),
        outcome => Ok(outcome.is_ok()),
    }
}

pub fn json(report: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(report).map_err(|error| Error::os(&error.into()))?)
}

/// Lines up the rows under their headings, which tabs separate.
pub fn table<const N: usize>(
    headings: &str,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let lines = rows.into_iter().map(|row| format!("\n{}", row.join("\t")));
    let text = headings.to_owned() + &lines.collect::<String>();
    let mut aligned = Vec::new();
    let mut writer = TabWriter::new(&mut aligned);
    // Writing to memory does not fail.
    let _ = writer
        .write_all(text.as_bytes())
        .and_then(|()| writer.flush());
    String::from_utf8_lossy(&aligned).into_owned()
}

/// Prints one line on stderr, whatever characters the user's text has brought along.
pub fn note(text: impl Display) {
    let program = args::program();
    let line = format!("{program}: {}\n", escape(&text.to_string()));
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

/// A size as `--cache` takes it, to a tenth of its unit.
pub fn size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = "";
    for larger in ["K", "M", "G", "T", "P", "E"] {
        if value >= 1023.95 {
            (value, unit) = (value / 1024.0, larger);
        }
    }
    format!("{}{unit}", (value * 10.0).round() / 10.0)
}

/// The size of so many cache blocks.
pub fn blocks(count: u64) -> String {
    size(count.saturating_mul(BLOCK_BYTES))
}

/// A time, to about three digits.
pub fn latency(micros: u64) -> String {
    match micros {
        0..1000 => format!("{micros}us"),
        1000..1_000_000 => format!("{:.1}ms", micros as f64 / 1e3),
        _ => format!("{:.1}s", micros as f64 / 1e6),
    }
}

/// The policy in force.
pub fn policy(policy: Option<PolicyName>) -> String {
    policy.map_or("none".into(), |name| name.to_string())
}

/// Prints what only a person at a terminal needs to hear.
pub fn chat(text: impl Display) -> Result<()> {
    if io::stdout().is_terminal() {
        print(text)?;
    }
    Ok(())
}
