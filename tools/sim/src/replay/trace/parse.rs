// SPDX-License-Identifier: GPL-2.0-only

//! What the formats share: telling them apart, and naming the line that is wrong.

use std::io::Read;

use anyhow::{anyhow, bail, ensure, Context, Result};
use card_text::{quote, Lines};
use rustc_hash::FxHashMap;

use super::profile::Profile;
use super::spool::Row;
use super::{blkparse::Blkparse, clf::Clf, fio::Fio, ftrace::Ftrace, table::Table};
use super::{BadRows, Format, Options, Summary};

/// The lines that may come before the first one that shows the format.
const MAX_PREAMBLE: usize = 20;

/// The formats that a file's first lines are tried with. The first stands for all tables.
const DETECTED: [Format; 6] = [
    Format::Csv,
    Format::Blkparse,
    Format::Fio,
    Format::Clf,
    Format::Ftrace,
    Format::Profile,
];

/// What a line of a trace says.
pub(super) enum Line {
    Request(Row),
    /// It is a request, and all earlier ones are to be forgotten.
    First(Row),
    /// It is a request, but neither a read nor a write.
    Ignored,
    /// It is no request at all.
    Other,
}

/// What a parser knows only at the end of the file.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) warnings: Vec<String>,
    /// The rows to count beside those that it has called [`Line::Ignored`].
    pub(super) ignored_rows: u64,
}

pub(super) trait Parser {
    /// Reads a line.
    fn parse(&mut self, line: &[u8]) -> Result<Line>;

    /// Whether the line that has shown the format needs no more reading.
    fn starts_with_header(&self) -> bool {
        false
    }

    /// Whether `line` may stand above that line, as a title.
    fn allows_above(&self, _line: &[u8]) -> bool {
        true
    }

    /// What to say of a file in which it has found no request.
    fn if_empty(&self) -> &'static str;

    fn finish(self: Box<Self>) -> Findings {
        Findings::default()
    }
}

/// Takes the requests that a parser finds.
pub(super) trait Sink {
    /// Adds a row that has passed [`Row::check`].
    fn push(&mut self, row: &Row) -> Result<()>;

    /// Forgets all rows.
    fn clear(&mut self) -> Result<()>;
}

impl Format {
    /// A parser, if a trace of this format can begin with `line`.
    fn recognise(self, line: &[u8], options: &Options) -> Result<Option<Box<dyn Parser>>> {
        let action = options.action;
        let parser = match self {
            Self::Blkparse => Blkparse::recognise(line, action).map(|it| Box::new(it) as _),
            Self::Ftrace => Ftrace::recognise(line, action).map(|it| Box::new(it) as _),
            Self::Fio => Fio::recognise(line)?.map(|it| Box::new(it) as _),
            Self::Profile => Profile::recognise(line)?.map(|it| Box::new(it) as _),
            Self::Clf => Clf::recognise(line).map(|it| Box::new(it) as _),
            _ => Table::recognise(line, options)?.map(|it| Box::new(it) as _),
        };
        if parser.is_some() {
            let has_events = matches!(self, Self::Blkparse | Self::Ftrace);
            let is_table = !has_events && !matches!(self, Self::Fio | Self::Profile | Self::Clf);
            ensure!(
                is_table || !options.describe_table(),
                "the format {} has fixed columns and units; drop --columns and the units",
                self.name()
            );
            ensure!(
                has_events || action.is_none(),
                "only blkparse and ftrace show several events for a request; drop --action"
            );
        }
        Ok(parser)
    }

    fn beginning(self) -> String {
        match self {
            Self::Csv => "the CSV header time_us,client,op,offset,length".into(),
            Self::Blkparse => "a blkparse event".into(),
            Self::Fio => "a fio iolog's header".into(),
            Self::Profile => "the header card-profile 1".into(),
            Self::Clf => "a line in Common Log Format".into(),
            Self::Ftrace => "an ftrace event".into(),
            _ => format!("a row in the format {}", self.name()),
        }
    }
}

/// The lines above the one that shows the format, with their numbers.
type Preamble = Vec<(u64, Vec<u8>)>;

/// The complaint about a file whose format no line has shown.
fn unrecognised(preamble: &Preamble, options: &Options) -> anyhow::Error {
    let Some((number, line)) = preamble.first() else {
        return anyhow!("it is empty");
    };
    let line = quote(line);
    match options.format {
        _ if options.columns.is_some() => anyhow!(
            "line {number}: neither {line} nor the lines below it have the columns that --columns \
             describes; check their order and their headings"
        ),
        Some(format) => anyhow!("line {number}: expected {}, not {line}", format.beginning()),
        None => anyhow!(
            "line {number}: expected {}, or another format that --help lists, not {line}; describe \
             any other table with --columns, as in --columns time:ms,-,op,offset:sectors,length",
            Format::Csv.beginning()
        ),
    }
}

/// Gives the requests of `input` to `sink`. Returns the warnings, and a summary that counts only
/// the rows left out.
pub(super) fn parse(
    input: impl Read,
    options: &Options,
    sink: &mut impl Sink,
) -> Result<(Summary, Vec<String>)> {
    let formats = (options.format).map_or(DETECTED.to_vec(), |format| vec![format]);
    let skips = options.bad_rows == BadRows::Skip;
    let mut lines = Lines::new(input)?;
    let mut preamble = Preamble::new();
    let mut parser: Option<Box<dyn Parser>> = None;
    let mut summary = Summary::default();
    let (mut has_requests, mut first_bad_row) = (false, None);

    while let Some((number, line)) = lines.next_line()? {
        let at_line = || format!("line {number}");
        let parser = match &mut parser {
            Some(parser) => parser,
            None => {
                let mut parsers = formats.iter().map(|it| it.recognise(line, options));
                let found = parsers.find_map(Result::transpose).transpose();
                let Some(mut found) = found.with_context(at_line)? else {
                    preamble.push((number, line.into()));
                    if preamble.len() > MAX_PREAMBLE {
                        break;
                    }
                    continue;
                };
                let strays: Preamble;
                (preamble, strays) = preamble
                    .into_iter()
                    .partition(|it| found.allows_above(&it.1));
                if let Some((number, line)) = strays.first().filter(|_| !skips) {
                    let cause = found.parse(line).err();
                    bail!(
                        "line {number}: {} is not like the lines below it{}; remove it, or if it \
                         is a header, describe the table with --columns",
                        quote(line),
                        cause.map(|it| format!(" ({it})")).unwrap_or_default()
                    );
                }
                summary.bad_rows += strays.len() as u64;
                let parser = parser.insert(found);
                if parser.starts_with_header() {
                    preamble.push((number, line.into()));
                    continue;
                }
                parser
            }
        };
        let parsed = parser.parse(line).and_then(|line| match &line {
            Line::Request(row) | Line::First(row) => row.check().map(|()| line),
            _ => Ok(line),
        });
        if let Ok(Line::First(_)) = parsed {
            sink.clear()?;
        }
        match parsed.with_context(at_line) {
            Ok(Line::Request(row) | Line::First(row)) if row.request.length > 0 => {
                has_requests = true;
                sink.push(&row)?;
            }
            Ok(Line::Other) => {}
            Ok(_) => summary.ignored_rows += 1,
            // The title comes again where files were joined.
            Err(_) if preamble.iter().any(|(_, title)| title == line) => {}
            Err(error) if !skips => return Err(error),
            Err(error) => {
                summary.bad_rows += 1;
                first_bad_row.get_or_insert(error);
            }
        }
    }

    let parser = parser.ok_or_else(|| unrecognised(&preamble, options))?;
    if !has_requests {
        return Err(first_bad_row.unwrap_or_else(|| match options.action {
            Some(_) => anyhow!("no event of that action is a read or a write; drop --action"),
            None => anyhow!(parser.if_empty()),
        }));
    }
    let findings = parser.finish();
    summary.ignored_rows += findings.ignored_rows;
    Ok((summary, findings.warnings))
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
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn number(&mut self, name: &[u8]) -> u32 {
        if let Some(&number) = self.0.get(name) {
            return number;
        }
        let number = self.0.len() as u32;
        self.0.insert(name.into(), number);
        number
    }
}
