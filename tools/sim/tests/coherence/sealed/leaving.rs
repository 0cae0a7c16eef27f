// SPDX-License-Identifier: GPL-2.0-only

//! A member that detaches cleanly passes on the blocks that only it holds.

use std::cell::Cell;

use card_sim::verify;
use coopcache::policy::{Context, Lookup, Policy};
use coopcache::{Counter, Farewell, Features};

use super::*;

/// Detaches `node` as the driver does, with `meddle` called after each step. Returns the time taken.
fn leave(cluster: &Cluster, node: NodeNo, meddle: impl Fn()) -> Duration {
    let (start, mut farewell) = (cluster.now(), Farewell::default());
    while cluster.with_disk(node, |disk| disk.bequeath(&mut farewell)) {
        assert!(cluster.now() < start + MOVE, "the farewell does not end");
        meddle();
        cluster.run_for(Duration::from_millis(2));
    }
    cluster.detach(node);
    cluster.now() - start
}

/// A server without a cache, and `N` clients of which the first has read and alone holds [`WARM`].
fn lone_holder<const N: usize>(settings: Settings) -> (Cluster, NodeNo, [NodeNo; N]) {
    let (cluster, [server]) = servers(settings);
    cluster.set_policy(server, None);
    let all: [_; N] = clients(&cluster, Source::at(&[server]));
    scan(&cluster, all[0], WARM);
    all[1..].iter().for_each(|&node| cluster.drop_cache(node));
    cluster.take_messages();
    (cluster, server, all)
}

fn heirs_get_all<const N: usize>(settings: Settings) {
    let (cluster, server, all) = lone_holder::<N>(settings);
    leave(&cluster, all[0], || {});
    assert_eq!(cluster.total(Counter::Inherited), WARM.end);
    scan(&cluster, all[1], WARM);
    assert_eq!(disk_reads(&cluster, server), 0);
    verify(&cluster).unwrap();
}

#[test]
fn what_a_leaving_member_alone_holds_is_not_read_from_the_disk_again() {
    for settings in variants() {
        heirs_get_all::<2>(settings.clone());
        heirs_get_all::<3>(settings.clone());
        heirs_get_all::<5>(settings);
    }
}

#[test]
fn an_heir_with_many_shards_takes_all() {
    let mut settings = adaptive();
    (settings.options.sizes.shards, settings.options.cache_blocks) = (64, 64 * 1024);
    let (cluster, _, [leaver, heir]) = lone_holder(settings);
    let stripes = 0..64 * 64;
    scan(&cluster, leaver, stripes.clone());
    cluster.drop_cache(heir);
    leave(&cluster, leaver, || {});
    assert_eq!(held_by(&cluster, &[heir], stripes).len(), 64 * 64);
}

#[test]
fn a_bequest_that_falls_through_causes_no_disk_read() {
    let mishaps: [fn(&Cluster, NodeNo); 2] = [Cluster::drop_cache, |cluster, node| {
        cluster.set_serve_limit(node, Some(1));
    }];
    for mishap in mishaps {
        let (cluster, server, [leaver, heir]) = lone_holder(adaptive());
        let has_offered = || {
            let history = cluster.history();
            (history.messages.iter()).any(|it| matches!(it.message, Message::Bequest(_)))
        };
        leave(&cluster, leaver, || {
            if has_offered() {
                mishap(&cluster, leaver);
            }
        });
        cluster.run_for(MOVE);
        assert!(cluster.counter(heir, Counter::Inherited) > 0);
        assert_eq!(disk_reads(&cluster, server), 0);
        assert_eq!(cluster.status(heir).pending_fetches, 0);
    }
}

#[test]
fn a_member_without_an_heir_leaves_at_once() {
    let (cluster, [server]) = servers(adaptive());
    let ([leaver], old) = (clients(&cluster, Source::at(&[server])), cluster.add_node());
    cluster.set_features(old, Features::NONE);
    join(&cluster, old, Source::at(&[server]));
    scan(&cluster, leaver, WARM);
    assert_eq!(leave(&cluster, leaver, || {}), Duration::ZERO);
}

thread_local! {
    /// The calls of [`Wary`] in which the members did not include the node itself.
    static BREACHES: Cell<u32> = const { Cell::new(0) };
}

/// Relies on what [`Context::members`] promises.
struct Wary;

impl Policy for Wary {
    const NAME: &'static str = "wary";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        BREACHES.set(BREACHES.get() + u32::from(!cx.members.contains(&cx.me)));
        Hdc::lookup(cx)
    }
}

#[test]
fn a_policy_always_finds_its_own_node_among_the_members() {
    let (cluster, _, [leaver, ..]) = lone_holder::<3>(Settings::with_policy(Table::of::<Wary>(0)));
    let next = Cell::new(COLD.start);
    leave(&cluster, leaver, || {
        let first = next.replace(next.get() + 8);
        scan(&cluster, leaver, first..first + 8);
    });
    assert!(cluster.total(Counter::Inherited) >= WARM.end);
    assert_eq!(BREACHES.get(), 0);
}
