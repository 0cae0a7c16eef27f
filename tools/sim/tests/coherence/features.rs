// SPDX-License-Identifier: GPL-2.0-only

//! Nodes of different releases use the features that both have.

use card_sim::{terms, Cluster, NodeNo};
use coopcache::wire::{MemberInfo, MemberUp, Message, Profile};
use coopcache::{Access, Epoch, Fault, Features, NodeId};

use crate::{block, hscc, A_MOMENT};

const OLD: Features = Features::NONE;
const NEW: Features = Features::ALL;
const LATER: Features = Features(u32::MAX);

/// The first node exports a disk, and the others attach it.
fn mixed<const N: usize>(features: [Features; N]) -> (Cluster, [NodeNo; N]) {
    let cluster = Cluster::new(hscc());
    let nodes = features.map(|features| {
        let node = cluster.add_node();
        cluster.set_features(node, features);
        match node {
            NodeNo(0) => cluster.export(node, terms(Access::SharedWrite)),
            _ => cluster.attach(node, NodeNo(0), true),
        }
        cluster.wait_until(|| cluster.status(node).joined);
        node
    });
    cluster.settle();
    (cluster, nodes)
}

fn features_seen_by(cluster: &Cluster, node: NodeNo) -> Vec<Option<Features>> {
    Vec::from_iter(cluster.members(node).iter().map(|it| it.features))
}

#[test]
fn a_new_disk_node_tells_new_members_what_each_member_offers() {
    let all = [NEW, OLD, NEW, LATER];
    let (cluster, [server, _, new, later]) = mixed(all);
    for node in [server, new, later] {
        assert_eq!(features_seen_by(&cluster, node), all.map(Some));
    }
}

#[test]
fn a_client_of_an_old_disk_node_knows_only_its_own_features_and_the_disk_nodes() {
    let (cluster, [_, new, _]) = mixed([OLD, NEW, NEW]);
    let seen = features_seen_by(&cluster, new);
    assert_eq!(seen, [Some(OLD), Some(NEW), None]);
}

#[test]
fn a_new_frame_goes_only_where_both_ends_offer_its_feature() {
    for server in [OLD, NEW] {
        let all = [server, OLD, NEW];
        let (cluster, nodes) = mixed(all);
        for (writer, pattern) in nodes.into_iter().zip(2..) {
            cluster.write(writer, block(1), pattern).unwrap();
            for reader in nodes {
                assert_eq!(cluster.read_pattern(reader, block(1)), Ok(pattern));
            }
        }
        let messages = cluster.take_messages();
        for (node, features) in nodes.into_iter().zip(all) {
            let mut received = messages.iter().filter(|sent| sent.to == node);
            let got_info = received.any(|sent| matches!(sent.message, Message::MemberInfo(_)));
            assert_eq!(got_info, server == NEW && features == NEW, "{node:?}");
            assert_eq!(cluster.faults(node), []);
        }
    }
}

#[test]
fn a_frame_whose_feature_was_not_agreed_closes_the_link() {
    for (offered, faults) in [(OLD, 1), (NEW, 0)] {
        let cluster = Cluster::new(hscc());
        let (mock, client) = (cluster.add_mock(), cluster.add_node());
        cluster.set_features(mock, offered);
        cluster.attach(client, mock, false);
        cluster.run_for(A_MOMENT);
        let member = MemberUp {
            epoch: Epoch(1),
            id: NodeId(2),
            address: mock.address(),
            profile: Profile::default(),
        };
        let features = NEW;
        cluster.accepted(mock)[0].send(MemberInfo { member, features });
        cluster.run_for(A_MOMENT);
        let expected = vec![(mock.address().ip(), Fault::BadFrame); faults];
        assert_eq!(cluster.faults(client), expected);
    }
}

#[test]
fn a_nonce_lists_features_behind_its_magic_and_keeps_twenty_random_bytes() {
    let nonce = Features(0x0403_0201).put_in([7; 32]);
    assert_eq!(nonce[..12], *b"CARDfeat\x01\x02\x03\x04");
    assert_eq!(nonce[12..], [7; 20]);
    assert_eq!(Features::listed_in(&nonce), Features(0x0403_0201));
    assert_eq!(Features::listed_in(&[0xff; 32]), OLD);
}
