// SPDX-License-Identifier: GPL-2.0-only

//! The transport: kernel TCP beneath [`coopcache::Connection`].
//!
//! [`network`] owns all links, and [`acceptor`] makes links of incoming connections. A [`link`]
//! keeps outgoing frames in its [`send_queue`], and schedules a [`poll_run`] in softirq context or
//! in a thread. The run drives the link's [`endpoint`]: the [`receiver`] passes the socket's bytes
//! to the protocol, and then the [`sender`] hands the queued frames to TCP. The [`cork`] holds back
//! a burst of frames, so that they share packets.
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

/// The counters for the bytes of `connection`. Loopback traffic is not counted.
fn traffic_of(connection: &Connection) -> Option<&Traffic> {
    let disk = connection.disk().filter(|_| !connection.is_loopback())?;
    Some(&disk.host().traffic)
}

/// The flags for allocating under a spinlock. A failure closes a connection and logs no warning.
fn gfp_atomic() -> Flags {
    GFP_ATOMIC | kernel::alloc::flags::__GFP_NOWARN
}

/// The delay of a timer that must not fire before `deadline`.
fn delay_until(deadline: Instant) -> Jiffies {
    let left = Duration::from_nanos(deadline.0.saturating_sub(clock::now().0));
    clock::jiffies(left).saturating_add(1)
}
