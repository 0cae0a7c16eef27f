// SPDX-License-Identifier: GPL-2.0-only

//! HSCC, and what the driver does under any policy.

use card_policies::hscc::{Hscc, EAGER};

use super::*;

const LAZY_HSCC: Table = Table::of::<Hscc>(0);
const EAGER_HSCC: Table = Table::of::<Hscc>(EAGER);

#[test]
fn hscc_reads_through_the_home_and_leaves_nothing_at_the_disk_node() {
    let (cluster, [server, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    assert_eq!(
        read(&cluster, a, block),
        ["Fetch 2>1", "Fetch 1>0", "Data 0>2"]
    );
    assert_eq!(
        read(&cluster, b, block),
        ["Fetch 3>1", "Fetch 1>2", "Data 2>3"]
    );
    assert_eq!(read(&cluster, home, block), ["Fetch 1>3", "Data 3>1"]);
    assert_eq!(read(&cluster, a, block), [""; 0]);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);
    assert_eq!(cluster.status(server).cached_blocks, 0);
}

#[test]
fn hscc_takes_four_messages_when_the_homes_hint_is_wrong() {
    let (cluster, [_, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    read(&cluster, a, block);
    cluster.set_policy(a, None);
    cluster.with_disk(a, |disk| disk.shrink(1));
    cluster.set_policy(a, Some(LAZY_HSCC));
    cluster.settle();
    assert_eq!(
        read(&cluster, b, block),
        ["Fetch 3>1", "Fetch 1>2", "Fetch 2>0", "Data 0>3"]
    );
}

#[test]
fn hscc_never_takes_more_than_four_messages() {
    for policy in [LAZY_HSCC, EAGER_HSCC] {
        let (cluster, nodes) = start::<6>(policy, 3);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let block = homed_at(nodes[rng.usize(..6)], rng.u64(..4));
            let mut messages = read(&cluster, nodes[rng.usize(..6)], block);
            messages.retain(|message| !message.starts_with("Offer"));
            assert!(messages.len() <= 4, "{messages:?}");
        }
        assert!(cluster.total(Counter::PeerHits) > 500);
        assert_eq!(cluster.total(Counter::FallbackPolicy), 0);
    }
}

#[test]
fn hscc_drops_a_superseded_copy_and_follows_its_own_hint() {
    let (cluster, [_, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    read(&cluster, a, block);
    read(&cluster, b, block);
    assert_eq!(evict(&cluster, a), [""; 0]);
    assert_eq!(read(&cluster, a, block), ["Fetch 2>3", "Data 3>2"]);
}

#[test]
fn hscc_sends_a_singlet_to_the_least_loaded_node_and_tells_the_home() {
    let (cluster, [server, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    for extent in [block, homed_at(home, 1), homed_at(server, 0)] {
        read(&cluster, a, extent);
    }
    assert_eq!(evict(&cluster, a), ["Offer 2>3", "Notice 3>1"]);
    assert_eq!(cluster.status(b).cached_blocks, 1);
    assert_eq!(
        read(&cluster, a, block),
        ["Fetch 2>1", "Fetch 1>3", "Data 3>2"]
    );
}

#[test]
fn hscc_passes_a_singlet_from_a_full_node_to_its_home_and_no_further() {
    let (cluster, [server, home, a]) = start(LAZY_HSCC, 1);
    read(&cluster, server, homed_at(server, 0));
    read(&cluster, a, homed_at(home, 0));
    assert_eq!(evict(&cluster, a), ["Offer 2>0", "Offer 0>1"]);
    assert_eq!(cluster.counter(home, Counter::OffersKept), 1);

    read(&cluster, a, homed_at(home, 1));
    assert_eq!(evict(&cluster, a), ["Offer 2>0", "Offer 0>1"]);
    assert_eq!(cluster.total(Counter::OffersKept), 1);
}

#[test]
fn hscc_sends_the_most_recent_copy_back_and_then_drops_its_entry() {
    let (cluster, [server, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    read(&cluster, a, block);
    read(&cluster, b, block);
    assert_eq!(
        evict(&cluster, b),
        ["Offer 3>2", "Notice 2>1", "Notice 1>3"]
    );
    assert_eq!(
        read(&cluster, server, block),
        ["Fetch 0>1", "Fetch 1>2", "Data 2>0"]
    );
}

#[test]
fn hscc_stops_a_most_recent_copy_at_depth_two_without_a_ripple() {
    let (cluster, [_, home, a, b, c, d]) = start(LAZY_HSCC, 1);
    let block = homed_at(home, 0);
    for node in [a, b, c, d] {
        read(&cluster, node, block);
    }
    for node in [a, b, c] {
        read(&cluster, node, homed_at(node, 0));
    }
    let messages = evict(&cluster, d);
    assert_eq!(messages[..2], ["Offer 5>4", "Offer 4>3"]);
    assert_eq!(messages[2..], ["Notice 3>1", "Notice 1>5", "Notice 5>4"]);
    assert_eq!(read(&cluster, b, block), [""; 0]);
}

#[test]
fn eager_hscc_mends_the_chain_and_moves_no_data() {
    let (cluster, [server, home, a, b, c]) = start(EAGER_HSCC, 8);
    let block = homed_at(home, 0);
    for node in [a, b, c] {
        read(&cluster, node, block);
    }
    assert_eq!(
        evict(&cluster, b),
        ["Notice 3>4", "Notice 4>3", "Notice 3>2", "Notice 2>4"]
    );
    assert_eq!(evict(&cluster, c), ["Notice 4>2", "Notice 4>1"]);
    assert_eq!(
        read(&cluster, server, block),
        ["Fetch 0>1", "Fetch 1>2", "Data 2>0"]
    );
}

#[test]
fn hscc_holds_a_scan_that_no_one_node_could() {
    let (cluster, [server, a, b]) = start(LAZY_HSCC, 16 * STRIPE_BLOCKS);
    let stripes = 36;
    for node in [a, b] {
        for first in (0..stripes).map(|stripe| stripe * STRIPE_BLOCKS) {
            read(&cluster, node, blocks(first..first + STRIPE_BLOCKS));
        }
    }
    let reread = cluster.counter(server, Counter::DiskReads) / STRIPE_BLOCKS - stripes;
    assert!(reread <= stripes / 6, "{reread} stripes were read twice");
}

#[test]
fn a_swap_keeps_the_blocks_and_a_half_swapped_cluster_works() {
    let (cluster, [_, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    read(&cluster, a, block);
    cluster.set_policy(a, Some(dahlin::HDC));
    cluster.settle();
    assert_eq!([a, b].map(|node| cluster.status(node).cooperating), [1, 3]);
    assert_eq!(read(&cluster, a, block), [""; 0]);
    assert!(read(&cluster, b, block)
        .iter()
        .all(|message| !message.contains('2')));
}

#[test]
fn a_large_cache_is_emptied_at_once_and_freed_in_steps() {
    let stripes = 512;
    let mut settings = Settings::with_policy(LAZY_HSCC);
    settings.options.cache_blocks = stripes * STRIPE_BLOCKS;
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = stripes * coopcache::limits::STRIPE_SECTORS;
    let (cluster, [server, client]) = Cluster::start(settings, terms);
    for first in (0..stripes).map(|stripe| stripe * STRIPE_BLOCKS) {
        read(&cluster, client, blocks(first..first + STRIPE_BLOCKS));
    }
    assert_eq!(cluster.usage(client).pages, 32768);

    cluster.crash(server);
    cluster.restart(server);
    cluster.wait_until(|| cluster.status(client).cached_blocks == 0);
    assert!((1..32768).contains(&cluster.usage(client).pages));
    read(&cluster, client, blocks(0..1));
    cluster.run_for(3 * coopcache::limits::TICK);
    assert_eq!(cluster.usage(client).pages, 1);
}
