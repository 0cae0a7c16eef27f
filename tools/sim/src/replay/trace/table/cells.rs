// SPDX-License-Identifier: GPL-2.0-only

//! The numbers and the ops in a table's fields.

use anyhow::Result;
use coopcache::limits::SECTOR_BYTES;

use super::super::events::Kind;
use super::super::parse::number;
use super::heading::Unit;

/// The words for each kind of request. The hexadecimal ones are SCSI's opcodes.
const OPS: [(Kind, &[&str]); 3] = [
    (Kind::Read, &["r", "read", "rd", "diskread", "28", "88"]),
    (Kind::Write, &["w", "write", "wr", "diskwrite", "2a", "8a"]),
    (Kind::Other, &["flush", "sync", "discard", "trim", "unmap"]),
];

pub(super) fn op(field: &[u8], unit: &Unit) -> Option<Kind> {
    let field = without_decimals(field);
    let is = |word: &str| field.eq_ignore_ascii_case(word.as_bytes());
    if let Unit::Ops(read, write) = unit {
        let means = |word| is(word) || (word == "0" && is("false")) || (word == "1" && is("true"));
        if means(read) || means(write) {
            return Some(if means(read) { Kind::Read } else { Kind::Write });
        }
    }
    let named = OPS.iter().find(|(_, words)| words.iter().any(|it| is(it)));
    named.map(|&(kind, _)| kind).or_else(|| flags(field))
}

/// The kind of a request that Linux's flags describe, such as `RA` or `FWS`.
fn flags(field: &[u8]) -> Option<Kind> {
    let modifiers = match field {
        [b'F', b'R' | b'W' | b'D' | b'N', rest @ ..] | [b'R' | b'W' | b'D' | b'F', rest @ ..] => {
            rest
        }
        // `NA` is a missing value.
        [b'N', rest @ ..] if rest != b"A" => rest,
        _ => return None,
    };
    (modifiers.iter().all(|it| b"FASMEBU".contains(it))).then(|| Kind::of(field))
}

/// Takes off the zeros that a spreadsheet adds to a whole number. Three could be thousands.
fn without_decimals(field: &[u8]) -> &[u8] {
    match field {
        [whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0'] => whole,
        field => field,
    }
}

/// The whole number in the field `name`, which a spreadsheet may have written.
pub(super) fn whole(name: &str, field: &[u8], is_size: bool) -> Result<u64> {
    let field = without_decimals(field);
    let text = std::str::from_utf8(field).unwrap_or_default();
    let parsed = match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok().or_else(|| scientific(text, is_size)),
    };
    parsed.map_or_else(|| number(name, field), Ok)
}

/// A whole number with an exponent. A size that may have been rounded must be a multiple of 512.
pub(super) fn scientific(text: &str, is_size: bool) -> Option<u64> {
    let (mantissa, exponent) = text.split_once(['e', 'E'])?;
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: u128 = format!("{whole}{decimals}").parse().ok()?;
    let scaled = digits.checked_mul(10u128.checked_pow(exponent.parse().ok()?)?)?;
    let unit = 10u128.checked_pow(decimals.len() as u32)?;
    let value = scaled / unit;
    let is_doubtful = is_size && unit > 1 && value > digits && value % SECTOR_BYTES as u128 != 0;
    value
        .try_into()
        .ok()
        .filter(|_| scaled % unit == 0 && !is_doubtful)
}
