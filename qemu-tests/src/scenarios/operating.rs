// SPDX-License-Identifier: GPL-2.0-only

//! The config file, mounting by name, and the tools that an operator watches with.

mod config;
mod mount;
mod tools;

use qemu_tests::runner::Scenario;
use qemu_tests::scenarios;

use super::operating;
use config::*;
use mount::*;
use tools::*;

pub const ALL: &[Scenario] = scenarios![
    operating::a_config_round_trips_and_applies_by_difference,
    operating::nothing_is_half_applied,
    operating::a_client_waits_for_its_server,
    operating::a_mount_attaches_and_the_last_unmount_detaches,
    operating::a_failed_mount_leaves_nothing,
    operating::warm_top_and_metrics_agree,
    operating::the_doctor_names_each_fault,
];
