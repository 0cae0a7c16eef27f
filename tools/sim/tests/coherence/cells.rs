// SPDX-License-Identifier: GPL-2.0-only

//! A member of a large export knows only its cell and its partners, and the disk is still read once.

use card_policies::adaptive::Adaptive;
use card_sim::{blocks, terms, Cluster, Io, NodeNo, Settings, ORIGINAL};
use coopcache::limits::{IDLE_TIMEOUT, PEER_TIMEOUT, STRIPE_BLOCKS, STRIPE_SECTORS, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{Access, Counter, Extent, Features};

use crate::{block, hscc, shared, timed};

const SEATS: usize = 4;
const SERVER: NodeNo = NodeNo(0);
const STRIPES: u64 = 16;
const IMAGE_BLOCKS: u64 = STRIPES * STRIPE_BLOCKS;

/// A disk node without a cache, and clients that take the seats in order.
fn start(access: Access, clients: usize, features: impl Fn(usize) -> Features) -> Cluster {
    let mut settings = Settings::with_policy(Table::of::<Adaptive>(0));
    settings.options.cache_blocks = 2 * IMAGE_BLOCKS;
    settings.options.sizes.seats = SEATS as u16;
    settings.options.sizes.members = clients + 2;
    let cluster = Cluster::new(settings);
    cluster.add_node();
    cluster.configure(SERVER, |it| it.cache_blocks = 0);
    cluster.export(SERVER, terms(access));
    for nth in 1..=clients {
        join(&cluster, features(nth), access != Access::ReadOnly);
    }
    cluster.run_for(2 * TICK);
    cluster
}

fn join(cluster: &Cluster, features: Features, write: bool) -> NodeNo {
    let node = cluster.add_node();
    cluster.set_features(node, features);
    cluster.attach(node, SERVER, write);
    cluster.wait_until(|| cluster.status(node).joined);
    node
}

fn stripe(nth: u64) -> Extent {
    blocks(nth * STRIPE_BLOCKS..(nth + 1) * STRIPE_BLOCKS)
}

/// All of `readers` read the image at once. Returns how many images the disk has read so far.
fn storm(cluster: &Cluster, readers: impl Iterator<Item = usize>) -> f64 {
    let reads = readers.flat_map(|node| (0..STRIPES).map(move |nth| (NodeNo(node), stripe(nth))));
    let requests = reads.map(|(node, extent)| cluster.submit(node, Io::read(extent)));
    for request in Vec::from_iter(requests) {
        assert!(cluster
            .wait(request)
            .unwrap()
            .iter()
            .all(|&it| it == ORIGINAL));
    }
    cluster.total(Counter::DiskReads) as f64 / IMAGE_BLOCKS as f64
}

#[test]
fn full_cells_and_one_that_is_not_read_the_disk_once() {
    for clients in [SEATS + 1, 3 * SEATS, 3 * SEATS + 2] {
        let cluster = start(Access::ReadOnly, clients, |_| Features::ALL);
        assert_eq!(storm(&cluster, 1..=clients), 1.0, "{clients} clients");
    }
}

#[test]
fn a_cell_finds_what_another_has_read() {
    let cluster = start(Access::ReadOnly, 3 * SEATS + 1, |_| Features::ALL);
    for reader in [SEATS + 1, 1, 3 * SEATS + 1, 3 * SEATS] {
        assert_eq!(storm(&cluster, [reader].into_iter()), 1.0);
    }
}

#[test]
fn a_lost_partner_is_left_at_once() {
    let cluster = start(Access::ReadOnly, 3 * SEATS, |_| Features::ALL);
    let lost = NodeNo(SEATS + 1);
    cluster.cut(lost, NodeNo(1));
    let reads =
        Vec::from_iter((0..STRIPES).map(|nth| cluster.submit(NodeNo(2), Io::read(stripe(nth)))));
    cluster.run_for(TICK);
    assert!(!reads.iter().all(|&read| cluster.is_done(read)));
    cluster.detach(lost);
    let took = timed(&cluster, || {
        reads
            .iter()
            .for_each(|&read| _ = cluster.wait(read).unwrap())
    });
    assert!(took < PEER_TIMEOUT / 10, "{took:?}");
}

#[test]
fn a_member_comes_and_goes_unheard_by_all_but_its_cell_and_its_partners() {
    let cells = 10;
    let cluster = start(Access::ReadOnly, cells * SEATS + 1, |_| Features::ALL);
    cluster.take_messages();
    let newcomer = join(&cluster, Features::ALL, false);
    cluster.settle();
    assert_eq!(cluster.members(newcomer).len(), 3);
    assert_eq!(cluster.members(SERVER).len(), cells * SEATS + 3);
    cluster.detach(newcomer);
    cluster.settle();

    let messages = cluster.take_messages().into_iter();
    let mut told = Vec::from_iter(messages.filter(|it| !it.is_keepalive()).map(|it| it.to.0));
    told.sort();
    told.dedup();
    let partners = (0..cells).map(|cell| cell * SEATS + 2);
    let expected = [0]
        .into_iter()
        .chain(partners)
        .chain([newcomer.0 - 1, newcomer.0]);
    assert_eq!(told, Vec::from_iter(expected));
}

#[test]
fn members_of_the_first_release_work_in_any_cell() {
    let clients = 3 * SEATS + 2;
    let is_old = |nth| [2, SEATS + 3, clients].contains(&nth);
    let features = |nth| {
        if is_old(nth) {
            Features::NONE
        } else {
            Features::ALL
        }
    };
    let cluster = start(Access::SharedWrite, clients, features);
    assert!(storm(&cluster, 1..=clients) < 3.0);
    for (writer, pattern) in [(clients, 2), (SEATS + 1, 3), (SEATS + 3, 4)] {
        cluster.write(NodeNo(writer), stripe(1), pattern).unwrap();
        for reader in cluster.nodes() {
            assert_eq!(cluster.read_pattern(reader, stripe(1)), Ok(pattern));
            assert_eq!(cluster.faults(reader), []);
        }
    }
}

#[test]
fn an_idle_link_closes_in_peace_and_is_dialled_again() {
    let (cluster, [_, home, reader]) = shared(hscc());
    cluster
        .read(home, blocks(STRIPE_BLOCKS..STRIPE_BLOCKS + 2))
        .unwrap();
    cluster.read(reader, block(0)).unwrap();
    let connections = || [home, reader].map(|node| cluster.usage(node).connections);
    cluster.run_for(IDLE_TIMEOUT - 2 * TICK);
    assert_eq!(connections(), [2, 2]);

    cluster.take_messages();
    cluster.run_for(3 * PEER_TIMEOUT);
    assert_eq!(connections(), [1, 1]);
    let mut messages = cluster.take_messages().into_iter();
    assert!(!messages.any(|it| matches!(it.message, Message::Hello(_))));
    cluster.read(reader, block(1)).unwrap();
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 2);
}

/// It would take the closing for a fault, and dial again at once.
#[test]
fn an_idle_link_to_the_first_release_stays() {
    let features = |nth| [Features::NONE, Features::ALL][nth % 2];
    let cluster = start(Access::ReadOnly, 2, features);
    storm(&cluster, 1..=2);
    cluster.take_messages();
    cluster.run_for(IDLE_TIMEOUT + 3 * PEER_TIMEOUT);
    assert!(cluster.take_messages().iter().all(|it| it.is_keepalive()));
    assert!(cluster.usage(NodeNo(2)).connections > 1);
}

#[test]
fn the_cells_pool_their_memory_though_none_could_hold_the_image() {
    let (cells, image) = (4, 16 * STRIPES);
    let mut settings = Settings::with_policy(Table::of::<Adaptive>(0));
    settings.options.cache_blocks = 2 * image * STRIPE_BLOCKS / (cells * SEATS) as u64;
    settings.options.sizes.seats = SEATS as u16;
    settings.options.sizes.members = cells * SEATS + 1;
    let cluster = Cluster::new(settings);
    cluster.add_node();
    cluster.configure(SERVER, |it| it.cache_blocks = 0);
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = image * STRIPE_SECTORS;
    cluster.export(SERVER, terms);
    let clients = Vec::from_iter((0..cells * SEATS).map(|_| join(&cluster, Features::ALL, false)));
    cluster.run_for(2 * TICK);
    for reader in clients.into_iter().step_by(SEATS) {
        (0..image).for_each(|nth| _ = cluster.read(reader, stripe(nth)).unwrap());
    }
    let images = cluster.total(Counter::DiskReads) as f64 / (image * STRIPE_BLOCKS) as f64;
    assert!(images < 1.05, "{images}");
}
