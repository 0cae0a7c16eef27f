// SPDX-License-Identifier: GPL-2.0-only

//! What every node keeps about an export that it has joined: its session, and its peers.

mod peers;
mod serving;
mod session;
mod updates;

pub(crate) use {peers::Closing, peers::Peers, session::Preamble, session::Session};
