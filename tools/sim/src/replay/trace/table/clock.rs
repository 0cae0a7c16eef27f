// SPDX-License-Identifier: GPL-2.0-only

//! The times in a table: counts of some unit, dates, or times of day.

use anyhow::{anyhow, ensure, Result};
use card_text::quote;
use chrono::{DateTime, NaiveDateTime, NaiveTime, Timelike};

use super::super::TimeUnit;
use super::cells::scientific;

const DAY_US: u64 = 86_400_000_000;
/// The seconds from 1970 to 1998 and to 2039. A count between them is probably a date.
const DATES: std::ops::Range<f64> = 0.9e9..2.2e9;
/// The seconds from 1601, where Windows starts to count, to 1970.
const WINDOWS_EPOCH: f64 = 11_644_473_600.0;

/// Turns one column's fields into microseconds.
pub(super) struct Clock {
    unit: Option<TimeUnit>,
    is_guessed: bool,
    /// Whether a comma is the usual decimal mark in such a file.
    has_decimal_commas: bool,
    /// What is taken off each time: the first one if that is a date, or else nothing.
    start_us: Option<u64>,
    /// The latest time of day, counted from the first midnight.
    latest_us: u64,
}

impl Clock {
    pub(super) fn new(unit: Option<TimeUnit>, has_decimal_commas: bool, keeps_dates: bool) -> Self {
        Self {
            unit,
            is_guessed: false,
            has_decimal_commas,
            start_us: keeps_dates.then_some(0),
            latest_us: 0,
        }
    }

    pub(super) fn read(&mut self, name: &str, field: &[u8]) -> Result<u64> {
        ensure!(!field.is_empty(), "the {name} is missing");
        let text = std::str::from_utf8(field).unwrap_or_default();
        let is_clock = text.contains(':');
        let time_us = match is_clock {
            true => date(text).or_else(|| self.time_of_day(text)),
            false => self.count(text),
        };
        let time_us = time_us.ok_or_else(|| {
            anyhow!(
                "the {name} is {}; write a number without thousands separators, or a time like \
                 2024-05-31 23:59:59.5",
                quote(field)
            )
        })?;
        let is_date = is_clock || time_us as f64 >= DATES.start * 1e6;
        let start_us = (self.start_us).get_or_insert(if is_date { time_us } else { 0 });
        Ok(time_us.saturating_sub(*start_us))
    }

    /// What to say if the unit was a guess.
    pub(super) fn warning(&self) -> Option<String> {
        let unit = self.unit.filter(|_| self.is_guessed)?;
        Some(format!(
            "the times have no unit, and were read as {unit}; give --time-unit s, ms, us, ns or \
             filetime"
        ))
    }

    fn count(&mut self, text: &str) -> Option<u64> {
        let (whole, decimals) = text.split_once(['.', ',']).unwrap_or((text, ""));
        let is_plain = decimals.bytes().all(|it| it.is_ascii_digit());
        let (whole, fraction): (u64, f64) = match whole.parse() {
            Ok(whole) if decimals.is_empty() => (whole, 0.0),
            Ok(whole) if is_plain => (whole, format!("0.{decimals}").parse().ok()?),
            _ => {
                let value: f64 = text.replace(',', ".").parse().ok()?;
                let whole = scientific(text, false).unwrap_or(value as u64);
                ((0.0..u64::MAX as f64).contains(&value)).then_some((whole, value.fract()))?
            }
        };
        if whole == 0 && fraction == 0.0 {
            return Some(0);
        }
        let unit = self
            .unit
            .unwrap_or_else(|| guess(whole, !decimals.is_empty()));
        let may_be_thousands = is_plain && (1..1000).contains(&whole) && decimals.len() == 3;
        let has_foreign_comma = text.contains(',') && !self.has_decimal_commas;
        if may_be_thousands && (unit.nanos <= 1000 || has_foreign_comma) {
            return None;
        }
        self.is_guessed |= self.unit.replace(unit).is_none();
        let part = (fraction * unit.nanos as f64).round() as u128;
        let nanos = u128::from(whole) * u128::from(unit.nanos) + part;
        ((nanos + 500) / 1000).try_into().ok()
    }

    /// A time that is over half a day before the latest one belongs to the next day.
    fn time_of_day(&mut self, text: &str) -> Option<u64> {
        let time = NaiveTime::parse_from_str(text, "%H:%M:%S%.f").ok()?;
        let seconds = u64::from(time.num_seconds_from_midnight());
        let time_us = seconds * 1_000_000 + u64::from(time.nanosecond() / 1000);
        let days = (self.latest_us.saturating_sub(time_us) + DAY_US / 2) / DAY_US;
        let time_us = (days * DAY_US).checked_add(time_us)?;
        self.latest_us = self.latest_us.max(time_us);
        Some(time_us).filter(|&it| it < u64::MAX / 2)
    }
}

fn date(text: &str) -> Option<u64> {
    let zoned = DateTime::parse_from_rfc3339(text).map(|it| it.naive_utc());
    let date = zoned
        .or_else(|_| text.parse())
        .or_else(|_| NaiveDateTime::parse_from_str(text, "%Y-%m-%d %H:%M:%S%.f"));
    date.ok()?.and_utc().timestamp_micros().try_into().ok()
}

/// The unit in which a first time is a date, or else the usual one for such a number.
fn guess(whole: u64, has_decimals: bool) -> TimeUnit {
    let is_date = |unit: &TimeUnit| {
        let seconds = whole as f64 * unit.nanos as f64 / 1e9;
        let is_windows = *unit == TimeUnit::FILETIME;
        DATES.contains(&(seconds - if is_windows { WINDOWS_EPOCH } else { 0.0 }))
    };
    let usual = match has_decimals {
        true => TimeUnit::SECONDS,
        false => TimeUnit::MICROS,
    };
    TimeUnit::all().find(is_date).unwrap_or(usual)
}
