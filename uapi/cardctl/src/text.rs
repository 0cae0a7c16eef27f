// SPDX-License-Identifier: GPL-2.0-only

//! Reads the text files that people write, however their editor has saved them.

/// The file's lines with their numbers. Bytes that are not text become U+FFFD.
pub fn lines(bytes: &[u8]) -> Vec<(usize, String)> {
    let text = decode(bytes).replace('\u{feff}', "");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    (1..).zip(text.lines().map(str::to_owned)).collect()
}

fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let pairs = bytes.chunks_exact(2);
    let units: Vec<_> = pairs.map(|pair| unit([pair[0], pair[1]])).collect();
    String::from_utf16_lossy(&units)
}

/// The line up to its comment, which starts with `#` or `;` at the start or after white space.
pub fn uncommented(line: &str) -> &str {
    let starts_comment =
        |&(at, _): &(usize, &str)| !line[..at].ends_with(|c: char| !c.is_whitespace());
    let comment = line.match_indices(['#', ';']).find(starts_comment);
    line[..comment.map_or(line.len(), |(at, _)| at)].trim()
}
