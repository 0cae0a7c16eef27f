// SPDX-License-Identifier: GPL-2.0-only

//! The config's `[node]`, for the commands that may bring the node's first disk.

use card_uapi::Cause;

use crate::config::NodeSettings;
use crate::driver::Driver;
use crate::error::Result;
use crate::{group, listen, notes};

/// At boot this may come before `cardctl apply`, and the node's first disk starts its listener.
pub fn prepare_node(driver: &Driver, node: &NodeSettings) -> Result<()> {
    if (node.listen.is_some() || node.port.is_some()) && driver.disks()?.is_empty() {
        let now = driver.node()?.listener();
        let wanted = node.listener(now)?;
        match listen::set(driver, wanted) {
            Err(error) if matches!(error.refusal, Some(Cause::HasDisks(_))) => {}
            Ok(()) if wanted != now => listen::warn_of_loopback(wanted),
            outcome => outcome?,
        }
    }
    if node.group.is_some() {
        let _lock = notes::lock("node");
        if node.group != group::current() {
            group::set(driver, node.group)?;
        }
    }
    node.policy
        .as_ref()
        .map_or(Ok(()), |policy| driver.load_policy(policy))
}
