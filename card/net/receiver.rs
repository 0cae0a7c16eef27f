// SPDX-License-Identifier: GPL-2.0-only

//! Passes a socket's received bytes to the protocol, which copies them straight to their target.

use coopcache::Input as _;
use kernel::prelude::*;

use super::{poll_run::Budget, traffic_of, Connection};
use crate::{node::Node, sys::locked_socket::LockedSocket};

/// The most bytes that the protocol gets at once, and so the most by which a budget is exceeded.
const CHUNK_BYTES: usize = 256 << 10;

/// Passes bytes from `locked` to `connection`. Returns whether `budget` sufficed for all of them.
pub(super) fn receive(
    locked: &mut LockedSocket<'_>,
    connection: &mut Connection,
    node: &Node,
    budget: &mut Budget,
) -> Result<bool> {
    let mut drained = true;
    locked.receive(|mut bytes| {
        if budget.is_spent() {
            drained = false;
            return 0;
        }
        bytes.truncate(CHUNK_BYTES);
        connection.receive(node, &bytes);
        if let Some(traffic) = traffic_of(connection) {
            traffic.count_received(bytes.size());
        }
        budget.spend(bytes.reads(), bytes.size());
        bytes.size()
    })?;
    Ok(drained)
}
