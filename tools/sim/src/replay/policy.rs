// SPDX-License-Identifier: GPL-2.0-only

//! What a replay can run: the policies that have a module, and yardsticks that have none.

use anyhow::{anyhow, Result};
use coopcache::policy::{self, Answer, Context, Lookup, Request, Source, Table};

use super::oracle::{self, Oracle};

/// A policy, or none.
#[derive(Clone, Copy)]
pub struct Policy {
    /// What reports call it.
    pub name: &'static str,
    /// Its hooks.
    pub table: Option<Table>,
    /// What runs in place of the protocol, for an algorithm that needs global knowledge.
    pub(super) oracle: Option<Oracle>,
}

const SIMULATOR_ONLY: [Policy; 4] = [
    Policy::hooks("base", Some(Table::of::<Base>(0))),
    Policy::oracle("weighted-lru", oracle::weighted_lru),
    Policy::oracle("best", oracle::best_case),
    Policy::oracle("lard", oracle::ideal_distribution),
];

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Policy {
    /// A plain remote disk.
    pub const NONE: Self = Self::hooks("none", None);

    const fn hooks(name: &'static str, table: Option<Table>) -> Self {
        Self {
            name,
            table,
            oracle: None,
        }
    }

    const fn oracle(name: &'static str, oracle: Oracle) -> Self {
        Self {
            name,
            table: None,
            oracle: Some(oracle),
        }
    }

    /// No policy, and then each of [`card_policies::ALL`].
    pub fn all() -> impl Iterator<Item = Self> {
        let modules = card_policies::ALL.iter();
        std::iter::once(Self::NONE)
            .chain(modules.map(|&(name, table)| Self::hooks(name, Some(table))))
    }

    /// The one that has this name, of [`Policy::all`] or of those that are simulator only.
    pub fn named(name: &str) -> Result<Self> {
        let known = || Self::all().chain(SIMULATOR_ONLY);
        let found = known().find(|policy| policy.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let names: Vec<_> = known().map(|policy| policy.name).collect();
            anyhow!("there is no policy {name:?}; give {}", names.join(", "))
        })
    }

    /// Whether it is a yardstick that no module implements.
    pub fn is_simulator_only(&self) -> bool {
        SIMULATOR_ONLY.iter().any(|policy| policy.name == self.name)
    }
}

/// The base case of Dahlin et al.: each client and the disk node keep an LRU cache to themselves.
struct Base;

impl policy::Policy for Base {
    const NAME: &'static str = "base";

    fn lookup(_: &mut Context<'_>) -> Lookup {
        Lookup {
            source: Source::Disk,
            exclusive: false,
        }
    }

    fn handle_request(_: &mut Context<'_>, _: Request) -> Answer {
        Answer::Accept
    }

    fn handle_eviction(_: &mut Context<'_>) -> Answer {
        Answer::Decline
    }
}
