// SPDX-License-Identifier: GPL-2.0-only

//! The policies' logic as one crate, for the simulator and the tests.
//!
//! For the kernel, Kbuild compiles the same files into one module for each folder.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[path = "adaptive/adaptive.rs"]
pub mod adaptive;
#[path = "ccm/ccm.rs"]
pub mod ccm;
#[path = "central/central.rs"]
pub mod central;
#[path = "direct/direct.rs"]
pub mod direct;
pub mod directory;
#[path = "greedy/greedy.rs"]
pub mod greedy;
#[path = "hdc/hdc.rs"]
pub mod hdc;
#[path = "hscc/hscc.rs"]
pub mod hscc;
#[path = "nchance/nchance.rs"]
pub mod nchance;
#[path = "rdac/rdac.rs"]
pub mod rdac;
#[path = "tiered/tiered.rs"]
pub mod tiered;

use coopcache::policy::Table;
use tiered::Scheme;

/// Every policy and notable setting, by the name that the simulator knows it by.
///
/// A line here is all that `card-sim check`, `card-sim replay` and the fuzzer need.
pub const ALL: &[(&str, Table)] = &[
    ("hscc", Table::of::<hscc::Hscc>(0)),
    ("hscc-eager", Table::of::<hscc::Hscc>(hscc::EAGER)),
    ("rdac", Table::of::<rdac::Rdac>(0)),
    ("hdc", Table::of::<hdc::Hdc>(0)),
    ("direct", Table::of::<direct::Direct>(0)),
    ("greedy", Table::of::<greedy::Greedy>(0)),
    ("central", Table::of::<central::Central>(0)),
    ("nchance", Table::of::<nchance::NChance>(0)),
    ("ccm", Table::of::<ccm::Ccm>(0)),
    ("ccm-basic", Table::of::<ccm::Ccm>(ccm::BASIC)),
    ("tiered", Scheme::SummaryQuery.table()),
    ("tiered-smq", Scheme::SummaryMasterQuery.table()),
    ("tiered-qs", Scheme::QuerySummary.table()),
    ("tiered-icp", Scheme::Queries.table()),
    ("tiered-digest", Scheme::Digests.table()),
    ("adaptive", Table::of::<adaptive::Adaptive>(0)),
];
