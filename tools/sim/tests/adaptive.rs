// SPDX-License-Identifier: GPL-2.0-only

//! What the adaptive policy is for, each in a small cluster.

use std::time::Duration;

use card_policies::adaptive::Adaptive;
use card_sim::replay::{self, trace::Request, Bounds, Policy, Setup, Trace};
use card_sim::{blocks, terms, Cluster, Io, NodeNo, Settings, ORIGINAL};
use coopcache::limits::{BLOCK_BYTES, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{Access, Counter};
use fastrand::Rng;

/// The blocks that the tests read: 128 pieces, each with a home of its own.
const IMAGE: u64 = 1024;
const PIECE: u64 = 8;
/// Caches that together hold a tenth more than the image, so some homes have too many pieces.
const BARELY_ENOUGH: [u64; 8] = [141; 8];

/// A disk node and a client for each further cache.
fn start<const N: usize>(cache_blocks: [u64; N]) -> (Cluster, [NodeNo; N]) {
    let mut settings = Settings::with_policy(Table::of::<Adaptive>(0));
    settings.options.sizes.shards = 1;
    settings.options.sizes.members = N;
    let cluster = Cluster::new(settings);
    let nodes = cache_blocks.map(|size| {
        let node = cluster.add_node();
        cluster.configure(node, |options| options.cache_blocks = size);
        node
    });
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = blocks(0..IMAGE).sectors();
    cluster.export(nodes[0], terms);
    for &node in &nodes[1..] {
        cluster.attach(node, nodes[0], false);
    }
    cluster.wait_until(|| {
        nodes
            .iter()
            .all(|&node| cluster.status(node).cooperating == N as u32)
    });
    (cluster, nodes)
}

fn regroup<const N: usize>(cluster: &Cluster, nodes: [NodeNo; N], groups: [u16; N]) {
    for (node, group) in nodes.into_iter().zip(groups) {
        cluster.set_policy(node, Some(Table::of::<Adaptive>(0).in_group(group)));
    }
    cluster.run_for(3 * TICK);
}

/// Reads the image, and returns how many blocks the disk has read for that.
fn scan(cluster: &Cluster, node: NodeNo) -> u64 {
    let before = cluster.total(Counter::DiskReads);
    for start in (0..IMAGE).step_by(PIECE as usize) {
        assert_eq!(
            cluster.read_pattern(node, blocks(start..start + PIECE)),
            Ok(ORIGINAL)
        );
    }
    cluster.total(Counter::DiskReads) - before
}

#[test]
fn a_crowd_costs_one_disk_read_and_nobody_sends_more_than_three_copies() {
    let (cluster, nodes) = start([64; 24]);
    cluster.take_messages();
    let reads = Vec::from_iter(
        nodes[1..]
            .iter()
            .map(|&node| cluster.submit(node, Io::read(blocks(0..1)))),
    );
    for read in reads {
        assert!(cluster.wait(read).is_ok());
    }
    assert_eq!(cluster.total(Counter::DiskReads), 1);
    let messages = cluster.take_messages();
    for node in nodes {
        let copies = messages
            .iter()
            .filter(|sent| sent.from == node && matches!(sent.message, Message::Data(_)));
        assert!(copies.count() <= 3, "{node:?}");
    }
}

#[test]
fn the_cluster_holds_what_no_node_could() {
    let (cluster, [_, a, b, _]) = start([400; 4]);
    assert_eq!(
        [scan(&cluster, a), scan(&cluster, b), scan(&cluster, a)],
        [IMAGE, 0, 0]
    );
}

#[test]
fn a_loop_larger_than_the_cache_mostly_hits() {
    let (cluster, [_, a, ..]) = start([213; 4]);
    scan(&cluster, a);
    for _ in 0..4 {
        let missed = scan(&cluster, a);
        assert!(missed < IMAGE * 4 / 10, "{missed}");
    }
}

#[test]
fn homes_follow_donated_memory() {
    let (cluster, [server, reader, small, large]) = start([0, 0, 500, 1500]);
    scan(&cluster, reader);
    let held = [server, reader, small, large].map(|node| cluster.status(node).cached_blocks);
    assert_eq!((held[0], held[1], held[2] + held[3]), (0, 0, IMAGE));
    assert!((2 * held[2]..5 * held[2]).contains(&held[3]), "{held:?}");
    assert_eq!(scan(&cluster, reader), 0);
}

#[test]
fn each_group_is_a_cache_of_its_own() {
    let (cluster, nodes @ [_, a, b, c, d]) = start([800; 5]);
    regroup(&cluster, nodes, [0, 1, 1, 2, 2]);
    assert_eq!([scan(&cluster, a), scan(&cluster, c)], [IMAGE, IMAGE]);

    cluster.take_messages();
    assert_eq!([scan(&cluster, b), scan(&cluster, d)], [0, 0]);
    let messages = cluster.take_messages().into_iter();
    let blocks = messages.filter(|sent| matches!(sent.message, Message::Data(_)));
    let mut routes = Vec::from_iter(blocks.map(|sent| (sent.from, sent.to)));
    routes.dedup();
    assert_eq!(routes, [(a, b), (c, d)]);
}

#[test]
fn a_group_without_a_cache_uses_the_others() {
    let (cluster, nodes @ [_, reader, ..]) = start([0, 0, 800, 800]);
    regroup(&cluster, nodes, [0, 1, 2, 3]);
    assert_eq!([scan(&cluster, reader), scan(&cluster, reader)], [IMAGE, 0]);
}

#[test]
fn a_death_costs_only_the_dead_nodes_blocks() {
    let (cluster, [_, reader, victim, ..]) = start([0, 0, 1000, 1000, 1000]);
    scan(&cluster, reader);
    let lost = cluster.status(victim).cached_blocks;
    cluster.crash(victim);
    cluster.wait_until(|| cluster.status(reader).members == 4);
    assert!(lost > 0);
    assert_eq!([scan(&cluster, reader), scan(&cluster, reader)], [lost, 0]);
}

#[test]
fn reads_go_round_a_slow_peer_until_it_recovers() {
    let (cluster, [_, reader, slow, _]) = start([1000, 0, 1000, 1000]);
    let asked_of_slow = || {
        cluster.take_messages();
        scan(&cluster, reader);
        let messages = cluster.take_messages().into_iter();
        messages
            .filter(|sent| sent.to == slow && sent.fetch().is_some())
            .count()
    };
    let share = asked_of_slow();
    assert!(share > 0);

    cluster.delay(slow, reader, Duration::from_millis(900));
    // It takes several slow probes, each of which may take as long as several reads.
    asked_of_slow();
    asked_of_slow();
    assert_eq!(asked_of_slow(), 0);

    cluster.delay(slow, reader, Duration::ZERO);
    cluster.run_for(Duration::from_secs(3));
    assert_eq!(asked_of_slow(), share);
}

#[test]
fn a_crowded_home_lends_blocks_to_the_others() {
    let (cluster, [_, reader, ..]) = start(BARELY_ENOUGH);
    let missed = [(); 4].map(|()| scan(&cluster, reader));
    assert!(cluster.total(Counter::OffersKept) > 0);
    assert!(missed[3] < IMAGE / 100, "{missed:?}");
    assert_eq!(cluster.total(Counter::FallbackPolicy), 0);
}

#[test]
fn a_home_reads_again_what_its_hosts_have_lost() {
    let (cluster, nodes) = start(BARELY_ENOUGH);
    for reader in nodes {
        scan(&cluster, reader);
    }
    let guests = |node| cluster.counter(node, Counter::OffersKept);
    let host = nodes.into_iter().max_by_key(|&node| guests(node)).unwrap();
    let lost = cluster.status(host).cached_blocks;
    assert!(guests(host) > 0);
    cluster.drop_cache(host);
    let missed = nodes.map(|reader| scan(&cluster, reader));
    assert!(
        (1..=lost + lost / 2).contains(&missed.iter().sum()),
        "{missed:?}"
    );
    assert!(missed[7] < IMAGE / 100, "{missed:?}");
    assert_eq!(cluster.total(Counter::FallbackPolicy), 0);
}

#[test]
fn no_block_is_lent_to_another_group() {
    let (cluster, nodes @ [_, reader, ..]) = start([0, 300, 2000, 2000]);
    regroup(&cluster, nodes, [0, 1, 2, 2]);
    scan(&cluster, reader);
    assert_eq!(cluster.total(Counter::OffersSent), 0);
}

/// Eight clients take turns to read the numbered chunks. Returns the disk reads over pooled LRU's.
fn over_lru(chunks: &[u64], chunk_blocks: u64, cache_blocks: u64) -> f64 {
    let length = chunk_blocks * BLOCK_BYTES as u64;
    let read = |chunk| Request {
        offset: chunk * length,
        length,
        ..Request::default()
    };
    let trace = Trace::of(Vec::from_iter(chunks.iter().map(read))).unwrap();
    let setup = Setup::new(Policy::named("adaptive").unwrap(), 8, cache_blocks);
    let report = replay::run(&trace, &setup, &|_| ()).unwrap();
    let lru = Bounds::of(&trace, 1, report.pooled_blocks, &|_| ()).unwrap();
    report.disk_reads as f64 / lru.pooled_lru_misses as f64
}

/// Reads that favour whatever was read lately, and nothing else.
fn recent_reads(count: usize, mean_distance: f64) -> Vec<u64> {
    let (mut rng, mut stack) = (Rng::with_seed(1), Vec::new());
    Vec::from_iter((0..count).map(|_| {
        let distance = (-mean_distance * rng.f64().ln()) as usize;
        let chunk = match distance < stack.len() && rng.u8(..20) > 0 {
            true => stack.remove(distance),
            false => stack.len() as u64,
        };
        stack.insert(0, chunk);
        chunk
    }))
}

#[test]
fn recency_alone_costs_little_more_than_under_lru() {
    let mut rng = Rng::with_seed(2);
    let sliding = Vec::from_iter((0..16_000).map(|nth| nth / 8 + rng.u64(..300)));
    let phases = Vec::from_iter((0..16_000).map(|nth| nth / 2000 * 300 + rng.u64(..300)));
    let workloads = [
        ("recent", recent_reads(16_000, 120.0), 1.05),
        ("sliding", sliding, 1.05),
        // Each phase almost fills the middle pool, where every error in an age costs a miss.
        ("phases", phases, 1.1),
    ];
    for (name, chunks, most) in workloads {
        for cache_blocks in [30, 120, 180] {
            let ratio = over_lru(&chunks, 4, cache_blocks);
            assert!(ratio <= most, "{name} with {cache_blocks} blocks: {ratio}");
        }
    }
}

#[test]
fn loops_of_any_length_beat_lru() {
    // The loop is 1.2, 2 and 4 times the pool. The best possible ratios are 0.25, 0.55 and 0.78.
    let passes = Vec::from_iter((0..10).flat_map(|_| 0..480));
    for (cache_blocks, most) in [(711, 0.33), (426, 0.61), (213, 0.82)] {
        let ratio = over_lru(&passes, 16, cache_blocks);
        assert!(ratio <= most, "{cache_blocks} blocks: {ratio}");
    }
}

#[test]
fn popular_blocks_beat_lru_even_after_a_spell_of_recency() {
    let mut rng = Rng::with_seed(3);
    let mut popular = || 100_000 + 20_000_f64.powf(rng.f64()) as u64;
    let popular = Vec::from_iter((0..40_000).map(|_| popular()));
    let after_recency = [recent_reads(8000, 300.0), popular.clone()].concat();
    for (chunks, most) in [(popular, 0.9), (after_recency, 0.95)] {
        let ratio = over_lru(&chunks, 2, 120);
        assert!(ratio <= most, "{ratio}");
    }
}
