// SPDX-License-Identifier: GPL-2.0-only

//! From a file's bytes to its lines: gzip, byte-order marks, and every kind of line end.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{bail, ensure, Context, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The bytes in the longest line.
const MAX_LINE_BYTES: usize = 1 << 16;

const GZIP: &[u8] = b"\x1f\x8b";

/// How files that are not text begin, and what to do about each.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; pipe it through zstdcat",
    ),
    (
        b"\xfd7zXZ",
        "it is compressed with xz; pipe it through xzcat",
    ),
    (b"BZh", "it is compressed with bzip2; pipe it through bzcat"),
    (
        b"\x1f\x9d",
        "it is compressed with compress; pipe it through zcat",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (
        b"\x07\x74\x61\x65",
        "it is blktrace's binary output; pipe it through blkparse -i -",
    ),
];

/// The lines of a file, whether it is gzipped or not.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    /// The number of the last line, from 1.
    number: u64,
    line: Vec<u8>,
    /// Whether the last line ended in a carriage return, which a line feed may follow.
    after_return: bool,
}

/// Returns the first bytes of `input`, and all of it again.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

impl<'a> Lines<'a> {
    /// Fails if `input` is in a format that is not text.
    pub fn new(input: impl Read + 'a) -> Result<Self> {
        let (mut start, mut input) = peek(input)?;
        if start.starts_with(GZIP) {
            (start, input) =
                peek(MultiGzDecoder::new(input)).context("its gzip data is damaged")?;
        }
        if let Some((_, remedy)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!(*remedy);
        }
        // Without a mark the bytes pass as they are: a log may hold any bytes.
        let mut decoder = DecodeReaderBytesBuilder::new();
        let text = decoder.utf8_passthru(true).strip_bom(true).build(input);
        Ok(Self {
            input: BufReader::with_capacity(1 << 16, Box::new(text)),
            number: 0,
            line: Vec::new(),
            after_return: false,
        })
    }

    /// The next line that is neither blank nor a comment, and its number.
    pub fn next_line(&mut self) -> Result<Option<(u64, &[u8])>> {
        loop {
            self.number += 1;
            let number = self.number;
            if !self.read().with_context(|| format!("line {number}"))? {
                return Ok(None);
            }
            // A spreadsheet's `#REF!` is no comment.
            if !matches!(
                self.line.trim_ascii(),
                [] | [b'#'] | [b'#', b' ' | b'\t' | b'#', ..]
            ) {
                return Ok(Some((number, &self.line)));
            }
        }
    }

    /// Reads one line, without its end. Returns whether there was one.
    fn read(&mut self) -> Result<bool> {
        self.line.clear();
        loop {
            let bytes = self.input.fill_buf();
            let bytes = bytes.context("the file is damaged or cut short")?;
            if bytes.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_return) && bytes[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = bytes
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let len = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..len]);
            ensure!(
                self.line.len() <= MAX_LINE_BYTES,
                "it is longer than {MAX_LINE_BYTES} bytes; check that it is the right file"
            );
            let ending = end.map(|end| bytes[end]);
            ensure!(
                ending != Some(0),
                "it has a NUL byte; save the file as UTF-8 text"
            );
            self.input.consume(len + usize::from(end.is_some()));
            if let Some(ending) = ending {
                self.after_return = ending == b'\r';
                return Ok(true);
            }
        }
    }
}
