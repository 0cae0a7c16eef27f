// SPDX-License-Identifier: GPL-2.0-only

//! Each checker can fail.

use std::time::Duration;

use card_sim::check::{run, Overrides};
use card_sim::checkers::{bounds, progress, Checker, Verdict};
use card_sim::{blocks, Io, Stall};
use coopcache::limits::{DEFAULT_IO_TIMEOUT, DEFAULT_LEASE, MAX_HOPS};
use coopcache::wire::Message;
use coopcache::Rule;

use crate::seeds::SEEDS;
use crate::{block, hscc, shared};

#[track_caller]
fn assert_fails(verdict: Verdict, about: &str) {
    let detail = verdict.unwrap_err().detail;
    assert!(detail.contains(about), "{detail}");
}

#[test]
fn a_seed_catches_the_loss_of_each_safety_rule() {
    for rule in Rule::ALL {
        let overrides = Overrides {
            waived: Some(rule),
            ..Overrides::default()
        };
        let caught = SEEDS.clone().find_map(|seed| run(seed, overrides).err());
        let violation = caught.unwrap_or_else(|| panic!("no seed needs {rule:?}"));
        let expected = match rule {
            Rule::WritesAreDurable | Rule::LostWritesFailFlush => Checker::Durability,
            _ => Checker::Linearizability,
        };
        assert_eq!(violation.checker, expected, "{rule:?}: {violation}");
    }
}

#[test]
fn progress_notices_a_node_that_stays_away_and_a_request_that_hangs() {
    let mut settings = hscc();
    settings.options.io_timeout = None;
    let (cluster, [server, member]) = shared(settings);
    let recovers = || progress::recovers(&cluster, server, DEFAULT_LEASE, || {});
    cluster.isolate(member);
    cluster.run_for(DEFAULT_LEASE);
    assert_fails(recovers(), "is left with");
    cluster.reconnect(member);
    recovers().unwrap();

    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    let read = Io::read(block(0));
    assert_fails(progress::serves(&cluster, member, read), "came to None");
    assert_fails(recovers(), "hangs");
}

#[test]
fn progress_notices_a_timer_that_fires_early_or_late() {
    for timer in [DEFAULT_IO_TIMEOUT / 2, DEFAULT_IO_TIMEOUT * 2] {
        let (cluster, [server, member]) = shared(hscc());
        cluster.with_disk(member, |disk| disk.set_io_timeout(Some(timer)));
        cluster.crash(server);
        cluster.read(member, block(0)).unwrap_err();
        assert_fails(progress::failures(&cluster, Duration::ZERO), "TimedOut");
    }
}

#[test]
fn bounds_notice_memory_that_is_kept() {
    let mut settings = hscc();
    settings.options.cache_blocks = 0;
    let (cluster, [server, member]) = shared(settings);
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    for pattern in 1..=8 {
        cluster.submit(member, Io::write(blocks(0..64), pattern));
    }
    cluster.settle();
    bounds::memory(&cluster).unwrap();
    cluster.configure(server, |options| options.sizes.jobs = 1);
    assert_fails(bounds::memory(&cluster), "holds too much");
    assert_fails(bounds::idle(&cluster), "caches 0 blocks");
    cluster.hold(member, server);
    assert_fails(bounds::shutdown(&cluster), "has leaked");
}

#[test]
fn bounds_notice_too_many_messages() {
    let mut settings = hscc();
    settings.options.sizes.jobs = 1;
    let (cluster, [server, member]) = shared(settings);
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    for nth in 0..2 {
        cluster.submit(member, Io::read(block(nth)));
    }
    assert_fails(bounds::idle(&cluster), "an idle cluster sent");

    let now = cluster.now();
    let mut history = cluster.into_history();
    bounds::messages(&history, now).unwrap();
    let mut messages = history.messages.iter();
    let mut sent = *messages
        .find(|sent| matches!(sent.message, Message::Fetch(_)))
        .unwrap();
    history.messages.extend([sent; 100]);
    assert_fails(bounds::messages(&history, now), "should take at most");
    if let Message::Fetch(fetch) = &mut sent.message {
        fetch.hops = MAX_HOPS + 2;
    }
    history.messages = vec![sent];
    assert_fails(bounds::messages(&history, now), "too long");
}
