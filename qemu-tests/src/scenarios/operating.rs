// SPDX-License-Identifier: GPL-2.0-only

//! The config file, mounting by name, and the tools that an operator watches with.

use qemu_tests::runner::Scenario;

pub const ALL: &[Scenario] = &[];
