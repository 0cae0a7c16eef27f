// SPDX-License-Identifier: GPL-2.0-only

//! Links and nodes that go away, and what that may cost.

use std::time::Duration;

use card_sim::checkers::bounds;
use card_sim::{blocks, verify, Io, Stall, ORIGINAL};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT, PEER_TIMEOUT, TICK};
use coopcache::{Counter, Event, IoError, Op, Refusal};

use crate::{block, hscc, shared, timed, A_MOMENT};

fn one_of_each() -> [Io; 4] {
    [
        Io::read(block(0)),
        Io::write(block(1), 1),
        Io::new(Op::Discard, block(2)),
        Io::flush(),
    ]
}

#[test]
fn a_write_held_past_its_timeout_never_lands_on_a_newer_one() {
    let (cluster, nodes @ [server, writer, reader]) = shared(hscc());
    cluster.read(reader, block(0)).unwrap();
    let set_timer = |timer| cluster.with_disk(writer, |disk| disk.set_io_timeout(timer));
    set_timer(Some(Duration::from_secs(2)));
    cluster.hold_disk(server, Stall::BeforeEffect, |io| io.op == Op::Write);
    assert_eq!(cluster.write(writer, block(0), 1), Err(IoError::TimedOut));

    // Later writes are free to overtake the one that is held.
    cluster.hold_disk(server, Stall::BeforeEffect, |_| false);
    set_timer(None);
    let retry = cluster.submit(writer, Io::write(block(0), 1));
    cluster.run_for(DEFAULT_LEASE);
    let newer = cluster.submit(reader, Io::write(block(0), 2));
    cluster.run_for(DEFAULT_LEASE);
    assert_eq!(cluster.counter(writer, Counter::Reconnects), 1);
    cluster.release_disk(server);
    cluster.wait(retry).unwrap();
    cluster.wait(newer).unwrap();
    cluster.settle();

    assert_eq!(cluster.on_disk(server, block(0)), [2; 8]);
    for node in nodes {
        assert_eq!(cluster.read_pattern(node, block(0)), Ok(2));
    }
    verify(&cluster).unwrap();
}

#[test]
fn the_status_shows_a_silent_link_within_the_keepalive_time() {
    for is_busy in [false, true] {
        let (cluster, [server, member]) = shared(hscc());
        cluster.cut(server, member);
        let noticed = cluster.run_until(KEEPALIVE_TIMEOUT + TICK, || {
            if is_busy {
                cluster.submit(member, Io::write(block(0), 1));
            }
            !cluster.status(member).joined && cluster.status(server).members == 1
        });
        assert!(noticed);
        let status = cluster.status(member);
        assert_eq!(status.refusal, Some(Refusal::Unreachable));
        assert!(!status.leased);
        let lost = Event::MemberLost(member.address().ip());
        assert!(cluster.events(server).contains(&lost));
    }
}

#[test]
fn a_read_without_a_slot_is_served_only_if_all_of_it_is_cached_under_a_lease() {
    let mut settings = hscc();
    settings.options.sizes.slots = 1;
    let (cluster, [server, member]) = shared(settings);
    cluster.read(member, blocks(0..2)).unwrap();
    cluster.cut(server, member);
    let is_served = |extent| {
        let read = cluster.submit(member, Io::read(extent));
        cluster.run_for(A_MOMENT);
        cluster.is_done(read)
    };
    assert!(!is_served(block(9)));
    assert!(is_served(blocks(0..2)));
    assert!(!is_served(blocks(0..3)));
    cluster.run_for(DEFAULT_LEASE);
    assert!(!is_served(blocks(0..2)));
}

#[test]
fn only_an_outage_longer_than_the_timer_fails_requests() {
    let timer = Duration::from_secs(30);
    for (timeout, outage, expected) in [
        (Some(timer), timer / 2, Ok(())),
        (Some(timer), timer * 2, Err(IoError::TimedOut)),
        (None, timer * 10, Ok(())),
    ] {
        let mut settings = hscc();
        settings.options.io_timeout = timeout;
        let (cluster, [server, member]) = shared(settings);
        cluster.crash(server);
        let requests = one_of_each().map(|io| cluster.submit(member, io));
        cluster.run_for(outage);
        for request in requests {
            assert_eq!(cluster.is_done(request), expected.is_err());
        }
        cluster.restart(server);
        for request in requests {
            assert_eq!(cluster.wait(request).map(drop), expected);
        }
        cluster.write(member, block(0), 2).unwrap();
        assert_eq!(cluster.read_pattern(server, block(0)), Ok(2));
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_forced_detach_fails_all_requests_at_once_and_a_new_attachment_works() {
    let (cluster, [server, member]) = shared(hscc());
    cluster.freeze(server);
    let requests = one_of_each().map(|io| cluster.submit(member, io));
    cluster.run_for(PEER_TIMEOUT);
    cluster.detach(member);
    for request in requests {
        assert!(cluster.is_done(request));
        assert_eq!(cluster.wait(request), Err(IoError::Offline));
    }
    cluster.thaw(server);
    cluster.attach(member, server, true);
    cluster.write(member, block(1), 2).unwrap();
    assert_eq!(cluster.read_pattern(server, block(1)), Ok(2));
    verify(&cluster).unwrap();
}

#[test]
fn a_dead_peer_delays_writes_once_by_at_most_a_lease() {
    let (cluster, [_, writer, reader, dead]) = shared(hscc());
    for nth in 0..50 {
        cluster.read(dead, block(nth)).unwrap();
    }
    cluster.crash(dead);
    let first = timed(&cluster, || cluster.write(writer, block(0), 1).unwrap());
    assert!((DEFAULT_LEASE / 2..DEFAULT_LEASE + TICK).contains(&first));
    for nth in 1..50 {
        let took = timed(&cluster, || cluster.write(writer, block(nth), 1).unwrap());
        assert!(took < A_MOMENT, "{took:?}");
        assert_eq!(cluster.read_pattern(reader, block(nth)), Ok(1));
        cluster.run_for(TICK);
    }
    verify(&cluster).unwrap();
}

#[test]
fn a_peer_that_talks_but_cannot_hear_delays_writes_by_a_bounded_time() {
    let (cluster, [server, writer, deaf]) = shared(hscc());
    cluster.read(deaf, block(0)).unwrap();
    cluster.cut_one_way(server, deaf);
    let took = timed(&cluster, || cluster.write(writer, block(0), 1).unwrap());
    assert!(took < DEFAULT_LEASE * 5 / 4 + 2 * TICK, "{took:?}");
}

#[test]
fn a_dead_peer_costs_a_reader_one_timeout() {
    let (cluster, [_, home, reader]) = shared(hscc());
    cluster.read(reader, block(0)).unwrap();
    cluster.run_for(PEER_TIMEOUT);
    cluster.crash(home);
    let read = |nth| assert_eq!(cluster.read_pattern(reader, block(nth)), Ok(ORIGINAL));
    let first = timed(&cluster, || read(1));
    assert!((PEER_TIMEOUT..PEER_TIMEOUT + 2 * TICK).contains(&first));
    assert_eq!(cluster.status(reader).suspected, 1);
    for nth in 2..50 {
        assert!(timed(&cluster, || read(nth)) < A_MOMENT);
        cluster.run_for(2 * TICK);
    }
}

#[test]
fn a_block_evicted_between_lookup_and_fetch_costs_no_timeout() {
    let (cluster, [_, home, holder, reader]) = shared(hscc());
    cluster.read(holder, block(0)).unwrap();
    cluster.hold(home, holder);
    let read = cluster.submit(reader, Io::read(block(0)));
    cluster.settle();
    assert_eq!(cluster.with_disk(holder, |disk| disk.shrink(1)), 1);
    cluster.release(home, holder);
    assert!(cluster.wait_until(|| cluster.is_done(read)) < A_MOMENT);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
}

#[test]
fn a_member_does_not_suspect_the_disk_node_for_a_link_that_it_dialled() {
    let (cluster, [server, home]) = shared(hscc());
    cluster.read(server, block(0)).unwrap();
    assert_eq!(cluster.usage(home).connections, 2);
    cluster.reset(home, server);
    cluster.settle();
    assert_eq!(cluster.status(home).suspected, 0);
}

#[test]
fn writes_go_on_through_power_cuts_at_the_disk_node_and_none_is_lost() {
    let (cluster, [server, writer, reader]) = shared(hscc());
    for nth in 0..20 {
        let write = cluster.submit(writer, Io::write(block(nth), 1));
        // The power goes at every stage of a write, and after it.
        cluster.run_for(Duration::from_micros(150 * nth));
        cluster.crash(server);
        cluster.restart(server);
        cluster.wait(write).unwrap();
        assert_eq!(cluster.read_pattern(reader, block(nth)), Ok(1));
    }
    cluster.crash(server);
    assert_eq!(cluster.on_disk(server, blocks(64..84)), [1; 160]);
    verify(&cluster).unwrap();
}

#[test]
fn hundreds_of_attachments_leave_nothing_behind() {
    let (cluster, [server, resident]) = shared(hscc());
    let guest = cluster.add_node();
    for nth in 0..300 {
        cluster.attach(guest, server, true);
        cluster.submit(guest, Io::read(block(nth % 64)));
        cluster.submit(guest, Io::write(block(nth % 64), 1 + nth as u32));
        cluster.run_for(Duration::from_micros(10 * nth));
        cluster.detach(guest);
    }
    cluster.run_for(KEEPALIVE_TIMEOUT + TICK);
    assert_eq!(cluster.status(resident).members, 2);
    let usage = cluster.usage(guest);
    assert_eq!((usage.pages, usage.links, usage.connections), (0, 0, 0));
    verify(&cluster).unwrap();
    bounds::idle(&cluster).unwrap();
    bounds::shutdown(&cluster).unwrap();
}
