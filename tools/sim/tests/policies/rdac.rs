// SPDX-License-Identifier: GPL-2.0-only

//! The map of classes, and what the policy rdac makes of each treatment.

use std::rc::Rc;

use card_policies::rdac::Rdac;
use card_sim::{blocks, Cluster, Host, NodeNo};
use coopcache::policy::{Class, Table};
use coopcache::{BlockNo, ClassMap, ClassRun, Counter, Extent};

use super::{evict, homed_at, read, start};

const RDAC: Table = Table::of::<Rdac>(0);

fn run(first: u64, blocks: u32, class: Class) -> ClassRun {
    ClassRun {
        first: BlockNo(first),
        blocks,
        class,
    }
}

fn map(runs: &[ClassRun]) -> Result<ClassMap<Host>, usize> {
    ClassMap::new(runs.into())
}

/// Gives `extent`, which is one block, a class on these nodes, and all other blocks none.
fn classify(cluster: &Cluster, nodes: &[NodeNo], extent: Extent, class: Class) {
    let map = Rc::new(map(&[run(extent.blocks().start, 1, class)]).unwrap());
    for &node in nodes {
        cluster.with_disk(node, |disk| disk.set_classes(Some(map.clone())));
    }
}

fn holds(cluster: &Cluster, node: NodeNo, extent: Extent) -> bool {
    cluster.with_disk(node, |disk| disk.is_cached(BlockNo(extent.blocks().start)))
}

#[test]
fn a_million_runs_are_each_found() {
    let class = |nth: u64| Class(1 + nth as u32 % 15);
    let runs = Vec::from_iter((0..1_000_000).map(|nth| run(5 * nth + 1, 3, class(nth))));
    let map = map(&runs).unwrap();
    for nth in (0..1_000_000).step_by(999) {
        let found = [0, 1, 3, 4].map(|offset| map.class_of(BlockNo(5 * nth + offset)));
        assert_eq!(found, [Class::PLAIN, class(nth), class(nth), Class::PLAIN]);
    }
    assert_eq!(map.class_of(BlockNo(u64::MAX)), Class::PLAIN);
}

#[test]
fn a_malformed_run_is_named() {
    for bad in [
        run(11, 1, Class::DROP),
        run(0, 1, Class::DROP),
        run(20, 0, Class::DROP),
        run(20, 1, Class(1 << 4)),
        run(1 << 51, 1, Class::DROP),
        run(u64::MAX, u32::MAX, Class::DROP),
    ] {
        let refusal = map(&[run(10, 2, Class::DIRECT), bad]).err();
        assert_eq!(refusal, Some(1), "{bad:?}");
    }
}

#[test]
fn a_block_of_no_class_is_left_to_hscc() {
    let (cluster, [_, home, a, b]) = start(RDAC, 8);
    let block = homed_at(home, 0);
    let through_home = ["Fetch 2>1", "Fetch 1>0", "Data 0>2"];
    assert_eq!(read(&cluster, a, block), through_home);
    let from_peer = ["Fetch 3>1", "Fetch 1>2", "Data 2>3"];
    assert_eq!(read(&cluster, b, block), from_peer);
    assert!(evict(&cluster, b).contains(&"Offer 3>2".into()));
}

#[test]
fn a_direct_block_goes_straight_to_the_disk_node_and_displaces_nothing() {
    let (cluster, [server, home, a, b]) = start(RDAC, 1);
    let (block, other) = (homed_at(home, 0), homed_at(home, 1));
    classify(&cluster, &[a, b], block, Class::DIRECT);
    read(&cluster, b, other);
    assert_eq!(read(&cluster, a, block), ["Fetch 2>0", "Data 0>2"]);
    assert_eq!(read(&cluster, b, block), ["Fetch 3>0", "Data 0>3"]);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 3);
    assert!(holds(&cluster, a, block) && holds(&cluster, b, other));
    assert_eq!(evict(&cluster, a), [""; 0]);
}

#[test]
fn an_evicted_block_is_saved_unless_its_class_drops_it() {
    for (class, offers) in [(Class::PLAIN, 1), (Class::DROP, 0)] {
        let (cluster, [_, home, a]) = start(RDAC, 8);
        let block = homed_at(home, 0);
        classify(&cluster, &[a], block, class);
        read(&cluster, a, block);
        evict(&cluster, a);
        assert_eq!(cluster.total(Counter::OffersKept), offers);
    }
}

#[test]
fn the_discard_cache_needs_no_map_and_keeps_what_is_used() {
    let (cluster, [server, a, b]) = start(RDAC, 2);
    let [used, unused, new] = [0, 1, 2].map(|nth| homed_at(server, nth));
    for (node, block) in [(a, used), (a, unused), (b, used), (b, new)] {
        classify(&cluster, &[node], block, Class::DISCARD_CACHE);
        read(&cluster, node, block);
    }
    assert_eq!(cluster.counter(server, Counter::DiskReads), 3);
    assert!(holds(&cluster, server, used) && !holds(&cluster, server, unused));
    assert_eq!(cluster.counter(server, Counter::OffersSent), 0);
}

#[test]
fn a_replica_outlasts_a_scan_on_every_node_until_the_map_goes() {
    let (cluster, [_, a, b]) = start(RDAC, 4);
    let block = homed_at(a, 0);
    let scan = |node| (200..220).for_each(|nth| drop(read(&cluster, node, blocks(nth..nth + 1))));
    // One node has the block before its map, and the other after.
    read(&cluster, a, block);
    classify(&cluster, &[a, b], block, Class::REPLICATED);
    scan(a);
    read(&cluster, b, block);
    scan(a);
    scan(b);
    assert!(holds(&cluster, a, block) && holds(&cluster, b, block));

    classify(&cluster, &[a], homed_at(a, 1), Class::DROP);
    cluster.with_disk(b, |disk| disk.set_classes(None));
    for (node, newest) in [(a, blocks(230..231)), (b, blocks(240..241))] {
        read(&cluster, node, newest);
        cluster.with_disk(node, |disk| disk.shrink(disk.cached_blocks() - 1));
        assert!(holds(&cluster, node, newest));
    }
}
