// SPDX-License-Identifier: GPL-2.0-only

//! CSV with the columns `time_us`, `client`, `op`, `offset` and `length`, in any order.

use anyhow::{bail, ensure, Result};
use card_text::quote;
use coopcache::limits::SECTOR_BYTES;
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::parse::{number, Line, Parser};
use super::{Request, Row};

const COLUMNS: [&str; 5] = ["time_us", "client", "op", "offset", "length"];
/// Those before this may be left out.
const FIRST_REQUIRED: usize = 2;

/// Splits lines into fields.
struct Fields {
    reader: Reader,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    len: usize,
}

impl Fields {
    fn new(delimiter: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(delimiter).build(),
            bytes: Vec::new(),
            ends: Vec::new(),
            len: 0,
        }
    }

    fn split(&mut self, line: &[u8]) -> Result<()> {
        self.bytes.resize(line.len() + 1, 0);
        self.ends.resize(line.len() + 2, 0);
        let (_, _, bytes, ends) = (self.reader).read_record(line, &mut self.bytes, &mut self.ends);
        let (bytes, more) = (&mut self.bytes[bytes..], &mut self.ends[ends..]);
        let (result, _, _, last) = self.reader.read_record(b"\n", bytes, more);
        self.len = ends + last;
        if result != ReadRecordResult::Record {
            self.reader.reset();
            bail!("a quotation mark is not closed");
        }
        Ok(())
    }

    /// A field without the spaces and quotes around it. Past the last, it is empty.
    fn get(&self, nth: usize) -> &[u8] {
        if nth >= self.len {
            return &[];
        }
        let start = nth.checked_sub(1).map_or(0, |before| self.ends[before]);
        let field = &self.bytes[start..self.ends[nth]];
        if field.iter().all(u8::is_ascii_alphanumeric) {
            return field;
        }
        let is_padding = |it: char| it.is_whitespace() || matches!(it, '"' | '\u{feff}');
        std::str::from_utf8(field).map_or(field, |text| text.trim_matches(is_padding).as_bytes())
    }

    /// Whether the field is the heading `name`, whatever its case and punctuation.
    fn is_heading(&self, nth: usize, name: &str) -> bool {
        let letters = self.get(nth).iter().filter(|it| it.is_ascii_alphanumeric());
        let expected = name.bytes().filter(u8::is_ascii_alphanumeric);
        letters.map(u8::to_ascii_lowercase).eq(expected)
    }

    fn filled(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.len).filter(|&nth| !self.get(nth).is_empty())
    }
}

pub(super) struct Csv {
    fields: Fields,
    /// Where each of [`COLUMNS`] is.
    places: [Option<usize>; COLUMNS.len()],
    /// The fields in the header.
    width: usize,
    rows: u64,
}

impl Csv {
    pub(super) fn recognise(line: &[u8]) -> Result<Option<Self>> {
        for delimiter in *b",;\t|" {
            let mut fields = Fields::new(delimiter);
            if fields.split(line).is_err() {
                continue;
            }
            let places =
                COLUMNS.map(|name| fields.filled().find(|&it| fields.is_heading(it, name)));
            if places.iter().flatten().count() >= 2 {
                let csv = Self {
                    width: fields.len,
                    fields,
                    places,
                    rows: 0,
                };
                return csv.check_header().map(|()| Some(csv));
            }
        }
        Ok(None)
    }

    fn check_header(&self) -> Result<()> {
        let fields = &self.fields;
        let unknown = || {
            fields
                .filled()
                .filter(|&it| !self.places.contains(&Some(it)))
        };
        for (nth, (name, place)) in COLUMNS.iter().zip(self.places).enumerate() {
            ensure!(
                !unknown().any(|it| fields.is_heading(it, name)),
                "two columns are called {name}; remove one"
            );
            // A column that seems to be left out may only be misnamed.
            ensure!(
                place.is_some() || (nth < FIRST_REQUIRED && unknown().next().is_none()),
                "the header has no column {name}; name the columns {}",
                COLUMNS.join(",")
            );
        }
        Ok(())
    }

    /// The number in one of [`COLUMNS`], if the trace has that.
    fn number(&self, column: usize) -> Result<Option<u64>> {
        let field = self.places[column].map(|place| match self.fields.get(place) {
            // A spreadsheet may add decimals. Three zeros could be thousands.
            [whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0'] => whole,
            field => field,
        });
        let parse = |field| {
            let is_bytes = column > FIRST_REQUIRED;
            number(COLUMNS[column], field).or_else(|error| scientific(field, is_bytes).ok_or(error))
        };
        field.map(parse).transpose()
    }
}

/// A whole number with an exponent. Bytes that may have been rounded count only as whole sectors.
fn scientific(field: &[u8], is_bytes: bool) -> Option<u64> {
    let (mantissa, exponent) = std::str::from_utf8(field).ok()?.split_once(['e', 'E'])?;
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: u128 = format!("{whole}{decimals}").parse().ok()?;
    let scaled = digits.checked_mul(10u128.checked_pow(exponent.parse().ok()?)?)?;
    let unit = 10u128.checked_pow(decimals.len() as u32)?;
    let value = scaled / unit;
    let is_doubtful = is_bytes && unit > 1 && value > digits && value % SECTOR_BYTES as u128 != 0;
    value
        .try_into()
        .ok()
        .filter(|_| scaled % unit == 0 && !is_doubtful)
}

impl Parser for Csv {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        self.fields.split(line)?;
        let fields = &self.fields;
        let op = self.places[2].unwrap_or_default();
        let is = |name: &str| fields.get(op).eq_ignore_ascii_case(name.as_bytes());
        let write = match () {
            () if is("r") || is("read") => false,
            () if is("w") || is("write") => true,
            // An empty row, or the header, which comes again where files were joined.
            () if fields.filled().next().is_none() => return Ok(Line::Other),
            () if (COLUMNS.iter().zip(self.places))
                .all(|(name, place)| place.is_none_or(|it| fields.is_heading(it, name))) =>
            {
                return Ok(Line::Other)
            }
            () if fields.len < self.width => {
                bail!(
                    "it has {} of the header's {} fields",
                    fields.len,
                    self.width
                )
            }
            () => bail!("the op is {}; write R or W", quote(fields.get(op))),
        };
        ensure!(
            (self.width..fields.len).all(|nth| fields.get(nth).is_empty()),
            "it has {} fields, but the header has {}",
            fields.len,
            self.width
        );
        let request = Request {
            time_us: self.number(0)?.unwrap_or(self.rows),
            client: self.number(1)?.unwrap_or_default(),
            write,
            offset: self.number(3)?.unwrap_or_default(),
            length: self.number(4)?.unwrap_or_default(),
        };
        self.rows += 1;
        Ok(Line::Request(Row::on_disk(request)))
    }

    fn if_empty(&self) -> &'static str {
        "it has a header, but no read or write"
    }
}
