// SPDX-License-Identifier: GPL-2.0-only

//! One random change to an input.

use std::ops::Range;

use fastrand::Rng;

/// What parsers look for, and the numbers at which arithmetic overflows.
#[rustfmt::skip]
const TOKENS: &[&str] = &[
    "0", "1", "-1", "512", "65536", "4294967295", "4294967296", "4611686018427387904",
    "18446744073709551615", "18446744073709551616", "999999999", "1e19", "1e999", "NaN", "inf",
    "0x", ".", ".0", "..", ",", ";", ":", "::", "=", "/", "\\", "\"", "'", "\t", " ", "\n", "\r",
    "\0", "#", "# ", "+", "-", "_", "%", "*", "|", "[", "]", "(", "{", "K", "G", "E", "ms", "ns", "y",
    "R", "W", "Q", "D", "FWS", "op", "time", "lba", "comm", "blocks", "23:59:60", "^C", "\\u0000",
    "\\n", "µ", "İ", "\u{a0}", "\u{2028}", "\u{feff}",
];

/// Replaces nothing, a word, its digits or a stretch with a token, number, byte or sample's piece.
pub fn text(input: &mut Vec<u8>, samples: &[&[u8]], rng: &mut Rng) {
    let mut start = rng.usize(..=input.len());
    let (before, rest) = input.split_at(start);
    let takes_letters = rng.bool();
    let in_word = |it: &&u8| it.is_ascii_digit() || (takes_letters && it.is_ascii_alphabetic());
    let end = start
        + match rng.u8(..8) {
            0..=2 => 0,
            3..=5 => {
                start -= before.iter().rev().take_while(in_word).count();
                rest.iter().take_while(in_word).count()
            }
            6 => rng.usize(..=rest.len().min(8)),
            _ => rng.usize(..=rest.len()),
        };
    let place = start..end;
    match rng.u8(..8) {
        0 => replace(input, place, b""),
        1 => replace(input, place, &[rng.u8(..)]),
        2 => replace(input, place, number(rng).to_string().as_bytes()),
        3 => replace(input, place, piece(samples, rng)),
        _ => replace(input, place, TOKENS[rng.usize(..TOKENS.len())].as_bytes()),
    }
}

/// Flips a bit, writes a little-endian number, or now and then moves the rest of the record.
pub fn record(input: &mut Vec<u8>, samples: &[&[u8]], rng: &mut Rng) {
    let start = rng.usize(..=input.len());
    let rest = &mut input[start..];
    let mut overwrite = |bytes: &[u8]| {
        let len = bytes.len().min(rest.len());
        rest[..len].copy_from_slice(&bytes[..len]);
    };
    match rng.u8(..16) {
        0..=7 => overwrite(&number(rng).to_le_bytes()[..1 << rng.u8(..4)]),
        8 => overwrite(piece(samples, rng)),
        9 => replace(input, start..start, piece(samples, rng)),
        10 => {
            let end = rng.usize(start..=input.len());
            replace(input, start..end, b"");
        }
        _ => rest
            .iter_mut()
            .take(1)
            .for_each(|it| *it ^= 1 << rng.u8(..8)),
    }
}

/// A number of any magnitude, half of the time at or beside a power of two.
fn number(rng: &mut Rng) -> u64 {
    match rng.bool() {
        true => rng.u64(..) >> rng.u32(..64),
        false => ((1i128 << rng.u32(..=64)) + rng.i128(-1..=1)) as u64,
    }
}

fn piece<'a>(samples: &[&'a [u8]], rng: &mut Rng) -> &'a [u8] {
    let sample = samples[rng.usize(..samples.len())];
    let rest = &sample[rng.usize(..=sample.len())..];
    &rest[..rng.usize(..=rest.len())]
}

/// Like `Vec::splice`, which takes longer than many of the parsers.
fn replace(input: &mut Vec<u8>, place: Range<usize>, new: &[u8]) {
    let (len, new_end) = (input.len(), place.start + new.len());
    input.resize(len + new.len(), 0);
    input.copy_within(place.end..len, new_end);
    input[place.start..new_end].copy_from_slice(new);
    input.truncate(len - place.len() + new.len());
}
