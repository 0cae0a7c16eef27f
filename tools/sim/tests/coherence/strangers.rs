// SPDX-License-Identifier: GPL-2.0-only

//! Connections that lack the key, or break the rules. Each harms only itself.

use card_sim::{join_message, Cluster, MockLink, NodeNo, ORIGINAL};
use coopcache::limits::{HANDSHAKE_TIMEOUT, PROTOCOL_VERSION};
use coopcache::wire::{Head, Hello, Invalidate, Message};
use coopcache::{Fault, Refusal, Seq};

use crate::{block, hscc, shared};

/// Has a mock `act` towards the disk node, which must close the link for `fault` and serve on.
fn is_closed_for(fault: Fault, act: impl Fn(&Cluster, NodeNo, NodeNo) -> MockLink) -> Vec<Message> {
    let (cluster, [server, member]) = shared(hscc());
    let mock = cluster.add_mock();
    let link = act(&cluster, mock, server);
    cluster.settle();
    assert!(link.is_closed());
    assert_eq!(cluster.faults(server), [(mock.address().ip(), fault)]);
    assert_eq!(cluster.status(server).members, 2);
    assert_eq!(cluster.read_pattern(member, block(0)), Ok(ORIGINAL));
    link.received()
}

#[test]
fn a_node_with_another_key_is_told_so_and_does_not_join() {
    let (cluster, [server]) = shared(hscc());
    let stranger = cluster.add_node();
    cluster.set_key(stranger, 1);
    cluster.attach(stranger, server, false);
    cluster.run_for(HANDSHAKE_TIMEOUT);
    let refusal = cluster.status(stranger).refusal;
    assert_eq!(refusal, Some(Refusal::Fault(Fault::WrongKey)));
    let mut sent = cluster
        .take_messages()
        .into_iter()
        .filter(|it| it.from == server);
    assert!(sent.all(|it| matches!(it.message, Message::Hello(_) | Message::Denied(_))));
    assert_eq!(cluster.status(server).members, 1);
}

#[test]
fn a_join_without_a_handshake_gets_no_answer() {
    let answers = is_closed_for(Fault::BadFrame, |cluster, mock, server| {
        let link = cluster.dial_raw(mock, server);
        link.send(join_message(mock));
        link
    });
    assert_eq!(answers, []);
}

#[test]
fn another_version_gets_a_greeting_that_names_ours() {
    let theirs = PROTOCOL_VERSION + 1;
    let answers = is_closed_for(Fault::Version(theirs), |cluster, mock, server| {
        let link = cluster.dial_raw(mock, server);
        let mut hello = Head::of(Hello { nonce: [0; 32] }).to_vec();
        hello[1] = theirs;
        link.send_bytes(&hello);
        link
    });
    assert!(matches!(answers[..], [Message::Hello(_)]), "{answers:?}");
}

#[test]
fn a_member_may_not_speak_as_the_disk_node() {
    is_closed_for(Fault::BadFrame, |cluster, mock, server| {
        let link = cluster.dial(mock, server);
        link.send(join_message(mock));
        link.send(Invalidate {
            seq: Seq(1),
            extent: block(0),
        });
        link
    });
}

#[test]
fn a_stream_may_not_end_within_a_frame() {
    is_closed_for(Fault::Truncated, |cluster, mock, server| {
        let link = cluster.dial(mock, server);
        link.send_bytes(&Head::of(join_message(mock))[..20]);
        link.close();
        link
    });
}
