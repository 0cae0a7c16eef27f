// SPDX-License-Identifier: GPL-2.0-only

//! CARD's protocol and cache: a state machine that does no I/O of its own.
//!
//! A [`Disk`] is one node's share in one export. Requests of the local block device, bytes from a
//! [`Connection`], disk completions and the time go in; frames, disk operations and completed
//! requests come out through the [`Host`]. The kernel and the simulator are two such hosts.
//!
//! One read takes these steps:
//!
//! 1. `member::read` copies what the cache holds and asks the [`policy`] where the rest is.
//! 2. `member::serve`, on a peer, answers from its cache or passes the request on.
//! 3. `origin`, on the disk node, reads from the disk whatever nobody had.
//! 4. `member::read` checks each reply against `cache::fence`, copies it and perhaps keeps it.
//!
//! [`Rule`] lists what keeps all this coherent, and [`LockClass`] gives the lock order.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod limits;
pub mod policy;
pub mod wire;

mod allowed;
mod cache;
mod config;
mod connection;
mod disk;
mod handshake;
mod host;
mod member;
mod origin;
mod pages;
mod payload;
mod report;
mod rules;
mod steering;
mod trace;
mod units;

pub use allowed::{Allowed, IpPrefix};
pub use cache::{ClassMap, ClassRun};
pub use config::*;
pub use connection::{Connection, Dial};
pub use disk::{Disk, Op};
pub use handshake::{Key, Keys};
pub use host::*;
pub use origin::{DiskIo, JobId};
pub use pages::Pages;
pub use report::*;
pub use rules::Rule;
pub use trace::{BlocksStep, RequestStep, Trace};
pub use units::*;
