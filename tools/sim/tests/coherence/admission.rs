// SPDX-License-Identifier: GPL-2.0-only

//! Who gets in: allowed addresses, the list of exports, and a change of key.

use card_sim::{join_message, verify, Cluster, Io, NodeNo, EXPORT, ORIGINAL};
use coopcache::limits::{DEFAULT_LEASE, HANDSHAKE_TIMEOUT, REDIAL_DELAY, TICK};
use coopcache::wire::{Join, List, ListEnd, Listed, Meet, Message, Ping, Pong, Refused};
use coopcache::{Counter, Event, Fault, IoError, NodeId, Refusal};

use crate::{block, hscc, shared, timed, A_MOMENT};

#[test]
fn a_member_that_is_no_longer_allowed_is_dropped_until_it_is_again() {
    let (cluster, [server, kept, dropped]) = shared(hscc());
    cluster.read(dropped, block(0)).unwrap();
    cluster.allow(server, [kept]);
    cluster.run_for(A_MOMENT);

    let (status, address) = (cluster.status(dropped), dropped.address().ip());
    assert_eq!(status.refusal, Some(Refusal::NotAllowed(address)));
    assert_eq!(status.cached_blocks, 0);
    assert_eq!(
        cluster.read_pattern(dropped, block(0)),
        Err(IoError::Offline)
    );
    assert!(cluster
        .events(server)
        .contains(&Event::MemberDropped(address)));
    cluster.run_for(2 * DEFAULT_LEASE);
    // The disk node's own session is not on the list, and stays.
    assert_eq!(cluster.status(server).members, 2);
    cluster.write(kept, block(0), 7).unwrap();

    cluster.allow(server, []);
    assert!(cluster.wait_until(|| cluster.status(dropped).joined) < REDIAL_DELAY + 2 * TICK);
    assert_eq!(cluster.read_pattern(dropped, block(0)), Ok(7));
    verify(&cluster).unwrap();
}

#[test]
fn a_write_waits_for_the_lease_of_a_member_that_has_not_heard_that_it_is_dropped() {
    let (cluster, [server, writer, dropped]) = shared(hscc());
    cluster.read(dropped, block(0)).unwrap();
    cluster.isolate(dropped);
    cluster.allow(server, [writer]);
    assert_eq!(cluster.read_pattern(dropped, block(0)), Ok(ORIGINAL));
    let took = timed(&cluster, || cluster.write(writer, block(0), 7).unwrap());
    assert!(took > DEFAULT_LEASE / 2, "{took:?}");
    assert!(!cluster.status(dropped).leased);
    verify(&cluster).unwrap();
}

#[test]
fn a_restricted_export_admits_a_peer_only_from_where_it_has_joined() {
    let (cluster, [server, member, other]) = shared(hscc());
    let mock = cluster.add_mock();
    let session = cluster.dial(mock, server);
    session.send(join_message(mock));
    cluster.settle();
    let welcome = session.welcome();
    let meet = |from: NodeId| {
        let link = cluster.dial(mock, member);
        link.send(Meet {
            incarnation: welcome.stamp.incarnation,
            from,
            to: cluster.status(member).id,
        });
        link.send(Ping {});
        cluster.settle();
        (link.received().contains(&Pong {}.into()), link)
    };
    let (borrowed_id, free_id) = (cluster.status(other).id, NodeId(9));
    let links = [welcome.id, borrowed_id, free_id].map(meet);
    assert!(links.iter().all(|(answered, _)| *answered));

    cluster.allow(server, [member, other, mock]);
    cluster.settle();
    assert_eq!(
        links.each_ref().map(|(_, link)| link.is_closed()),
        [false, true, true]
    );
    assert_eq!(
        [welcome.id, borrowed_id, free_id].map(|id| meet(id).0),
        [true, false, false]
    );

    cluster.allow(server, [member, other]);
    cluster.settle();
    assert!(session.is_closed() && links[0].1.is_closed());
    assert!(!meet(welcome.id).0);
}

#[test]
fn the_disk_node_is_exempt_from_the_list_only_at_its_own_address() {
    let (cluster, [server, member]) = shared(hscc());
    let mock = cluster.add_mock();
    let session = cluster.dial(mock, server);
    session.send(join_message(mock));
    cluster.settle();
    let welcome = session.welcome();
    cluster.allow(server, [member]);

    // The incarnation is also the name of the disk node's own member.
    let link = cluster.dial(mock, server);
    link.send(Join {
        instance: welcome.stamp.incarnation.0,
        attempt: u64::MAX,
        ..join_message(mock)
    });
    cluster.settle();
    let reason = Refusal::NotAllowed(mock.address().ip());
    assert_eq!(link.received(), [Refused { reason }.into()]);

    cluster.reset(server, server);
    cluster.wait_until(|| cluster.counter(server, Counter::Reconnects) > 0);
    assert_eq!(cluster.read_pattern(server, block(0)), Ok(ORIGINAL));
}

fn list(cluster: &Cluster, mock: NodeNo, node: NodeNo) -> Vec<Message> {
    let link = cluster.dial(mock, node);
    link.send(List {});
    // Nothing that follows is read.
    link.send(List {});
    link.send(join_message(mock));
    cluster.run_for(HANDSHAKE_TIMEOUT + 2 * TICK);
    assert!(link.is_closed());
    link.received()
}

#[test]
fn the_list_has_just_the_exports_that_the_asker_may_attach() {
    let (cluster, [server, member]) = shared(hscc());
    let (mock, status) = (cluster.add_mock(), cluster.status(server));
    let listed = Listed {
        name: EXPORT,
        terms: status.terms.unwrap(),
        policy: status.policy,
        members: 2,
    };
    let end = Message::from(ListEnd {});
    assert_eq!(list(&cluster, mock, server), [listed.into(), end]);
    assert_eq!(list(&cluster, mock, member), [end]);
    cluster.allow(server, [member]);
    assert_eq!(list(&cluster, mock, server), [end]);
    assert_eq!(cluster.faults(server), []);
}

#[test]
fn there_is_no_list_without_the_key() {
    let (cluster, [server]) = shared(hscc());
    let mock = cluster.add_mock();
    let link = cluster.dial_raw(mock, server);
    link.send(List {});
    cluster.settle();
    assert!(link.is_closed() && link.received().is_empty());

    cluster.set_key(mock, 1);
    let answers = list(&cluster, mock, server);
    assert!(matches!(answers[..], [Message::Denied(_)]), "{answers:?}");
}

/// Takes the nodes through `steps` of keys, one node at a time, and breaks all links after each.
///
/// Returns whether any node has met a wrong key.
fn rotate(steps: &[(u64, u64)], order: [usize; 3]) -> bool {
    let (cluster, nodes) = shared::<3>(hscc());
    let mut nth = 0;
    for &(dial, also) in steps {
        for node in order.map(|place| nodes[place]) {
            cluster.set_keys(node, dial, also);
            for (one, other) in [(1, 0), (2, 0), (1, 2), (2, 1)] {
                cluster.reset(nodes[one], nodes[other]);
            }
            cluster.run_for(DEFAULT_LEASE);
            // These go through the blocks' home, so peers dial too.
            nth += 1;
            for &reader in &nodes[1..] {
                cluster.submit(reader, Io::read(block(nth)));
                cluster.run_for(DEFAULT_LEASE);
            }
        }
    }
    assert!(nodes.iter().all(|&node| cluster.status(node).joined));
    let mut faults = nodes.iter().flat_map(|&node| cluster.faults(node));
    faults.any(|(_, fault)| fault == Fault::WrongKey)
}

#[test]
fn no_reconnect_fails_while_the_key_changes_in_three_steps() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
        assert!(!rotate(&[(0, 1), (1, 0), (1, 1)], order));
        // A rotation that skips a step does lock some node out.
        assert!(rotate(&[(0, 1), (1, 1)], order) || rotate(&[(1, 0), (1, 1)], order));
    }
}

#[test]
fn connections_outlast_their_key_and_the_old_key_opens_no_new_one() {
    let (cluster, [server, member]) = shared(hscc());
    cluster.set_key(server, 1);
    cluster.run_for(2 * DEFAULT_LEASE);
    assert_eq!(cluster.read_pattern(member, block(0)), Ok(ORIGINAL));
    cluster.reset(member, server);
    let refused = Some(Refusal::Fault(Fault::WrongKey));
    cluster.wait_until(|| cluster.status(member).refusal == refused);
}
