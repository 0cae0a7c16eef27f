// SPDX-License-Identifier: GPL-2.0-only

//! Which revision a client gets and keeps, in each release, and what it tells the disk node.

use card_sim::{verify, Io};
use coopcache::limits::KEEPALIVE_INTERVAL;
use coopcache::{Counter, Features, IoError, Selector};

use super::*;

fn old_client(cluster: &Cluster, server: NodeNo) -> NodeNo {
    let node = cluster.add_node();
    cluster.set_features(node, Features::NONE);
    join(cluster, node, Source::at(&[server]))
}

#[test]
fn clients_of_any_release_keep_their_revision_across_a_publish_and_a_restart() {
    let (cluster, [server]) = servers(adaptive());
    let ([new], old) = (
        clients(&cluster, Source::at(&[server])),
        old_client(&cluster, server),
    );
    scan(&cluster, old, WARM);
    cluster.publish(server, OTHER);
    cluster.settle();
    let seal = cluster.with_disk(new, |disk| disk.seal()).unwrap();
    assert_eq!((seal.number, seal.current), (1, 2));

    cluster.crash(server);
    cluster.restart(server);
    scan(&cluster, new, COLD);
    scan(&cluster, old, 2048..2112);
    assert_eq!(held_by(&cluster, &[old], WARM), Vec::from_iter(WARM));

    let pattern = |node| cluster.read_pattern(node, blocks(0..1));
    assert_eq!(pattern(old_client(&cluster, server)), Ok(OTHER.pattern));
    let (revision, source) = (Selector::Number(1), Source::at(&[server]));
    let [by_number] = clients(&cluster, Source { revision, ..source });
    assert_eq!(pattern(by_number), Ok(IMAGE.pattern));
    verify(&cluster).unwrap();
}

#[test]
fn an_old_client_waits_while_a_server_closes_its_revisions_one_by_one() {
    let (cluster, [server]) = servers(adaptive());
    cluster.publish(server, OTHER);
    let old = old_client(&cluster, server);
    cluster.read(old, blocks(0..8)).unwrap();

    cluster.start_to_stop(server);
    let read = cluster.submit(old, Io::read(blocks(8..16)));
    cluster.run_for(MOVE);
    assert_eq!(cluster.status(old).refusal, Some(Refusal::UnknownExport));
    assert_eq!(cluster.status(old).cached_blocks, 8);
    cluster.detach(server);
    cluster.restart(server);
    assert!(cluster.wait(read).is_ok());
}

#[test]
fn an_old_client_fails_rather_than_move_to_other_content() {
    let (cluster, [server]) = servers(adaptive());
    let old = old_client(&cluster, server);
    cluster.crash(server);
    cluster.empty_store(server);
    cluster.publish(server, OTHER);
    cluster.restart(server);
    assert_eq!(cluster.read(old, blocks(0..1)), Err(IoError::Offline));
    assert_eq!(cluster.status(old).refusal, Some(Refusal::OtherDisk));
}

#[test]
fn the_disk_node_knows_each_members_usage_and_counts_the_savings_once() {
    let (cluster, [server]) = servers(adaptive());
    let both = clients::<2>(&cluster, Source::at(&[server]));
    for node in both.into_iter().chain(both) {
        scan(&cluster, node, WARM);
    }
    let assert_known = || {
        cluster.run_for(2 * KEEPALIVE_INTERVAL);
        let mut saved = 0;
        for (node, member) in both.into_iter().zip(&cluster.members(server)[1..]) {
            let usage = member.tenure.unwrap().usage.unwrap();
            let counters = [Counter::LocalHits, Counter::PeerHits, Counter::OriginReads];
            assert_eq!(
                [usage.local_hits, usage.peer_hits, usage.origin_reads],
                counters.map(|it| cluster.counter(node, it))
            );
            let cached = cluster.status(node).cached_blocks;
            assert_eq!(u64::from(usage.cached_blocks), cached);
            saved += usage.local_hits + usage.peer_hits;
        }
        assert!(saved >= 2 * WARM.end, "{saved}");
        assert_eq!(cluster.counter(server, Counter::Saved), saved);
    };
    assert_known();
    cluster.reset(both[0], server);
    assert_known();
}
