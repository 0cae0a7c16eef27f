// SPDX-License-Identifier: GPL-2.0-only

//! Watching and steering a running disk.

mod admission;
mod booting;
mod caching;
mod watching;

use qemu_tests::runner::Scenario;
use qemu_tests::{scenarios, Node, Result};
use serde_json::Value;

use super::steering;
use {admission::*, booting::*, caching::*, watching::*};

pub const ALL: &[Scenario] = scenarios![
    steering::members_bytes_and_latencies_are_told,
    steering::a_named_policy_is_loaded_wherever_it_is_named,
    steering::the_cache_shrinks_grows_and_empties_under_fio,
    steering::only_allowed_addresses_list_and_attach,
    steering::nodes_listen_on_one_address_and_dial_from_it,
    steering::the_key_changes_under_fio,
    steering::failed_attaches_are_quick_and_quiet,
    steering::a_disk_goes_after_its_last_close,
    steering::a_shortened_timer_frees_an_unmount_from_a_dead_disk_node,
];

/// Those that need tracing, which the debug kernel lacks.
pub const TRACED: &[Scenario] = scenarios![steering::tracepoints_follow_a_read_and_a_write];

/// What `cardctl COMMAND --json` prints.
fn json(node: Node, command: &str) -> Result<Value> {
    Ok(serde_json::from_str(
        &node.sh(&format!("cardctl {command} --json"))?,
    )?)
}

/// One field of each object in `list`, as text.
fn column(list: &Value, field: &str) -> Vec<String> {
    let rows = list.as_array().into_iter().flatten();
    rows.map(|row| row[field].to_string().replace('"', ""))
        .collect()
}

/// Takes the lines that the driver has logged since the last call.
fn logged(node: Node) -> Result<Vec<String>> {
    let log = node.sh("dmesg --read-clear --notime")?;
    let ours = log.lines().filter_map(|line| line.strip_prefix("card: "));
    Ok(ours.map(String::from).collect())
}
