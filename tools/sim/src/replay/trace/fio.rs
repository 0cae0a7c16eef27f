// SPDX-License-Identifier: GPL-2.0-only

//! The iolog of fio: `FILE ACTION [OFFSET LENGTH]`, from version 3 with the time before it.

use anyhow::{bail, Result};
use card_text::{quote, words};

use super::parse::{number, Line, Names, Parser};
use super::{Request, Row};

#[derive(Default)]
pub(super) struct Fio {
    has_times: bool,
    /// The sum of the waits so far, which is version 2's clock.
    waited_us: u64,
    files: Names,
}

/// If `line` is a header, whether the lines under it have times.
fn header(line: &[u8]) -> Result<Option<bool>> {
    match words(line) {
        [b"fio", b"version", b"2", b"iolog"] => Ok(Some(false)),
        [b"fio", b"version", b"3", b"iolog"] => Ok(Some(true)),
        [b"fio", b"version", other, b"iolog"] => {
            bail!("the iolog has version {}; give 2 or 3", quote(other))
        }
        _ => Ok(None),
    }
}

impl Fio {
    pub(super) fn recognise(line: &[u8]) -> Result<Option<Self>> {
        Ok(header(line)?.map(|_| Self::default()))
    }
}

impl Parser for Fio {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        // fio appends to a log that exists, header and all.
        if let Some(has_times) = header(line)? {
            self.has_times = has_times;
            return Ok(Line::Other);
        }
        let (time_us, [file, action, offset, length]) = if self.has_times {
            let [time, rest @ ..] = words::<5>(line);
            (number("time", time)?, rest)
        } else {
            (self.waited_us, words(line))
        };
        let write = match action {
            b"read" => false,
            b"write" => true,
            b"sync" | b"datasync" | b"sync_file_range" | b"trim" => return Ok(Line::Ignored),
            b"add" | b"open" | b"close" | b"unlink" => return Ok(Line::Other),
            b"wait" => {
                self.waited_us = self.waited_us.saturating_add(number("wait", offset)?);
                return Ok(Line::Other);
            }
            _ => bail!(
                "the action is {}; expected one of fio's, such as read",
                quote(action)
            ),
        };
        let request = Request {
            time_us,
            client: 0,
            write,
            offset: number("offset", offset)?,
            length: number("length", length)?,
        };
        Ok(Line::Request(Row {
            object: self.files.number(file),
            whole: false,
            request,
        }))
    }

    fn if_empty(&self) -> &'static str {
        "it has a header, but no read or write"
    }
}
