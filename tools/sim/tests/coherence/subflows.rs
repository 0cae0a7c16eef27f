// SPDX-License-Identifier: GPL-2.0-only

//! A reader's blocks come on several connections, and all else on one.

use std::collections::BTreeMap;

use card_sim::history::Sent;
use card_sim::{blocks, terms, Cluster, Io, NodeNo, Settings, ORIGINAL};
use coopcache::limits::{KEEPALIVE_INTERVAL, STRIPE_BLOCKS, TICK};
use coopcache::wire::{Leave, Message};
use coopcache::{Access, Counter, Extent, Features};

use crate::{hscc, shared, timed, A_MOMENT};

fn set_connections(cluster: &Cluster, node: NodeNo, connections: u8) {
    cluster.with_disk(node, |disk| disk.set_connections(Some(connections)));
    cluster.run_for(2 * TICK);
}

fn stripe(nth: u64) -> Extent {
    blocks(nth * STRIPE_BLOCKS..(nth + 1) * STRIPE_BLOCKS)
}

/// Reads `stripes`, and returns how many blocks each connection from `source` has brought.
fn spread(cluster: &Cluster, source: NodeNo, reader: NodeNo, stripes: &[u64]) -> Vec<u32> {
    cluster.take_messages();
    for &nth in stripes {
        assert_eq!(cluster.read_pattern(reader, stripe(nth)), Ok(ORIGINAL));
    }
    let mut shares = BTreeMap::new();
    for sent in cluster.take_messages() {
        if let (Message::Data(data), true) =
            (sent.message, (sent.from, sent.to) == (source, reader))
        {
            *shares.entry(sent.connection).or_default() += data.blocks.len();
        }
    }
    Vec::from_iter(shares.into_values())
}

#[test]
fn the_number_of_connections_goes_up_and_down() {
    let (cluster, [server, reader]) = shared(Settings::default());
    for connections in [4, 1, 2] {
        set_connections(&cluster, reader, connections);
        let shares = vec![256 / u32::from(connections); connections.into()];
        assert_eq!(spread(&cluster, server, reader, &[0, 1, 2, 3]), shares);
        assert_eq!(cluster.status(reader).open_connections, connections);
        assert_eq!(cluster.usage(reader).connections, usize::from(connections));
    }
}

#[test]
fn a_peers_blocks_are_spread_too() {
    let (cluster, [_, home, reader]) = shared(hscc());
    for nth in [1, 4, 7, 10] {
        cluster.read(home, stripe(nth)).unwrap();
    }
    cluster.read(reader, stripe(1)).unwrap();
    set_connections(&cluster, reader, 3);
    assert_eq!(spread(&cluster, home, reader, &[4, 7, 10]), [64; 3]);
}

#[test]
fn a_read_whose_subflow_breaks_is_sent_again() {
    let (cluster, [server, reader]) = shared(Settings::default());
    set_connections(&cluster, reader, 2);
    cluster.cut_one_way(server, reader);
    let reads = [0, 1].map(|nth| cluster.submit(reader, Io::read(stripe(nth))));
    cluster.run_for(A_MOMENT);
    cluster.reset_newest(reader, server);
    cluster.heal_one_way(server, reader);
    let took = timed(&cluster, || {
        reads.iter().for_each(|&it| _ = cluster.wait(it).unwrap())
    });
    assert!(took < KEEPALIVE_INTERVAL, "{took:?}");
    cluster.run_for(2 * TICK);
    assert_eq!(cluster.counter(reader, Counter::Reconnects), 1);
    assert_eq!(cluster.status(reader).open_connections, 2);
}

#[test]
fn a_disk_node_of_the_first_release_is_left_with_one_connection() {
    let cluster = Cluster::new(Settings::default());
    let [server, reader] = [(); 2].map(|()| cluster.add_node());
    cluster.set_features(server, Features::NONE);
    cluster.export(server, terms(Access::ReadOnly));
    cluster.attach(reader, server, false);
    set_connections(&cluster, reader, 4);
    assert_eq!(spread(&cluster, server, reader, &[0, 1]), [128]);
    assert_eq!(cluster.faults(server), []);
}

#[test]
fn a_subflow_from_another_address_gets_no_blocks() {
    let (cluster, [server]) = shared(Settings::default());
    let (reader, mock) = (cluster.add_node(), cluster.add_mock());
    cluster.attach(reader, server, false);
    cluster.wait_until(|| cluster.status(reader).joined);
    cluster.set_features(mock, Features::ALL);
    set_connections(&cluster, reader, 2);
    let mut messages = cluster.take_messages().into_iter();
    let subflow = messages.find(|sent| matches!(sent.message, Message::Subflow(_)));
    let link = cluster.dial(mock, server);
    link.send(subflow.unwrap().message);
    cluster.run_for(A_MOMENT);
    assert_eq!(spread(&cluster, server, reader, &[0, 1]), [64; 2]);
    assert_eq!(link.received().last(), Some(&Leave {}.into()));
    assert!(link.is_closed());
}

#[test]
fn a_subflow_that_is_reset_before_it_is_named_leaves_the_session_alone() {
    let (cluster, [server, reader]) = shared(Settings::default());
    cluster.with_disk(reader, |disk| disk.set_connections(Some(2)));
    let is_name = |sent: &Sent| matches!(sent.message, Message::Subflow(_));
    cluster.wait_until(|| cluster.history().messages.iter().any(is_name));
    cluster.reset_newest(server, reader);
    cluster.reset_newest(reader, server);
    cluster.run_for(2 * TICK);
    assert_eq!(spread(&cluster, server, reader, &[0, 1]), [128]);
    assert_eq!(cluster.counter(reader, Counter::Reconnects), 0);
    assert_eq!(cluster.status(reader).open_connections, 1);
}
