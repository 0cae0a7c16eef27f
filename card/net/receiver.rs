// SPDX-License-Identifier: GPL-2.0-only

//! Feeds what has arrived on a socket to the protocol, which copies it straight to its place.

use core::cell::Cell;

use kernel::prelude::*;

use super::{poll_run::Budget, traffic_of, Connection};
use crate::{
    host::Host,
    node::Node,
    sys::{locked_socket::LockedSocket, page::Page, request::Request, skb::SkbRange},
};

/// The most bytes that the protocol sees at once, and so the most by which a budget is overdrawn.
const CHUNK_BYTES: usize = 256 << 10;

/// Passes bytes from `stream` to `connection`. Returns whether `budget` sufficed for all of them.
pub(super) fn receive(
    stream: &mut LockedSocket<'_>,
    connection: &mut Connection,
    node: &Node,
    budget: &mut Budget,
) -> Result<bool> {
    let mut drained = true;
    stream.receive(|mut bytes| {
        if budget.is_spent() {
            drained = false;
            return 0;
        }
        bytes.truncate(CHUNK_BYTES);
        let chunk = Chunk {
            bytes,
            reads: Cell::new(0),
        };
        connection.receive(node, &chunk);
        if let Some(traffic) = traffic_of(connection) {
            traffic.count_received(chunk.bytes.size());
        }
        budget.spend(chunk.reads.get(), chunk.bytes.size());
        chunk.bytes.size()
    })?;
    Ok(drained)
}

struct Chunk<'a> {
    bytes: SkbRange<'a>,
    /// How often the protocol has read part of a frame's head: a measure of the frames' work.
    reads: Cell<usize>,
}

impl coopcache::Input<Host> for Chunk<'_> {
    fn size(&self) -> usize {
        self.bytes.size()
    }

    fn read(&self, from: usize, to: &mut [u8]) {
        self.reads.set(self.reads.get() + 1);
        self.bytes.read(from, to);
    }

    fn copy_to_page(&self, from: usize, page: &mut Page, to: usize, len: usize) {
        self.bytes.copy_to_page(from, page, to, len);
    }

    fn copy_to_request(&self, from: usize, request: &mut Request, to: usize, len: usize) {
        self.bytes.copy_to_request(from, request, to, len);
    }
}
