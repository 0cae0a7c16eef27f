// SPDX-License-Identifier: GPL-2.0-only

//! A read, one step to a file.
//!
//! 1. [`lookup`], on the reader, copies the cached blocks and asks the policy where the rest are.
//! 2. [`fetch`] sends a `Fetch` frame to a peer or to the disk node.
//! 3. [`serve`], on that node, sends the blocks that it has cached and passes the rest on.
//! 4. `origin::read`, on the disk node, reads from the disk what no cache had.
//! 5. [`reply`], on the reader, checks each `Data` frame, copies it and perhaps caches it.
//!
//! If the read is part of a stream, [`ahead`] then takes the same steps for the blocks that follow.
//! If a digest is pinned, [`check`] hashes each block first, and [`repair`] finds a better copy.

mod ahead;
mod check;
mod fetch;
mod lookup;
mod repair;
mod reply;
mod serve;

pub(crate) use ahead::{Sighting, Streams};
pub(crate) use check::{Candidate, TreeCache, Walk};
pub(crate) use {lookup::Advice, repair::Repair, reply::Reply, serve::Asker};
