// SPDX-License-Identifier: GPL-2.0-only

//! From a file's bytes to its lines: gzip, byte-order marks, and every kind of line end.

use std::fmt;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The bytes in the longest line.
const MAX_LINE_BYTES: usize = 1 << 16;

const GZIP: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// How files that are not text begin, what each is, and what to do about it.
const NOT_TEXT: &[(&[u8], &str, &str)] = &[
    (
        b"\x28\xb5\x2f\xfd",
        "compressed with zstd",
        "pipe it through zstdcat",
    ),
    (b"\xfd7zXZ", "compressed with xz", "pipe it through xzcat"),
    (b"BZh", "compressed with bzip2", "pipe it through bzcat"),
    (
        b"\x1f\x9d",
        "compressed with compress",
        "pipe it through zcat",
    ),
    (
        b"PK\x03\x04",
        "a zip archive or a workbook",
        "unpack it, or save it as CSV",
    ),
    (
        b"\x07\x74\x61\x65",
        "blktrace's binary output",
        "pipe it through blkparse -i -",
    ),
    (b"PERFILE2", "perf's binary output", "pipe perf script in"),
    (
        b"\x17\x08\x44tracing",
        "trace-cmd's binary output",
        "pipe trace-cmd report in",
    ),
    (
        b"\x04\x22\x4d\x18",
        "compressed with lz4",
        "pipe it through lz4cat",
    ),
    (b"7z\xbc\xaf", "a 7-Zip archive", "unpack it"),
    (b"PAR1\x15", "a Parquet file", "save it as CSV"),
];

/// What marks a tar archive, and where the mark ends.
const TAR: (&[u8], usize) = (b"\0ustar", 262);

/// Why a file is not text. It displays as the line, the cause and the remedy.
#[derive(Debug)]
pub struct Unreadable {
    /// The line's number, unless the whole file is at fault.
    pub line: Option<u64>,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub remedy: &'static str,
}

type Result<T> = std::result::Result<T, Unreadable>;

impl Unreadable {
    fn new(cause: impl Into<String>, remedy: &'static str) -> Self {
        Self {
            line: None,
            cause: cause.into(),
            remedy,
        }
    }
}

impl From<io::Error> for Unreadable {
    fn from(error: io::Error) -> Self {
        let cause = match error.raw_os_error() {
            Some(_) => format!("it cannot be read: {error}"),
            None => format!("the file is damaged or cut short: {error}"),
        };
        Self::new(cause, "check the file")
    }
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Unreadable {}

/// The lines of a small file that is not compressed, with their numbers, as [`Lines`] gives them.
/// Bytes that are not text become U+FFFD.
pub fn lines(bytes: &[u8]) -> Result<Vec<(usize, String)>> {
    let (mut lines, mut all) = (Lines::uncompressed(bytes)?, Vec::new());
    while let Some((number, line)) = lines.next_line()? {
        all.push((number as usize, String::from_utf8_lossy(line).into_owned()));
    }
    Ok(all)
}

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
    let mut start = Vec::with_capacity(TAR.1);
    input.by_ref().take(TAR.1 as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

impl<'a> Lines<'a> {
    /// Fails if `input` is in a format that is not text.
    pub fn new(input: impl Read + 'a) -> Result<Self> {
        match peek(input)? {
            (start, input) if start.starts_with(GZIP) => {
                Self::uncompressed(MultiGzDecoder::new(input))
            }
            (_, input) => Self::uncompressed(input),
        }
    }

    fn uncompressed(input: impl Read + 'a) -> Result<Self> {
        let (start, input) = peek(input)?;
        if let Some((_, what, remedy)) =
            NOT_TEXT.iter().find(|(magic, ..)| start.starts_with(magic))
        {
            return Err(Unreadable::new(format!("it is {what}"), remedy));
        }
        if start.len() == TAR.1 && start.ends_with(TAR.0) {
            return Err(Unreadable::new("it is a tar archive", "unpack it"));
        }
        // UTF-16 gets the mark that it lacks. Other bytes pass as they are: a log may hold any.
        let mark: &[u8] = match start[..] {
            [1..=0x7f, 0, _, 0, _, 0, ..] => b"\xff\xfe",
            [0, 1..=0x7f, 0, _, 0, _, ..] => b"\xfe\xff",
            _ => b"",
        };
        // Clearing large buffers takes longer than reading a short file.
        let room = if start.len() < TAR.1 { TAR.1 } else { 1 << 16 };
        let mut decoder = DecodeReaderBytesBuilder::new();
        let text = decoder
            .utf8_passthru(true)
            .strip_bom(true)
            .build_with_buffer(mark.chain(input), vec![0; room])?;
        Ok(Self {
            input: BufReader::with_capacity(room, Box::new(text)),
            number: 0,
            line: Vec::new(),
            after_return: false,
        })
    }

    /// The next line that is neither blank nor a comment, and its number.
    pub fn next_line(&mut self) -> Result<Option<(u64, &[u8])>> {
        loop {
            self.number += 1;
            let line = Some(self.number);
            if !self.read().map_err(|error| Unreadable { line, ..error })? {
                return Ok(None);
            }
            // Files that were joined have a mark each.
            while self.line.starts_with(BYTE_ORDER_MARK) {
                self.line.drain(..BYTE_ORDER_MARK.len());
            }
            // A spreadsheet's `#REF!` is no comment.
            if !matches!(
                self.line.trim_ascii(),
                [] | [b'#'] | [b'#', b' ' | b'\t' | b'#', ..]
            ) {
                return Ok(Some((self.number, &self.line)));
            }
        }
    }

    /// Reads one line, without its end. Returns whether there was one.
    fn read(&mut self) -> Result<bool> {
        self.line.clear();
        loop {
            let bytes = self.input.fill_buf()?;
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
            if self.line.len() > MAX_LINE_BYTES {
                let cause = format!("it is longer than {MAX_LINE_BYTES} bytes");
                return Err(Unreadable::new(cause, "check that it is the right file"));
            }
            let ending = end.map(|end| bytes[end]);
            if ending == Some(0) {
                let remedy = r"save the file as UTF-8 text, or mend it with tr -d '\0'";
                return Err(Unreadable::new("it has a NUL byte", remedy));
            }
            self.input.consume(len + usize::from(end.is_some()));
            if let Some(ending) = ending {
                self.after_return = ending == b'\r';
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_does_not_matter() {
        let text = "a\r\n\r\n# b\r\u{feff}é";
        let marked = format!("\u{feff}{text}");
        for text in [text, &marked] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            let files: [Vec<u8>; 3] = [
                text.into(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ];
            for file in files {
                assert_eq!(lines(&file).unwrap(), [(1, "a".into()), (4, "é".into())]);
            }
        }
    }

    #[test]
    fn a_hole_is_named_with_its_line() {
        let error = lines(b"a\n\0\0\0b").unwrap_err().to_string();
        assert!(error.starts_with("line 2: it has a NUL byte; "), "{error}");
    }
}
