// SPDX-License-Identifier: GPL-2.0-only

//! What a node tells of its members, and of a request's way through the cluster.

use card_sim::{terms, Cluster, Io, NodeNo};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT, PEER_TIMEOUT, TICK};
use coopcache::{Access, NodeId, Tag, Trace};

use crate::{block, hscc, shared, A_MOMENT};

#[test]
fn every_node_lists_the_members_and_the_disk_node_adds_their_tenure() {
    let (cluster, nodes @ [server, writer, reader]) =
        Cluster::start(hscc(), terms(Access::OneWriter));
    cluster.read(reader, block(0)).unwrap();
    cluster.settle();

    let seen = cluster.members(reader);
    assert_eq!(
        Vec::from_iter(seen.iter().map(|it| it.address)),
        nodes.map(NodeNo::address)
    );
    let measured = Vec::from_iter(
        seen.iter()
            .map(|it| it.health.round_trip.is_some_and(|it| it < A_MOMENT)),
    );
    assert_eq!(measured, [true, true, false]);
    let policy = cluster.status(writer).policy;
    assert!(seen
        .iter()
        .all(|it| it.profile.policy == policy && it.tenure.is_none()));

    let tenures = Vec::from_iter(cluster.members(server).iter().map(|it| it.tenure.unwrap()));
    assert_eq!(
        Vec::from_iter(tenures.iter().map(|it| it.writer)),
        [false, true, false]
    );
    let is_fresh = |lease| (DEFAULT_LEASE / 2..=DEFAULT_LEASE).contains(&lease);
    assert!(tenures
        .iter()
        .all(|it| it.linked && it.lease.is_some_and(is_fresh)));
}

#[test]
fn a_silent_peer_is_shown_as_suspected_and_a_lost_one_until_its_lease_ends() {
    let mut terms = terms(Access::SharedWrite);
    terms.lease = 2 * KEEPALIVE_TIMEOUT;
    let (cluster, [server, home, reader]) = Cluster::start(hscc(), terms);
    cluster.isolate(home);
    cluster.submit(reader, Io::read(block(0)));
    cluster.run_for(PEER_TIMEOUT + 2 * TICK);
    let health = cluster.members(reader)[1].health;
    assert!(health.suspected && health.lagging);

    cluster.run_for(KEEPALIVE_TIMEOUT);
    assert!(!cluster.members(server)[1].tenure.unwrap().linked);
    assert_eq!(cluster.members(reader).len(), 2);
    cluster.run_for(terms.lease);
    assert_eq!(cluster.members(server).len(), 2);
}

/// The names of each node's steps during `act`, which must all be those of one request by `by`.
fn follow<const N: usize>(
    cluster: &Cluster,
    nodes: [NodeNo; N],
    by: NodeNo,
    act: impl FnOnce(),
) -> [String; N] {
    let _ = nodes.map(|node| cluster.take_steps(node));
    act();
    cluster.settle();
    let mut request: Option<Tag> = None;
    let mut name = |step: Trace| {
        let (name, requester, tag): (_, NodeId, _) = match step {
            Trace::Request {
                step,
                requester,
                tag,
                ..
            } => (format!("{step:?}"), requester, tag),
            Trace::Blocks {
                step,
                requester,
                tag,
                ..
            } => (format!("{step:?}"), requester, tag),
            Trace::Invalidate { requester, tag, .. } => ("Invalidate".into(), requester, tag),
            Trace::Invalidated { .. } => return "Invalidated".into(),
        };
        assert_eq!(
            (requester, tag),
            (cluster.status(by).id, *request.get_or_insert(tag))
        );
        name
    };
    nodes.map(|node| Vec::from_iter(cluster.take_steps(node).into_iter().map(&mut name)).join(" "))
}

#[test]
fn a_request_has_one_name_on_every_node_that_it_passes() {
    let (cluster, nodes @ [_server, home, reader]) = shared(hscc());
    let read = |node| follow(&cluster, nodes, node, || drop(cluster.read(node, block(0))));
    let asked = "Issued Fetch Reply Completed";
    assert_eq!(read(reader), ["DiskStarted DiskEnded", "Forward", asked]);
    assert_eq!(read(reader), ["", "", "Issued Completed"]);
    assert_eq!(read(home), ["", asked, "Serve"]);

    assert_eq!(
        follow(&cluster, nodes, home, || cluster
            .write(home, block(0), 7)
            .unwrap()),
        [
            "Invalidate Invalidated DiskStarted DiskEnded",
            "Issued ChangeSent Invalidated Completed",
            "Invalidated"
        ]
    );
}
