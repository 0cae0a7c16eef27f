// SPDX-License-Identifier: GPL-2.0-only

//! What the formats share: telling them apart, and naming the line that is wrong.

use std::io::Read;

use anyhow::{anyhow, bail, Context, Result};
use card_text::{quote, Lines};
use clap::ValueEnum;
use rustc_hash::FxHashMap;

use super::spool::{Row, Spooler};
use super::{blkparse::Blkparse, clf::Clf, csv::Csv, fio::Fio, Summary};

/// The lines that may come before the first one that shows the format.
const MAX_PREAMBLE: usize = 20;

/// A trace's file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// The columns time_us, client, op, offset and length, under a header
    Csv,
    /// The default output of blkparse
    Blkparse,
    /// An iolog of fio's, version 2 or 3
    Fio,
    /// A web server's log, in Common or Combined Log Format
    Clf,
}

/// What becomes of a row that makes no sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadRows {
    /// It is an error.
    Stop,
    /// It is counted and left out.
    Skip,
}

/// What a line of a trace says.
pub(super) enum Line {
    Request(Row),
    /// It is a request, but neither a read nor a write.
    Ignored,
    /// It is no request at all.
    Other,
}

pub(super) trait Parser {
    /// Reads a line. The first is the one that has shown the format.
    fn parse(&mut self, line: &[u8]) -> Result<Line>;

    /// Whether other text may stand above that line.
    fn allows_title(&self) -> bool {
        true
    }

    /// What to say of a file in which it has found no request.
    fn if_empty(&self) -> &'static str;
}

impl Format {
    /// A parser, if a trace of this format can begin with `line`.
    fn recognise(self, line: &[u8]) -> Result<Option<Box<dyn Parser>>> {
        Ok(match self {
            Self::Csv => Csv::recognise(line)?.map(|it| Box::new(it) as _),
            Self::Blkparse => Blkparse::recognise(line).map(|it| Box::new(it) as _),
            Self::Fio => Fio::recognise(line)?.map(|it| Box::new(it) as _),
            Self::Clf => Clf::recognise(line).map(|it| Box::new(it) as _),
        })
    }

    fn beginning(self) -> &'static str {
        match self {
            Self::Csv => "the CSV header time_us,client,op,offset,length",
            Self::Blkparse => "a blkparse event",
            Self::Fio => "a fio iolog's header",
            Self::Clf => "a line in Common Log Format",
        }
    }
}

/// Spools the requests of `input`. Returns a summary that counts only the rows left out.
pub(super) fn parse(
    input: impl Read,
    format: Option<Format>,
    bad_rows: BadRows,
    spooler: &mut Spooler,
) -> Result<Summary> {
    let formats = format.map_or(Format::value_variants().to_vec(), |format| vec![format]);
    let mut lines = Lines::new(input)?;
    let mut preamble: Vec<(u64, String)> = Vec::new();
    let mut parser: Option<Box<dyn Parser>> = None;
    let mut summary = Summary::default();
    let mut first_bad_row = None;

    while let Some((number, line)) = lines.next_line()? {
        let at_line = || format!("line {number}");
        if parser.is_none() {
            let mut parsers = formats.iter().map(|format| format.recognise(line));
            let found = parsers.find_map(Result::transpose).transpose();
            parser = found.with_context(at_line)?;
            if parser.as_ref().is_some_and(|parser| !parser.allows_title()) {
                if let (Some((number, line)), BadRows::Stop) = (preamble.first(), bad_rows) {
                    bail!("line {number}: {line} is not like the lines below it; remove it");
                }
                summary.bad_rows += preamble.len() as u64;
            }
        }
        let Some(parser) = &mut parser else {
            preamble.push((number, quote(line)));
            if preamble.len() > MAX_PREAMBLE {
                break;
            }
            continue;
        };
        let parsed = parser.parse(line).and_then(|line| match &line {
            Line::Request(row) => row.check().map(|()| line),
            _ => Ok(line),
        });
        match parsed.with_context(at_line) {
            Ok(Line::Request(row)) if row.request.length > 0 => {
                summary.requests += 1;
                spooler.push(&row)?;
            }
            Ok(Line::Request(_) | Line::Ignored) => summary.ignored_rows += 1,
            Ok(Line::Other) => {}
            Err(error) if bad_rows == BadRows::Stop => return Err(error),
            Err(error) => {
                summary.bad_rows += 1;
                first_bad_row.get_or_insert(error);
            }
        }
    }

    match (parser, preamble.first()) {
        (Some(_), _) if summary.requests > 0 => Ok(Summary {
            requests: 0,
            ..summary
        }),
        (Some(parser), _) => Err(first_bad_row.unwrap_or_else(|| anyhow!(parser.if_empty()))),
        (None, Some((number, line))) => {
            let expected: Vec<_> = formats.iter().map(|format| format.beginning()).collect();
            bail!(
                "line {number}: expected {}, not {line}",
                expected.join(", or ")
            )
        }
        (None, None) => bail!("it is empty"),
    }
}

/// The whole number in the field `name`.
pub(super) fn number(name: &str, field: &[u8]) -> Result<u64> {
    let parsed = std::str::from_utf8(field)
        .ok()
        .and_then(|it| it.parse().ok());
    parsed.ok_or_else(|| match field {
        [] => anyhow!("the {name} is missing"),
        _ => anyhow!(
            "the {name} is {}; write a whole number from 0 to 2^64 - 1, in digits only",
            quote(field)
        ),
    })
}

/// Numbers names as they first appear.
#[derive(Default)]
pub(super) struct Names(FxHashMap<Box<[u8]>, u32>);

impl Names {
    pub(super) fn number(&mut self, name: &[u8]) -> u32 {
        if let Some(&number) = self.0.get(name) {
            return number;
        }
        let number = self.0.len() as u32;
        self.0.insert(name.into(), number);
        number
    }
}
