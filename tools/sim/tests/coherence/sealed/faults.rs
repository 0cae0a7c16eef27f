// SPDX-License-Identifier: GPL-2.0-only

//! Disk nodes that die, hang, restart or have the wrong content.

use card_sim::{verify, Io, Stall};
use coopcache::limits::{DEFAULT_IO_TIMEOUT, KEEPALIVE_TIMEOUT};
use coopcache::{Counter, IoError};

use super::*;
use crate::timed;

/// Has `fault` hit the first of two servers while its clients read.
fn members_move_and_keep_their_caches(fault: impl Fn(&Cluster, NodeNo)) {
    for (settings, is_pinned) in variants().zip([false, true].into_iter().cycle()) {
        let phase = Duration::from_millis(130 * settings.seed);
        let (cluster, both @ [first, mirror]) = servers(settings);
        let all: [_; 3] = match is_pinned {
            true => clients(&cluster, Source::pinned(&both, IMAGE)),
            false => clients(&cluster, Source::at(&both)),
        };
        scan(&cluster, all[0], WARM);
        cluster.run_for(phase);

        fault(&cluster, first);
        let took = timed(&cluster, || {
            let reads = all.map(|node| cluster.submit(node, Io::read(blocks(2048..2112))));
            scan(&cluster, all[1], COLD);
            assert!(reads.iter().all(|&read| cluster.wait(read).is_ok()));
        });
        assert!(took < MOVE, "{took:?}");
        cluster.run_for(MOVE - took);
        assert_eq!(all.map(|node| cluster.server_of(node)), [mirror; 3]);
        assert_eq!(held_by(&cluster, &all, WARM), Vec::from_iter(WARM));
        assert_eq!(cluster.counter(all[0], Counter::Failovers), 1);
        assert_eq!(cluster.total(Counter::IoErrors), 0);
        verify(&cluster).unwrap();
    }
}

#[test]
fn reads_go_on_at_a_mirror_when_the_disk_node_is_killed() {
    members_move_and_keep_their_caches(Cluster::crash);
}

#[test]
fn reads_go_on_at_a_mirror_when_the_disk_node_is_frozen() {
    members_move_and_keep_their_caches(Cluster::freeze);
}

#[test]
fn reads_go_on_at_a_mirror_when_the_disk_node_is_cut_off() {
    members_move_and_keep_their_caches(Cluster::isolate);
}

#[test]
fn reads_go_on_at_a_mirror_when_the_disk_fails() {
    members_move_and_keep_their_caches(|cluster, server| cluster.fail_disk(server, 1.0));
}

#[test]
fn reads_go_on_at_a_mirror_when_the_disk_hangs() {
    members_move_and_keep_their_caches(hang);
}

fn hang(cluster: &Cluster, server: NodeNo) {
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
}

#[test]
fn a_peer_that_stays_behind_holds_up_no_read() {
    for fault in [hang, Cluster::freeze, Cluster::crash] {
        for settings in variants() {
            let (cluster, both @ [first, _]) = servers(settings);
            let [reader] = clients(&cluster, Source::at(&both));
            let [_stays] = clients(&cluster, Source::at(&[first]));
            fault(&cluster, first);
            let took = timed(&cluster, || {
                let read = |first| cluster.submit(reader, Io::read(blocks(first..first + 8)));
                let reads = Vec::from_iter(WARM.step_by(32).map(read));
                assert!(reads.iter().all(|&read| cluster.wait(read).is_ok()));
                scan(&cluster, reader, COLD);
            });
            assert!(took < MOVE, "{took:?}");
        }
    }
}

#[test]
fn after_a_restart_no_cached_block_is_read_from_the_disk_again() {
    for settings in variants().take(4) {
        let (cluster, [server]) = servers(settings);
        let [first, second, _] = clients(&cluster, Source::at(&[server]));
        scan(&cluster, first, WARM);
        cluster.crash(server);
        cluster.run_for(Duration::from_secs(1));
        cluster.restart(server);
        cluster.wait_until(|| cluster.status(server).members == 4);

        cluster.take_messages();
        scan(&cluster, second, WARM);
        assert_eq!(disk_reads(&cluster, server), 0);
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_peer_is_remembered_for_as_long_as_its_round_of_dials_takes() {
    let (cluster, all @ [first, ..]) = servers::<3>(adaptive());
    let [holder, reader] = clients(&cluster, Source::at(&all));
    scan(&cluster, holder, WARM);
    all.iter().for_each(|&server| cluster.crash(server));
    cluster.run_for(Duration::from_secs(60));

    // The holder just misses the restart, and then waits at both mirrors.
    cluster.cut(holder, first);
    cluster.wait_until(|| cluster.server_of(holder) == first);
    cluster.restart(first);
    cluster.wait_until(|| cluster.status(reader).joined);
    cluster.wait_until(|| cluster.server_of(holder) != first);
    cluster.heal(holder, first);
    cluster.wait_until(|| cluster.server_of(holder) == all[2]);
    cluster.run_for(KEEPALIVE_TIMEOUT / 2);
    assert!(!cluster.status(holder).joined);

    cluster.take_messages();
    scan(&cluster, reader, WARM);
    assert_eq!(disk_reads(&cluster, first), 0);
}

#[test]
fn a_peer_that_never_rejoins_is_forgotten() {
    let (cluster, both @ [first, _]) = servers(adaptive());
    let [reader] = clients(&cluster, Source::at(&both));
    let [_stays] = clients(&cluster, Source::at(&[first]));
    cluster.crash(first);
    cluster.run_for(MOVE);
    assert_eq!(cluster.status(reader).members, 3);
    cluster.run_for(Duration::from_secs(10));
    assert_eq!(cluster.status(reader).members, 2);
}

#[test]
fn with_every_disk_node_down_all_read_what_any_holds_and_the_rest_waits() {
    for (settings, is_pinned) in variants().zip([false, true].into_iter().cycle()) {
        let (cluster, both) = servers::<2>(settings);
        let [holder, reader, _] = match is_pinned {
            true => clients(&cluster, Source::pinned(&both, IMAGE)),
            false => clients(&cluster, Source::at(&both)),
        };
        scan(&cluster, holder, WARM);
        both.iter().for_each(|&server| cluster.crash(server));

        scan(&cluster, reader, WARM);
        let took = timed(&cluster, || {
            assert_eq!(
                cluster.read(reader, blocks(4000..4001)),
                Err(IoError::TimedOut)
            );
        });
        assert!(took >= DEFAULT_IO_TIMEOUT, "{took:?}");
        let waiting = cluster.submit(reader, Io::read(blocks(4000..4001)));
        cluster.restart(both[1]);
        assert!(cluster.wait(waiting).is_ok());
        verify(&cluster).unwrap();
    }
}

#[test]
fn the_tree_above_cached_blocks_outlives_them_for_pinned_readers_in_an_outage() {
    for settings in variants() {
        let (cluster, [server]) = servers(settings);
        let all @ [holder, reader] = clients(&cluster, Source::pinned(&[server], IMAGE));
        // The first blocks stay in use, while the others push all else out of the caches.
        for first in (0..3 * 4096).step_by(64).map(|it| it % 4096) {
            scan(&cluster, holder, 0..64);
            scan(&cluster, holder, first..first + 64);
        }
        cluster.crash(server);
        // From now on, no read displaces a block.
        all.iter().for_each(|&node| cluster.set_cache(node, 8192));

        let held = held_by(&cluster, &all, 0..4096);
        assert!(held.len() > 512, "{}", held.len());
        for block in held {
            let pattern = cluster.read_pattern(reader, blocks(block..block + 1));
            assert_eq!(pattern, Ok(IMAGE.pattern), "block {block}");
        }
    }
}

#[test]
fn a_mirror_with_other_content_is_never_used_and_the_status_says_why() {
    for revision in [coopcache::Selector::Current, coopcache::Selector::Number(1)] {
        let (cluster, [first, last]) = servers(adaptive());
        let stranger = serve(&cluster, OTHER);
        let source = Source::at(&[first, stranger, last]);
        let [reader] = clients(&cluster, Source { revision, ..source });
        cluster.crash(first);

        let took = timed(&cluster, || scan(&cluster, reader, COLD));
        assert!(took < MOVE, "{took:?}");
        assert_eq!(cluster.server_of(reader), last);
        assert_eq!(refusal(&cluster, reader, 1), Some(Refusal::UnknownRevision));

        cluster.crash(last);
        assert_eq!(cluster.read(reader, blocks(0..1)), Err(IoError::TimedOut));
        assert_eq!(cluster.status(stranger).members, 1);
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_dead_first_host_does_not_hold_an_attach_up() {
    let (cluster, both @ [first, mirror]) = servers(adaptive());
    cluster.crash(first);
    let reader = cluster.add_node();
    cluster.attach_source(reader, Source::at(&both));
    let took = cluster.wait_until(|| cluster.status(reader).joined);
    assert!(took < Duration::from_secs(1), "{took:?}");
    assert_eq!(cluster.server_of(reader), mirror);
}
