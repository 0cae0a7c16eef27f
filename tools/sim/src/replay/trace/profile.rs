// SPDX-License-Identifier: GPL-2.0-only

//! The profile that `cardctl record` writes: `BLOCK COUNT` for each run that a node has read.

use anyhow::{bail, Result};
use card_text::{quote, uncommented, words};

use super::parse::{number, Line, Parser};
use super::{Request, Row, BLOCK};

pub(super) struct Profile;

fn is_header(line: &[u8]) -> Result<bool> {
    match words(line) {
        [b"card-profile", b"1"] => Ok(true),
        [b"card-profile", other] => bail!("the profile has version {}; give 1", quote(other)),
        _ => Ok(false),
    }
}

impl Profile {
    pub(super) fn recognise(line: &[u8]) -> Result<Option<Self>> {
        Ok(is_header(line)?.then_some(Self))
    }
}

impl Parser for Profile {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let line = String::from_utf8_lossy(line);
        let line = uncommented(&line).as_bytes();
        if line.is_empty() || is_header(line)? {
            return Ok(Line::Other);
        }
        let [first, count] = words(line);
        let request = Request {
            time_us: 0,
            client: 0,
            write: false,
            offset: number("block", first)?.saturating_mul(BLOCK),
            length: number("count", count)?.saturating_mul(BLOCK),
        };
        Ok(Line::Request(Row {
            object: 0,
            whole: false,
            request,
        }))
    }

    fn if_empty(&self) -> &'static str {
        "it has a header, but no run of blocks"
    }
}
