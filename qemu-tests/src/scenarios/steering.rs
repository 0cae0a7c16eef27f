// SPDX-License-Identifier: GPL-2.0-only

//! Watching and steering a running disk.

use qemu_tests::runner::Scenario;

pub const ALL: &[Scenario] = &[];
