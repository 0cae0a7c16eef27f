// SPDX-License-Identifier: GPL-2.0-only

//! What Linux's tracing tools share. They show each request as several events, one for each action.
//!
//! The replay plays the events of one action: the best that the trace has.

use std::collections::BTreeMap;

use anyhow::{anyhow, Result};
use card_text::{quote, words};
use clap::ValueEnum;
use coopcache::limits::SECTOR_BYTES;

use super::parse::{number, Findings, Line, Names};
use super::{Request, Row};

/// A step in a request's life. The better ones for a replay come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Action {
    /// Q or block_bio_queue, before any merging
    #[value(alias = "q")]
    Queue,
    /// D or block_rq_issue
    #[value(alias = "d")]
    Issue,
    /// I or block_rq_insert
    #[value(alias = "i")]
    Insert,
    /// C or block_rq_complete
    #[value(alias = "c")]
    Complete,
    /// G, block_getrq or block_io_start, which leave out what is merged later
    #[value(alias = "g")]
    Get,
}

const ACTIONS: usize = Action::Get as usize + 1;

impl Action {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// What a request does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Write,
    Other,
}

impl Kind {
    /// The kind that Linux's flags give, such as `RA` or `FWS`.
    pub(super) fn of(flags: &[u8]) -> Self {
        match b"DWR".map(|flag| flags.contains(&flag)) {
            [false, true, _] => Self::Write,
            [false, false, true] => Self::Read,
            _ => Self::Other,
        }
    }
}

/// An event's fields, as they are printed.
pub(super) struct Event<'a> {
    pub(super) action: Action,
    pub(super) device: &'a [u8],
    pub(super) seconds: &'a [u8],
    pub(super) flags: &'a [u8],
    /// The first sector and the number of sectors. Flushes and commands have none.
    pub(super) range: Result<Option<[&'a [u8]; 2]>>,
}

impl Event<'_> {
    fn request(self) -> Result<Option<Request>> {
        let (kind, seconds) = (Kind::of(self.flags), self.seconds);
        let Some([sector, sectors]) = self.range?.filter(|_| kind != Kind::Other) else {
            return Ok(None);
        };
        let bytes = |name, field| {
            number(name, field).map(|sectors| sectors.saturating_mul(SECTOR_BYTES as u64))
        };
        let request = Request {
            time_us: micros(seconds)
                .ok_or_else(|| anyhow!("the time is {}; expected seconds", quote(seconds)))?,
            client: 0,
            write: kind == Kind::Write,
            offset: bytes("sector", sector)?,
            length: bytes("sector count", sectors)?,
        };
        Ok(Some(request).filter(|it| it.length > 0))
    }
}

/// Whether `word` is a major and a minor number.
pub(super) fn is_device(word: &[u8]) -> bool {
    let mut parts = word.split(|&byte| byte == b',');
    let is_number = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    parts.clone().count() == 2 && parts.all(is_number)
}

pub(super) fn micros(seconds: &[u8]) -> Option<u64> {
    let seconds: f64 = std::str::from_utf8(seconds).ok()?.parse().ok()?;
    (seconds >= 0.0).then_some((seconds * 1e6).round() as u64)
}

/// Picks the events to play.
#[derive(Default)]
pub(super) struct Events {
    /// The action that the user has asked for.
    wanted: Option<Action>,
    /// The best action that has shown a read or a write so far.
    played: Option<Action>,
    devices: Names,
    /// The events of each action that were no read or write.
    ignored: [u64; ACTIONS],
    /// The bytes that each action shows on each device.
    moved: BTreeMap<Vec<u8>, [u64; ACTIONS]>,
}

impl Events {
    pub(super) fn new(wanted: Option<Action>) -> Self {
        Self {
            wanted,
            ..Self::default()
        }
    }

    pub(super) fn take(&mut self, event: Event) -> Result<Line> {
        let Event { action, device, .. } = event;
        if self.wanted.is_some_and(|wanted| wanted != action) {
            return Ok(Line::Other);
        }
        let is_passed_over = self.played.is_some_and(|played| played < action);
        let request = match event.request() {
            Ok(Some(request)) => request,
            Ok(None) => {
                self.ignored[action as usize] += 1;
                return Ok(Line::Other);
            }
            Err(_) if is_passed_over => return Ok(Line::Other),
            Err(error) => return Err(error),
        };
        let mut row = Row::on_disk(request);
        if !is_passed_over {
            row.check()?;
        }
        let moved = match self.moved.get_mut(device) {
            Some(moved) => moved,
            None => self.moved.entry(device.into()).or_default(),
        };
        moved[action as usize] = moved[action as usize].saturating_add(request.length);
        if is_passed_over {
            return Ok(Line::Other);
        }
        if self.played.replace(action) == Some(action) {
            row.object = self.devices.number(device);
            return Ok(Line::Request(row));
        }
        self.devices = Names::default();
        row.object = self.devices.number(device);
        Ok(Line::First(row))
    }

    pub(super) fn finish(self) -> Findings {
        let played = self.played.unwrap_or(Action::Queue);
        let fuller = self.moved.iter().find_map(|(device, moved)| {
            let is_fuller = |it: &&Action| moved[**it as usize] / 2 > moved[played as usize];
            Some((device, Action::value_variants().iter().find(is_fuller)?))
        });
        let warning = match fuller {
            Some((device, fuller)) => Some(format!(
                "the {played} events were played, but the {fuller} events show over twice the data \
                 on device {}; give --action {fuller} or --action {played}",
                String::from_utf8_lossy(device),
                played = played.name(),
                fuller = fuller.name()
            )),
            None => (played == Action::Get && self.wanted.is_none()).then(|| {
                "it has only get events, which leave out merged requests; record the queue events, \
                 or give --action get"
                    .into()
            }),
        };
        Findings {
            warnings: Vec::from_iter(warning),
            ignored_rows: self.ignored[played as usize],
        }
    }
}

/// The lines in which a tracing tool speaks of itself.
#[derive(Default)]
pub(super) struct Remarks {
    first_loss: Option<String>,
}

impl Remarks {
    /// Whether `line` is such a line.
    pub(super) fn take(&mut self, line: &[u8]) -> bool {
        match words(line) {
            [b"Possibly", b"lost"] | [b"lost" | b"Lost", [b'0'..=b'9', ..]] | [_, b"[LOST"] => {
                self.first_loss.get_or_insert_with(|| quote(line));
                true
            }
            // bpftrace prints its maps when it ends.
            [[b'@', ..], _] => true,
            [first, _] => matches!(
                first,
                b"Tracing" | b"Attaching" | b"Attached" | b"Ending" | b"Detaching..."
            ),
        }
    }

    pub(super) fn warning(self) -> Option<String> {
        let line = self.first_loss?;
        Some(format!(
            "requests are missing, for the tracing tool says {line}; record with a larger buffer"
        ))
    }
}
