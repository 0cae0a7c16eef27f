// SPDX-License-Identifier: GPL-2.0-only

//! A web server's log.
//!
//! Each host is a client and each path a file, as large as its largest reply. A successful GET
//! reads all of it.

use anyhow::{anyhow, Result};
use card_text::{quote, LogEntry};
use chrono::DateTime;

use super::parse::{number, Line, Names, Parser};
use super::{Request, Row};

#[derive(Default)]
pub(super) struct Clf {
    hosts: Names,
    paths: Names,
}

fn time_us(date: &[u8]) -> Option<u64> {
    let date = std::str::from_utf8(date).ok()?;
    let time = DateTime::parse_from_str(date, "%d/%b/%Y:%H:%M:%S%.f %z").ok()?;
    time.timestamp_micros().try_into().ok()
}

impl Clf {
    pub(super) fn recognise(line: &[u8]) -> Option<Self> {
        LogEntry::of(line).map(|_| Self::default())
    }
}

impl Parser for Clf {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let entry = LogEntry::of(line).ok_or_else(|| {
            let line = quote(line);
            anyhow!("expected {}, not {line}", LogEntry::FORM)
        })?;
        let Some(path) = entry.file() else {
            return Ok(Line::Ignored);
        };
        let time_us = time_us(entry.date).ok_or_else(|| {
            let date = quote(entry.date);
            anyhow!("the date is {date}; expected one like 01/Aug/1995:00:00:01 -0400")
        })?;
        let request = Request {
            time_us,
            length: number("size", entry.size)?,
            client: self.hosts.number(entry.host).into(),
            write: false,
            offset: 0,
        };
        Ok(Line::Request(Row {
            object: self.paths.number(path),
            whole: true,
            request,
        }))
    }

    fn allows_above(&self, _line: &[u8]) -> bool {
        false
    }

    fn if_empty(&self) -> &'static str {
        "it has no GET with status 200 and a size"
    }
}
