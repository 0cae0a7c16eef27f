// SPDX-License-Identifier: GPL-2.0-only

//! Mutated text.

use std::io::Write;

use flate2::{write::GzEncoder, Compression};

use super::*;

fn all_lines(file: &[u8]) -> Option<Vec<(u64, Vec<u8>)>> {
    let (mut lines, mut all) = (Lines::new(file).ok()?, Vec::new());
    while let Some((number, line)) = lines.next_line().ok()? {
        all.push((number, line.to_vec()));
    }
    Some(all)
}

#[test]
fn mutated_text_files() {
    let samples = [
        "a - - [b] \"GET /c d\" 200 1\n",
        "a,b\n1,\"2\"",
        "# a\r\n\u{feff}[b]\r\nc = é ; d\r\n\r\n",
    ];
    card_mutate::files(&samples, |input, rng| {
        let Some(lines) = all_lines(input) else {
            return false;
        };
        assert!(lines.windows(2).all(|pair| pair[0].0 < pair[1].0));
        for (_, line) in &lines {
            assert!(!line.trim_ascii().is_empty() && !line.iter().any(|it| b"\0\r\n".contains(it)));
            assert!(!words::<1>(line)[0].is_empty() && !quote(line).contains(char::is_control));
            let text = String::from_utf8_lossy(line);
            assert!(text.trim().starts_with(uncommented(&text)));
            let file = LogEntry::of(line).and_then(|entry| entry.file());
            assert!(file.is_none_or(|path| path.len() < line.len()));
        }

        // Another encoding gives the same lines, and a damaged gzip file those or none.
        let text = std::str::from_utf8(input)
            .ok()
            .filter(|it| !it.contains('\0'));
        match (rng.u8(..), text) {
            (0, _) => {
                let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
                encoder.write_all(input).unwrap();
                let mut packed = encoder.finish().unwrap();
                assert_eq!(all_lines(&packed).as_ref(), Some(&lines));
                let at = rng.usize(2..packed.len());
                packed[at] = rng.u8(..);
                assert!(all_lines(&packed).is_none_or(|it| it == lines));
            }
            (1..64, Some(text)) => {
                let units = [0xfeff].into_iter().chain(text.encode_utf16());
                let file = Vec::from_iter(units.flat_map(u16::to_be_bytes));
                assert_eq!(all_lines(&file), Some(lines));
            }
            _ => {}
        }
        true
    });
}

#[test]
fn mutated_numbers() {
    card_mutate::texts(
        &["64K", "1.5 GiB", "2e3", "1_000", "18446744073709551615"],
        |text| {
            let (size, count) = (size(text), count(text));
            assert!(size.is_none() || count.is_some() && count <= size);
            assert!(text
                .parse::<u64>()
                .map_or(true, |it| size.is_none_or(|size| size == it)));
            size.is_some()
        },
    );
}
