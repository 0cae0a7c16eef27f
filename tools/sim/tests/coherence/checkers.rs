// SPDX-License-Identifier: GPL-2.0-only

//! Each checker can fail.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use card_sim::check::{is_sealed, run, Overrides};
use card_sim::checkers::{bounds, progress, Checker, Verdict};
use card_sim::{blocks, Io, Stall};
use coopcache::limits::{DEFAULT_IO_TIMEOUT, DEFAULT_LEASE, MAX_HOPS};
use coopcache::wire::{Done, Message, Welcome};
use coopcache::{Incarnation, Instant, IoError, NodeId, Rule, Seq, Stamp};

use crate::{block, hscc, shared};

#[track_caller]
fn assert_fails(verdict: Verdict, about: &str) {
    let detail = verdict.unwrap_err().detail;
    assert!(detail.contains(about), "{detail}");
}

/// The seeds among which one must need each rule. The rarest race takes a few hundred.
const SEARCH: Range<u64> = 0..5000;

/// Finds a seed that fails without `rule`, and only without it.
fn catch(rule: Rule) {
    let expected = match rule {
        Rule::WritesAreDurable | Rule::LostWritesFailFlush => Checker::Durability,
        Rule::RejoinKeepsDigest | Rule::PinnedBlocksAreChecked => Checker::Content,
        _ => Checker::Linearizability,
    };
    let policy = match rule {
        Rule::WaitersGetFreshBlocks => "adaptive",
        _ => "hscc",
    };
    let kept = Overrides {
        policy: Some(policy.parse().unwrap()),
        ..Overrides::default()
    };
    let waived = Overrides {
        waived: Some(rule),
        ..kept
    };
    let is_caught = |&seed: &u64| run(seed, waived).is_err_and(|it| it.checker == expected);
    let is_fit = |&seed: &u64| is_sealed(seed) == (expected == Checker::Content);
    let seed = SEARCH.clone().filter(is_fit).find(is_caught);
    let seed = seed.unwrap_or_else(|| panic!("no seed needs {rule:?}"));
    assert_eq!(run(seed, kept).err(), None);
}

#[test]
fn a_seed_catches_the_loss_of_each_safety_rule() {
    thread::scope(|scope| {
        // These races take too many steps for chance, so `holders.rs` plays them.
        let scripted = [Rule::TrackingAwaitsMembers, Rule::SilenceEndsTracking];
        for rule in Rule::ALL.into_iter().filter(|it| !scripted.contains(it)) {
            scope.spawn(move || catch(rule));
        }
    });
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
    // Without credits, the member keeps asking.
    cluster.set_features(member, coopcache::Features::NONE);
    cluster.detach(member);
    cluster.attach(member, server, true);
    cluster.wait_until(|| cluster.status(member).joined);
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

#[test]
fn progress_notices_a_failure_without_a_cause() {
    for error in [IoError::Disk, IoError::NoSpace] {
        let (cluster, [server, member]) = shared(hscc());
        // The disk node fails a flush that has no reason to fail.
        let mock = cluster.add_mock();
        cluster.detach(member);
        cluster.attach(member, mock, true);
        cluster.settle();
        let link = &cluster.accepted(mock)[0];
        link.send(Welcome {
            id: NodeId(1),
            stamp: Stamp {
                incarnation: Incarnation(1),
                seq: Seq(0),
            },
            asked_at: Instant(0),
            terms: cluster.status(server).terms.unwrap(),
            restricted: false,
        });
        cluster.submit(member, Io::flush());
        cluster.settle();
        let tag = link
            .received()
            .into_iter()
            .find_map(|message| match message {
                Message::Change(change) => Some(change.tag),
                _ => None,
            });
        link.send(Done {
            tag: tag.unwrap(),
            error: Some(error),
        });
        cluster.settle();
        assert_fails(
            progress::failures(&cluster, Duration::ZERO),
            &format!("{error:?}"),
        );
    }
}
