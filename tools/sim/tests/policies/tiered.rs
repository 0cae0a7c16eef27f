// SPDX-License-Identifier: GPL-2.0-only

//! The schemes of Lancellotti et al., and the driver's polls.

use std::time::Duration;

use card_policies::tiered::Scheme;
use coopcache::limits::{PEER_TIMEOUT, TICK};

use super::*;

/// The paper's figure: three groups of three. The first node, the disk node, has no part in it.
const NINE: [u16; 10] = [7, 1, 1, 1, 2, 2, 2, 3, 3, 3];

fn in_groups<const N: usize>(scheme: Scheme, groups: [u16; N]) -> (Cluster, [NodeNo; N]) {
    let (cluster, nodes) = start(scheme.table(), 8);
    for (node, group) in nodes.into_iter().zip(groups) {
        cluster.set_policy(node, Some(scheme.table().in_group(group)));
    }
    cluster.run_for(3 * TICK);
    traffic(&cluster, &[]);
    (cluster, nodes)
}

/// All that a read of the first block sets off, sorted, since answers race.
fn search(cluster: &Cluster, node: NodeNo) -> String {
    assert_eq!(cluster.read_pattern(node, block(0)), Ok(ORIGINAL));
    cluster.run_for(TICK);
    let mut messages = traffic(cluster, &["Fetch", "Data", "Query", "Verdict", "Summary"]);
    messages.sort();
    let kinds = messages.chunk_by(|a, b| a[..2] == b[..2]).map(|same| {
        let (kinds, routes): (Vec<_>, Vec<_>) =
            same.iter().filter_map(|it| it.split_once(' ')).unzip();
        format!("{} {}", kinds[0], routes.join(" "))
    });
    Vec::from_iter(kinds).join(", ")
}

#[test]
fn summary_query_asks_the_masters_and_finds_a_neighbour_unasked() {
    let (cluster, nodes) = in_groups(Scheme::SummaryQuery, NINE);
    assert_eq!(
        search(&cluster, nodes[5]),
        "Data 0>5, Fetch 4>0 5>4, Query 4>1 4>7, Summary 5>4 5>6, Verdict 1>4 7>4"
    );
    assert_eq!(
        search(&cluster, nodes[2]),
        "Data 5>2, Fetch 1>5 2>1, Query 1>4 1>7, Summary 2>1 2>3, Verdict 4>1 7>1"
    );
    assert_eq!(
        search(&cluster, nodes[1]),
        "Data 2>1, Fetch 1>2, Summary 1>2 1>3"
    );
}

#[test]
fn a_dedicated_master_keeps_nothing_unless_it_is_alone() {
    let (cluster, [_, master, a, alone]) = in_groups(Scheme::SummaryMasterQuery, [0, 1, 1, 2]);
    assert_eq!(
        search(&cluster, master),
        "Data 0>1, Fetch 1>0, Query 1>3, Verdict 3>1"
    );
    search(&cluster, a);
    assert_eq!(
        search(&cluster, alone),
        "Data 2>3, Fetch 3>2, Query 3>1, Verdict 1>3"
    );
    assert_eq!(
        [master, a, alone].map(|node| cluster.status(node).cached_blocks),
        [0, 1, 1]
    );
}

#[test]
fn query_summary_sends_no_query_out_of_a_group() {
    let (cluster, nodes) = in_groups(Scheme::QuerySummary, NINE);
    assert_eq!(
        search(&cluster, nodes[5]),
        "Data 0>5, Fetch 5>0, Query 5>4 5>6, Summary 5>2 5>8, Verdict 4>5 6>5"
    );
    assert_eq!(
        search(&cluster, nodes[1]),
        "Data 5>1, Fetch 1>5, Query 1>2 1>3, Summary 1>4 1>7, Verdict 2>1 3>1"
    );
    assert_eq!(
        search(&cluster, nodes[8]),
        "Data 5>8, Fetch 8>5, Summary 8>2 8>5"
    );
}

#[test]
fn the_flat_schemes_query_all_or_send_summaries_to_all() {
    let groups = [0, 1, 1, 2];
    let (cluster, [_, a, _, b]) = in_groups(Scheme::Queries, groups);
    assert_eq!(
        search(&cluster, a),
        "Data 0>1, Fetch 1>0, Query 1>2 1>3, Verdict 2>1 3>1"
    );
    assert_eq!(
        search(&cluster, b),
        "Data 1>3, Fetch 3>1, Query 3>1 3>2, Verdict 1>3 2>3"
    );

    let (cluster, [_, a, _, b]) = in_groups(Scheme::Digests, groups);
    assert_eq!(search(&cluster, a), "Data 0>1, Fetch 1>0, Summary 1>2 1>3");
    assert_eq!(search(&cluster, b), "Data 1>3, Fetch 3>1, Summary 3>1 3>2");
}

#[test]
fn every_scheme_finds_every_copy_among_uneven_groups() {
    for scheme in (0..).map_while(Scheme::numbered) {
        let (cluster, nodes) = in_groups(scheme, [0, 9, 0, 9, 9, 5, 0, 9]);
        let mut unread = (0..).map(block);
        for (holder, reader) in (1..8).flat_map(|a| (1..8).map(move |b| (a, b))) {
            let is_dedicated = scheme == Scheme::SummaryMasterQuery && holder <= 2;
            if holder == reader || is_dedicated {
                continue;
            }
            let extent = unread.next().unwrap();
            cluster.with_disk(nodes[holder], |disk| disk.shrink(u64::MAX));
            cluster.run_for(coopcache::limits::PRESSURE_SPAN);
            read(&cluster, nodes[holder], extent);
            cluster.run_for(TICK);
            let messages = read(&cluster, nodes[reader], extent);
            assert_eq!(
                messages.last(),
                Some(&format!("Data {holder}>{reader}")),
                "{scheme:?}"
            );
        }
    }
}

#[test]
fn a_false_positive_costs_one_fallback() {
    let (cluster, [_, a, b]) = in_groups(Scheme::Digests, [0; 3]);
    read(&cluster, a, blocks(0..8));
    cluster.run_for(TICK);
    // One block in eight is too few for a new summary.
    assert_eq!(evict(&cluster, a), [""; 0]);
    assert_eq!(
        read(&cluster, b, block(0)),
        ["Fetch 2>1", "Fetch 1>0", "Data 0>2"]
    );
}

#[test]
fn one_poll_sends_each_block_to_its_own_holder() {
    let (cluster, [server, a, b, reader]) = in_groups(Scheme::Queries, [0; 4]);
    read(&cluster, a, blocks(1..3));
    read(&cluster, b, blocks(4..7));
    let mut messages = read(&cluster, reader, blocks(0..8));
    messages.retain(|it| it.starts_with("Fetch"));
    messages.sort();
    assert_eq!(messages, ["Fetch 3>0", "Fetch 3>1", "Fetch 3>2"]);
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 5);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 8);
    assert_eq!(cluster.total(Counter::Unwanted), 0);
}

fn time_of_read(cluster: &Cluster, node: NodeNo, extent: Extent) -> Duration {
    let start = cluster.now();
    assert_eq!(cluster.read_pattern(node, extent), Ok(ORIGINAL));
    cluster.now() - start
}

#[test]
fn a_silent_member_delays_misses_once_and_hits_never() {
    let (cluster, [_, a, reader, silent]) = in_groups(Scheme::Queries, [0; 4]);
    read(&cluster, a, block(0));
    cluster.freeze(silent);
    assert!(time_of_read(&cluster, reader, block(0)) < TICK);
    assert!(
        (PEER_TIMEOUT..PEER_TIMEOUT + 2 * TICK).contains(&time_of_read(&cluster, reader, block(1)))
    );
    assert!(time_of_read(&cluster, reader, block(2)) < TICK);
}

#[test]
fn nobody_waits_for_a_member_that_has_just_swapped_its_policy() {
    let (cluster, [_, reader, other]) = in_groups(Scheme::Queries, [0; 3]);
    cluster.set_policy(other, None);
    assert!(time_of_read(&cluster, reader, block(0)) < TICK);
    assert_eq!(
        traffic(&cluster, &["Query", "Verdict"]),
        ["Query 1>2", "Verdict 2>1"]
    );
}

#[test]
fn the_next_in_its_group_takes_over_from_a_master_that_leaves() {
    let (cluster, [_, master, heir, a, far]) = in_groups(Scheme::SummaryQuery, [0, 1, 1, 1, 2]);
    search(&cluster, far);
    cluster.detach(master);
    cluster.run_for(3 * TICK);
    assert_eq!(
        read(&cluster, a, block(0)),
        ["Fetch 3>2", "Fetch 2>4", "Data 4>3"]
    );
    assert_eq!(cluster.status(heir).cached_blocks, 0);
}
