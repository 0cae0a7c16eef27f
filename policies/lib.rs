// SPDX-License-Identifier: GPL-2.0-only

//! The policies' logic as one crate, for the simulator and the tests.
//!
//! In the kernel each file is part of a module of its own, beside which it lies.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[path = "adaptive/adaptive.rs"]
pub mod adaptive;
#[path = "ccm/ccm.rs"]
pub mod ccm;
#[path = "hdc/hdc.rs"]
pub mod hdc;
#[path = "hscc/hscc.rs"]
pub mod hscc;
#[path = "nchance/nchance.rs"]
pub mod nchance;

use coopcache::policy::Table;

/// Every policy and notable setting, by the name that the simulator knows it by.
///
/// A line here is all that `card-sim check`, `card-sim replay` and the fuzzer need.
pub const ALL: &[(&str, Table)] = &[
    ("hscc", Table::of::<hscc::Hscc>(0)),
    ("hscc-eager", Table::of::<hscc::Hscc>(hscc::EAGER)),
    ("hdc", Table::of::<hdc::Hdc>(0)),
    ("nchance", Table::of::<nchance::NChance>(0)),
    ("ccm", Table::of::<ccm::Ccm>(0)),
    ("ccm-basic", Table::of::<ccm::Ccm>(ccm::BASIC)),
    ("adaptive", Table::of::<adaptive::Adaptive>(0)),
];
