// SPDX-License-Identifier: GPL-2.0-only

//! The block tracepoints, as ftrace, `trace-cmd report` and `perf script` print them:
//! `cat-697 [003] ..... 12.000100: block_rq_issue: 8,0 RA 4096 () 223490 + 8 [cat]`.

use anyhow::{anyhow, Result};

use super::blkparse;
use super::events::{is_device, micros, Action, Event, Events, Remarks};
use super::parse::{Findings, Line, Parser};

pub(super) struct Ftrace {
    events: Events,
    remarks: Remarks,
}

fn all_words(line: &[u8]) -> Vec<&[u8]> {
    let words = line.split(u8::is_ascii_whitespace);
    words.filter(|it| !it.is_empty()).collect()
}

/// The time, and the words after it. A process's name, with any spaces, comes first.
fn split_at_time<'a, 'b>(words: &'b [&'a [u8]]) -> Option<(&'a [u8], &'b [&'a [u8]])> {
    words.iter().enumerate().find_map(|(nth, word)| {
        let seconds = word.strip_suffix(b":")?;
        (seconds.contains(&b'.') && micros(seconds).is_some()).then(|| (seconds, &words[nth + 1..]))
    })
}

fn action(tracepoint: &[u8]) -> Option<Action> {
    match tracepoint.strip_prefix(b"block:").unwrap_or(tracepoint) {
        b"block_bio_queue:" => Some(Action::Queue),
        b"block_rq_issue:" => Some(Action::Issue),
        b"block_rq_insert:" => Some(Action::Insert),
        b"block_rq_complete:" => Some(Action::Complete),
        b"block_getrq:" | b"block_io_start:" => Some(Action::Get),
        _ => None,
    }
}

fn event<'a>(words: &[&'a [u8]]) -> Option<Event<'a>> {
    let (seconds, rest) = split_at_time(words)?;
    let word = |nth: usize| rest.get(nth).copied().unwrap_or_default();
    // The tracer `blk` prints the second half of blkparse's line.
    if is_device(word(0)) {
        return blkparse::event(word(0), seconds, [1, 2, 3, 4, 5].map(word));
    }
    // perf may put a count before the tracepoint.
    let (at, action) = (0..2).find_map(|nth| Some((nth, action(word(nth))?)))?;
    let range = rest.windows(4).find(|it| it[1] == b"+");
    let range = range.filter(|_| is_device(word(at + 1)));
    Some(Event {
        action,
        device: word(at + 1),
        seconds,
        flags: word(at + 2),
        range: range
            .map(|it| Some([it[0], it[2]]))
            .ok_or_else(|| anyhow!("expected MAJOR,MINOR FLAGS ... SECTOR + COUNT [PROCESS]")),
    })
}

impl Ftrace {
    pub(super) fn recognise(line: &[u8], action: Option<Action>) -> Option<Self> {
        let words = all_words(line);
        let is_cpu = |it: &&[u8]| matches!(it, [b'[', b'0'..=b'9', _, .., b'0'..=b'9', b']']);
        let is_traced = words.iter().any(is_cpu) && split_at_time(&words).is_some();
        (is_traced || event(&words).is_some()).then(|| Self {
            events: Events::new(action),
            remarks: Remarks::default(),
        })
    }
}

impl Parser for Ftrace {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        let Some(event) = event(&all_words(line)) else {
            // Other tracepoints and stack traces may stand between the events.
            self.remarks.take(line);
            return Ok(Line::Other);
        };
        self.events.take(event)
    }

    fn if_empty(&self) -> &'static str {
        "it has no block event of a read or a write; record the tracepoint block:block_bio_queue"
    }

    fn finish(self: Box<Self>) -> Findings {
        let mut findings = self.events.finish();
        findings.warnings.extend(self.remarks.warning());
        findings
    }
}
