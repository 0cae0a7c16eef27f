// SPDX-License-Identifier: GPL-2.0-only

//! The driver's summaries of the caches.

use std::ops::Range;

use card_policies::tiered::Scheme;
use card_sim::join_message;
use coopcache::limits::{
    BLOCK_BYTES, MAX_SUMMARY_LINES, MIN_SUMMARY_PARTS, STRIPE_SECTORS, SUMMARY_PERIOD, TICK,
};
use coopcache::policy::PolicyId;
use coopcache::wire::{Meet, Message, Summary};

use super::*;

const DIGESTS: Table = Scheme::Digests.table();

/// A disk node, and a client with each of these numbers of shards.
fn with_shards<const N: usize>(cache_blocks: u64, shards: [usize; N]) -> (Cluster, [NodeNo; N]) {
    let mut settings = Settings::with_policy(DIGESTS);
    settings.options.cache_blocks = cache_blocks;
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = 4096 * STRIPE_SECTORS;
    let (cluster, [server]) = Cluster::start(settings, terms);
    let clients = shards.map(|shards| {
        let node = cluster.add_node();
        cluster.configure(node, |options| options.sizes.shards = shards);
        cluster.attach(node, server, false);
        cluster.wait_until(|| cluster.status(node).joined);
        node
    });
    (cluster, clients)
}

fn scan(cluster: &Cluster, node: NodeNo, stripes: Range<u64>) {
    for first in stripes.map(|stripe| stripe * STRIPE_BLOCKS) {
        assert_eq!(
            cluster.read_pattern(node, blocks(first..first + STRIPE_BLOCKS)),
            Ok(ORIGINAL)
        );
    }
}

#[test]
fn a_summary_lists_every_block_and_few_others_whatever_the_shards() {
    for shards in [[1, 5], [5, 1], [3, 2]] {
        let (cluster, [holder, reader]) = with_shards(8192, shards);
        scan(&cluster, holder, 0..100);
        cluster.run_for(SUMMARY_PERIOD + 5 * TICK);
        scan(&cluster, reader, 0..200);
        assert_eq!(
            cluster.counter(reader, Counter::PeerHits),
            6400,
            "{shards:?}"
        );
        let wrong = cluster.counter(holder, Counter::Forwarded);
        assert!((1..64).contains(&wrong), "{wrong} of 6400 with {shards:?}");
    }
}

#[test]
fn summaries_keep_pace_with_a_load_and_end_with_it() {
    let (cluster, [busy, _]) = with_shards(1024, [1, 1]);
    let lines = || traffic(&cluster, &["Summary"]).len();
    scan(&cluster, busy, 0..16);
    lines();
    // Each quarter of the cache is worth a round of 13 lines.
    scan(&cluster, busy, 16..80);
    assert!((13 * 13..=17 * 13).contains(&lines()));

    read(&cluster, busy, block(0));
    cluster.run_for(SUMMARY_PERIOD + 5 * TICK);
    assert!(lines() >= 13);
    cluster.run_for(2 * SUMMARY_PERIOD);
    assert_eq!(lines(), 0);
}

#[test]
fn a_newcomer_learns_of_blocks_from_before_a_swap() {
    let (cluster, [holder, reader]) = with_shards(1024, [1, 1]);
    cluster.set_policy(reader, None);
    cluster.set_policy(holder, Some(dahlin::HDC));
    scan(&cluster, holder, 0..4);
    for node in [holder, reader] {
        cluster.set_policy(node, Some(DIGESTS));
        cluster.run_for(3 * TICK);
    }
    scan(&cluster, reader, 0..4);
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 256);
}

#[test]
fn no_peer_can_make_summaries_outgrow_their_room_and_a_swap_frees_it() {
    let (cluster, [node]) = with_shards(0, [1]);
    let before = cluster.status(node).index_bytes;
    let mock = cluster.add_mock();
    let session = cluster.dial(mock, NodeNo(0));
    session.send(join_message(mock));
    cluster.settle();
    let Some(&Message::Welcome(welcome)) = session
        .received()
        .iter()
        .find(|it| matches!(it, Message::Welcome(_)))
    else {
        panic!("the mock is not welcome");
    };
    let link = cluster.dial(mock, node);
    link.send(Meet {
        incarnation: welcome.stamp.incarnation,
        from: welcome.id,
        to: cluster.status(node).id,
    });
    for part in 0..2000 {
        link.send(Summary {
            policy: PolicyId::of(DIGESTS.name),
            parts: u32::MAX,
            part,
            lines: MAX_SUMMARY_LINES,
            line: 0,
            bits: [0xff; 128],
        });
    }
    cluster.settle();
    let pages = (cluster.status(node).index_bytes - before) as usize / BLOCK_BYTES;
    assert!(
        (MIN_SUMMARY_PARTS / 2..=MIN_SUMMARY_PARTS).contains(&pages),
        "{pages}"
    );
    cluster.set_policy(node, None);
    assert_eq!(cluster.status(node).index_bytes, before);
}
