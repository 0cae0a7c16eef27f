// SPDX-License-Identifier: GPL-2.0-only

//! Shorthands for seeded choices.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;

pub(super) trait Dice {
    fn one_in(&mut self, times: u32) -> bool;

    /// One of `choices`. Repeating one makes it likelier.
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;

    /// A span of time within a range of milliseconds.
    fn millis(&mut self, range: RangeInclusive<u64>) -> Duration;
}

impl Dice for Rng {
    fn one_in(&mut self, times: u32) -> bool {
        self.u32(..times) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.u32(..choices.len() as u32) as usize]
    }

    fn millis(&mut self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_micros(self.u64(range.start() * 1000..=range.end() * 1000))
    }
}
