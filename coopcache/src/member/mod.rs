// SPDX-License-Identifier: GPL-2.0-only

//! The half of a disk that every node has: its device, its session, and its part in the cache.

mod peers;
mod poll;
mod read;
mod relay;
mod request;
mod serve;
mod session;
mod summary;
mod write;

pub(crate) use {peers::Peers, request::Slot, session::Session};
