// SPDX-License-Identifier: GPL-2.0-only

//! How a node's cache budget is divided among its disks.

use coopcache::Account;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const BUDGET: u32 = 64_000;

/// A disk whose reader goes round `footprint` blocks, `pace` of them in a tick.
#[derive(Clone, Copy, Debug, Default)]
struct Disk {
    footprint: u32,
    pace: u32,
    limit: u32,
    cached: u32,
    reads: u64,
    evicted: u64,
}

fn disk(footprint: u32, pace: u32) -> Disk {
    Disk {
        footprint,
        pace,
        limit: BUDGET,
        ..Disk::default()
    }
}

/// Runs for a minute, in which the caches never exceed the budget, and returns their sizes.
fn run(disks: &mut [Disk]) -> Vec<u32> {
    let mut accounts = vec![Account::default(); disks.len()];
    for _ in 0..600 {
        for (account, it) in accounts.iter_mut().zip(&*disks) {
            account.update(it.reads, it.evicted, it.cached, it.limit);
        }
        Account::divide(BUDGET.into(), &mut accounts);
        let quotas: u32 = accounts.iter().map(Account::quota).sum();
        assert_eq!(quotas, BUDGET.min(disks.iter().map(|it| it.limit).sum()));
        for (account, it) in accounts.iter().zip(&mut *disks) {
            assert!(account.quota() <= it.limit);
            let offered = it.cached + it.pace.min(it.footprint - it.cached);
            it.cached = offered.min(account.quota());
            it.evicted += u64::from(offered - it.cached);
            it.reads += u64::from(it.pace);
        }
    }
    disks.iter().map(|it| it.cached).collect()
}

#[test]
fn one_busy_disk_among_eight_gets_nearly_all() {
    let mut disks = [disk(0, 0); 8];
    disks[5] = disk(2 * BUDGET, 1000);
    assert!(run(&mut disks)[5] > BUDGET / 100 * 98);
}

#[test]
fn nothing_is_evicted_while_all_fit() {
    let mut disks = [disk(BUDGET / 2, 1000), disk(BUDGET / 3, 500), disk(100, 1)];
    assert_eq!(run(&mut disks), [BUDGET / 2, BUDGET / 3, 100]);
    assert_eq!(disks.map(|it| it.evicted), [0; 3]);
}

#[test]
fn a_full_budget_follows_the_reads_and_leaves_an_idle_disk_a_little() {
    let mut disks = [disk(2 * BUDGET, 3000), disk(2 * BUDGET, 1000)];
    assert_eq!(run(&mut disks)[0] / 1000, 44);
    (disks[0].pace, disks[0].reads, disks[1].reads) = (0, 0, 0);
    assert_eq!(run(&mut disks)[0] / 1000, 6);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn quotas_fill_the_budget_and_keep_to_the_caps(
        shapes in prop::collection::vec((0..2 * BUDGET, 0..BUDGET, 0..2 * BUDGET), 1..9),
    ) {
        let capped = |(footprint, pace, limit)| Disk { limit, ..disk(footprint, pace) };
        run(&mut Vec::from_iter(shapes.into_iter().map(capped)));
    }
}
