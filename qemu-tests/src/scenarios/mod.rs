// SPDX-License-Identifier: GPL-2.0-only

//! Every scenario, in the order in which they run.

mod harness;

use qemu_tests::runner::Scenario;
use qemu_tests::scenarios;

pub const ALL: &[Scenario] = scenarios![harness::faults_are_real_and_noticed];
