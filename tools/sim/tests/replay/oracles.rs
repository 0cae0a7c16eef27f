// SPDX-License-Identifier: GPL-2.0-only

//! The policies that are simulator only.

use card_sim::replay::trace::Request;
use card_sim::replay::{Bounds, Preset, Report, Setup, Trace};

use crate::{generate, last_takes, play, read, setup};

/// Two clients with two blocks each, and a server with one, under the paper's costs.
fn small(policy: &str) -> Setup {
    Setup {
        origin_cache_blocks: Some(1),
        cost: Preset::Dahlin.cost(),
        ..setup(policy, 2, 2)
    }
}

/// Who supplies each of the reads, given by client and block: Local, Peer, Server or Disk.
fn suppliers(setup: Setup, reads: &[(u64, u64)]) -> String {
    let mut requests = vec![read(1, 999, 1)];
    requests[0].write = true;
    let mut letters = String::new();
    for &(client, block) in reads {
        let warm_up = requests.len() as u64;
        requests.push(read(client, block, 1));
        let last = play(
            &Trace::of(requests.clone()).unwrap(),
            Setup { warm_up, ..setup },
        );
        letters.push(match (last.local_hits, last.peer_hits, last.disk_reads) {
            (1, 0, 0) => 'L',
            (0, 1, 0) => 'P',
            (0, 0, 0) => 'S',
            _ => 'D',
        });
    }
    letters
}

#[test]
fn the_best_case_uses_the_clients_memory_twice() {
    // The server has 5 and the global cache 1 to 4, so 0 is gone. Client 0 still has 4 and 5.
    let reads = [0, 1, 2, 3, 4, 5].map(|block| (0, block));
    let reads = [&reads[..], &[(0, 4), (1, 5), (1, 1), (1, 0)]].concat();
    assert_eq!(suppliers(small("best"), &reads), "DDDDDDLSPD");
    assert_eq!(suppliers(small("base"), &reads), "DDDDDDLSDD");
}

#[test]
fn weighted_lru_moves_a_singlet_to_free_memory_and_then_over_the_oldest() {
    let reads = [0, 1, 2, 3, 4, 1, 0].map(|block| (0, block));
    assert_eq!(suppliers(small("weighted-lru"), &reads), "DDDDDPD");
}

#[test]
fn weighted_lru_keeps_a_singlet_until_a_duplicate_is_used_far_more() {
    // Client 0 has the singlet 0 and the duplicate 1, which is worth 800 µs against 15,400.
    let story = |uses: usize| {
        let reads = [
            vec![(0, 0), (1, 1)],
            vec![(0, 1); uses],
            vec![(1, 3), (0, 2), (0, 1)],
        ];
        suppliers(small("weighted-lru"), &reads.concat()).pop()
    };
    // At the eviction, the duplicate is 3 reads old and the singlet 4 more than the uses.
    assert_eq!((story(53), story(54)), (Some('P'), Some('L')));
}

#[test]
fn an_oracle_takes_the_papers_access_times() {
    let cluster = Setup {
        origin_cache_blocks: Some(2),
        ..small("best")
    };
    let reads = [
        read(1, 0, 2),
        read(0, 2, 2),
        read(0, 2, 2),
        read(1, 2, 2),
        read(0, 0, 2),
    ];
    let times = [2, 3, 4, 5].map(|count| last_takes(cluster, &reads[..count]));
    assert_eq!(times, [15_850.0, 250.0, 1050.0, 1250.0]);
}

#[test]
fn an_oracle_is_charged_as_the_protocol_is() {
    // With room for everything, the best case has nothing to add to the base case.
    let trace = generate("zipf:size=1M,io=16K,requests=300,writes=10,clients=3");
    let [base, best] = ["base", "best"].map(|policy| play(&trace, setup(policy, 3, 256)));
    let figures = |it: &Report| (it.local_hits, it.disk_reads, it.disk_chunks, it.latency_us);
    assert_eq!(figures(&base), figures(&best));
}

#[test]
fn the_best_case_bounds_the_algorithms_that_go_by_recency() {
    for seed in 0..3 {
        let trace = generate(&format!(
            "zipf:size=2M,io=4K,requests=2000,clients=4,seed={seed}"
        ));
        let run = |policy| {
            let cluster = Setup {
                origin_cache_blocks: Some(64),
                cost: Preset::Dahlin.cost(),
                ..setup(policy, 4, 32)
            };
            play(&trace, cluster)
        };
        let (base, best) = (run("base"), run("best"));
        assert_eq!(best.local_hits, base.local_hits);
        for other in ["base", "nchance", "hdc", "weighted-lru"].map(run) {
            assert!(
                best.mean_latency_us < other.mean_latency_us,
                "{}",
                other.policy
            );
        }
        assert!(run("weighted-lru").disk_reads < base.disk_reads);
    }
}

#[test]
fn the_ideal_distribution_misses_what_one_pooled_cache_does() {
    let trace = generate("zipf:size=2M,io=4K,requests=2000");
    let warm = Setup {
        warm_up: 500,
        ..setup("lard", 3, 20)
    };
    let (report, bounds) = (
        play(&trace, warm),
        Bounds::after(500, &trace, 1, 80, &|_| ()).unwrap(),
    );
    assert_eq!(report.disk_reads, bounds.pooled_lru_misses);
    assert_eq!(report.local_hits + report.disk_reads, 1500);
}

#[test]
fn a_write_drops_every_copy_that_an_oracle_has() {
    let write = Request {
        write: true,
        ..read(1, 0, 2)
    };
    let trace = Trace::of([read(0, 0, 2), read(1, 0, 2), write, read(0, 0, 2)]).unwrap();
    for policy in ["best", "weighted-lru", "lard"] {
        assert_eq!(play(&trace, small(policy)).disk_reads, 4, "{policy}");
    }
}
