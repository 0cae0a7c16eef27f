// SPDX-License-Identifier: GPL-2.0-only

//! Numbers with a suffix, such as `64K`.

use std::time::Duration;

use parse_size::Config;

/// The digits in the largest `u64`. With more of them, parse-size can overflow as it rounds.
const MAX_DIGITS: usize = 20;
/// humantime panics on some sums of 2^64 seconds, which take more digits than this.
const MAX_TIME_DIGITS: usize = 16;

/// A number of bytes, whose suffixes are powers of 1024.
pub fn size(text: &str) -> Option<u64> {
    parse(Config::new().with_binary(), text)
}

/// A number of things, whose suffixes are powers of 1000.
pub fn count(text: &str) -> Option<u64> {
    parse(Config::new(), text)
}

/// A span of time, such as `1500ms` or `1h 30m`.
pub fn duration(text: &str) -> Option<Duration> {
    (digits(text) <= MAX_TIME_DIGITS).then(|| humantime::parse_duration(text).ok())?
}

fn digits(text: &str) -> usize {
    text.bytes().filter(u8::is_ascii_digit).count()
}

fn parse(config: Config, text: &str) -> Option<u64> {
    (digits(text) <= MAX_DIGITS).then(|| config.parse_size(text).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_is_too_large_is_refused() {
        assert_eq!((size("2k"), count("2k")), (Some(2048), Some(2000)));
        assert_eq!(size("18446744073709551615"), Some(u64::MAX));
        assert_eq!(size("184467440737095516158"), None);
        assert_eq!(duration("18446744073709551615s 1000ms"), None);
        assert_eq!(duration("1 hour 30 minutes"), duration("90m"));
    }
}
