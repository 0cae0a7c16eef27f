// SPDX-License-Identifier: GPL-2.0-only

//! The papers' policies do what the papers say, message by message.

use card_policies::ccm::{Ccm, BASIC};
use card_policies::hdc::Hdc;
use card_policies::hscc::{Hscc, EAGER};
use card_policies::nchance::NChance;
use card_sim::{blocks, terms, Cluster, NodeNo, Settings, ORIGINAL};
use coopcache::limits::STRIPE_BLOCKS;
use coopcache::policy::Table;
use coopcache::{Access, Counter, Extent};

const LAZY_HSCC: Table = Table::of::<Hscc>(0);
const EAGER_HSCC: Table = Table::of::<Hscc>(EAGER);
const HDC: Table = Table::of::<Hdc>(0);
const NCHANCE: Table = Table::of::<NChance>(0);
const CCM: Table = Table::of::<Ccm>(0);
const BASIC_CCM: Table = Table::of::<Ccm>(BASIC);

fn start<const N: usize>(policy: Table, cache_blocks: u64) -> (Cluster, [NodeNo; N]) {
    let mut settings = Settings::with_policy(policy);
    settings.options.cache_blocks = cache_blocks;
    settings.slicing = 0.0;
    Cluster::start(settings, terms(Access::ReadOnly))
}

/// The `nth` block of the first stripe whose home is `home`.
fn homed_at(home: NodeNo, nth: u64) -> Extent {
    let block = home.0 as u64 * STRIPE_BLOCKS + nth;
    blocks(block..block + 1)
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
fn a_swap_keeps_the_blocks_and_a_half_swapped_cluster_works() {
    let (cluster, [_, home, a, b]) = start(LAZY_HSCC, 8);
    let block = homed_at(home, 0);
    read(&cluster, a, block);
    cluster.set_policy(a, Some(HDC));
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

#[test]
fn ccm_follows_a_chain_of_hints_to_the_master() {
    let (cluster, [server, home, a, b, c]) = start(CCM, 8);
    let block = homed_at(home, 0);
    assert_eq!(
        read(&cluster, a, block),
        ["Fetch 2>1", "Fetch 1>0", "Data 0>2"]
    );
    assert_eq!(cluster.status(server).cached_blocks, 0);
    // The master moves to a peer whose age is unknown, which answers with it. The home is not told.
    assert_eq!(evict(&cluster, a), ["Offer 2>4", "Notice 4>2"]);
    assert_eq!(
        read(&cluster, b, block),
        ["Fetch 3>1", "Fetch 1>2", "Fetch 2>4", "Data 4>3"]
    );
    // Another copy is dropped, and its hint leads straight to the master.
    assert_eq!(evict(&cluster, b), [""; 0]);
    assert_eq!(read(&cluster, b, block), ["Fetch 3>4", "Data 4>3"]);
    assert_eq!(cluster.status(c).cached_blocks, 1);
}

#[test]
fn ccm_evicts_a_master_last_unless_it_is_basic() {
    for (policy, master_stays) in [(CCM, true), (BASIC_CCM, false)] {
        let (cluster, [_, a, b]) = start(policy, 2);
        let [master, copy, third] = [0, 1, 2].map(|nth| homed_at(b, nth));
        for (node, block) in [(a, master), (b, copy), (a, copy), (a, third)] {
            read(&cluster, node, block);
        }
        assert_eq!(read(&cluster, a, master).is_empty(), master_stays);
    }
}

#[test]
fn ccm_drops_a_master_that_is_the_oldest_block_of_all() {
    let (cluster, [server, a]) = start(CCM, 1);
    let [oldest, younger, third] = [0, 1, 2].map(|nth| homed_at(a, nth));
    read(&cluster, a, oldest);
    read(&cluster, server, younger);
    read(&cluster, a, third);
    assert_eq!(cluster.counter(a, Counter::OffersSent), 1);
    assert_eq!(cluster.counter(server, Counter::OffersKept), 0);
}
