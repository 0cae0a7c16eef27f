// SPDX-License-Identifier: GPL-2.0-only

//! Sizes and times, in the units that the options take.

use coopcache::limits::BLOCK_BYTES;

/// The size of the caches, as it was asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheSize {
    /// The blocks in each.
    Blocks(u64),
    /// The bytes in each.
    Bytes(u64),
    /// Of all together, in percent of the trace's footprint.
    Percent(f64),
}

impl CacheSize {
    /// The blocks in each of so many caches.
    pub fn blocks(self, footprint: u64, caches: usize) -> u64 {
        match self {
            Self::Blocks(blocks) => blocks,
            Self::Bytes(bytes) => bytes / BLOCK_BYTES as u64,
            Self::Percent(percent) => {
                (footprint as f64 * percent / 100.0) as u64 / caches.max(1) as u64
            }
        }
    }
}

/// So many blocks as a size, such as 64M.
pub(super) fn size(blocks: u64) -> String {
    let bytes = blocks * BLOCK_BYTES as u64;
    let power = (bytes.max(1).ilog2() as usize / 10).min(4);
    let unit = ["", "K", "M", "G", "T"][power];
    short(bytes as f64 / (1u64 << (10 * power)) as f64) + unit
}

/// A time in the unit that suits it.
pub(super) fn time(micros: f64) -> (f64, &'static str) {
    match micros {
        ..1e3 => (micros, "µs"),
        ..1e6 => (micros / 1e3, "ms"),
        _ => (micros / 1e6, "s"),
    }
}

/// A number to three digits, without zeros at the end of its fraction.
pub(super) fn short(value: f64) -> String {
    let shift = 10f64.powf((2.0 - value.log10().floor()).clamp(0.0, 12.0));
    ((value * shift).round() / shift).to_string()
}
