// SPDX-License-Identifier: GPL-2.0-only

//! Scales a table's offsets and lengths, and notices when their unit seems to be wrong.
//!
//! A block device moves whole sectors, and mostly whole blocks. So bytes are multiples of 512,
//! sectors are mostly multiples of 8, and KiB of 4.

use super::super::SizeUnit;
use super::heading::Unit;

/// A length above this is too long to count sectors.
const MAX_SECTORS: u64 = 1 << 16;
/// Fewer values than this may all be multiples of 512 by chance.
const ENOUGH: u64 = 8;

/// The values of one column, apart from the zeros.
pub(super) struct Sizes {
    unit: Unit,
    count: u64,
    /// How many are multiples of 4, of 8 and of 512.
    multiples: [u64; 3],
    /// How many are below 512.
    small: u64,
    greatest: u64,
}

impl Sizes {
    pub(super) fn new(unit: Unit) -> Self {
        Self {
            unit,
            count: 0,
            multiples: [0; 3],
            small: 0,
            greatest: 0,
        }
    }

    pub(super) fn unit(&self) -> SizeUnit {
        match self.unit {
            Unit::Size(unit) | Unit::Presumed(unit) => unit,
            Unit::Blocks => SizeUnit::BLOCKS,
            _ => SizeUnit::BYTES,
        }
    }

    /// Notes a value, and returns its bytes.
    pub(super) fn bytes(&mut self, value: u64) -> u64 {
        if value > 0 {
            self.count += 1;
            for (multiples, factor) in self.multiples.iter_mut().zip([4, 8, 512]) {
                *multiples += u64::from(value % factor == 0);
            }
            self.small += u64::from(value < 512);
            self.greatest = self.greatest.max(value);
        }
        value.saturating_mul(self.unit().bytes)
    }

    fn are_aligned(&self) -> bool {
        self.multiples[2] == self.count
    }

    /// Whether the values were presumed to be sectors, but look like bytes.
    fn seem_bytes(&self) -> bool {
        self.unit == Unit::Presumed(SizeUnit::SECTORS) && self.count >= ENOUGH && self.are_aligned()
    }

    fn likely_unit(&self) -> SizeUnit {
        match self.multiples.map(|it| it * 4 >= self.count * 3) {
            [_, true, _] => SizeUnit::SECTORS,
            [true, ..] => SizeUnit::KIB,
            _ => SizeUnit::BLOCKS,
        }
    }
}

/// What to say about the units, once all rows are read.
pub(super) fn warnings(offsets: &Sizes, lengths: &Sizes) -> Vec<String> {
    let are_small = lengths.small * 2 > lengths.count
        || (lengths.small > 0 && lengths.multiples[1] == lengths.count);
    let short = lengths.unit == Unit::Unstated && are_small && lengths.greatest <= MAX_SECTORS;
    // A trace of files has odd offsets too, but then its lengths are odd as well.
    let moves_sectors = short || lengths.are_aligned() || lengths.unit() != SizeUnit::BYTES;
    let odd = offsets.unit == Unit::Unstated && !offsets.are_aligned() && moves_sectors;

    let mut warnings = Vec::new();
    if let Some((what, option)) = subject(odd, short) {
        let unit = if short { lengths } else { offsets }.likely_unit();
        let mut text = format!(
            "the {what} were read as bytes, but look like {unit}; give {option} {unit}, or the \
             right one of bytes, sectors, KiB and blocks"
        );
        if !odd && offsets.unit == Unit::Unstated {
            text += ". --unit sets the offsets' unit too";
        }
        warnings.push(text);
    }
    if let Some((what, option)) = subject(offsets.seem_bytes(), lengths.seem_bytes()) {
        warnings.push(format!(
            "the {what} were read as sectors, but look like bytes; give {option} bytes, or sectors"
        ));
    }
    if let Some((what, option)) =
        subject(offsets.unit == Unit::Blocks, lengths.unit == Unit::Blocks)
    {
        warnings.push(format!(
            "the {what} count blocks, which were taken to be 4 KiB; give {option} 4K, or their \
             size, such as 512"
        ));
    }
    warnings
}

/// The columns that a warning is about, and the option that sets their unit.
fn subject(offsets: bool, lengths: bool) -> Option<(&'static str, &'static str)> {
    match (offsets, lengths) {
        (true, true) => Some(("offsets and lengths", "--unit")),
        (true, false) => Some(("offsets", "--offset-unit")),
        (false, true) => Some(("lengths", "--length-unit")),
        (false, false) => None,
    }
}
