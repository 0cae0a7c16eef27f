// SPDX-License-Identifier: GPL-2.0-only

//! The options of `card-sim replay` whose every combination is a run, and their defaults.

use anyhow::Result;
use card_sim::replay::trace::Summary;
use card_sim::replay::{are_large, CacheSize, Policy, Setup, MAX_NODES};
use clap::Args;

use super::values::{self, Policies, PoliciesParser};

/// The policies, and the shares of the footprint, that are run unless others are asked for.
struct Defaults {
    policies: &'static str,
    percents: &'static [f64],
}

const COMPARISON: Defaults = Defaults {
    policies: "none,hscc,hscc-eager,hdc,nchance,ccm,ccm-basic,adaptive",
    percents: &[10.0, 25.0, 50.0],
};

/// For a large storm, the question is how much cache it takes.
const SIZING: Defaults = Defaults {
    policies: "adaptive",
    percents: &[25.0, 50.0, 75.0, 100.0, 125.0, 150.0, 200.0],
};

/// Each node's cache instead, if one of those shares would leave it no block.
const CROWD_SIZE: CacheSize = CacheSize::Bytes(1 << 20);

#[derive(Args)]
pub struct Grid {
    /// The policies: none, any that has a module, or all of those; and base, weighted-lru, best and
    /// lard, which are simulator only [default: the main ones, but adaptive for a large storm]
    #[arg(long, value_name = "P,...", value_delimiter = ',')]
    #[arg(value_parser = PoliciesParser, hide_possible_values = true)]
    policy: Vec<Policies>,
    /// The numbers of client nodes. The disk node is one more
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "8")]
    nodes: Vec<usize>,
    /// Each node's cache, as in 64M, or all together as a share of the trace's footprint
    /// [default: 10%,25%,50%, but 25% to 200% for a large storm]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',')]
    #[arg(value_parser = values::cache_size)]
    cache: Vec<CacheSize>,
    /// Each node's cache, in blocks of 4 KiB
    #[arg(long, value_name = "B,...", value_delimiter = ',')]
    cache_blocks: Vec<u64>,
}

/// The runs' cache sizes as they were asked for, and their setups.
type Runs = (Vec<CacheSize>, Vec<Setup>);

impl Grid {
    /// The runs, which are like `common` in all else.
    pub fn runs(&self, trace: &Summary, common: &Setup) -> Result<Runs> {
        let runs = self.runs_with(&COMPARISON, trace, common)?;
        (runs.1.iter()).try_for_each(|setup| setup.validate(trace))?;
        match common.everyone && are_large(trace, &runs.1) {
            true => self.runs_with(&SIZING, trace, common),
            false => Ok(runs),
        }
    }

    fn runs_with(&self, defaults: &Defaults, trace: &Summary, common: &Setup) -> Result<Runs> {
        let policies: Vec<_> = match self.policy.is_empty() {
            true => (defaults.policies.split(',').map(Policy::named)).collect::<Result<_>>()?,
            false => self.policy.iter().flat_map(|it| it.0.clone()).collect(),
        };
        let mut runs = Runs::default();
        for &nodes in &self.nodes {
            let is_usual = |&node: &usize| common.own_cache_of(node).is_none();
            let caches = (0..=nodes.min(MAX_NODES)).filter(is_usual).count();
            let blocks = |size: CacheSize| size.blocks(trace.footprint_blocks, caches);
            let mut sizes = self.cache.clone();
            sizes.extend(self.cache_blocks.iter().copied().map(CacheSize::Blocks));
            if sizes.is_empty() {
                sizes.extend(defaults.percents.iter().copied().map(CacheSize::Percent));
                if blocks(sizes[0]) == 0 {
                    sizes = vec![CROWD_SIZE];
                }
            }
            for size in sizes {
                let setup = |&policy| Setup {
                    policy,
                    nodes,
                    cache_blocks: blocks(size),
                    ..*common
                };
                runs.extend(policies.iter().map(|policy| (size, setup(policy))));
            }
        }
        Ok(runs)
    }
}
