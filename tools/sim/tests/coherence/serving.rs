// SPDX-License-Identifier: GPL-2.0-only

//! A client that limits its serving of peers, and what the members learn of one another.

use std::time::Duration;

use card_policies::{adaptive::Adaptive, hdc::Hdc, hscc::Hscc};
use card_sim::{blocks, terms, verify, Cluster, NodeNo, Settings, ORIGINAL};
use coopcache::limits::{BLOCK_BYTES, SERVING_BURST, STRIPE_BLOCKS, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{Access, Counter, Features};

use crate::{block, hscc, shared, timed, A_MOMENT};

fn policies() -> [Settings; 3] {
    let tables = [
        Table::of::<Hscc>(0),
        Table::of::<Hdc>(0),
        Table::of::<Adaptive>(0),
    ];
    tables.map(Settings::with_policy)
}

/// Reads 12 stripes, four blocks at a time.
fn scan(cluster: &Cluster, node: NodeNo) {
    for first in (0..12 * STRIPE_BLOCKS).step_by(4) {
        let extent = blocks(first..first + 4);
        assert_eq!(cluster.read_pattern(node, extent), Ok(ORIGINAL));
    }
}

/// The bytes of blocks that `node` has sent since the messages were last taken.
fn served_by(cluster: &Cluster, node: NodeNo) -> u64 {
    let messages = cluster.take_messages();
    let sent = messages.iter().filter(|sent| sent.from == node);
    let bytes: usize = sent.filter_map(|sent| sent.message.payload_bytes()).sum();
    bytes as u64
}

#[test]
fn a_capped_client_keeps_to_its_rate_and_nobody_waits_for_it() {
    const RATE: u64 = 256 << 10;
    for settings in policies() {
        let (cluster, [_, capped, reader]) = shared(settings);
        scan(&cluster, capped);
        let rescan = || {
            cluster.drop_cache(reader);
            cluster.take_messages();
            let took = timed(&cluster, || scan(&cluster, reader));
            (served_by(&cluster, capped), took)
        };
        cluster.set_serve_limit(capped, Some(RATE));
        let (served, took) = rescan();
        let most = (took + SERVING_BURST).as_secs_f64() * RATE as f64;
        let most = most as u64 + 4 * BLOCK_BYTES as u64;
        assert!((most / 4..=most).contains(&served), "{served} of {most}");
        assert!(took < Duration::from_millis(500), "{took:?}");
        assert!(cluster.counter(capped, Counter::Declined) > 0);
        assert_eq!(cluster.total(Counter::FallbackPeer), 0);

        cluster.set_serve_limit(capped, None);
        assert!(rescan().0 > 2 * served);
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_drained_client_is_asked_nothing_and_keeps_its_own_cache() {
    for settings in policies() {
        let (cluster, [_, drained, reader, other]) = shared(settings);
        scan(&cluster, drained);
        let cached = cluster.status(drained).cached_blocks;
        cluster.set_serve_limit(drained, Some(0));
        cluster.run_for(A_MOMENT);
        cluster.take_messages();
        scan(&cluster, reader);
        scan(&cluster, other);
        let messages = cluster.take_messages();
        let mut received = messages.iter().filter(|sent| sent.to == drained);
        assert!(received.all(|sent| sent.is_keepalive()));

        scan(&cluster, drained);
        assert!(cached > 0 && cluster.counter(drained, Counter::LocalHits) == cached);
        assert_eq!(served_by(&cluster, drained), 0);
        assert_eq!(cluster.status(reader).cooperating, 3);
        cluster.set_serve_limit(drained, None);
        cluster.wait_until(|| cluster.status(reader).cooperating == 4);
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_drained_client_offers_no_block_that_it_evicts() {
    for (limit, offers) in [(None, true), (Some(0), false)] {
        let (cluster, [_, client, _]) = shared(hscc());
        cluster.set_cache(client, 16);
        cluster.set_serve_limit(client, limit);
        scan(&cluster, client);
        assert_eq!(cluster.counter(client, Counter::OffersSent) > 0, offers);
    }
}

#[test]
fn the_disk_node_takes_no_limit() {
    let (cluster, [server, client]) = shared(hscc());
    cluster.set_serve_limit(server, Some(0));
    assert_eq!(cluster.status(server).serve_limit, None);
    assert_eq!(cluster.read_pattern(client, block(0)), Ok(ORIGINAL));
}

/// The two keys and the limit of each member, as `node` knows them.
fn reports(cluster: &Cluster, node: NodeNo) -> Vec<Option<(u8, u8, Option<u64>)>> {
    let reports = cluster.members(node).into_iter().map(|it| it.report);
    Vec::from_iter(reports.map(|it| it.map(|it| (it.dial_key[0], it.also_key[0], it.serve_limit))))
}

#[test]
fn every_member_learns_the_keys_and_limits_also_after_a_rejoin() {
    let (cluster, nodes @ [server, first, second]) = shared(hscc());
    cluster.set_keys(server, 7, 0);
    cluster.set_keys(first, 0, 7);
    cluster.set_serve_limit(second, Some(9));
    let expected = [(7, 0, None), (0, 7, None), (0, 0, Some(9))].map(Some);
    for _ in 0..2 {
        cluster.run_for(3 * TICK);
        for node in nodes {
            assert_eq!(reports(&cluster, node), expected, "{node:?}");
        }
        cluster.reset(second, server);
    }
}

#[test]
fn an_old_node_gets_no_report_and_still_spares_a_drained_one() {
    for old in 0..2 {
        let cluster = Cluster::new(hscc());
        let nodes @ [server, other, drained] = [(); 3].map(|()| cluster.add_node());
        cluster.set_features(nodes[old], Features::NONE);
        cluster.export(server, terms(Access::ReadOnly));
        for node in [other, drained] {
            cluster.attach(node, server, false);
            cluster.wait_until(|| cluster.status(node).joined);
        }
        cluster.set_serve_limit(drained, Some(0));
        cluster.run_for(3 * TICK);
        assert_eq!(cluster.status(other).cooperating, 2);
        let of_server = (old != 0).then_some((0, 0, None));
        let expected = [of_server, None, Some((0, 0, Some(0)))];
        assert_eq!(reports(&cluster, drained), expected);
        for sent in cluster.take_messages() {
            let is_report = matches!(sent.message, Message::Report(_) | Message::MemberReport(_));
            assert!(!is_report || ![sent.from, sent.to].contains(&nodes[old]));
        }
    }
}
