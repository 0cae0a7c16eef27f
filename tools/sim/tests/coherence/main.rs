// SPDX-License-Identifier: GPL-2.0-only

//! No read is stale and no write is lost: by script, by seed, and with the checkers put to the test.

mod admission;
mod backing;
mod cells;
mod checkers;
mod features;
mod geometry;
mod holders;
mod invariants;
mod optional;
mod outages;
mod overload;
mod parking;
mod races;
mod read_ahead;
mod sealed;
mod seeds;
mod serving;
mod steering;
mod strangers;
mod subflows;
mod watching;
mod writers;
mod wrong_data;

use std::time::Duration;

use card_policies::hscc::Hscc;
use card_sim::{blocks, terms, Cluster, NodeNo, Settings};
use coopcache::limits::STRIPE_BLOCKS;
use coopcache::policy::Table;
use coopcache::{Access, Extent};

/// Longer than any exchange of messages, and shorter than any timer.
const A_MOMENT: Duration = Duration::from_millis(20);

fn hscc() -> Settings {
    Settings::with_policy(Table::of::<Hscc>(0))
}

/// A cluster in which every node may write.
fn shared<const N: usize>(settings: Settings) -> (Cluster, [NodeNo; N]) {
    Cluster::start(settings, terms(Access::SharedWrite))
}

/// A block whose home is the second node.
fn block(nth: u64) -> Extent {
    blocks(STRIPE_BLOCKS + nth..STRIPE_BLOCKS + nth + 1)
}

/// How long `f` takes.
fn timed(cluster: &Cluster, f: impl FnOnce()) -> Duration {
    let start = cluster.now();
    f();
    cluster.now() - start
}
