// SPDX-License-Identifier: GPL-2.0-only

//! Replays a trace on the real protocol and policies, and measures who served it and how fast.
//!
//! A [`Trace`] is read once. [`run`] plays it on a cluster whose hardware is a [`Cost`] model, and
//! [`Bounds`] says what one cache of the same total size would have done. A [`Forecast`] makes many
//! runs, scales them if they are large, and compares each with no policy.
//!
//! ```
//! use card_sim::replay::{run, Policy, Setup, Trace};
//!
//! let trace = Trace::generate(&"scan:size=1M,passes=3".parse()?)?;
//! let setup = Setup::new(Policy::named("hdc")?, 2, 1024);
//! let report = run(&trace, &setup, &|_| ())?;
//! assert_eq!((report.block_reads, report.disk_reads), (768, 256));
//! # anyhow::Ok(())
//! ```

pub mod chart;
pub mod table;
pub mod trace;

mod backing;
mod backlog;
mod bounds;
mod cost;
mod forecast;
mod node_caches;
mod oracle;
mod player;
mod policy;
mod report;
mod scale;
mod setup;
mod sweep;
mod tally;
mod units;
mod world;

pub use bounds::Bounds;
pub use cost::{Cost, Preset};
pub use forecast::Forecast;
pub use node_caches::{NodeCache, NodeCaches};
pub use player::run;
pub use policy::Policy;
pub use report::{Cooperation, Death, Latency, NoPolicy, NodeLoad, Report};
pub use scale::{are_large, Scale, Scaled};
pub use setup::{Groups, Kill, Pace, Setup, Slow, MAX_NODES};
pub use sweep::{sweep, Sweep};
pub use trace::Trace;
pub use units::CacheSize;

/// Is told now and then how much more work has been done.
pub type Progress<'a> = &'a dyn Fn(u64);
