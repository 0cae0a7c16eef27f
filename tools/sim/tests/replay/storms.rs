// SPDX-License-Identifier: GPL-2.0-only

//! Overload slows readers down, and never multiplies the work.

use std::time::Duration;

use card_sim::replay::{Cost, Kill, Pace, Preset, Report, Setup};
use coopcache::limits::MAX_SEATS;

use crate::{generate, play, setup, BLOCK};

const NODES: usize = 12;
const IMAGE_BLOCKS: u64 = 2048;

/// A storm whose pool holds twice the image.
fn storm(link_gbit: f64, depth: usize) -> Setup {
    Setup {
        everyone: true,
        pace: Pace::Parallel,
        depth,
        cost: Cost {
            link_gbit,
            origin_link_gbit: link_gbit,
            ..Preset::Nvme.cost()
        },
        ..setup("adaptive", NODES, 2 * IMAGE_BLOCKS / (NODES as u64 + 1))
    }
}

/// Plays the storm, and checks that the disk node sends at most so many `images`.
fn assert_sends(images: f64, io: &str, setup: Setup) -> Report {
    let report = play(&generate(&format!("storm:size=8M,io={io}")), setup);
    let sent = report.per_node[0].bytes_sent as f64 / (IMAGE_BLOCKS * BLOCK) as f64;
    assert!(sent <= images, "{sent} images at depth {}", setup.depth);
    report
}

#[test]
fn a_deeper_queue_costs_neither_images_nor_time() {
    for (link_gbit, io) in [(0.005, "128K"), (0.05, "1M"), (25.0, "16K")] {
        let mut best = f64::INFINITY;
        for depth in [2, 16, 128] {
            let elapsed = assert_sends(1.1, io, storm(link_gbit, depth)).elapsed_us;
            assert!(
                elapsed <= 1.2 * best,
                "{elapsed} µs against {best} at depth {depth} and {link_gbit} Gbit/s"
            );
            best = best.min(elapsed);
        }
    }
}

#[test]
fn a_slow_disk_is_read_once() {
    let mut setup = storm(10.0, 64);
    (setup.cost.disk_us, setup.cost.sequential_us) = (50e3, 50e3);
    setup.cost.disk_depth = 1;
    assert_sends(1.1, "128K", setup);
}

#[test]
fn shards_and_read_ahead_change_nothing() {
    let mut setup = storm(0.01, 8);
    (setup.shards, setup.read_ahead) = (3, true);
    setup.cache_blocks *= 4;
    assert_sends(1.1, "64K", setup);
}

#[test]
fn staggered_readers_spare_the_disk_node_too() {
    for millis in [1, 1000] {
        let mut setup = storm(10.0, 4);
        setup.stagger = Duration::from_millis(millis);
        let report = assert_sends(1.2, "128K", setup);
        assert!(report.elapsed_us > (NODES as u64 - 1) as f64 * millis as f64 * 1e3);
    }
}

#[test]
fn a_killed_member_is_left_at_once() {
    let mut setup = storm(10.0, 16);
    setup.kill = Some(Kill {
        node: 3,
        percent: 50.0,
    });
    setup.cache_blocks *= 4;
    let slowest_us = assert_sends(1.3, "128K", setup).latency_us.max;
    assert!(slowest_us < 50e3, "{slowest_us} µs");
}

#[test]
fn a_full_disk_node_costs_a_request_the_same_messages_in_any_crowd() {
    let trace = generate("zipf:size=1G,io=4K,requests=12k,alpha=0");
    for (policy, most) in [("none", 4.5), ("adaptive", 6.5)] {
        for nodes in [16, 64] {
            let setup = Setup {
                pace: Pace::Parallel,
                depth: 128,
                cost: Preset::Hdd.cost(),
                ..setup(policy, nodes, 64)
            };
            let report = play(&trace, setup);
            let each = report.messages as f64 / report.requests as f64;
            assert!(each <= most, "{each} with {nodes} nodes under {policy}");
        }
    }
}

#[test]
fn a_storm_in_several_cells_reads_the_disk_once() {
    let (nodes, blocks) = (2 * usize::from(MAX_SEATS) + 10, 128);
    let trace = generate("storm:size=512K,io=64K");
    let report = play(
        &trace,
        Setup {
            pace: Pace::Parallel,
            ..setup("adaptive", nodes, blocks)
        },
    );
    assert_eq!(report.disk_reads, blocks);
}
