// SPDX-License-Identifier: GPL-2.0-only

//! A deterministic simulator that runs the kernel's own protocol and policy source.
//!
//! [`Cluster`] is the fake world, and can be scripted:
//!
//! ```
//! use card_sim::{blocks, terms, Cluster, Settings};
//! use coopcache::Access;
//!
//! let (cluster, [_server, writer, reader]) =
//!     Cluster::start(Settings::default(), terms(Access::SharedWrite));
//! cluster.write(writer, blocks(0..2), 7).unwrap();
//! assert_eq!(cluster.read(reader, blocks(0..2)), Ok(vec![7; 16]));
//! card_sim::verify(&cluster).unwrap();
//! ```
//!
//! [`check`] makes up such a story from a seed, and [`checkers`] judge what came of it.
//! [`replay`] measures the policies on a trace, and [`papers`] sets that beside what was published.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod check;
pub mod checkers;
pub mod history;
pub mod papers;
pub mod replay;
pub mod rogue;

mod cluster;

pub use checkers::verify;
pub use cluster::*;
