// SPDX-License-Identifier: GPL-2.0-only

//! What every node keeps about an export that it has joined: its session, and its peers.

mod bequest;
mod peers;
mod servers;
mod serving;
mod session;
mod updates;
mod usage;

pub use bequest::Farewell;
pub(crate) use {peers::Closing, peers::Peers, session::Preamble, session::Session};
