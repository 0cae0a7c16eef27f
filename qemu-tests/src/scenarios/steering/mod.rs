// SPDX-License-Identifier: GPL-2.0-only

//! Watching and steering a running disk.

mod admission;
mod booting;
mod caching;
mod watching;

use qemu_tests::{Node, Result};
use serde_json::Value;

pub use {admission::*, booting::*, caching::*, watching::*};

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
