// SPDX-License-Identifier: GPL-2.0-only

//! Scaled runs, against the full runs that they stand for.

use std::num::NonZero;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use card_sim::replay::trace::Request;
use card_sim::replay::{
    are_large, Forecast, NodeCache, NodeCaches, Pace, Report, Scale, Setup, Sweep, Trace,
};

use crate::{generate, read, requests, setup};

fn plan(trace: &Trace, setup: Setup, scale: Scale) -> Forecast<'_> {
    let sweep = Sweep {
        setups: vec![setup],
        with_bounds: true,
        threads: NonZero::<usize>::MIN,
    };
    Forecast::new(trace, sweep, scale, false).unwrap()
}

/// Also checks that the progress adds up.
fn forecast(trace: &Trace, setup: Setup, scale: Scale) -> Report {
    let (plan, done) = (plan(trace, setup, scale), AtomicU64::new(0));
    let reports = plan.run(&|work| _ = done.fetch_add(work, Ordering::Relaxed));
    assert_eq!(done.into_inner(), plan.work().unwrap());
    reports.unwrap().remove(0)
}

/// Returns the scaled run, whose main figures are within `tolerance` of the full run's.
#[track_caller]
fn assert_estimates(trace: &Trace, setup: Setup, parts: u64, tolerance: f64) -> Report {
    let figures = |it: &Report| {
        let counts = [it.block_reads, it.disk_reads].map(|count| count as f64);
        let rest = [it.origin_images_sent, it.mean_latency_us, it.elapsed_us];
        [&counts[..], &rest].concat()
    };
    let [full, scaled] = [Scale::Off, Scale::Parts(parts)].map(|it| forecast(trace, setup, it));
    assert!(full.scaled.is_none() && scaled.scaled.is_some());
    let (wanted, got) = (figures(&full), figures(&scaled));
    for (a, b) in wanted.iter().zip(&got) {
        assert!((b / a - 1.0).abs() < tolerance, "{got:?} for {wanted:?}");
    }
    let supplied = scaled.local_hits + scaled.peer_hits + scaled.origin_reads;
    assert_eq!(supplied, scaled.block_reads);
    assert_eq!(
        (scaled.nodes, scaled.pooled_blocks, scaled.trace),
        (full.nodes, full.pooled_blocks, full.trace)
    );
    scaled
}

fn crowd(policy: &str, nodes: usize, cache_blocks: u64, stagger_ms: u64) -> Setup {
    Setup {
        everyone: true,
        pace: Pace::Parallel,
        stagger: Duration::from_millis(stagger_ms),
        ..setup(policy, nodes, cache_blocks)
    }
}

#[test]
fn a_sample_of_a_scan_is_a_shorter_scan() {
    let places = |trace: &Trace| Vec::from_iter(requests(trace).iter().map(Request::extent));
    let sample = generate("scan:size=16M,passes=2").sample(4).unwrap();
    assert_eq!(places(&sample), places(&generate("scan:size=4M,passes=2")));
}

#[test]
fn a_sample_keeps_the_rate_of_requests_and_cuts_pauses_first() {
    let timed = (0..8).map(|nth| Request {
        time_us: nth * 3_600_000_000,
        ..read(0, 64 * nth, 1)
    });
    let sample = requests(&Trace::of(timed).unwrap().sample(2).unwrap());
    let pauses = sample.windows(2).map(|it| it[1].time_us - it[0].time_us);
    assert_eq!(Vec::from_iter(pauses), [10_000_000; 3]);
}

#[test]
fn a_sample_of_a_skewed_trace_misses_as_often() {
    let trace = generate("zipf:size=128M,requests=20k,alpha=0.8");
    let scaled = assert_estimates(&trace, setup("adaptive", 3, 1024), 4, 0.1);
    assert_eq!(scaled.scaled.unwrap().nodes, 3);
}

#[test]
fn stand_ins_load_the_disk_node_as_their_crowd_does() {
    let trace = generate("storm:size=16M");
    // The disk node takes 13 ms over an image, so its link is full at the first two.
    for stagger_ms in [0, 5, 100] {
        let scaled = assert_estimates(&trace, crowd("none", 96, 1, stagger_ms), 2, 0.1);
        assert!(scaled.scaled.unwrap().nodes < 96);
    }
    let mut slow_disk = crowd("none", 96, 1, 0);
    slow_disk.cost.disk_mbyte = 100.0;
    assert_estimates(&trace, slow_disk, 2, 0.1);
}

#[test]
fn stand_ins_have_their_crowds_pool() {
    let trace = generate("storm:size=16M");
    let mut setup = crowd("adaptive", 64, 256, 20);
    assert_estimates(&trace, setup, 2, 0.1);

    let cacheless = NodeCache {
        first: 9,
        last: 64,
        cache_blocks: 0,
    };
    setup.node_caches = NodeCaches::new(&[cacheless]).unwrap();
    let scaled = assert_estimates(&trace, setup, 2, 0.3);
    assert!(scaled.origin_images_sent > 10.0);
}

#[test]
fn nodes_that_read_their_data_again_get_no_stand_ins() {
    let trace = generate("scan:size=2M,passes=2");
    let report = forecast(&trace, crowd("none", 40, 64, 0), Scale::Parts(2));
    assert_eq!(report.scaled.unwrap().nodes, 40);
}

#[test]
fn only_large_runs_are_scaled_unasked() {
    let setup = crowd("adaptive", 200, 1 << 15, 1000);
    let work = |trace: &Trace, scale| plan(trace, setup, scale).work().unwrap();
    let (small, large) = (generate("storm:size=256M"), generate("storm:size=20G"));
    assert_eq!(work(&small, Scale::Auto), work(&small, Scale::Off));
    assert!(work(&large, Scale::Auto) < work(&large, Scale::Off) / 30);
    assert!(!are_large(
        small.summary(),
        &[crowd("adaptive", 10_000, 64, 0)]
    ));
}
