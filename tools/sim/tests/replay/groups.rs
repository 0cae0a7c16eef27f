// SPDX-License-Identifier: GPL-2.0-only

//! Groups of nodes, the links between them, and what cooperation sends.

use card_sim::replay::{Cooperation, Groups, Pace, Setup, Trace};

use crate::{assert_near, generate, last_takes, play, read, setup, BLOCK};

fn grouped(policy: &str, nodes: usize, count: usize, hop_us: f64, gbit: f64) -> Setup {
    Setup {
        groups: Some(Groups {
            count,
            origin_apart: false,
            hidden: false,
            hop_us,
            gbit,
        }),
        ..setup(policy, nodes, 64)
    }
}

#[test]
fn groups_are_runs_of_clients_whose_first_may_be_idle() {
    let cluster = Setup {
        idle: 1,
        ..grouped("none", 7, 3, 0.0, 1.0)
    };
    let groups = (0..=7).map(|node| cluster.group_of(node));
    assert_eq!(Vec::from_iter(groups), [0, 0, 0, 0, 1, 1, 2, 2]);
    assert_eq!(cluster.readers(), [2, 3, 5, 7]);
}

#[test]
fn only_a_read_from_another_group_pays_for_the_link() {
    let time =
        |setup, client| last_takes(setup, &[read(0, 8, 1), read(1, 8, 1), read(client, 0, 2)]);
    let (flat, split) = (setup("none", 2, 64), grouped("none", 2, 2, 1000.0, 0.1));
    assert!((time(split, 0) - time(flat, 0)).abs() < 0.01);
    // There and back, and 8 KiB at 0.1 Gbit/s in place of 10.
    let extra = 2.0 * 1000.0 + 655.36 - 6.554;
    assert!((time(split, 1) - time(flat, 1) - extra).abs() < 0.01);

    let mut apart = split;
    apart.groups.as_mut().unwrap().origin_apart = true;
    assert!((time(apart, 0) - time(flat, 0) - extra).abs() < 0.01);
}

#[test]
fn all_other_groups_queue_at_the_link_of_the_disk_nodes() {
    let storm = Setup {
        everyone: true,
        pace: Pace::Parallel,
        ..grouped("none", 6, 3, 0.0, 0.1)
    };
    let report = play(&generate("storm:size=1M"), storm);
    let bytes = f64::from(4 << 20);
    assert_near(report.crossing_bytes as f64, bytes);
    assert_near(report.elapsed_us, bytes * 8.0 / 100.0);
    assert_eq!(report.cooperation, Cooperation::default());
}

#[test]
fn cooperation_is_what_is_passed_on_and_offered() {
    // Node 2 is the home of stripe 2. It passes both requests on to the disk node, in the other
    // group. That has room for one block, and offers it the first.
    let cluster = Setup {
        origin_cache_blocks: Some(1),
        ..grouped("hdc", 2, 2, 10.0, 1.0)
    };
    let report = play(
        &Trace::of([read(0, 128, 1), read(2, 129, 1)]).unwrap(),
        cluster,
    );
    let sent = report.cooperation;
    assert!((2 * 30..2 * 100).contains(&sent.forward_bytes), "{sent:?}");
    assert!((BLOCK..BLOCK + 100).contains(&sent.offer_bytes), "{sent:?}");
    assert_eq!((sent.notice_bytes, sent.crossing_bytes), (0, sent.bytes()));
    assert_eq!(
        report.cooperation_bytes_per_request,
        sent.bytes() as f64 / 2.0
    );
}

#[test]
fn adaptive_trades_disk_reads_for_time_unless_the_groups_are_hidden() {
    let trace = generate("zipf:size=2M,io=4K,requests=2000");
    let told = grouped("adaptive", 6, 3, 500.0, 10.0);
    let mut hidden = told;
    hidden.groups.as_mut().unwrap().hidden = true;
    let [told, hidden, flat] = [told, hidden, setup("adaptive", 6, 64)].map(|it| play(&trace, it));
    assert_near(hidden.disk_reads as f64, flat.disk_reads as f64);
    assert!(told.disk_reads > hidden.disk_reads);
    assert!(told.mean_latency_us < hidden.mean_latency_us);
}
