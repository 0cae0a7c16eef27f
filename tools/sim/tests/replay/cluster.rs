// SPDX-License-Identifier: GPL-2.0-only

//! Who serves what, with and without faults.

use std::time::Duration;

use card_sim::replay::trace::Request;
use card_sim::replay::{Bounds, Kill, Pace, Policy, Preset, Report, Setup, Slow, Trace};
use card_sim::{blocks, terms, Cluster, Settings};
use coopcache::{Access, Counter};

use crate::{generate, play, read, requests, setup, BLOCK};

const PACES: [Pace; 3] = [Pace::Serial, Pace::Parallel, Pace::Timed];

fn reads_by_node(report: &Report) -> Vec<u64> {
    report.per_node.iter().map(|it| it.block_reads).collect()
}

#[test]
fn clients_keep_their_nodes_and_a_lone_client_is_dealt_out() {
    let deal = |clients: [u64; 4]| {
        let requests = clients.into_iter().zip([1, 2, 4, 8]);
        let trace = Trace::of(requests.map(|(client, count)| read(client, 0, count)));
        reads_by_node(&play(&trace.unwrap(), setup("none", 3, 1)))
    };
    assert_eq!(deal([5, 2, 0, 7]), [0, 4, 8, 3]);
    assert_eq!(deal([5, 5, 5, 5]), [0, 9, 2, 4]);
}

#[test]
fn a_request_may_be_unaligned_and_longer_than_all_slots() {
    let request = Request {
        offset: BLOCK - 1,
        length: 10_000 * BLOCK + 2,
        ..Request::default()
    };
    let report = play(&Trace::of([request]).unwrap(), setup("hdc", 1, 16));
    assert_eq!((report.block_reads, report.disk_reads), (10_002, 10_002));
}

#[test]
fn a_write_drops_the_other_nodes_copy() {
    let write = Request {
        write: true,
        offset: 512,
        length: 512,
        ..read(1, 0, 0)
    };
    let trace = Trace::of([read(0, 0, 2), write, read(0, 0, 2)]).unwrap();
    let report = play(&trace, setup("hdc", 2, 16));
    assert_eq!(
        (report.local_hits, report.disk_reads, report.block_writes),
        (1, 3, 1)
    );
    assert!((100.0..300.0).contains(&report.mean_write_latency_us));
}

#[test]
fn the_checked_cluster_counts_the_same() {
    // One block at a time: two that come from different nodes would arrive in either order.
    let trace = generate("zipf:size=1M,io=4K,requests=800,clients=3");
    for policy in ["hdc", "hscc"] {
        let ours = setup(policy, 3, 24);
        let mut settings = Settings::with_policy(ours.policy.table.unwrap());
        settings.options.cache_blocks = ours.cache_blocks;
        let (cluster, nodes) = Cluster::start::<4>(settings, terms(Access::ReadOnly));
        let mut spaced = requests(&trace);
        for (nth, request) in spaced.iter_mut().enumerate() {
            let first = request.offset / BLOCK;
            let node = nodes[1 + request.client as usize];
            cluster.read(node, blocks(first..first + 1)).unwrap();
            cluster.run_for(Duration::from_millis(10));
            request.time_us = nth as u64 * 10_000;
        }

        let timed = Setup {
            pace: Pace::Timed,
            ..ours
        };
        let report = play(&Trace::of(spaced).unwrap(), timed);
        let theirs = [Counter::LocalHits, Counter::PeerHits, Counter::DiskReads];
        assert_eq!(
            [report.local_hits, report.peer_hits, report.disk_reads],
            theirs.map(|counter| cluster.total(counter)),
            "{policy}"
        );
        assert!(report.peer_hits > 0);
    }
}

#[test]
fn no_policy_beats_belady() {
    let trace = generate("zipf:size=2M,requests=500");
    let bounds = Bounds::of(&trace, 1, 5 * 32, &|_| ()).unwrap();
    for policy in Policy::all() {
        let report = play(&trace, Setup::new(policy, 4, 32));
        assert!(report.disk_reads >= bounds.belady_misses, "{}", policy.name);
        assert_eq!(
            report.hit_ratio() > 0.2,
            policy.table.is_some(),
            "{}",
            policy.name
        );
    }
}

#[test]
fn every_policy_gets_through_faults_at_every_pace_and_does_so_again() {
    let trace = generate("zipf:size=2M,io=12K,requests=200,writes=20,clients=9");
    for (policy, pace) in Policy::all().flat_map(|policy| PACES.map(|pace| (policy, pace))) {
        let setup = Setup {
            pace,
            depth: 4,
            shards: 2,
            kill: Some(Kill {
                node: 4,
                percent: 40.0,
            }),
            slow: Some(Slow {
                node: 2,
                delay: Duration::from_millis(3),
            }),
            ..Setup::new(policy, 4, 32)
        };
        let report = play(&trace, setup);
        let served: u64 = reads_by_node(&report).iter().sum();
        assert_eq!(served, trace.summary().block_reads);
        assert_eq!(report.death.map(|death| death.node), Some(4));
        assert_eq!(report, play(&trace, setup), "{} {pace:?}", policy.name);
    }
}

#[test]
fn a_death_costs_the_blocks_that_only_the_dead_node_had() {
    // Each client reads its own blocks twice, and HSCC keeps them nowhere else.
    let pass = [read(0, 0, 10), read(1, 64, 20), read(2, 128, 40)];
    let dying = Setup {
        kill: Some(Kill {
            node: 2,
            percent: 50.0,
        }),
        ..setup("hscc", 3, 128)
    };
    let report = play(&Trace::of([pass, pass].concat()).unwrap(), dying);
    let death = report.death.unwrap();
    assert_eq!(
        (death.cached_blocks, death.lost_blocks, death.read_again),
        (70, 20, 20)
    );
    assert_eq!(reads_by_node(&report), [0, 20, 20, 100]);
}

#[test]
fn a_slow_node_shows_in_the_tail_of_those_that_ask_it() {
    let trace = generate("zipf:size=2M,requests=600");
    let slowed = |policy| Setup {
        slow: Some(Slow {
            node: 2,
            delay: Duration::from_millis(100),
        }),
        ..setup(policy, 4, 32)
    };
    let plain = play(&trace, slowed("none"));
    assert!(plain.latency_us.max < 200.0);
    let worst = plain.worst_client.unwrap();
    assert_eq!((worst.node, worst.mean_latency_us as u64 / 1000), (2, 100));

    let latency = play(&trace, slowed("hdc")).latency_us;
    assert!(latency.p50 < 200.0 && latency.p99 > 100e3, "{latency:?}");
}

#[test]
fn a_crowd_that_overruns_the_disk_node_is_served_in_the_end() {
    let crowd = Setup {
        everyone: true,
        pace: Pace::Parallel,
        depth: 32,
        cost: Preset::Hdd.cost(),
        ..setup("none", 64, 1)
    };
    let report = play(&generate("storm:size=128K,io=4K"), crowd);
    assert_eq!(report.disk_reads, 64 * 32);
    assert!(
        report.messages > 2 * 64 * 32,
        "some requests were turned away"
    );
}
