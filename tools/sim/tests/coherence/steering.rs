// SPDX-License-Identifier: GPL-2.0-only

//! Changing a disk that is in use: its named policy, its cache, and its fail-I/O timer.

use std::time::Duration;

use card_sim::{blocks, terms, verify, Cluster, Io, NodeNo, ORIGINAL};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT, STRIPE_BLOCKS, TICK};
use coopcache::{Access, BlockNo, Counter, Event, IoError, PolicyName};

use crate::{block, hscc, shared, timed, A_MOMENT};

#[test]
fn a_named_policy_reaches_all_members_and_those_that_were_away() {
    let (cluster, nodes @ [server, near, away]) = shared(hscc());
    let named = |node| cluster.status(node).terms.unwrap().policy;
    for policy in [PolicyName::new(b"hdc"), PolicyName::new(b"none"), None] {
        cluster.isolate(away);
        cluster.run_for(KEEPALIVE_TIMEOUT + TICK);
        cluster.name_policy(server, policy);
        assert_eq!(named(server), policy);
        cluster.run_for(A_MOMENT);
        assert_eq!(
            cluster.events(near).last(),
            Some(&Event::PolicyNamed(policy))
        );
        assert_ne!(named(away), policy);

        cluster.reconnect(away);
        cluster.wait_until(|| cluster.status(away).joined);
        assert_eq!(nodes.map(named), [policy; 3]);
    }
    assert_eq!(cluster.counter(near, Counter::Reconnects), 0);
}

/// Reads these stripes, and returns how many blocks came from the node's own cache.
fn read_stripes(cluster: &Cluster, node: NodeNo, stripes: impl Iterator<Item = u64>) -> u64 {
    let before = cluster.counter(node, Counter::LocalHits);
    for first in stripes.map(|stripe| stripe * STRIPE_BLOCKS) {
        let read = cluster.read_pattern(node, blocks(first..first + STRIPE_BLOCKS));
        assert_eq!(read, Ok(ORIGINAL));
    }
    cluster.counter(node, Counter::LocalHits) - before
}

#[test]
fn a_cache_that_shrinks_keeps_its_newest_blocks_and_gives_its_index_back() {
    let mut settings = hscc();
    settings.options.cache_blocks = 32 * STRIPE_BLOCKS;
    let (cluster, [node]) = Cluster::start(settings, terms(Access::ReadOnly));
    read_stripes(&cluster, node, 0..32);
    // The newest blocks now lie at both ends of the index.
    assert_eq!(
        read_stripes(&cluster, node, [30, 1, 31].into_iter()),
        3 * STRIPE_BLOCKS
    );
    let before = cluster.status(node);

    cluster.set_cache(node, 3 * STRIPE_BLOCKS);
    let after = cluster.status(node);
    assert_eq!(
        (after.cache_blocks, after.cached_blocks),
        (3 * STRIPE_BLOCKS, 3 * STRIPE_BLOCKS)
    );
    assert!(
        after.index_bytes < before.index_bytes / 3,
        "{before:?} {after:?}"
    );
    assert_eq!(cluster.usage(node).pages as u64, after.cached_blocks);

    // Their order has survived too: the next to come displaces the oldest.
    read_stripes(&cluster, node, 40..41);
    let holds = |stripe: u64| {
        cluster.with_disk(node, |disk| disk.is_cached(BlockNo(stripe * STRIPE_BLOCKS)))
    };
    assert_eq!([30, 1, 31, 40].map(holds), [false, true, true, true]);
    assert_eq!(
        read_stripes(&cluster, node, [1, 31, 40].into_iter()),
        3 * STRIPE_BLOCKS
    );
}

#[test]
fn a_cache_shrinks_intact_under_a_policy_that_asks_for_too_many_notes() {
    let mut settings = hscc();
    settings.options.cache_blocks = 32 * STRIPE_BLOCKS;
    settings.options.policy.as_mut().unwrap().needs.extra_notes = u8::MAX;
    let (cluster, [node]) = Cluster::start(settings, terms(Access::ReadOnly));
    read_stripes(&cluster, node, 0..32);

    cluster.set_cache(node, STRIPE_BLOCKS);
    assert_eq!(read_stripes(&cluster, node, 31..32), STRIPE_BLOCKS);
    cluster.set_cache(node, 0);
    assert_eq!(cluster.status(node).cached_blocks, 0);
}

#[test]
fn a_cache_that_grows_keeps_all_and_fills_up_and_the_others_hear_of_it() {
    let mut settings = hscc();
    (settings.options.cache_blocks, settings.options.sizes.shards) = (0, 3);
    let (cluster, [server, member]) = shared(settings);
    for (cache, stripes) in [(6, 2), (60, 20)] {
        let kept = cluster.status(member).cached_blocks;
        cluster.set_cache(member, cache * STRIPE_BLOCKS);
        assert_eq!(read_stripes(&cluster, member, 0..stripes), kept);
        assert_eq!(
            read_stripes(&cluster, member, 0..stripes),
            stripes * STRIPE_BLOCKS
        );
        let known = cluster.members(server)[1].profile.cache_blocks;
        assert_eq!(u64::from(known), cache * STRIPE_BLOCKS);
    }
    // Invalidations still find the blocks.
    cluster.write(server, block(0), 7).unwrap();
    assert_eq!(cluster.read_pattern(member, block(0)), Ok(7));
    verify(&cluster).unwrap();
}

#[test]
fn a_dropped_cache_frees_its_pages_and_costs_a_peer_no_timeout() {
    let (cluster, [_server, home, reader]) = shared(hscc());
    read_stripes(&cluster, home, 0..8);
    assert_eq!(cluster.status(home).cached_blocks, 8 * STRIPE_BLOCKS);
    cluster.drop_cache(home);
    assert_eq!(
        (
            cluster.status(home).cached_blocks,
            cluster.usage(home).pages
        ),
        (0, 0)
    );

    let took = timed(&cluster, || {
        assert_eq!(read_stripes(&cluster, reader, 0..8), 0)
    });
    assert!(took < 8 * A_MOMENT, "{took:?}");
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 0);
    assert_eq!(read_stripes(&cluster, home, 0..8), 0);
}

#[test]
fn a_shortened_timer_ends_the_requests_that_are_already_waiting() {
    // The link to the dead disk node is still believed in after the first wait, but not the second.
    for waited in [Duration::from_secs(2), 10 * DEFAULT_LEASE] {
        let mut settings = hscc();
        settings.options.io_timeout = None;
        let (cluster, [server, member]) = shared(settings);
        cluster.isolate(server);
        let requests = [Io::write(block(0), 7), Io::read(block(1)), Io::flush()];
        let requests = requests.map(|io| cluster.submit(member, io));
        cluster.run_for(waited);
        assert!(!requests.iter().any(|&request| cluster.is_done(request)));

        cluster.with_disk(member, |disk| {
            disk.set_io_timeout(Some(Duration::from_secs(1)))
        });
        cluster.run_for(2 * TICK + A_MOMENT);
        for request in requests {
            assert!(cluster.is_done(request));
            assert_eq!(cluster.wait(request).map(drop), Err(IoError::TimedOut));
        }
    }
}
