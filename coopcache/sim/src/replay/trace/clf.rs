// SPDX-License-Identifier: GPL-2.0-only

//! A web server's log: `HOST - - [01/Aug/1995:00:00:01 -0400] "GET /path HTTP/1.0" 200 1839`.
//!
//! Each host is a client and each path a file, as large as its largest reply. A successful GET
//! reads all of it.

use anyhow::{anyhow, Result};
use chrono::DateTime;

use super::parse::{number, quote, words, Line, Names, Parser};
use super::{Request, Row};

#[derive(Default)]
pub(super) struct Clf {
    hosts: Names,
    paths: Names,
}

struct Entry<'a> {
    host: &'a [u8],
    date: &'a [u8],
    request: &'a [u8],
    status: &'a [u8],
    size: &'a [u8],
}

fn split_once<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.windows(mark.len()).position(|window| window == mark)?;
    Some((&text[..at], &text[at + mark.len()..]))
}

impl<'a> Entry<'a> {
    fn of(line: &'a [u8]) -> Option<Self> {
        let (who, rest) = split_once(line, b" [")?;
        let (date, rest) = split_once(rest, b"] \"")?;
        // Old servers don't escape quotes, so the request ends at the one that a status follows.
        let end = rest.windows(6).position(|window| match window {
            [b'"', b' ', status @ .., b' '] => status.iter().all(u8::is_ascii_digit),
            _ => false,
        })?;
        let [status, size] = words(&rest[end + 1..]);
        // Apache can put the virtual host first.
        let host = match words(who) {
            [host, _, _, []] | [_, host, _, _] => host,
        };
        Some(Self {
            host,
            date,
            request: &rest[..end],
            status,
            size,
        })
    }

    fn time_us(&self) -> Option<u64> {
        let date = std::str::from_utf8(self.date).ok()?;
        let time = DateTime::parse_from_str(date, "%d/%b/%Y:%H:%M:%S%.f %z").ok()?;
        time.timestamp_micros().try_into().ok()
    }
}

impl Clf {
    pub(super) fn recognise(line: &[u8]) -> Option<Self> {
        Entry::of(line).map(|_| Self::default())
    }
}

impl Parser for Clf {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let entry = Entry::of(line).ok_or_else(|| {
            let line = quote(line);
            anyhow!("expected HOST - - [DATE] \"REQUEST\" STATUS SIZE, not {line}")
        })?;
        let [method, path] = words(entry.request);
        if method != b"GET" || entry.status != b"200" || matches!(entry.size, b"-" | b"0") {
            return Ok(Line::Ignored);
        }
        let time_us = entry.time_us().ok_or_else(|| {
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

    fn allows_title(&self) -> bool {
        false
    }

    fn if_empty(&self) -> &'static str {
        "it has no GET with status 200 and a size"
    }
}
