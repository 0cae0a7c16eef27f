// SPDX-License-Identifier: GPL-2.0-only

//! The optional parts of the control interface and of the wire protocol.

/// The names of the `CARD_FEATURE_*` bits, from the lowest up.
const CONTROL_NAMES: &[&str] = &[
    "member-features",
    "export-files",
    "budget",
    "member-reports",
    "connections",
    "sealed",
    "own-keys",
];

/// The names of the `CARD_WIRE_*` bits, from the lowest up.
const WIRE_NAMES: &[&str] = &[
    "member-features",
    "backing",
    "claims",
    "member-reports",
    "flow-control",
    "cells",
    "holders",
    "subflows",
    "sealed",
    "usage",
    "bequests",
];

/// A set of features, either of the control interface or of the wire protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    bits: u32,
    names: &'static [&'static str],
}

impl Features {
    /// The set with these `CARD_FEATURE_*` bits.
    pub const fn control(bits: u32) -> Self {
        let names = CONTROL_NAMES;
        Self { bits, names }
    }

    /// The set with these `CARD_WIRE_*` bits.
    pub const fn wire(bits: u32) -> Self {
        let names = WIRE_NAMES;
        Self { bits, names }
    }

    /// Those of the `wanted` bits that this set lacks, or `None` if it has them all.
    pub fn lacks(self, wanted: u32) -> Option<Self> {
        let bits = wanted & !self.bits;
        (bits != 0).then_some(Self { bits, ..self })
    }

    /// The features that this release knows and this set lacks, or `None` if it has them all.
    pub fn lacks_known(self) -> Option<Self> {
        self.lacks((0..self.names.len()).map(|bit| 1 << bit).sum())
    }

    /// Each feature's name. A feature of a later release is named by its number, as in `bit-7`.
    pub fn names(self) -> Vec<String> {
        let name = |bit: usize| match self.names.get(bit) {
            Some(name) => name.to_string(),
            None => format!("bit-{bit}"),
        };
        let bits = (0..u32::BITS as usize).filter(|bit| self.bits & (1 << bit) != 0);
        bits.map(name).collect()
    }
}
