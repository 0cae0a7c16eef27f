// SPDX-License-Identifier: GPL-2.0-only

//! Sealed images, case by case.

mod checks;
mod faults;
mod leaving;
mod own_keys;
mod revisions;

use std::ops::Range;
use std::time::Duration;

use card_policies::{adaptive::Adaptive, hdc::Hdc};
use card_sim::{blocks, Cluster, Image, NodeNo, Settings, Source};
use coopcache::limits::{STRIPE_SECTORS, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{BlockNo, Refusal};

/// Its tree has two levels.
const IMAGE: Image = Image {
    pattern: 1,
    sectors: 64 * STRIPE_SECTORS,
};
const OTHER: Image = Image {
    pattern: 2,
    ..IMAGE
};

/// The time within which reads must go on after the loss of a server.
const MOVE: Duration = Duration::from_secs(3);

/// Blocks that have many different homes, and others that no test has read at its start.
const WARM: Range<u64> = 0..512;
const COLD: Range<u64> = 1024..1536;

fn adaptive() -> Settings {
    Settings::with_policy(Table::of::<Adaptive>(0))
}

/// A policy that parks fetches and one that forwards them, each with several timings.
fn variants() -> impl Iterator<Item = Settings> {
    let both = [adaptive(), Settings::with_policy(Table::of::<Hdc>(0))];
    (both.into_iter()).flat_map(|it| (0..4).map(move |seed| Settings { seed, ..it.clone() }))
}

/// Makes `N` nodes that serve [`IMAGE`].
fn servers<const N: usize>(settings: Settings) -> (Cluster, [NodeNo; N]) {
    let cluster = Cluster::new(settings);
    let nodes = std::array::from_fn(|_| serve(&cluster, IMAGE));
    (cluster, nodes)
}

fn serve(cluster: &Cluster, image: Image) -> NodeNo {
    let node = cluster.add_node();
    cluster.publish(node, image);
    cluster.serve(node);
    node
}

/// Attaches `source` on `node`, and runs until the other members have heard of that.
fn join(cluster: &Cluster, node: NodeNo, source: Source) -> NodeNo {
    cluster.attach_source(node, source);
    cluster.wait_until(|| cluster.status(node).joined);
    cluster.run_for(TICK);
    node
}

fn clients<const N: usize>(cluster: &Cluster, source: Source) -> [NodeNo; N] {
    std::array::from_fn(|_| join(cluster, cluster.add_node(), source.clone()))
}

/// Reads `range`, eight blocks at a time. All must be those of [`IMAGE`].
#[track_caller]
fn scan(cluster: &Cluster, node: NodeNo, range: Range<u64>) {
    for first in range.step_by(8) {
        let pattern = cluster.read_pattern(node, blocks(first..first + 8));
        assert_eq!(pattern, Ok(IMAGE.pattern), "block {first} on {node:?}");
    }
}

/// Those blocks of `range` that any of `nodes` caches.
fn held_by(cluster: &Cluster, nodes: &[NodeNo], range: Range<u64>) -> Vec<u64> {
    let holds = |node, block| cluster.with_disk(node, |disk| disk.is_cached(BlockNo(block)));
    Vec::from_iter(range.filter(|&block| nodes.iter().any(|&node| holds(node, block))))
}

/// The blocks that `server` has sent from its disk since the messages were last taken.
fn disk_reads(cluster: &Cluster, server: NodeNo) -> u32 {
    let messages = cluster.take_messages().into_iter();
    let blocks = messages.map(|sent| match sent.message {
        Message::Data(data) if sent.from == server && !data.cached => data.blocks.len(),
        _ => 0,
    });
    blocks.sum()
}

/// Why `node` does not use the `nth` of its servers.
fn refusal(cluster: &Cluster, node: NodeNo, nth: usize) -> Option<Refusal> {
    cluster.with_disk(node, |disk| disk.nth_server(nth).unwrap().refusal)
}
