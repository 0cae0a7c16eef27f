// SPDX-License-Identifier: GPL-2.0-only

//! Fetching ahead of streams.

use std::ops::Range;
use std::time::Duration;

use card_policies::adaptive::Adaptive;
use card_sim::rogue::Valet;
use card_sim::{blocks, terms, verify, Cluster, Io, NodeNo, Settings, ORIGINAL};
use coopcache::limits::{BLOCK_SECTORS, STREAM_BLOCKS};
use coopcache::policy::Table;
use coopcache::{Access, BlockNo, Counter, RequestStep, Rule, Trace};

use crate::timed;

const DISK_BLOCKS: u64 = 1 << 15;
const DISK_LATENCY: Duration = Duration::from_millis(12);
const ADAPTIVE: Option<Table> = Some(Table::of::<Adaptive>(0));

fn settings(policy: Option<Table>) -> Settings {
    let mut settings = Settings {
        disk_latency: DISK_LATENCY..=DISK_LATENCY,
        log_messages: false,
        ..Settings::default()
    };
    settings.options.policy = policy;
    settings.options.cache_blocks = 4096;
    settings.options.read_ahead = Some(STREAM_BLOCKS);
    settings
}

fn start(settings: Settings) -> (Cluster, [NodeNo; 4]) {
    let mut terms = terms(Access::SharedWrite);
    terms.geometry.sectors = DISK_BLOCKS * BLOCK_SECTORS;
    Cluster::start(settings, terms)
}

/// Reads `range` as files of 15 blocks, with a gap after each.
fn stream(cluster: &Cluster, node: NodeNo, range: Range<u64>) {
    for first in range.step_by(16) {
        let read = cluster.read_pattern(node, blocks(first..first + 15));
        assert_eq!(read, Ok(ORIGINAL));
    }
}

#[test]
fn a_stream_outruns_the_disk_under_every_policy_and_none() {
    let policies = card_policies::ALL
        .iter()
        .map(|&(name, it)| (name, Some(it)));
    for (name, policy) in policies.chain([("none", None)]) {
        let (cluster, [_, reader, ..]) = start(settings(policy));
        let took = timed(&cluster, || stream(&cluster, reader, 0..2048));
        assert!(took < DISK_LATENCY * (2048 / 16) / 3, "{name}: {took:?}");
        assert!(cluster.counter(reader, Counter::ReadAhead) > 1500, "{name}");
        assert_eq!(cluster.counter(reader, Counter::LocalHits), 0, "{name}");
    }
}

#[test]
fn it_can_be_turned_off() {
    let (cluster, [_, reader, ..]) = start(settings(ADAPTIVE));
    cluster.with_disk(reader, |disk| disk.set_read_ahead(None));
    stream(&cluster, reader, 0..512);
    assert_eq!(cluster.total(Counter::DiskReads), 512 / 16 * 15);
}

#[test]
fn a_deep_queue_pauses_it_at_once() {
    let (cluster, [_, reader, ..]) = start(settings(None));
    let read = |nth: u64| cluster.submit(reader, Io::read(blocks(64 * nth..64 * (nth + 1))));
    let mut reads = Vec::from_iter((0..16).map(read));
    for nth in 16..128 {
        cluster.wait(reads.remove(0)).unwrap();
        reads.push(read(nth));
    }
    assert!(cluster.counter(reader, Counter::ReadAhead) <= 1024);
}

#[test]
fn it_stops_at_the_end_of_the_disk() {
    let (cluster, [_, reader, ..]) = start(settings(None));
    stream(&cluster, reader, DISK_BLOCKS - 512..DISK_BLOCKS);
    assert!((256..512).contains(&cluster.counter(reader, Counter::ReadAhead)));
}

#[test]
fn a_stream_reaches_the_disk_in_order_through_many_homes() {
    let mut settings = settings(ADAPTIVE);
    settings.latency = Duration::from_micros(20)..=Duration::from_millis(1);
    let (cluster, [server, reader, ..]) = start(settings);
    stream(&cluster, reader, 0..1024);
    cluster.take_steps(server);
    stream(&cluster, reader, 1024..8192);
    let steps = cluster.take_steps(server).into_iter();
    let starts = Vec::from_iter(steps.filter_map(|step| match step {
        Trace::Request {
            step: RequestStep::DiskStarted,
            extent,
            ..
        } => Some(extent.start),
        _ => None,
    }));
    let backwards = starts.windows(2).filter(|pair| pair[1] < pair[0]).count();
    assert!(
        starts.len() > 100 && backwards * 10 < starts.len(),
        "{backwards} of {}",
        starts.len()
    );
}

#[test]
fn random_reads_of_any_size_cost_the_disk_little_more() {
    for (length, count) in [(1, 1000), (32, 300), (256, 120)] {
        let (cluster, [_, reader, ..]) = start(settings(None));
        let mut rng = fastrand::Rng::with_seed(length);
        for _ in 0..count {
            let first = rng.u64(..DISK_BLOCKS / length) * length;
            for first in (first..first + length).step_by(64) {
                let read = cluster.read(reader, blocks(first..first + length.min(64)));
                read.unwrap();
            }
        }
        let read = cluster.total(Counter::DiskReads);
        assert!(read * 100 <= length * count * 105, "{read} in {length}s");
    }
}

#[test]
fn unused_blocks_are_the_first_to_go() {
    let (cluster, [_, reader, ..]) = start(settings(ADAPTIVE));
    stream(&cluster, reader, 0..1024);
    cluster.run_for(10 * DISK_LATENCY);
    // Those that have only just come are about to be used.
    cluster.with_disk(reader, |disk| disk.shrink(8));
    assert_eq!(cluster.counter(reader, Counter::ReadAheadUnused), 0);
    cluster.run_for(Duration::from_secs(2));
    let is_cached = |block| cluster.with_disk(reader, |disk| disk.is_cached(BlockNo(block)));
    let gaps = (0..1024).filter(|&block| block % 16 == 15 && is_cached(block));
    let unused = (gaps.count() + (1024..4096).filter(|&it| is_cached(it)).count()) as u64;
    assert!(unused > 256, "{unused}");
    cluster.with_disk(reader, |disk| disk.shrink(unused));
    assert!((1024..4096).all(|block| !is_cached(block)));
    assert_eq!(cluster.counter(reader, Counter::ReadAheadUnused), unused);
}

#[test]
fn a_write_reaches_a_block_that_has_been_read_ahead() {
    for policy in [None, ADAPTIVE] {
        let (cluster, [_, reader, writer, _]) = start(settings(policy));
        stream(&cluster, reader, 0..256);
        cluster.run_for(10 * DISK_LATENCY);
        assert!(cluster.with_disk(reader, |disk| disk.is_cached(BlockNo(260))));
        cluster.write(writer, blocks(260..261), 2).unwrap();
        assert_eq!(cluster.read_pattern(reader, blocks(260..261)), Ok(2));
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_block_that_a_write_overtakes_on_its_way_ahead_is_not_kept() {
    for waived in [None, Some(Rule::StampBeatsFence)] {
        // Under this policy the reader gets all its blocks through the next node.
        let mut settings = settings(Some(Table::of::<Valet>(0)));
        (settings.waived, settings.options.read_ahead) = (waived, Some(16));
        let (cluster, [server, reader, next, _]) = start(settings);
        cluster.read(reader, blocks(0..8)).unwrap();
        cluster.hold(next, reader);
        let read = cluster.submit(reader, Io::read(blocks(8..16)));
        cluster.run_for(5 * DISK_LATENCY);
        cluster.write(server, blocks(20..21), 2).unwrap();
        cluster.release(next, reader);
        cluster.wait(read).unwrap();
        cluster.settle();
        let expected = if waived.is_none() { 2 } else { ORIGINAL };
        assert_eq!(cluster.read_pattern(reader, blocks(20..21)), Ok(expected));
    }
}
