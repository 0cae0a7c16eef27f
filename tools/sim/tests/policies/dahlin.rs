// SPDX-License-Identifier: GPL-2.0-only

//! The algorithms of Dahlin et al.

use std::time::Duration;

use card_policies::{central::Central, direct::Direct, greedy::Greedy, hdc::Hdc, nchance::NChance};

use super::*;

const DIRECT: Table = Table::of::<Direct>(0);
const GREEDY: Table = Table::of::<Greedy>(0);
const CENTRAL: Table = Table::of::<Central>(0);
const NCHANCE: Table = Table::of::<NChance>(0);
pub const HDC: Table = Table::of::<Hdc>(0);

#[test]
fn direct_keeps_an_overflow_at_an_idle_client_for_its_owner_alone() {
    let (cluster, [server, a, idle, b]) = start(DIRECT, 8);
    read(&cluster, b, block(64));
    // Each member has a share of the stripes, and the first client's comes first.
    assert_eq!(read(&cluster, a, block(0)), ["Fetch 1>0", "Data 0>1"]);
    assert_eq!(evict(&cluster, server), [""; 0]);
    assert_eq!(evict(&cluster, server), [""; 0]);
    assert_eq!(evict(&cluster, a), ["Offer 1>2"]);
    assert_eq!(cluster.status(idle).cached_blocks, 1);

    assert_eq!(read(&cluster, b, block(0)), ["Fetch 3>0", "Data 0>3"]);
    assert_eq!(read(&cluster, a, block(0)), ["Fetch 1>2", "Data 2>1"]);
}

#[test]
fn direct_doubles_a_cache_with_one_idle_client() {
    let (cluster, [_, a, _]) = start(DIRECT, 8);
    for nth in (0..16).chain(0..16).chain(0..16) {
        read(&cluster, a, block(nth));
    }
    assert_eq!(cluster.counter(a, Counter::OriginReads), 16);
    assert_eq!(cluster.counter(a, Counter::PeerHits), 32);
}

#[test]
fn direct_leaves_a_busy_client_alone_until_it_is_idle() {
    let (cluster, [_, a, b]) = start(DIRECT, 8);
    read(&cluster, a, blocks(0..3));
    read(&cluster, b, block(9));
    assert_eq!(evict(&cluster, a), ["Offer 1>2", "Notice 2>1"]);
    assert_eq!(evict(&cluster, a), [""; 0]);
    cluster.run_for(Duration::from_secs(10));
    assert_eq!(evict(&cluster, a), ["Offer 1>2"]);
    assert_eq!(cluster.counter(b, Counter::OffersKept), 1);
}

#[test]
fn direct_loses_its_guests_first_when_their_host_wakes() {
    let (cluster, [_, a, host]) = start(DIRECT, 2);
    read(&cluster, a, block(0));
    evict(&cluster, a);
    read(&cluster, host, blocks(1..3));
    assert_eq!(read(&cluster, host, blocks(1..3)), [""; 0]);
    assert_eq!(read(&cluster, a, block(0))[0], "Fetch 1>0");
}

#[test]
fn greedy_asks_the_servers_cache_then_a_holder_then_the_disk() {
    let (cluster, [server, a, b, c]) = start(GREEDY, 8);
    read(&cluster, a, block(0));
    assert_eq!(read(&cluster, b, block(0)), ["Fetch 2>0", "Data 0>2"]);
    assert_eq!(evict(&cluster, server), [""; 0]);
    assert_eq!(evict(&cluster, b), ["Notice 2>0"]);
    assert_eq!(
        read(&cluster, c, block(0)),
        ["Fetch 3>0", "Fetch 0>1", "Data 1>3"]
    );
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);

    // Even the last copy is dropped.
    assert_eq!(evict(&cluster, a), ["Notice 1>0"]);
    assert_eq!(evict(&cluster, c), ["Notice 3>0"]);
    assert_eq!(read(&cluster, b, block(0)), ["Fetch 2>0", "Data 0>2"]);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 2);
}

#[test]
fn greedy_keeps_no_block_for_a_peers_sake() {
    let (cluster, [server, a, b]) = start(GREEDY, 2);
    read(&cluster, a, blocks(0..2));
    evict(&cluster, server);
    assert!(read(&cluster, b, block(0)).contains(&"Data 1>2".into()));
    read(&cluster, a, block(2));
    assert_eq!(read(&cluster, a, block(1)), [""; 0]);
}

#[test]
fn central_finds_only_what_the_server_has_placed() {
    let (cluster, [server, a, b, c]) = start(CENTRAL, 10);
    read(&cluster, a, block(0));
    assert_eq!(evict(&cluster, server), ["Offer 0>3"]);
    assert_eq!(
        read(&cluster, b, block(0)),
        ["Fetch 2>0", "Fetch 0>3", "Data 3>2"]
    );

    // Two clients still have copies of their own.
    assert_eq!(evict(&cluster, c), ["Notice 3>0"]);
    assert_eq!(read(&cluster, c, block(0)), ["Fetch 3>0", "Data 0>3"]);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 2);
    assert_eq!(evict(&cluster, a), [""; 0]);
}

#[test]
fn central_leaves_a_client_a_fifth_of_its_cache() {
    let (cluster, [server, a]) = start(CENTRAL, 10);
    let cached = |range: std::ops::Range<u64>| {
        let is_cached = |&nth: &u64| cluster.with_disk(a, |disk| disk.is_cached(BlockNo(nth)));
        Vec::from_iter(range.filter(is_cached))
    };
    for nth in 0..40 {
        read(&cluster, a, block(nth));
    }
    // The server has the last ten, and the eight before those are global.
    assert_eq!(cached(0..40), [22, 23, 24, 25, 26, 27, 28, 29, 38, 39]);
    assert_eq!(cluster.status(server).cached_blocks, 10);
}

#[test]
fn central_replaces_the_least_recently_used_global_block_of_all() {
    let (cluster, [server, a, b, c]) = start(CENTRAL, 10);
    let is_cached = |nth| {
        [a, b, c]
            .iter()
            .any(|&node| cluster.with_disk(node, |disk| disk.is_cached(BlockNo(nth))))
    };
    let scan = |range: std::ops::Range<u64>| {
        for nth in range {
            read(&cluster, server, block(nth));
            cluster.run_for(Duration::from_millis(1));
        }
    };
    scan(0..100);
    assert_eq!(
        Vec::from_iter((0..100).filter(|&nth| is_cached(nth))),
        Vec::from_iter(60..90)
    );

    // A fetch renews a block, so it outlasts younger ones.
    assert_eq!(
        read(&cluster, server, block(65))
            .iter()
            .filter(|it| it.starts_with("Data"))
            .count(),
        1
    );
    scan(100..115);
    assert!(is_cached(65) && !is_cached(64) && !is_cached(66) && !is_cached(72));
}

#[test]
fn hdc_fills_the_homes_with_what_the_disk_node_evicts() {
    let (cluster, [server, home, a, b]) = start(HDC, 8);
    let block = homed_at(home, 0);
    assert_eq!(
        read(&cluster, a, block),
        ["Fetch 2>1", "Fetch 1>0", "Data 0>2"]
    );
    assert_eq!(cluster.status(server).cached_blocks, 1);
    assert_eq!(evict(&cluster, a), [""; 0]);
    assert_eq!(evict(&cluster, server), ["Offer 0>1"]);
    assert_eq!(read(&cluster, b, block), ["Fetch 3>1", "Data 1>3"]);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);
}

#[test]
fn nchance_finds_a_clients_copy_through_the_server() {
    let (cluster, [server, a, b]) = start(NCHANCE, 8);
    let block = blocks(0..1);
    assert_eq!(read(&cluster, a, block), ["Fetch 1>0", "Data 0>1"]);
    assert_eq!(evict(&cluster, server), [""; 0]);
    assert_eq!(
        read(&cluster, b, block),
        ["Fetch 2>0", "Fetch 0>1", "Data 1>2"]
    );

    // A duplicate is dropped, which makes the other copy a singlet.
    assert_eq!(evict(&cluster, a), ["Notice 1>0", "Notice 0>2"]);
    assert_eq!(evict(&cluster, b), ["Notice 2>0", "Offer 2>1"]);
}

#[test]
fn nchance_passes_an_unused_singlet_on_twice_and_a_used_one_again() {
    for used in [false, true] {
        let (cluster, [_, a, b]) = start(NCHANCE, 8);
        let block = blocks(0..1);
        read(&cluster, a, block);
        assert_eq!(evict(&cluster, a), ["Notice 1>0", "Offer 1>2"]);
        assert_eq!(evict(&cluster, b), ["Notice 2>0", "Offer 2>1"]);
        if used {
            assert_eq!(read(&cluster, a, block), [""; 0]);
        }
        assert_eq!(evict(&cluster, a).contains(&"Offer 1>2".into()), used);
    }
}

#[test]
fn nchance_makes_room_for_a_singlet_by_dropping_a_duplicate() {
    let (cluster, [_, a, b]) = start(NCHANCE, 2);
    let [singlet, duplicate, evicted] = [0, 1, 2].map(|nth| blocks(nth..nth + 1));
    for (node, block) in [(a, evicted), (a, duplicate), (b, singlet), (b, duplicate)] {
        read(&cluster, node, block);
    }
    assert!(read(&cluster, a, blocks(3..4)).contains(&"Offer 1>2".into()));
    assert_eq!(read(&cluster, b, singlet), [""; 0]);
    assert_eq!(read(&cluster, b, evicted), [""; 0]);
}
