// SPDX-License-Identifier: GPL-2.0-only

//! CARD's protocol and cache: a state machine that does no I/O of its own.
//!
//! A [`Disk`] is one node's share in one export. Requests of the local block device, bytes from a
//! [`Connection`], disk completions and the time go in; frames, disk operations and completed
//! requests come out through the [`Host`]. The kernel and the simulator are two such hosts.
//!
//! | Module | Job |
//! |---|---|
//! | `request`, `retry` | A block request's slot, its end and its timers |
//! | `read` | A read, one step to a file. Start here |
//! | `write` | The writer's side of a write, a flush, a discard or a request for zeros |
//! | `origin` | The disk node: it orders disk I/O, and keeps the members, leases and write claim |
//! | `member` | A node's session with the disk node, and its links to its peers |
//! | `cell` | How a large export is split, so that each member knows few others |
//! | `cache` | The shards: their blocks, the calls to the [`policy`], eviction and invalidation |
//! | `budget` | How a node's disks share one limit on their caches |
//! | `optional` | Outstanding fetches, parking, searches, polls and summaries, which only some disks use |
//! | `connection` | From a link's bytes to the handlers of its frames, which [`wire`] defines |
//! | `sealed` | How a revision of a sealed image is named, and the layout of its hash tree |
//! | `subflows` | Further connections for a link's blocks |
//!
//! [`Rule`] lists what keeps all this coherent, and [`LockClass`] gives the lock order.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod limits;
pub mod policy;
pub mod wire;

mod allowed;
mod budget;
mod cache;
mod cell;
mod config;
mod connection;
mod disk;
mod features;
mod host;
mod member;
mod optional;
mod origin;
mod pages;
mod read;
mod report;
mod request;
mod retry;
mod ring;
mod rules;
mod sealed;
mod subflows;
mod trace;
mod tune;
mod units;
mod write;

pub use allowed::{Allowed, IpPrefix};
pub use budget::Account;
pub use cache::{ClassMap, ClassRun};
pub use config::*;
pub use connection::handshake::{Applicant, Grant, Key, KeyId, Keys};
pub use connection::{Connection, Dial};
pub use disk::{Disk, Op};
pub use features::Features;
pub use host::*;
pub use member::Farewell;
pub use origin::{DiskIo, JobId};
pub use pages::Pages;
pub use report::*;
pub use rules::Rule;
pub use sealed::{Digest, Selector, Tree, Wanted};
pub use subflows::Subflows;
pub use trace::{BlocksStep, RequestStep, Trace};
pub use units::*;
