// SPDX-License-Identifier: GPL-2.0-only

//! The default output of blkparse: `8,0 3 1 0.000000000 697 Q R 223490 + 8 [cat]`.

use anyhow::{anyhow, ensure, Result};
use card_text::{quote, words};

use super::events::{is_device, micros, Action, Event, Events, Kind};
use super::parse::{Findings, Line, Parser};

pub(super) struct Blkparse(Events);

impl Blkparse {
    pub(super) fn recognise(line: &[u8], action: Option<Action>) -> Option<Self> {
        let [device, _cpu, _serial, time, _pid, letter] = words(line);
        (is_device(device) && micros(time).is_some() && !letter.is_empty())
            .then(|| Self(Events::new(action)))
    }
}

/// The event that ends in these words, unless its action is of no use to a replay.
pub(super) fn event<'a>(
    device: &'a [u8],
    seconds: &'a [u8],
    [letter, flags, sector, plus, sectors]: [&'a [u8]; 5],
) -> Option<Event<'a>> {
    let action = match letter {
        b"Q" => Action::Queue,
        b"D" => Action::Issue,
        b"I" => Action::Insert,
        b"C" => Action::Complete,
        b"G" => Action::Get,
        _ => return None,
    };
    let is_bare = |word: &[u8]| word.starts_with(b"[") || word.starts_with(b"(");
    let range = if sector.is_empty() {
        Err(anyhow!("the event is cut short"))
    } else if is_bare(sector) || is_bare(plus) || Kind::of(flags) == Kind::Other {
        Ok(None)
    } else if plus == b"+" {
        Ok(Some([sector, sectors]))
    } else {
        Err(anyhow!("expected SECTOR + COUNT after {}", quote(flags)))
    };
    Some(Event {
        action,
        device,
        seconds,
        flags,
        range,
    })
}

impl Parser for Blkparse {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let [device, _cpu, _serial, time, _pid, rest @ ..] = words::<10>(line);
        // Every line of the closing statistics starts with a word.
        if !device.first().is_some_and(u8::is_ascii_digit) {
            return Ok(Line::Other);
        }
        ensure!(
            is_device(device) && !rest[0].is_empty(),
            "{} is not an event; run blkparse without -f, or describe it with --columns",
            quote(line)
        );
        event(device, time, rest).map_or(Ok(Line::Other), |event| self.0.take(event))
    }

    /// A line that starts like a device's number is a damaged event.
    fn allows_above(&self, line: &[u8]) -> bool {
        let [first] = words(line);
        !(first.first().is_some_and(u8::is_ascii_digit) && first.contains(&b','))
    }

    fn if_empty(&self) -> &'static str {
        "it has no Q, D, I, C or G event of a read or a write; record with blktrace -a queue"
    }

    fn finish(self: Box<Self>) -> Findings {
        self.0.finish()
    }
}
