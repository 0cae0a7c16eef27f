// SPDX-License-Identifier: GPL-2.0-only

//! Parking, polls and summaries cost memory only under a policy that uses them.

use card_policies::{adaptive::Adaptive, hdc::Hdc, tiered::Scheme};
use card_sim::{blocks, verify, Settings, ORIGINAL};
use coopcache::limits::STRIPE_BLOCKS;
use coopcache::policy::Table;

use crate::shared;

/// The bytes of the tables that a client has once it runs `policy`, beyond those without one.
fn extra_table_bytes(policy: Table) -> usize {
    let (cluster, [_, client]) = shared(Settings::default());
    let before = cluster.table_bytes(client);
    cluster.set_policy(client, Some(policy));
    cluster.table_bytes(client) - before
}

#[test]
fn only_a_policy_with_summaries_gets_their_tables() {
    assert_eq!(extra_table_bytes(Table::of::<Hdc>(0)), 0);
    assert_eq!(extra_table_bytes(Scheme::Queries.table()), 0);
    assert!(extra_table_bytes(Scheme::Digests.table()) > 0);
}

#[test]
fn only_parking_and_polls_allocate_their_lists() {
    for (policy, allocates) in [
        (Table::of::<Hdc>(0), false),
        (Table::of::<Adaptive>(0), true),
        (Scheme::Queries.table(), true),
    ] {
        // A cache of no blocks allocates no index, except for a page of notes.
        let mut settings = Settings::with_policy(policy);
        settings.options.cache_blocks = 0;
        let (cluster, [_, reader, _]) = shared(settings);
        cluster.read(reader, blocks(0..1)).unwrap();
        let index_bytes = cluster.status(reader).index_bytes as usize;
        assert_eq!(cluster.lazy_bytes(reader) > index_bytes, allocates);
    }
}

#[test]
fn reads_succeed_when_the_lists_cannot_be_allocated() {
    for policy in [Table::of::<Adaptive>(0), Scheme::Queries.table()] {
        let (cluster, nodes @ [_, one, other]) = shared(Settings::with_policy(policy));
        cluster.fail_allocations(one, 0.7);
        cluster.fail_allocations(other, 0.7);
        for first in (0..8).map(|stripe| stripe * STRIPE_BLOCKS) {
            for node in nodes {
                let read = cluster.read_pattern(node, blocks(first..first + 1));
                assert_eq!(read, Ok(ORIGINAL));
            }
        }
        verify(&cluster).unwrap();
    }
}
