// SPDX-License-Identifier: GPL-2.0-only

//! The profile that `cardctl record` writes: `BLOCK COUNT` for each run that a node has read.

use anyhow::{Error, Result};
use card_text::profile::{check_header, parse_run, MAGIC};
use card_text::{uncommented, words};

use super::parse::{Line, Parser};
use super::{Request, Row, BLOCK};

pub(super) struct Profile;

fn is_header(line: &[u8]) -> Result<bool> {
    if words(line) != [MAGIC.as_bytes()] {
        return Ok(false);
    }
    let line = String::from_utf8_lossy(line);
    check_header(uncommented(&line).as_bytes()).map_err(Error::msg)?;
    Ok(true)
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
        let run = parse_run(line).map_err(Error::msg)?;
        let request = Request {
            time_us: 0,
            client: 0,
            write: false,
            offset: run.start * BLOCK,
            length: (run.end - run.start) * BLOCK,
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
