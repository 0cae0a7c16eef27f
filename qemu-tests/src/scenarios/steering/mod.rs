// SPDX-License-Identifier: GPL-2.0-only

//! Watching and steering a running disk.

mod admission;
mod booting;
mod caching;
mod watching;

use qemu_tests::{Node, Result};

pub use {admission::*, booting::*, caching::*, watching::*};

/// Takes the lines that the driver has logged since the last call.
fn logged(node: Node) -> Result<Vec<String>> {
    let log = node.sh("dmesg --read-clear --notime")?;
    let ours = log.lines().filter_map(|line| line.strip_prefix("card: "));
    Ok(ours.map(String::from).collect())
}
