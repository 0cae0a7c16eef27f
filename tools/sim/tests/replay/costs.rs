// SPDX-License-Identifier: GPL-2.0-only

//! Times, against those that the cost model gives on paper.

use card_sim::replay::trace::Request;
use card_sim::replay::{Cost, Pace, Preset, Setup, Trace};

use crate::{assert_near, generate, last_takes, play, read, setup};

#[test]
fn dahlins_preset_gives_the_papers_access_times() {
    let dahlin = |policy| Setup {
        cost: Preset::Dahlin.cost(),
        ..setup(policy, 2, 64)
    };
    // The disk node is the home of stripe 0. The first reads leave the clients connected.
    let after = |rest: &[Request]| [&[read(0, 8, 2), read(1, 8, 2), read(0, 0, 2)], rest].concat();
    assert_eq!(last_takes(dahlin("hdc"), &after(&[])), 15_850.0, "disk");
    assert_eq!(
        last_takes(dahlin("hdc"), &after(&[read(0, 0, 2)])),
        250.0,
        "local"
    );
    assert_eq!(
        last_takes(dahlin("hdc"), &after(&[read(1, 0, 2)])),
        1050.0,
        "server"
    );
    assert_eq!(
        last_takes(dahlin("hscc"), &after(&[read(1, 0, 2)])),
        1250.0,
        "client"
    );
}

#[test]
fn a_lone_read_takes_the_sum_of_its_steps() {
    let report = play(&Trace::of([read(0, 0, 3)]).unwrap(), setup("none", 1, 1));
    let (messages, disk, link, copy) = (2.0 * 22.0, 80.0 + 4.096, 9.83, 1.5);
    assert!((report.mean_latency_us - (messages + disk + link + copy)).abs() < 0.01);
    assert_eq!(report.messages, 2);
}

#[test]
fn a_hard_disk_seeks_only_between_runs() {
    let hdd = Setup {
        cost: Preset::Hdd.cost(),
        ..setup("none", 1, 1)
    };
    assert!(last_takes(hdd, &[read(0, 0, 1), read(0, 1, 1)]) < 100.0);
    assert_near(last_takes(hdd, &[read(0, 0, 1), read(0, 2, 1)]), 8070.0);
}

#[test]
fn a_chunk_counts_once_for_a_request_however_it_is_split() {
    // The last request has three chunks. It misses two runs in the first, and one in the last.
    let trace = Trace::of([read(0, 7, 1), read(0, 21, 16), read(0, 5, 33)]).unwrap();
    let last = Setup {
        warm_up: 2,
        ..setup("base", 1, 64)
    };
    let report = play(&trace, last);
    assert_eq!((report.disk_reads, report.disk_chunks), (16, Some(2)));
}

fn storm(nodes: usize, cost: Cost) -> Setup {
    Setup {
        everyone: true,
        pace: Pace::Parallel,
        cost,
        ..setup("none", nodes, 1)
    }
}

#[test]
fn a_storm_lasts_as_long_as_its_bottleneck_needs() {
    let (trace, nvme) = (generate("storm:size=2M"), Preset::Nvme.cost());
    let bytes = f64::from(8 * (2 << 20));

    let thin_link = Cost {
        origin_link_gbit: 0.1,
        ..nvme
    };
    let report = play(&trace, storm(8, thin_link));
    assert_near(report.elapsed_us, bytes * 8.0 / 100.0);
    assert_near(report.per_node[0].bytes_sent as f64, bytes);
    assert_near(report.per_node[0].link_busy, 1.0);
    assert_near(report.per_node[3].bytes_received as f64, bytes / 8.0);

    let slow_disk = Cost {
        disk_mbyte: 10.0,
        ..nvme
    };
    let report = play(&trace, storm(8, slow_disk));
    assert_near(report.elapsed_us, bytes / 10.0);
    assert_near(report.disk_busy, 1.0);

    let two_lanes = Cost {
        disk_us: 10_000.0,
        sequential_us: 10_000.0,
        disk_depth: 2,
        ..nvme
    };
    assert_near(
        play(&trace, storm(8, two_lanes)).elapsed_us,
        8.0 * 16.0 * 5000.0,
    );
}

#[test]
fn a_receivers_link_is_a_bottleneck_too() {
    let cost = Cost {
        link_gbit: 0.1,
        ..Preset::Nvme.cost()
    };
    let deep = Setup {
        depth: 8,
        ..storm(1, cost)
    };
    let elapsed = play(&generate("storm:size=2M"), deep).elapsed_us;
    assert_near(elapsed, f64::from(2 << 20) * 8.0 / 100.0);
}

#[test]
fn the_timed_pace_follows_the_trace_and_cuts_long_pauses() {
    let at = |time_us| Request {
        time_us,
        ..read(0, 0, 1)
    };
    let timed = Setup {
        pace: Pace::Timed,
        ..setup("none", 2, 1)
    };
    // A time that runs backwards is due at once.
    let trace = Trace::of([5_000_000, 7_000_000, 6_000_000, 8_000_000, u64::MAX].map(at));
    assert_near(play(&trace.unwrap(), timed).elapsed_us, 13e6);
}
