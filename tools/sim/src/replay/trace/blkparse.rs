// SPDX-License-Identifier: GPL-2.0-only

//! The default output of blkparse: `8,0 3 1 0.000000000 697 Q R 223490 + 8 [cat]`.
//!
//! A request shows as several events. Its Q event is the one before any merging.

use anyhow::{anyhow, ensure, Result};
use card_text::{quote, words};
use coopcache::limits::SECTOR_BYTES;

use super::parse::{number, Line, Names, Parser};
use super::{Request, Row};

#[derive(Default)]
pub(super) struct Blkparse {
    devices: Names,
}

/// Whether `word` is a major and a minor number.
fn is_device(word: &[u8]) -> bool {
    let mut parts = word.split(|&byte| byte == b',');
    let is_number = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    parts.clone().count() == 2 && parts.all(is_number)
}

fn micros(seconds: &[u8]) -> Option<u64> {
    let seconds: f64 = std::str::from_utf8(seconds).ok()?.parse().ok()?;
    (seconds >= 0.0).then_some((seconds * 1e6).round() as u64)
}

impl Blkparse {
    pub(super) fn recognise(line: &[u8]) -> Option<Self> {
        let [device, _cpu, _serial, time, _pid, action] = words(line);
        (is_device(device) && micros(time).is_some() && !action.is_empty()).then(Self::default)
    }
}

impl Parser for Blkparse {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let [device, _cpu, _serial, time, _pid, action, kind, sector, plus, sectors] = words(line);
        // Every line of the closing statistics starts with a word.
        if !device.first().is_some_and(u8::is_ascii_digit) {
            return Ok(Line::Other);
        }
        ensure!(
            is_device(device) && !action.is_empty(),
            "{} is not an event; run blkparse without -f",
            quote(line)
        );
        if action != b"Q" {
            return Ok(Line::Other);
        }
        ensure!(!sector.is_empty(), "the event is cut short");
        let (read, write) = (kind.contains(&b'R'), kind.contains(&b'W'));
        // Flushes and commands that are passed through have no range.
        let is_bare = [sector, plus]
            .iter()
            .any(|word| word.starts_with(b"[") || word.starts_with(b"("));
        if is_bare || !(read || write) || kind.contains(&b'D') {
            return Ok(Line::Ignored);
        }
        ensure!(
            plus == b"+",
            "expected SECTOR + COUNT after {}",
            quote(kind)
        );
        let bytes = |name, field| {
            number(name, field).map(|sectors| sectors.saturating_mul(SECTOR_BYTES as u64))
        };
        let request = Request {
            time_us: micros(time)
                .ok_or_else(|| anyhow!("the time is {}; expected seconds", quote(time)))?,
            client: 0,
            write,
            offset: bytes("sector", sector)?,
            length: bytes("sector count", sectors)?,
        };
        Ok(Line::Request(Row {
            object: self.devices.number(device),
            whole: false,
            request,
        }))
    }

    fn if_empty(&self) -> &'static str {
        "it has no Q event of a read or a write; record with blktrace -a queue"
    }
}
