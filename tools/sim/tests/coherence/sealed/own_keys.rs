// SPDX-License-Identifier: GPL-2.0-only

//! The holders of an image's own key read it together, and can't disturb the other members.

use card_sim::{join_message, verify, MockLink};
use coopcache::policy::{PolicyId, Word};
use coopcache::wire::{Fetch, Join, Offer, Refused};
use coopcache::{Blocks, Counter, Fault, NodeId, Stripe, Tag};

use super::*;

const OWN_KEY: u64 = 13;

fn with_own_key(cluster: &Cluster, server: NodeNo, node: NodeNo) -> NodeNo {
    cluster.set_own_key(server, Some(OWN_KEY));
    cluster.set_key(node, OWN_KEY);
    node
}

fn mock_holder(cluster: &Cluster, server: NodeNo, change: impl Fn(&mut Join)) -> MockLink {
    let mock = with_own_key(cluster, server, cluster.add_mock());
    let (link, mut join) = (cluster.dial(mock, server), join_message(mock));
    change(&mut join);
    link.send(join);
    cluster.settle();
    link
}

fn fetch(requester: NodeId, stripe: u64) -> Fetch {
    Fetch {
        tag: Tag(1),
        requester,
        blocks: Blocks::all_of(Stripe(stripe)),
        policy: PolicyId::NONE,
        hops: 1,
        keep: false,
        exclusive: true,
        retry: None,
        late: false,
        word: Word::EMPTY,
    }
}

#[test]
fn holders_share_their_caches_only_with_one_another() {
    for settings in variants() {
        let (cluster, [server]) = servers(settings);
        let [member] = clients(&cluster, Source::at(&[server]));
        let holders = [(); 2].map(|()| {
            let node = with_own_key(&cluster, server, cluster.add_node());
            join(&cluster, node, Source::at(&[server]))
        });
        let took = crate::timed(&cluster, || {
            for node in [holders[0], holders[1], member] {
                scan(&cluster, node, WARM);
            }
        });
        assert!(took < Duration::from_secs(1), "{took:?}");
        assert!(cluster.counter(holders[1], Counter::PeerHits) > 0);
        assert_eq!(
            [member, holders[0]].map(|it| cluster.status(it).members),
            [2, 3]
        );
        for sent in cluster.take_messages() {
            let ends = [sent.from, sent.to];
            assert!(
                !ends.contains(&member) || ends.contains(&server),
                "{sent:?}"
            );
        }
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_holder_can_neither_write_nor_plant_a_block_nor_take_a_members_place() {
    let (cluster, [server]) = servers(adaptive());
    let [member] = clients(&cluster, Source::at(&[server]));
    let refused = |reason| [Message::from(Refused { reason })];
    let writer = mock_holder(&cluster, server, |join| join.write = true);
    assert_eq!(writer.received(), refused(Refusal::ReadOnly));

    let instance = cluster.with_disk(member, |disk| disk.config().seed);
    let usurper = mock_holder(&cluster, server, |it| {
        (it.instance, it.attempt) = (instance, 99)
    });
    assert_eq!(usurper.received(), refused(Refusal::UnknownExport));

    let link = mock_holder(&cluster, server, |_| {});
    let offer = Offer {
        blocks: Blocks::of(BlockNo(0)),
        stamp: link.welcome().stamp,
        policy: PolicyId::of(Table::of::<Adaptive>(0).name),
        hops: 1,
        word: Word::EMPTY,
    };
    link.send_with(offer, OTHER.pattern);
    cluster.settle();
    assert!(matches!(cluster.faults(server)[..], [(_, Fault::BadFrame)]));
    assert_eq!(cluster.counter(member, Counter::Reconnects), 0);
}

#[test]
fn a_holder_cannot_have_blocks_sent_to_a_member() {
    let (cluster, [server]) = servers(adaptive());
    let [member] = clients(&cluster, Source::at(&[server]));
    let link = mock_holder(&cluster, server, |_| {});
    cluster.take_messages();
    for victim in [NodeId::ORIGIN, cluster.status(member).id] {
        link.send(fetch(victim, 0));
    }
    cluster.settle();
    assert_eq!(disk_reads(&cluster, server), 0);

    link.send(fetch(link.welcome().id, 0));
    cluster.settle();
    assert_eq!(disk_reads(&cluster, server), 64);
}

#[test]
fn a_holder_cannot_drive_members_to_a_mirror_by_reading_past_the_end() {
    let (cluster, both @ [server, _]) = servers(adaptive());
    let [member] = clients(&cluster, Source::at(&both));
    let link = mock_holder(&cluster, server, |_| {});
    let id = link.welcome().id;
    cluster.set_bad_sectors(server, blocks(IMAGE.tree().file_blocks()..1 << 40));
    for stripe in [64, 65, 1 << 20] {
        link.send(fetch(id, stripe));
    }
    cluster.run_for(MOVE);
    assert_eq!(cluster.server_of(member), server);
}
