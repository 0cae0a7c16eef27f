// SPDX-License-Identifier: GPL-2.0-only

//! The transport: kernel TCP beneath [`coopcache::Connection`].
//!
//! [`network`] owns all links, and [`acceptor`] lets strangers in. A [`link`] queues frames in its
//! [`send_queue`] and decides who serves it next: softirq work, or else a thread. That one holds the
//! link's [`endpoint`], which feeds the socket's [`receiver`] to the protocol and then lets the
//! [`sender`] hand the queued frames to TCP. The [`cork`] lets a burst of frames gather first.
//!
//! # Lock order
//!
//! 1. The acceptor's listener.
//! 2. One socket, never two. Only the holder of its endpoint locks it.
//! 3. The protocol's locks.
//! 4. The network's registry, the acceptor's strangers, or a socket's callback lock.
//! 5. One link's state.
//! 6. The cork's list.

mod acceptor;
mod cork;
mod endpoint;
mod link;
mod network;
mod poll_run;
mod receiver;
mod send_queue;
mod sender;

use core::time::Duration;

use coopcache::Instant;
use kernel::{alloc::Flags, prelude::*, time::Jiffies};

use crate::{sys::clock, traffic::Traffic};

pub(crate) use link::Link;
pub(crate) use network::Network;

type Connection = coopcache::Connection<crate::host::Host, crate::node::Node>;

/// Where the bytes of `connection` count: with its disk, unless they stay on this node.
fn traffic_of(connection: &Connection) -> Option<&Traffic> {
    let disk = connection.disk().filter(|_| !connection.is_loopback())?;
    Some(&disk.host().traffic)
}

/// How the transport allocates under a spinlock. A failure costs a connection, not a warning.
fn atomic() -> Flags {
    GFP_ATOMIC | kernel::alloc::flags::__GFP_NOWARN
}

/// The delay of a timer that must not fire before `deadline`.
fn delay_until(deadline: Instant) -> Jiffies {
    let left = Duration::from_nanos(deadline.0.saturating_sub(clock::now().0));
    clock::jiffies(left).saturating_add(1)
}
