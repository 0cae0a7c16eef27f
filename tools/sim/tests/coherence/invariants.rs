// SPDX-License-Identifier: GPL-2.0-only

//! A node notices when its own state goes wrong, and then fails its disk.

use std::thread;

use card_sim::check::{run, Overrides};
use card_sim::{verify, Io, OnBug, Settings, Stall, ORIGINAL};
use coopcache::limits::{DEFAULT_LEASE, TICK};
use coopcache::{Counter, Host, IoError, Refusal, Rule};

use crate::{block, hscc, shared};

fn as_in_the_kernel() -> Settings {
    let on_bug = OnBug::FailDisk;
    Settings { on_bug, ..hscc() }
}

/// Finds a seed in which a node that ignores `rule` panics because of `invariant`.
fn trip(rule: Rule, invariant: &str) {
    let overrides = Overrides {
        policy: Some("hscc".parse().unwrap()),
        waived: Some(rule),
        on_bug: OnBug::Panic,
        ..Overrides::default()
    };
    let trips = |seed| run(seed, overrides).is_err_and(|it| it.detail.ends_with(invariant));
    assert!((0..1000).any(trips), "no seed finds that {invariant}");
}

#[test]
fn a_node_that_breaks_a_safety_rule_finds_an_invariant_broken() {
    use Rule::*;
    thread::scope(|scope| {
        for (rule, invariant) in [
            (LeaseGuardsCache, "the cache was used without a lease"),
            (
                WriteAwaitsMembers,
                "a change went ahead of its invalidation",
            ),
            (StampBeatsFence, "a copy was cached after its invalidation"),
            (
                WriterFencesItself,
                "a writer cached a block during its write",
            ),
            (OverlapsTakeTurns, "overlapping jobs ran at once"),
            (RejoinEmptiesCache, "a cache outlived its incarnation"),
            (WritesAreDurable, "a write-through export wrote without FUA"),
        ] {
            scope.spawn(move || trip(rule, invariant));
        }
    });
}

#[test]
#[should_panic(expected = "node0 has a bug: a job ended twice")]
fn a_broken_invariant_panics_the_simulator() {
    let (cluster, [server, reader]) = shared(hscc());
    let started = std::rc::Rc::new(std::cell::Cell::new(None));
    let noted = started.clone();
    cluster.hold_disk(server, Stall::BeforeEffect, move |io| {
        noted.set(Some(io.job));
        false
    });
    cluster.read(reader, block(1)).unwrap();
    let job = started.get().unwrap();
    cluster.with_disk(server, |disk| {
        disk.finish_io(job, Ok(()), &mut Default::default())
    });
}

#[test]
fn a_member_that_would_read_without_a_lease_fails_instead() {
    let mut settings = as_in_the_kernel();
    settings.waived = Some(Rule::LeaseGuardsCache);
    let (cluster, [server, reader, other]) = shared(settings);
    cluster.read(reader, block(1)).unwrap();
    cluster.isolate(reader);
    cluster.write(server, block(1), 2).unwrap();

    assert_eq!(cluster.read(reader, block(1)), Err(IoError::Offline));
    assert_eq!(cluster.status(reader).refusal, Some(Refusal::Bug));
    assert_eq!(cluster.status(reader).cached_blocks, 0);
    assert_eq!(cluster.read_pattern(other, block(1)), Ok(2));
    verify(&cluster).unwrap();
}

#[test]
fn a_member_with_a_bug_stops_using_its_cache_at_once_and_can_be_attached_again() {
    let (cluster, [_, reader]) = shared(as_in_the_kernel());
    cluster.read(reader, block(1)).unwrap();
    cluster.with_disk(reader, |disk| disk.host().bug("a test"));
    cluster.submit(reader, Io::read(block(1)));
    cluster.run_for(10 * DEFAULT_LEASE);
    assert_eq!(cluster.counter(reader, Counter::LocalHits), 0);
    assert_eq!(cluster.write(reader, block(1), 2), Err(IoError::Offline));

    cluster.detach(reader);
    cluster.restart(reader);
    assert_eq!(cluster.read_pattern(reader, block(1)), Ok(ORIGINAL));
}

#[test]
fn a_disk_node_with_a_bug_writes_nothing_and_its_clients_wait_for_a_new_export() {
    let (cluster, [server, writer]) = shared(as_in_the_kernel());
    cluster.with_disk(server, |disk| disk.host().bug("a test"));
    let write = cluster.submit(writer, Io::write(block(1), 2));
    cluster.run_for(10 * TICK);
    assert!(!cluster.is_done(write));
    assert_eq!(cluster.on_disk(server, block(1)), [ORIGINAL; 8]);

    cluster.detach(server);
    cluster.restart(server);
    cluster.wait(write).unwrap();
    assert_eq!(cluster.on_disk(server, block(1)), [2; 8]);
    verify(&cluster).unwrap();
}
