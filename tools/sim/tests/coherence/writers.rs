// SPDX-License-Identifier: GPL-2.0-only

//! Who may write, and what becomes of those who no longer may.

use card_sim::{terms, verify, Cluster, Io, NodeNo, Settings};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT, PEER_TIMEOUT};
use coopcache::{Access, Features, IoError, Refusal, Rule};

use crate::{block, hscc, shared, timed};

#[test]
fn a_second_writer_is_refused_and_told_who_holds_the_claim() {
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms(Access::OneWriter));
    let rival = cluster.add_node();
    cluster.attach(rival, server, true);
    cluster.settle();
    let busy = Refusal::WriterBusy(writer.address().ip());
    assert_eq!(cluster.status(rival).refusal, Some(busy));
    assert_eq!(cluster.with_disk(server, |disk| disk.claim()), Err(busy));
    assert_eq!(cluster.write(rival, block(0), 1), Err(IoError::Offline));
    assert_eq!(cluster.write(server, block(0), 1), Err(IoError::NotWriter));
    cluster.write(writer, block(0), 2).unwrap();
}

#[test]
fn a_writer_that_crashed_is_not_locked_out_by_its_old_claim() {
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms(Access::OneWriter));
    cluster.crash(writer);
    cluster.restart(writer);
    let took = timed(&cluster, || cluster.write(writer, block(0), 1).unwrap());
    assert!(took < DEFAULT_LEASE + PEER_TIMEOUT, "{took:?}");
    assert_eq!(cluster.read_pattern(server, block(0)), Ok(1));
}

/// Has `heir` write while the `writer` is cut off with a write of its own, which must then fail.
fn displace(cluster: &Cluster, [server, writer]: [NodeNo; 2], meanwhile: impl FnOnce(NodeNo)) {
    let heir = cluster.add_node();
    cluster.isolate(writer);
    let stale = cluster.submit(writer, Io::write(block(0), 1));
    meanwhile(heir);
    cluster.reconnect(writer);

    assert_eq!(cluster.wait(stale), Err(IoError::Offline));
    let lost = Refusal::ClaimLost(heir.address().ip());
    assert_eq!(cluster.status(writer).refusal, Some(lost));
    // Not even a disk node that has forgotten all this gets the writer back.
    cluster.crash(server);
    cluster.restart(server);
    cluster.run_for(2 * KEEPALIVE_TIMEOUT);
    assert_eq!(cluster.write(writer, block(0), 1), Err(IoError::Offline));
    assert_eq!(cluster.on_disk(server, block(0)), [2; 8]);
    verify(cluster).unwrap();
}

#[test]
fn a_displaced_writer_is_refused_for_good() {
    for (restarts, heir_leaves) in [(false, false), (false, true), (true, false), (true, true)] {
        let (cluster, nodes @ [server, _]) = Cluster::start(hscc(), terms(Access::OneWriter));
        displace(&cluster, nodes, |heir| {
            if restarts {
                cluster.crash(server);
                cluster.restart(server);
            }
            cluster.attach(heir, server, true);
            cluster.wait_until(|| cluster.status(heir).joined);
            cluster.write(heir, block(0), 2).unwrap();
            if heir_leaves {
                cluster.detach(heir);
                cluster.settle();
            }
        });
    }
}

#[test]
fn a_writer_that_nobody_displaced_goes_on_after_a_restart() {
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms(Access::OneWriter));
    cluster.isolate(writer);
    let write = cluster.submit(writer, Io::write(block(0), 1));
    cluster.crash(server);
    cluster.restart(server);
    cluster.run_for(2 * KEEPALIVE_TIMEOUT);
    cluster.reconnect(writer);
    cluster.wait(write).unwrap();
    assert_eq!(cluster.status(server).writer, Some(writer.address().ip()));
}

#[test]
fn the_write_of_an_attachment_that_was_detached_by_force_is_fenced() {
    for (waived, expected) in [(None, 2), (Some(Rule::OldLinkIsFenced), 1)] {
        let (cluster, [server, writer]) = shared(Settings { waived, ..hscc() });
        cluster.hold(writer, server);
        let old = cluster.submit(writer, Io::write(block(0), 1));
        cluster.detach(writer);
        assert_eq!(cluster.wait(old), Err(IoError::Offline));
        cluster.attach(writer, server, true);
        cluster.write(writer, block(0), 2).unwrap();
        cluster.release(writer, server);
        cluster.settle();
        assert_eq!(cluster.on_disk(server, block(0)), [expected; 8]);
    }
}

#[test]
fn a_writer_that_was_displaced_before_a_restart_is_refused_once_its_heir_is_back() {
    let (cluster, nodes @ [server, _]) = Cluster::start(hscc(), terms(Access::OneWriter));
    displace(&cluster, nodes, |heir| {
        cluster.run_for(KEEPALIVE_TIMEOUT + PEER_TIMEOUT);
        cluster.attach(heir, server, true);
        cluster.write(heir, block(0), 2).unwrap();
        cluster.crash(server);
        cluster.restart(server);
        cluster.wait_until(|| cluster.status(server).writer.is_some());
    });
}

/// Lets `heir` take the claim and write, and then cuts it off and crashes the disk node.
fn crash_after_an_heir(cluster: &Cluster, server: NodeNo, heir: NodeNo) {
    cluster.run_for(KEEPALIVE_TIMEOUT + PEER_TIMEOUT);
    cluster.attach(heir, server, true);
    cluster.write(heir, block(0), 2).unwrap();
    cluster.isolate(heir);
    cluster.crash(server);
}

#[test]
fn the_saved_claim_fences_a_displaced_writer_that_returns_first() {
    for features in [Features::NONE, Features::ALL] {
        let cluster = Cluster::new(hscc());
        let nodes @ [server, writer] = [(); 2].map(|()| cluster.add_node());
        cluster.set_features(writer, features);
        cluster.export(server, terms(Access::OneWriter));
        cluster.attach(writer, server, true);
        cluster.write(writer, block(1), 3).unwrap();
        displace(&cluster, nodes, |heir| {
            crash_after_an_heir(&cluster, server, heir);
            cluster.restart(server);
        });
    }
}

#[test]
fn without_a_saved_claim_any_member_that_saw_the_heir_fences_it() {
    let (cluster, [server, writer, reader]) = Cluster::start(hscc(), terms(Access::OneWriter));
    displace(&cluster, [server, writer], |heir| {
        crash_after_an_heir(&cluster, server, heir);
        cluster.lose_saved_claim(server);
        cluster.isolate(reader);
        cluster.run_for(2 * KEEPALIVE_TIMEOUT);
        cluster.restart(server);
        cluster.heal(writer, server);
        let waits = || {
            matches!(
                cluster.status(writer).refusal,
                Some(Refusal::WriterLapsing(_))
            )
        };
        cluster.wait_until(waits);
        cluster.reconnect(reader);
    });
}

#[test]
fn an_heir_that_returns_too_late_to_be_heard_stops_both_writers() {
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms(Access::OneWriter));
    let heir = cluster.add_node();
    cluster.isolate(writer);
    crash_after_an_heir(&cluster, server, heir);
    cluster.lose_saved_claim(server);
    cluster.restart(server);
    cluster.heal(writer, server);
    cluster.write(writer, block(1), 1).unwrap();
    cluster.reconnect(heir);
    cluster.run_for(2 * KEEPALIVE_TIMEOUT);
    for node in [writer, heir] {
        assert_eq!(cluster.write(node, block(1), 3), Err(IoError::Offline));
    }
}

#[test]
fn no_newcomer_overtakes_a_writer_that_waits_for_the_other_members() {
    for is_saved in [true, false] {
        let (cluster, [server, writer]) = Cluster::start(hscc(), terms(Access::OneWriter));
        cluster.write(writer, block(0), 1).unwrap();
        cluster.crash(server);
        if !is_saved {
            cluster.lose_saved_claim(server);
        }
        cluster.restart(server);
        let lapsing = Refusal::WriterLapsing(writer.address().ip());
        cluster.wait_until(|| cluster.status(writer).refusal == Some(lapsing));
        assert_eq!(cluster.with_disk(server, |disk| disk.claim()), Err(lapsing));
        cluster.attach(cluster.add_node(), server, true);
        cluster.write(writer, block(0), 2).unwrap();
    }
}
