// SPDX-License-Identifier: GPL-2.0-only

//! The races that the protocol must win, each played out step by step.

use std::time::Duration;

use card_policies::hdc::Hdc;
use card_sim::history::RequestId;
use card_sim::{
    sectors, terms, verify, Cluster, Io, NodeNo, Pattern, Settings, Stall, ORIGINAL, ZEROS,
};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{Access, Counter, IoError, Op, Rule};

use crate::{block, hscc, shared, A_MOMENT};

const NEW: Pattern = 2;

/// Plays `story`, after which the node that it returns must read `expected` from the first block.
///
/// Without `rule` it must read something else, which shows that the story does run into the race.
pub(crate) fn race(rule: Rule, expected: Pattern, story: impl Fn(Settings) -> (Cluster, NodeNo)) {
    for waived in [None, Some(rule)] {
        let (cluster, reader) = story(Settings { waived, ..hscc() });
        let read = cluster.read_pattern(reader, block(0)).unwrap();
        let verdict = verify(&cluster);
        assert_eq!(
            (read == expected, verdict.is_ok()),
            (waived.is_none(), waived.is_none()),
            "waiving {waived:?} gave {read} and {verdict:?}"
        );
    }
}

/// The disk node, the first block's home and holder, a reader with a link to it, and a writer.
fn with_holder(settings: Settings) -> (Cluster, [NodeNo; 4]) {
    let (cluster, nodes @ [_, holder, reader, _]) = shared(settings);
    cluster.read(holder, block(0)).unwrap();
    cluster.read(reader, block(1)).unwrap();
    cluster.settle();
    (cluster, nodes)
}

#[test]
fn a_reply_in_flight_while_its_invalidation_passes() {
    race(Rule::StampBeatsFence, NEW, |settings| {
        let (cluster, [_, holder, reader, writer]) = with_holder(settings);
        cluster.hold(holder, reader);
        let read = cluster.submit(reader, Io::read(block(0)));
        cluster.settle();
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.release(holder, reader);
        cluster.wait(read).unwrap();
        (cluster, reader)
    });
}

#[test]
fn an_evicted_block_in_flight_while_its_invalidation_passes() {
    race(Rule::StampBeatsFence, NEW, |settings| {
        let (cluster, [_, holder, reader, writer]) = with_holder(settings);
        cluster.read(reader, block(0)).unwrap();
        cluster.hold(reader, holder);
        cluster.with_disk(reader, |disk| disk.shrink(u64::MAX));
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.release(reader, holder);
        cluster.settle();
        (cluster, holder)
    });
}

#[test]
fn an_evicted_block_in_flight_while_the_disk_node_restarts() {
    race(Rule::StampNamesIncarnation, NEW, |settings| {
        let (cluster, [server, holder, reader, writer]) = with_holder(settings);
        cluster.read(reader, block(0)).unwrap();
        cluster.hold(reader, holder);
        cluster.with_disk(reader, |disk| disk.shrink(u64::MAX));
        cluster.crash(server);
        cluster.restart(server);
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.release(reader, holder);
        cluster.settle();
        (cluster, holder)
    });
}

#[test]
fn a_fetch_from_a_peer_that_lags_behind_an_invalidation() {
    race(Rule::StampBeatsFence, NEW, |settings| {
        let (cluster, [server, holder, reader, writer]) = with_holder(settings);
        cluster.hold(server, holder);
        let write = cluster.submit(writer, Io::write(block(0), NEW));
        cluster.settle();
        let read = cluster.submit(reader, Io::read(block(0)));
        cluster.settle();
        assert!(!cluster.is_done(write));
        cluster.release(server, holder);
        cluster.wait(write).unwrap();
        cluster.wait(read).unwrap();
        (cluster, reader)
    });
}

#[test]
fn a_disk_read_overlapping_a_write() {
    race(Rule::OverlapsTakeTurns, NEW, |settings| {
        let (cluster, [server, reader, writer]) = shared(settings);
        cluster.hold_disk(server, Stall::AfterEffect, |io| io.op == Op::Read);
        let read = cluster.submit(reader, Io::read(block(0)));
        cluster.settle();
        let write = cluster.submit(writer, Io::write(block(0), NEW));
        cluster.settle();
        cluster.release_disk(server);
        assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
        cluster.wait(write).unwrap();
        (cluster, reader)
    });
}

#[test]
fn a_write_from_an_old_connection_after_its_retry_and_a_newer_write() {
    race(Rule::OldLinkIsFenced, NEW, |settings| {
        let (cluster, [server, reader, writer]) = shared(settings);
        cluster.hold(writer, server);
        let write = cluster.submit(writer, Io::write(block(0), 1));
        cluster.reset(writer, server);
        cluster.wait(write).unwrap();
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.release(writer, server);
        cluster.settle();
        (cluster, reader)
    });
}

#[test]
fn a_join_from_an_old_connection_while_a_write_waits_for_the_member() {
    race(Rule::OldJoinIsIgnored, NEW, |settings| {
        let (cluster, [server, member, writer]) = shared(settings);
        cluster.reset(member, server);
        cluster.wait_until(|| {
            let last = cluster.history().messages.last().copied();
            last.is_some_and(|it| it.from == server && matches!(it.message, Message::Proof(_)))
        });
        cluster.hold(member, server);
        cluster.settle();
        cluster.reset(member, server);
        cluster.wait_until(|| cluster.status(member).joined);
        cluster.read(member, block(0)).unwrap();

        cluster.cut_one_way(server, member);
        let write = cluster.submit(writer, Io::write(block(0), NEW));
        cluster.settle();
        cluster.release(member, server);
        cluster.wait(write).unwrap();
        cluster.heal_one_way(server, member);
        (cluster, member)
    });
}

#[test]
fn a_node_that_was_cut_off_returns_with_old_blocks() {
    race(Rule::RejoinEmptiesCache, NEW, |settings| {
        let (cluster, [_, holder, reader, writer]) = with_holder(settings);
        cluster.isolate(holder);
        cluster.run_for(KEEPALIVE_TIMEOUT + TICK);
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.reconnect(holder);
        cluster.run_for(KEEPALIVE_TIMEOUT);
        (cluster, reader)
    });
}

#[test]
fn a_node_that_was_frozen_returns_with_old_blocks() {
    race(Rule::LeaseGuardsCache, NEW, |settings| {
        let (cluster, [_, holder, _, writer]) = with_holder(settings);
        cluster.freeze(holder);
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.thaw(holder);
        (cluster, holder)
    });
}

#[test]
fn the_disk_node_restarts_while_leases_still_run() {
    race(Rule::RestartWaitsOutLeases, NEW, |settings| {
        let (cluster, [server, holder, _, writer]) = with_holder(settings);
        cluster.isolate(holder);
        cluster.crash(server);
        cluster.restart(server);
        cluster.write(writer, block(0), NEW).unwrap();
        cluster.reconnect(holder);
        (cluster, holder)
    });
}

#[test]
fn a_writer_holds_a_copy_that_another_node_has_read_past() {
    race(Rule::WriterFencesItself, NEW, |settings| {
        let (cluster, [server, writer, reader]) = shared(settings);
        cluster.read(writer, block(0)).unwrap();
        cluster.hold(server, writer);
        cluster.submit(writer, Io::write(block(0), NEW));
        cluster.settle();
        assert_eq!(cluster.read_pattern(reader, block(0)), Ok(NEW));
        cluster.release(server, writer);
        (cluster, writer)
    });
}

/// Starts a read that the home passes on to the holder, and holds it up on the way there.
fn with_forwarded_read() -> (Cluster, [NodeNo; 4], RequestId) {
    let (cluster, nodes @ [_, home, holder, reader]) = shared(hscc());
    cluster.read(holder, block(0)).unwrap();
    cluster.settle();
    let forwarded = cluster.counter(home, Counter::Forwarded);
    cluster.hold(home, holder);
    let read = cluster.submit(reader, Io::read(block(0)));
    cluster.settle();
    assert_eq!(cluster.counter(home, Counter::Forwarded), forwarded + 1);
    assert!(!cluster.is_done(read));
    (cluster, nodes, read)
}

#[test]
fn a_policy_swap_with_a_forwarded_request_in_flight() {
    for policy in [Some(Table::of::<Hdc>(0)), None] {
        let (cluster, nodes @ [server, home, holder, reader], read) = with_forwarded_read();
        for node in nodes {
            cluster.set_policy(node, policy);
        }
        cluster.release(home, holder);
        assert!(cluster.wait_until(|| cluster.is_done(read)) < A_MOMENT);
        assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
        assert_eq!(cluster.counter(reader, Counter::PeerHits), 1);

        cluster.write(server, block(0), NEW).unwrap();
        for node in nodes {
            assert_eq!(cluster.read_pattern(node, block(0)), Ok(NEW));
        }
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_new_member_moves_the_homes_with_a_forwarded_request_in_flight() {
    let (cluster, [server, home, holder, reader], read) = with_forwarded_read();
    let epoch = cluster.status(reader).epoch;
    cluster.attach(cluster.add_node(), server, false);
    cluster.settle();
    assert!(cluster.status(reader).epoch > epoch);
    cluster.write(server, block(0), NEW).unwrap();
    cluster.release(home, holder);
    assert_eq!(cluster.wait(read), Ok(vec![NEW; 8]));
    verify(&cluster).unwrap();
}

#[test]
fn the_requesters_id_is_reused_with_its_forwarded_request_in_flight() {
    let (cluster, [server, home, holder, reader], read) = with_forwarded_read();
    let id = cluster.status(reader).id;
    cluster.detach(reader);
    assert_eq!(cluster.wait(read), Err(IoError::Offline));
    cluster.settle();
    let heir = cluster.add_node();
    cluster.attach(heir, server, false);
    cluster.settle();
    assert_eq!(cluster.status(heir).id, id);

    // The heir wants the same block, in the same slot.
    cluster.hold(server, heir);
    cluster.set_policy(heir, None);
    let read = cluster.submit(heir, Io::read(block(0)));
    cluster.release(home, holder);
    cluster.settle();
    assert_eq!(cluster.counter(heir, Counter::Unwanted), 1);
    assert!(!cluster.is_done(read));
    cluster.release(server, heir);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
}

#[test]
fn a_sub_block_write_to_a_cached_block() {
    let (cluster, nodes @ [_, writer, _]) = shared(hscc());
    for node in nodes {
        cluster.read(node, block(0)).unwrap();
        assert_eq!(cluster.status(node).cached_blocks, 1);
    }
    let first = block(0).start.0;
    let part = sectors(first + 3..first + 5);
    cluster.write(writer, part, NEW).unwrap();
    let mut expected = vec![ORIGINAL; 8];
    expected[3..5].fill(NEW);
    for node in nodes {
        assert_eq!(cluster.read(node, block(0)).unwrap(), expected);
    }
    verify(&cluster).unwrap();
}

#[test]
fn the_writers_buffer_changes_while_it_is_sent() {
    for is_resent in [false, true] {
        let (cluster, nodes @ [server, writer, reader]) = shared(hscc());
        cluster.read(writer, block(0)).unwrap();
        cluster.hold(server, writer);
        let write = cluster.submit(writer, Io::write(block(0), 1));
        cluster.scribble(write, NEW);
        cluster.settle();
        assert_eq!(cluster.read_pattern(reader, block(0)), Ok(1));
        if is_resent {
            cluster.wait_until(|| !cluster.status(writer).joined);
        }
        cluster.release(server, writer);
        cluster.wait(write).unwrap();
        cluster.scribble(write, 3);

        let on_disk = cluster.on_disk(server, block(0));
        assert_eq!(on_disk, [if is_resent { NEW } else { 1 }; 8]);
        for node in nodes {
            assert_eq!(cluster.read(node, block(0)).unwrap(), on_disk);
        }
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_shrink_and_regrow_of_the_disk() {
    race(Rule::ResizeInvalidates, ZEROS, |settings| {
        let (cluster, [server, holder, reader, _]) = with_holder(settings);
        for size in [block(0).start.0, block(0).end.0] {
            cluster.resize(server, size);
            cluster.run_for(2 * TICK);
        }
        cluster.set_policy(reader, None);
        assert_eq!(cluster.read_pattern(reader, block(0)), Ok(ZEROS));
        (cluster, holder)
    });
}

#[test]
fn a_flush_after_the_disk_node_has_lost_its_volatile_cache() {
    let mut terms = terms(Access::OneWriter);
    terms.geometry.write_back = true;
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms);
    cluster.write(writer, block(0), NEW).unwrap();
    // By the member's clock, a flush of the very same nanosecond might have begun first.
    cluster.run_for(Duration::from_nanos(1));
    cluster.flush(writer).unwrap();
    let durable = Io::write(block(1), NEW).with_fua();
    cluster.perform(writer, durable).unwrap();
    cluster.crash(server);
    cluster.restart(server);
    cluster.flush(writer).unwrap();

    cluster.write(writer, block(2), NEW).unwrap();
    cluster.crash(server);
    cluster.restart(server);
    cluster.run_for(DEFAULT_LEASE);
    assert_eq!(cluster.flush(writer), Err(IoError::WritesLost));
    for (nth, expected) in [(0, NEW), (1, NEW), (2, ORIGINAL)] {
        assert_eq!(cluster.read_pattern(writer, block(nth)), Ok(expected));
    }
    verify(&cluster).unwrap();
}

#[test]
fn a_flush_that_began_before_a_write_ended_does_not_cover_it() {
    let mut terms = terms(Access::OneWriter);
    terms.geometry.write_back = true;
    let (cluster, [server, writer]) = Cluster::start(hscc(), terms);
    cluster.hold_disk(server, Stall::AfterEffect, |io| io.op == Op::Flush);
    let flush = cluster.submit(writer, Io::flush());
    cluster.settle();
    cluster.write(writer, block(0), NEW).unwrap();
    cluster.release_disk(server);
    cluster.wait(flush).unwrap();
    cluster.crash(server);
    cluster.restart(server);
    assert_eq!(cluster.flush(writer), Err(IoError::WritesLost));
    assert_eq!(cluster.read_pattern(writer, block(0)), Ok(ORIGINAL));
}
