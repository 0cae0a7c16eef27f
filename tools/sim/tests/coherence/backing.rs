// SPDX-License-Identifier: GPL-2.0-only

//! What members make of a backing disk that has changed, and of a clock that has stood still.

use card_sim::{terms, Cluster, Io, Stall, ORIGINAL, TRUE_RATE};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT};
use coopcache::wire::Details;
use coopcache::{Access, BackingFault, Features, IoError, Refusal};

use crate::{block, hscc, shared, A_MOMENT};

#[test]
fn a_read_under_way_fails_and_each_release_gets_a_cause_that_it_knows() {
    for (features, fault, cause) in [
        (
            Features::ALL,
            BackingFault::Gone,
            Refusal::Backing(BackingFault::Gone),
        ),
        (Features::NONE, BackingFault::Changed, Refusal::OtherDisk),
    ] {
        let (cluster, [server]) = Cluster::start(hscc(), terms(Access::ReadOnly));
        let client = cluster.add_node();
        cluster.set_features(client, features);
        cluster.attach(client, server, false);
        assert_eq!(cluster.read_pattern(client, block(0)), Ok(ORIGINAL));
        cluster.hold_disk(server, Stall::AfterEffect, |_| true);
        let read = cluster.submit(client, Io::read(block(1)));
        cluster.run_for(A_MOMENT);
        cluster.with_disk(server, |disk| disk.set_backing_fault(Some(fault)));
        cluster.release_disk(server);
        assert_eq!(cluster.wait(read), Err(IoError::Offline));
        cluster.run_for(KEEPALIVE_TIMEOUT);
        assert_eq!(
            cluster.read_pattern(client, block(0)),
            Err(IoError::Offline)
        );
        assert_eq!(cluster.status(client).refusal, Some(cause));
        assert_eq!(cluster.faults(client), []);
    }
}

#[test]
fn io_waits_while_an_image_has_another_size() {
    let (cluster, [server, client]) = shared(hscc());
    let set = |fault| cluster.with_disk(server, |disk| disk.set_backing_fault(fault));
    set(Some(BackingFault::Resized));
    let write = cluster.submit(client, Io::write(block(0), 1));
    cluster.run_for(KEEPALIVE_TIMEOUT);
    assert_eq!(cluster.on_disk(server, block(0)), [ORIGINAL; 8]);
    set(None);
    cluster.wait(write).unwrap();
    assert_eq!(cluster.read_pattern(server, block(0)), Ok(1));
}

#[test]
fn an_image_that_was_written_between_two_exports_is_refused() {
    let changed = Some(Refusal::Backing(BackingFault::Changed));
    for (after, refusal) in [(1, None), (0, None), (2, changed)] {
        let (cluster, [server, client]) = Cluster::start(hscc(), terms(Access::ReadOnly));
        let stamp = |modified| {
            let details = Details {
                modified,
                ..Details::default()
            };
            cluster.with_disk(server, |disk| disk.set_details(details));
            cluster.run_for(2 * KEEPALIVE_TIMEOUT);
        };
        stamp(1);
        cluster.crash(server);
        cluster.restart(server);
        stamp(after);
        assert_eq!(cluster.status(client).refusal, refusal);
    }
}

#[test]
fn a_member_that_learns_of_its_pause_reads_no_old_data() {
    for (learns, expected) in [(true, 2), (false, ORIGINAL)] {
        let (cluster, [_, writer, sleeper]) = shared(hscc());
        cluster.read_pattern(sleeper, block(0)).unwrap();
        cluster.freeze(sleeper);
        cluster.set_clock_rate(sleeper, 0);
        cluster.isolate(sleeper);
        cluster.write(writer, block(0), 2).unwrap();
        cluster.set_clock_rate(sleeper, TRUE_RATE);
        if learns {
            cluster.with_disk(sleeper, |disk| disk.clock_has_paused());
        }
        cluster.thaw(sleeper);
        let read = cluster.submit(sleeper, Io::read(block(0)));
        cluster.run_for(DEFAULT_LEASE / 8);
        cluster.reconnect(sleeper);
        assert_eq!(cluster.wait(read).unwrap(), [expected; 8]);
    }
}
