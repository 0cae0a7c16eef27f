// SPDX-License-Identifier: GPL-2.0-only

//! Readers that have pinned a hash, among flipped bits and servers that lie.

use card_sim::{verify, Io, MockLink, GARBAGE};
use coopcache::policy::Word;
use coopcache::wire::{Credit, Data, Fetch, Later, Seal, Welcome};
use coopcache::{Culprit, Event, Incarnation, Instant, IoError, NodeId, Seq, Stamp, Terms};

use super::*;

const BLOCK: BlockNo = BlockNo(200);

fn read(cluster: &Cluster, node: NodeNo) -> Result<u32, IoError> {
    cluster.read_pattern(node, blocks(BLOCK.0..BLOCK.0 + 1))
}

/// The block, and those of the tree above it.
fn path() -> [BlockNo; 3] {
    [0, 1, 2].map(|level| IMAGE.tree().ancestor(level, BLOCK))
}

#[track_caller]
fn assert_logged(cluster: &Cluster, node: NodeNo, event: Event) {
    let events = cluster.events(node);
    assert!(events.contains(&event), "no {event:?} in {events:?}");
}

#[test]
fn a_bit_that_flips_in_a_store_is_logged_and_read_from_a_mirror() {
    for block in path() {
        let (cluster, both @ [first, _]) = servers(Settings::default());
        let [reader] = clients(&cluster, Source::pinned(&both, IMAGE));
        cluster.flip_in_store(first, IMAGE, block);
        assert_eq!(read(&cluster, reader), Ok(IMAGE.pattern));
        let store = Culprit::Disk(first.address().ip());
        assert_logged(&cluster, reader, Event::Corrupt(block, store));
        assert_eq!(refusal(&cluster, reader, 0), Some(Refusal::Ailing));
    }
}

#[test]
fn a_bit_that_flips_in_every_store_is_read_from_a_peer_that_has_a_good_copy() {
    for settings in variants() {
        let (cluster, [server]) = servers(settings);
        let [holder, reader] = clients(&cluster, Source::pinned(&[server], IMAGE));
        read(&cluster, holder).unwrap();
        cluster.drop_cache(server);
        cluster.drop_cache(reader);
        cluster.flip_in_store(server, IMAGE, BLOCK);
        assert_eq!(read(&cluster, reader), Ok(IMAGE.pattern));
    }
}

#[test]
fn without_a_good_copy_only_that_read_fails() {
    for (settings, block) in variants().zip(path().into_iter().cycle()) {
        let (cluster, both) = servers::<2>(settings);
        let [reader, _] = clients(&cluster, Source::pinned(&both, IMAGE));
        for server in both {
            cluster.flip_in_store(server, IMAGE, block);
        }
        assert_eq!(read(&cluster, reader), Err(IoError::Disk));

        both.iter().for_each(|&server| cluster.mend_store(server));
        assert_eq!(read(&cluster, reader), Ok(IMAGE.pattern));
        verify(&cluster).unwrap();
    }
}

#[test]
fn a_bit_that_flips_in_a_members_copy_is_logged_and_never_returned() {
    let (cluster, [server]) = servers(adaptive());
    cluster.set_cache(server, 0);
    let [holder] = clients(&cluster, Source::pinned(&[server], IMAGE));
    let [reader] = clients(&cluster, Source::pinned(&[server], IMAGE));
    cluster.set_cache(reader, 0);
    cluster.run_for(Duration::from_secs(1));
    read(&cluster, holder).unwrap();

    cluster.flip_in_memory(holder, IMAGE, BLOCK);
    assert_eq!(read(&cluster, holder), Ok(IMAGE.pattern));
    assert_logged(&cluster, holder, Event::Corrupt(BLOCK, Culprit::OwnCache));

    cluster.flip_in_memory(holder, IMAGE, BLOCK);
    assert_eq!(read(&cluster, reader), Ok(IMAGE.pattern));
    let peer = Culprit::Cache(holder.address().ip());
    assert_logged(&cluster, reader, Event::Corrupt(BLOCK, peer));
    assert_logged(
        &cluster,
        holder,
        Event::Blamed(BLOCK, reader.address().ip()),
    );
    verify(&cluster).unwrap();
}

#[test]
fn a_bit_that_flips_in_the_readers_checked_tree_is_blamed_on_nobody_else() {
    let (cluster, [server]) = servers(Settings::default());
    let [reader] = clients(&cluster, Source::pinned(&[server], IMAGE));
    read(&cluster, reader).unwrap();
    cluster.flip_in_memory(reader, IMAGE, path()[1]);
    assert_eq!(read(&cluster, reader), Ok(IMAGE.pattern));
    let corrupt = |it: &Event| matches!(it, Event::Corrupt(..));
    let logged = Vec::from_iter(cluster.events(reader).into_iter().filter(corrupt));
    assert_eq!(logged, [Event::Corrupt(path()[1], Culprit::OwnCache)]);
}

#[test]
fn a_reader_that_has_not_pinned_the_hash_gets_the_flipped_bit() {
    let (cluster, [server]) = servers(adaptive());
    let [reader] = clients(&cluster, Source::at(&[server]));
    cluster.flip_in_store(server, IMAGE, BLOCK);
    assert_eq!(read(&cluster, reader), Ok(GARBAGE));
}

const STAMP: Stamp = Stamp {
    incarnation: Incarnation(1),
    seq: Seq(0),
};

/// Has `mock` answer the next dial as a server of [`IMAGE`] on these `terms`.
fn welcome(cluster: &Cluster, mock: NodeNo, terms: Terms) -> MockLink {
    let dialled = || (cluster.accepted(mock).pop()).filter(|link| !link.is_closed());
    cluster.wait_until(|| dialled().is_some());
    cluster.settle();
    let link = dialled().unwrap();
    link.send(Seal {
        digest: IMAGE.digest(),
        ..Seal::default()
    });
    link.send(Welcome {
        id: NodeId(1),
        stamp: STAMP,
        asked_at: Instant(0),
        terms,
        restricted: false,
    });
    cluster.settle();
    link
}

#[test]
fn a_later_server_cannot_resize_a_revision() {
    let (cluster, [server]) = servers(adaptive());
    let mock = cluster.add_mock();
    let [reader] = clients(&cluster, Source::pinned(&[server, mock], IMAGE));
    cluster.crash(server);
    let mut terms = IMAGE.terms();
    terms.geometry.sectors /= 2;
    assert!(welcome(&cluster, mock, terms).is_closed());
    assert_eq!(cluster.status(reader).terms, Some(IMAGE.terms()));
    assert_eq!(refusal(&cluster, reader, 1), Some(Refusal::UnknownRevision));
}

#[test]
fn a_read_that_is_put_off_between_two_corrupt_copies_asks_again() {
    let cluster = Cluster::new(Settings::default());
    let (mock, reader) = (cluster.add_mock(), cluster.add_node());
    cluster.attach_source(reader, Source::pinned(&[mock], IMAGE));
    let link = welcome(&cluster, mock, IMAGE.terms());
    let next_fetch = |limit| {
        cluster.run_for(limit);
        link.received().into_iter().find_map(|it| match it {
            Message::Fetch(fetch) => Some(fetch),
            _ => None,
        })
    };
    let spoil = |Fetch { tag, blocks, .. }| {
        let data = Data {
            tag,
            blocks,
            stamp: STAMP,
            cached: true,
            keep: false,
            word: Word::EMPTY,
        };
        link.send_with(data, OTHER.pattern);
    };
    cluster.submit(reader, Io::read(blocks(0..1)));
    let fetch @ Fetch { tag, blocks, .. } = next_fetch(TICK).unwrap();
    spoil(fetch);
    let credit = true;
    link.send(Later {
        tag,
        blocks,
        credit,
    });
    link.send(Credit { requests: 1 });
    spoil(next_fetch(2 * TICK).unwrap());
    assert!(next_fetch(2 * TICK).is_some());
}
