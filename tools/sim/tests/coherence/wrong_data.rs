// SPDX-License-Identifier: GPL-2.0-only

//! Ways in which data that is not the disk's might reach a reader.

use card_sim::{blocks, join_message, terms, verify, Cluster, Io, MockLink, Pattern, ORIGINAL};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_TIMEOUT};
use coopcache::policy::Word;
use coopcache::wire::{Change, Data, Done, Join, Message, Profile};
use coopcache::{Access, BlockNo, Blocks, Counter, IoError, Op, Refusal, Tag, Terms};

use crate::{block, hscc, shared};

const LIE: Pattern = 666;

#[test]
fn another_disk_under_the_same_name_and_size_is_refused() {
    let read_only = terms(Access::ReadOnly);
    let other_identity = Terms {
        identity: [2; 16],
        ..read_only
    };
    for other in [other_identity, terms(Access::SharedWrite)] {
        let (cluster, [server, member]) = Cluster::start(hscc(), read_only);
        cluster.read(member, block(0)).unwrap();
        cluster.crash(server);
        cluster.boot(server);
        cluster.export(server, other);
        assert_eq!(cluster.read(member, blocks(0..1)), Err(IoError::Offline));
        assert_eq!(cluster.read(member, block(0)), Err(IoError::Offline));
        assert_eq!(cluster.status(member).refusal, Some(Refusal::OtherDisk));

        cluster.detach(server);
        cluster.export(server, read_only);
        cluster.wait_until(|| cluster.status(member).joined);
        assert_eq!(cluster.read_pattern(member, block(0)), Ok(ORIGINAL));
    }
}

#[test]
fn nobody_reads_what_a_peer_held_while_it_was_away() {
    let cut = (
        Cluster::isolate as fn(&_, _),
        Cluster::reconnect as fn(&_, _),
    );
    for (leave, come_back) in [cut, (Cluster::freeze, Cluster::thaw)] {
        let (cluster, nodes @ [server, home, _, writer]) = shared(hscc());
        // It comes back just after its lease, or after its link, has ended.
        for (pattern, absence) in [(1, DEFAULT_LEASE), (2, 2 * KEEPALIVE_TIMEOUT)] {
            cluster.read(home, block(0)).unwrap();
            leave(&cluster, home);
            let write = cluster.submit(writer, Io::write(block(0), pattern));
            cluster.run_for(absence);
            cluster.wait(write).unwrap();
            let while_away = nodes.map(|node| cluster.submit(node, Io::read(block(0))));
            come_back(&cluster, home);
            for read in while_away {
                assert_eq!(cluster.wait(read), Ok(vec![pattern; 8]));
            }
            cluster.run_for(KEEPALIVE_TIMEOUT);
            for node in nodes {
                assert_eq!(cluster.read_pattern(node, block(0)), Ok(pattern));
            }
            assert_eq!(cluster.on_disk(server, block(0)), [pattern; 8]);
        }
        verify(&cluster).unwrap();
    }
}

/// Has a mock home `answer` a read of one block, given the reply that would be in order.
///
/// Returns how many blocks came from the disk node instead.
fn read_from_mock(answer: impl Fn(&MockLink, Data)) -> u64 {
    let (cluster, [server]) = shared(hscc());
    let (mock, reader) = (cluster.add_mock(), cluster.add_node());
    let session = cluster.dial(mock, server);
    session.send(Join {
        profile: Profile {
            policy: cluster.status(server).policy,
            ..Profile::default()
        },
        ..join_message(mock)
    });
    cluster.settle();
    let welcome = session.welcome();
    cluster.attach(reader, server, false);
    cluster.settle();

    let read = cluster.submit(reader, Io::read(block(0)));
    cluster.settle();
    let link = &cluster.accepted(mock)[0];
    let Some(Message::Fetch(fetch)) = link.received().pop() else {
        panic!("the mock was not asked");
    };
    let data = Data {
        tag: fetch.tag,
        blocks: fetch.blocks,
        stamp: welcome.stamp,
        cached: true,
        keep: true,
        word: Word::EMPTY,
    };
    answer(link, data);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    cluster.settle();
    let from_origin = cluster.counter(reader, Counter::OriginReads);
    assert_eq!(cluster.status(reader).cached_blocks, 1);
    for nth in 0..2 {
        assert_eq!(cluster.read_pattern(reader, block(nth)), Ok(ORIGINAL));
    }
    from_origin
}

#[test]
fn a_peers_empty_answer_is_ignored() {
    let no_blocks = read_from_mock(|link, data| {
        let blocks = data.blocks.none();
        link.send(Data { blocks, ..data });
    });
    let no_payload = read_from_mock(|link, data| link.send(data));
    assert_eq!((no_blocks, no_payload), (1, 1));
}

#[test]
fn a_peers_short_answer_is_ignored() {
    let stalled = read_from_mock(|link, data| link.send_part(data, LIE, 7));
    let closed = read_from_mock(|link, data| {
        link.send_part(data, LIE, 7);
        link.close();
    });
    assert_eq!((stalled, closed), (1, 1));
}

#[test]
fn a_peers_second_answer_is_ignored() {
    let from_origin = read_from_mock(|link, data| {
        link.send_with(data, ORIGINAL);
        link.send_with(data, LIE);
    });
    assert_eq!(from_origin, 0);
}

#[test]
fn a_peers_answer_with_the_wrong_block_is_ignored() {
    let wanted = block(0).start.block().0;
    for wrong in [wanted + 1, wanted + 64] {
        let blocks = Blocks::of(BlockNo(wrong));
        let from_origin = read_from_mock(|link, data| link.send_with(Data { blocks, ..data }, LIE));
        assert_eq!(from_origin, 1);
    }
}

#[test]
fn a_disk_error_fails_only_the_reads_that_touch_it() {
    let (cluster, nodes @ [server, _, _]) = shared(hscc());
    cluster.set_bad_sectors(server, block(1));
    for node in nodes {
        assert_eq!(cluster.read(node, blocks(64..67)), Err(IoError::Disk));
        assert_eq!(cluster.read(node, block(1)), Err(IoError::Disk));
        assert_eq!(cluster.write(node, block(1), LIE), Err(IoError::Disk));
        for nth in [0, 2] {
            assert_eq!(cluster.read_pattern(node, block(nth)), Ok(ORIGINAL));
        }
        assert_eq!(cluster.status(node).cached_blocks, 2);
    }
    cluster.set_bad_sectors(server, blocks(0..0));
    for node in nodes {
        assert_eq!(cluster.read_pattern(node, blocks(64..67)), Ok(ORIGINAL));
    }
    verify(&cluster).unwrap();
}

#[test]
fn the_disk_node_refuses_every_change_to_a_read_only_export() {
    let (cluster, nodes @ [server, _]) = Cluster::start(hscc(), terms(Access::ReadOnly));
    let mock = cluster.add_mock();
    let link = cluster.dial(mock, server);
    link.send(join_message(mock));
    for op in [Op::Write, Op::Discard, Op::WriteZeroes { unmap: true }] {
        for node in nodes {
            let result = cluster.perform(node, Io::new(op, block(0)));
            assert_eq!(result, Err(IoError::NotWriter));
        }
        let (tag, error) = (Tag(1), Some(IoError::NotWriter));
        let change = Change {
            tag,
            op,
            extent: block(0),
            fua: false,
            retry: None,
        };
        link.send_with(change, LIE);
        cluster.settle();
        assert!(link.received().contains(&Done { tag, error }.into()));
    }
    link.close();
    for node in nodes {
        assert_eq!(cluster.read_pattern(node, block(0)), Ok(ORIGINAL));
    }

    let writer = cluster.add_node();
    cluster.attach(writer, server, true);
    cluster.settle();
    assert_eq!(cluster.status(writer).refusal, Some(Refusal::ReadOnly));
}
