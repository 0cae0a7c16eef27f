// SPDX-License-Identifier: GPL-2.0-only

//! Splits a table's lines into fields.

use anyhow::{bail, Result};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

/// The delimiter that stands for any run of white space.
pub(super) const SPACES: u8 = b' ';
/// The delimiters, in the order in which they are tried.
const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', SPACES];

/// The fields of one line.
pub(super) struct Fields {
    pub(super) delimiter: u8,
    /// Most tables have no quotation marks, and never need it.
    reader: Option<Box<Reader>>,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Fields {
    /// `line`, split at each of its delimiters in turn.
    pub(super) fn readings(line: &[u8]) -> impl Iterator<Item = Self> + '_ {
        let occurs = |it: &u8| *it == SPACES || line.contains(it);
        DELIMITERS
            .into_iter()
            .filter(occurs)
            .filter_map(|delimiter| {
                let mut fields = Self::new(delimiter);
                fields.split(line).ok().map(|()| fields)
            })
    }

    pub(super) fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            reader: None,
            bytes: Vec::new(),
            ends: Vec::new(),
        }
    }

    pub(super) fn split(&mut self, line: &[u8]) -> Result<()> {
        let (delimiter, is_spaced) = (self.delimiter, self.is_spaced());
        if !is_spaced && line.contains(&b'"') {
            return self.split_quoted(line);
        }
        self.bytes.clear();
        self.ends.clear();
        for field in line.split(|&it| it == delimiter || (is_spaced && it == b'\t')) {
            if !(is_spaced && field.is_empty()) {
                self.bytes.extend_from_slice(field);
                self.ends.push(self.bytes.len());
            }
        }
        Ok(())
    }

    fn split_quoted(&mut self, line: &[u8]) -> Result<()> {
        let build = || Box::new(ReaderBuilder::new().delimiter(self.delimiter).build());
        let reader = self.reader.get_or_insert_with(build);
        self.bytes.resize(line.len() + 1, 0);
        self.ends.resize(line.len() + 2, 0);
        let (_, _, bytes, ends) = reader.read_record(line, &mut self.bytes, &mut self.ends);
        let (bytes, more) = (&mut self.bytes[bytes..], &mut self.ends[ends..]);
        let (result, _, _, last) = reader.read_record(b"\n", bytes, more);
        self.ends.truncate(ends + last);
        if result != ReadRecordResult::Record {
            reader.reset();
            bail!("a quotation mark is not closed");
        }
        Ok(())
    }

    pub(super) fn is_spaced(&self) -> bool {
        self.delimiter == SPACES
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The number of fields up to the last that is not empty.
    pub(super) fn width(&self) -> usize {
        self.filled().next_back().map_or(0, |last| last + 1)
    }

    /// A field without the spaces and quotes around it. Past the last, it is empty.
    pub(super) fn get(&self, nth: usize) -> &[u8] {
        if nth >= self.len() {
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

    /// The places of the fields that are not empty.
    pub(super) fn filled(&self) -> impl DoubleEndedIterator<Item = usize> + '_ {
        (0..self.len()).filter(|&nth| !self.get(nth).is_empty())
    }

    /// How many fields begin with a digit.
    pub(super) fn numbers(&self) -> usize {
        let is_number = |&nth: &usize| self.get(nth)[0].is_ascii_digit();
        self.filled().filter(is_number).count()
    }
}
