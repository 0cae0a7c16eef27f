// SPDX-License-Identifier: GPL-2.0-only

//! Which policies the nodes of a run use.

use std::fmt;
use std::str::FromStr;

use coopcache::policy::Table;
use fastrand::Rng;

use super::dice::Dice;
use crate::rogue;

/// What the nodes of a run use as their policy.
#[derive(Clone, Copy)]
pub enum Policy {
    /// No policy: a plain remote disk.
    None,
    /// One of [`card_policies::ALL`].
    Real(&'static str, Table),
    /// One of [`rogue::ALL`].
    Rogue(&'static str, Table),
    /// Each node picks its own, and another at each swap.
    Mixed,
}

impl Policy {
    /// Every choice.
    pub fn all() -> impl Iterator<Item = Self> {
        let real = card_policies::ALL.iter();
        let real = real.map(|&(name, table)| Self::Real(name, table));
        let rogue = rogue::ALL.iter();
        let rogue = rogue.map(|&(name, table)| Self::Rogue(name, table));
        real.chain(rogue).chain([Self::None, Self::Mixed])
    }

    /// What the command line calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Real(name, _) | Self::Rogue(name, _) => name,
            Self::Mixed => "mixed",
        }
    }

    /// Takes one number from `rng`, so that a new policy changes nothing else that a seed picks.
    pub(super) fn pick(rng: &mut Rng) -> Self {
        let mut rng = rng.fork();
        let (real, rogue) = (rng.pick(card_policies::ALL), rng.pick(rogue::ALL));
        match rng.u8(..20) {
            0 => Self::None,
            1..13 => Self::Real(real.0, real.1),
            13..16 => Self::Rogue(rogue.0, rogue.1),
            _ => Self::Mixed,
        }
    }

    /// The table for one node. In a mixed run, a real policy may be an impostor.
    pub(super) fn table(self, rng: &mut Rng) -> Option<Table> {
        let mut rng = rng.fork();
        let table = match self {
            Self::None => None,
            Self::Real(_, table) | Self::Rogue(_, table) => Some(table),
            Self::Mixed => {
                let (_, table) = rng.pick(card_policies::ALL);
                let impostor = rogue::impostor_of(table);
                rng.pick(&[None, Some(impostor), Some(table), Some(table), Some(table)])
            }
        };
        table.map(|table| table.in_group(rng.pick(&[0, 0, 1, 1, u16::MAX])))
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::all().find(|it| it.name() == name).ok_or_else(|| {
            let names = Vec::from_iter(Self::all().map(Self::name));
            format!("give one of {}", names.join(", "))
        })
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
