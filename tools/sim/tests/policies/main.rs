// SPDX-License-Identifier: GPL-2.0-only

//! The papers' policies do what the papers say, message by message.

mod ccm;
mod dahlin;
mod hscc;
mod rdac;
mod summaries;
mod tiered;

use card_sim::{blocks, terms, Cluster, NodeNo, Settings, ORIGINAL};
use coopcache::limits::STRIPE_BLOCKS;
use coopcache::policy::Table;
use coopcache::{Access, BlockNo, Counter, Extent};

fn start<const N: usize>(policy: Table, cache_blocks: u64) -> (Cluster, [NodeNo; N]) {
    let mut settings = Settings::with_policy(policy);
    settings.options.cache_blocks = cache_blocks;
    settings.slicing = 0.0;
    Cluster::start(settings, terms(Access::ReadOnly))
}

fn block(nth: u64) -> Extent {
    blocks(nth..nth + 1)
}

/// The `nth` block of the first stripe whose home is `home`.
fn homed_at(home: NodeNo, nth: u64) -> Extent {
    block(home.0 as u64 * STRIPE_BLOCKS + nth)
}

/// The messages of these kinds since the last call, as `Kind from>to`.
fn traffic(cluster: &Cluster, kinds: &[&str]) -> Vec<String> {
    cluster.settle();
    let messages = cluster.take_messages().into_iter();
    messages
        .filter(|sent| kinds.contains(&sent.kind().as_str()))
        .map(|sent| format!("{} {}>{}", sent.kind(), sent.from.0, sent.to.0))
        .collect()
}

fn read(cluster: &Cluster, node: NodeNo, extent: Extent) -> Vec<String> {
    assert_eq!(cluster.read_pattern(node, extent), Ok(ORIGINAL));
    traffic(cluster, &["Fetch", "Data", "Offer"])
}

/// Has the kernel take a page back, and waits until the node no longer counts as short of memory.
fn evict(cluster: &Cluster, node: NodeNo) -> Vec<String> {
    assert_eq!(cluster.with_disk(node, |disk| disk.shrink(1)), 1);
    cluster.run_for(coopcache::limits::PRESSURE_SPAN);
    traffic(cluster, &["Offer", "Notice"])
}
