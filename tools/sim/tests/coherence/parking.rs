// SPDX-License-Identifier: GPL-2.0-only

//! Requests that wait for blocks which are on their way to a member.

use std::time::Duration;

use card_sim::history::{RequestId, Sent};
use card_sim::rogue::Valet;
use card_sim::{blocks, terms, verify, Cluster, Io, NodeNo, Settings, Stall, ORIGINAL};
use coopcache::limits::{MAX_SHARDS, PARKING_TIMEOUT, PEER_TIMEOUT, TICK};
use coopcache::limits::{STRIPE_BLOCKS, STRIPE_SECTORS};
use coopcache::policy::Table;
use coopcache::{Access, Counter, IoError, Rule, Stripe};

use crate::{block, shared, A_MOMENT};

/// Each node asks the next, which parks the fetch.
fn valet() -> Settings {
    Settings::with_policy(Table::of::<Valet>(0))
}

/// The disk node, a reader, and the node at which its read waits for a disk that stands still.
fn with_parked_read(settings: Settings) -> (Cluster, [NodeNo; 3], RequestId) {
    let (cluster, nodes @ [server, reader, _]) = shared(settings);
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    let read = cluster.submit(reader, Io::read(block(1)));
    cluster.settle();
    assert_eq!(cluster.total(Counter::Forwarded), 0);
    (cluster, nodes, read)
}

#[test]
fn a_read_joins_a_fetch_whose_answer_a_write_has_overtaken() {
    for (waived, expected) in [(None, 2), (Some(Rule::WaitersGetFreshBlocks), ORIGINAL)] {
        let (cluster, [server, reader, loader]) = shared(Settings { waived, ..valet() });
        cluster.read(reader, block(2)).unwrap();
        cluster.hold(loader, reader);
        let first = cluster.submit(reader, Io::read(block(1)));
        cluster.settle();
        cluster.write(server, block(1), 2).unwrap();
        let second = cluster.submit(reader, Io::read(block(1)));
        cluster.release(loader, reader);
        assert_eq!(cluster.wait(second), Ok(vec![expected; 8]));
        cluster.wait(first).unwrap();
        assert_eq!(verify(&cluster).is_ok(), waived.is_none());
    }
}

#[test]
fn a_parked_read_that_is_late_does_not_read_the_disk_again() {
    let (cluster, [server, ..], read) = with_parked_read(valet());
    cluster.run_for(3 * PEER_TIMEOUT);
    cluster.release_disk(server);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    cluster.run_for(2 * TICK);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);
}

#[test]
fn a_disk_error_reaches_a_parked_read_at_once() {
    let (cluster, [server, ..], read) = with_parked_read(valet());
    cluster.set_bad_sectors(server, block(1));
    cluster.release_disk(server);
    assert!(cluster.wait_until(|| cluster.is_done(read)) < A_MOMENT);
    assert_eq!(cluster.wait(read), Err(IoError::Disk));
}

#[test]
fn a_parked_read_outlives_the_node_and_the_policy_that_parked_it() {
    for (end, limit) in [
        (Cluster::crash as fn(&_, _), PEER_TIMEOUT + 2 * TICK),
        (
            |cluster: &Cluster, node| cluster.set_policy(node, None),
            A_MOMENT,
        ),
    ] {
        let (cluster, [server, _, loader], read) = with_parked_read(valet());
        end(&cluster, loader);
        cluster.release_disk(server);
        assert!(cluster.wait_until(|| cluster.is_done(read)) < limit);
        assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    }
}

#[test]
fn members_never_wait_for_one_another_in_a_circle() {
    let (cluster, nodes) = shared::<3>(valet());
    for read in nodes.map(|node| cluster.submit(node, Io::read(block(1)))) {
        assert!(cluster.wait_until(|| cluster.is_done(read)) < A_MOMENT);
        assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    }
}

#[test]
fn a_read_waits_for_a_live_holder_and_leaves_one_whose_link_is_reset() {
    let (cluster, [server, reader, loader], read) = with_parked_read(valet());
    cluster.run_for(2 * PARKING_TIMEOUT);
    assert_eq!(cluster.total(Counter::FallbackPeer), 0);
    cluster.reset(loader, reader);
    cluster.release_disk(server);
    assert!(cluster.wait_until(|| cluster.is_done(read)) < PEER_TIMEOUT / 2);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
}

#[test]
fn fetches_that_find_no_room_to_park_come_back_and_spare_the_disk_node() {
    let mut settings = valet();
    settings.options.sizes.shards = MAX_SHARDS;
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = STRIPE_SECTORS << 12;
    let (cluster, [server, reader, _]) = Cluster::start(settings, terms);
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    // These all fall to the first shard, which loads two stripes at once.
    let stripes = (0..).filter(|&nth| Stripe(nth).hash() < u32::MAX / MAX_SHARDS as u32);
    let firsts = stripes.take(6).map(|nth| nth * STRIPE_BLOCKS);
    let read = |first| cluster.submit(reader, Io::read(blocks(first..first + STRIPE_BLOCKS)));
    let reads = Vec::from_iter(firsts.map(read));
    cluster.run_for(3 * TICK);
    assert!(cluster.counter(reader, Counter::Deferred) >= 4);
    cluster.release_disk(server);
    assert!(cluster.wait_until(|| reads.iter().all(|&it| cluster.is_done(it))) < 3 * TICK);
    let is_to_disk = |it: &Sent| (it.from, it.to) == (reader, server) && it.fetch().is_some();
    assert!(!cluster.history().messages.iter().any(is_to_disk));
    verify(&cluster).unwrap();
}

#[test]
fn other_members_loads_put_a_retry_off_for_a_bounded_time() {
    let mut settings = valet();
    settings.disk_latency = Duration::from_millis(20)..=Duration::from_millis(40);
    let (cluster, [_, victim, dead, a, _, b, _]) = shared(settings);
    cluster.crash(dead);
    let read = cluster.submit(victim, Io::read(block(1)));
    // Two others keep asking for the block, so one load or the other is always at the disk.
    let mut reads = [a, b].map(|node| (node, cluster.submit(node, Io::read(block(1)))));
    let ended = cluster.run_until(PARKING_TIMEOUT + 2 * TICK, || {
        for (node, read) in &mut reads {
            if cluster.is_done(*read) {
                *read = cluster.submit(*node, Io::read(block(1)));
            }
        }
        cluster.is_done(read)
    });
    assert!(ended);
}

/// Reads and writes a few blocks, with caches too small for them, so that waits could cross.
fn jostle(policy: Table, seed: u64) -> Cluster {
    let mut settings = Settings {
        seed,
        ..Settings::with_policy(policy)
    };
    settings.options.cache_blocks = 3;
    settings.options.sizes.jobs = 256;
    settings.log_messages = false;
    let (cluster, nodes) = shared::<6>(settings);
    let mut rng = fastrand::Rng::with_seed(seed);
    for pattern in 1..1000 {
        let first = 64 * rng.u64(..3) + rng.u64(..2);
        let extent = blocks(first..first + rng.u64(1..3));
        let io = match rng.u8(..16) {
            0 => Io::write(extent, pattern),
            _ => Io::read(extent),
        };
        cluster.submit(nodes[rng.usize(..6)], io);
        cluster.run_for(Duration::from_micros(rng.u64(..600)));
    }
    cluster
}

#[test]
fn no_real_policy_waits_for_a_timer_in_a_healthy_cluster() {
    for &(name, policy) in card_policies::ALL {
        for seed in 0..if policy.needs.parking { 8 } else { 1 } {
            let cluster = jostle(policy, seed);
            cluster.run_for(TICK);
            for request in &cluster.history().requests {
                let took = request.success().map(|it| it.end.time - it.start.time);
                assert!(
                    took.is_some_and(|took| took < TICK),
                    "{name}, seed {seed}: {request:?}"
                );
            }
            verify(&cluster).unwrap();
        }
    }
}
