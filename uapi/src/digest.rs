// SPDX-License-Identifier: GPL-2.0-only

//! The hashes that name revisions.

use coopcache::Digest;

/// Reads `sha256:` and 64 hexadecimal digits, which is how a [`Digest`] prints.
pub fn parse_digest(text: &str) -> Option<Digest> {
    let digits = text.strip_prefix("sha256:")?.as_bytes();
    let mut digest = Digest::default();
    if digits.len() != 2 * digest.0.len() {
        return None;
    }
    let value = |digit: u8| char::from(digit).to_digit(16);
    for (byte, pair) in digest.0.iter_mut().zip(digits.chunks(2)) {
        *byte = (value(pair[0])? << 4 | value(pair[1])?) as u8;
    }
    Some(digest)
}

/// To the driver, zeros stand for no digest.
pub(crate) fn decode(raw: [u8; 32]) -> Option<Digest> {
    Some(Digest(raw)).filter(|&digest| digest != Digest::default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_digests() {
        let sample = Digest(std::array::from_fn(|nth| nth as u8 * 8)).to_string();
        let reads_back = |text: &str| {
            let check = |it: &Digest| assert_eq!(it.to_string(), text.to_lowercase());
            parse_digest(text).inspect(check).is_some()
        };
        // Most edits change the length, and reach the digits only once that is put right.
        card_mutate::texts(&[&sample], |text| {
            reads_back(text) | reads_back(&format!("{text:0<71.71}"))
        });
    }
}
