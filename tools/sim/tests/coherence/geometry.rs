// SPDX-License-Identifier: GPL-2.0-only

//! Huge disks, long and unaligned ranges, and changes of size.

use card_sim::checkers::bounds;
use card_sim::{blocks, sectors, terms, verify, Cluster, Io, NodeNo, DISCARDED, ORIGINAL, ZEROS};
use card_sim::{rogue, Settings};
use coopcache::limits::{KEEPALIVE_TIMEOUT, MAX_TRIM_SECTORS, TICK};
use coopcache::{Access, Counter, IoError, Op};

use crate::{block, hscc, shared};

/// The sectors in a GiB and in a TiB.
const GIB: u64 = 1 << 21;
const TIB: u64 = 1 << 31;

fn of_size(sectors: u64) -> (Cluster, [NodeNo; 3]) {
    let mut terms = terms(Access::SharedWrite);
    terms.geometry.sectors = sectors;
    Cluster::start(hscc(), terms)
}

#[test]
fn nothing_aliases_on_a_huge_disk() {
    let size = 40 * TIB;
    let (cluster, [server, holder, reader]) = of_size(size);
    let edges = [8, 4 * GIB, 2 * TIB, 16 * TIB, 32 * TIB, size - 8];
    let places = edges.map(|edge| [sectors(edge - 8..edge), sectors(edge..edge + 8)]);
    // The second round overwrites blocks that are cached.
    for first in [100, 200] {
        for (&place, pattern) in places.as_flattened().iter().zip(first..) {
            cluster.write(server, place, pattern).unwrap();
            cluster.read(holder, place).unwrap();
        }
        cluster.settle();
        for (&place, pattern) in places.as_flattened().iter().zip(first..) {
            assert_eq!(cluster.read_pattern(reader, place), Ok(pattern));
        }
    }
    assert!(cluster.counter(reader, Counter::PeerHits) >= 2 * edges.len() as u64);
    verify(&cluster).unwrap();
}

#[test]
fn memory_does_not_grow_with_the_disk() {
    let [small, large] = [3 * TIB, 1 << 53].map(|size| {
        let (cluster, nodes) = of_size(size);
        nodes.map(|node| {
            cluster.read(node, sectors(size - 8..size)).unwrap();
            (cluster.table_bytes(node), cluster.status(node).index_bytes)
        })
    });
    assert_eq!(small, large);
}

#[test]
fn long_and_unaligned_trims_invalidate_copies_and_spare_their_neighbours() {
    let size = 6 * GIB;
    let ops = [
        (Op::Discard, DISCARDED),
        (Op::WriteZeroes { unmap: false }, ZEROS),
    ];
    for (op, result) in ops {
        for range in [0..size, 3..5 * GIB + 5, 9..14] {
            let (cluster, nodes @ [_, writer, _]) = of_size(size);
            let probes = [0, 8, 16, GIB, 4 * GIB, 5 * GIB, 5 * GIB + 8, size - 8];
            let check = |trimmed: &std::ops::Range<u64>| {
                for (node, first) in nodes.iter().flat_map(|&it| probes.map(|at| (it, at))) {
                    let expect = |at| {
                        if trimmed.contains(&at) {
                            result
                        } else {
                            ORIGINAL
                        }
                    };
                    let expected = Vec::from_iter((first..first + 8).map(expect));
                    assert_eq!(cluster.read(node, sectors(first..first + 8)), Ok(expected));
                }
            };
            check(&(0..0));
            // The block layer splits a long request.
            let most = u64::from(MAX_TRIM_SECTORS);
            for start in range.clone().step_by(most as usize) {
                let part = sectors(start..range.end.min(start + most));
                cluster.perform(writer, Io::new(op, part)).unwrap();
            }
            check(&range);
            let too_long = cluster.perform(writer, Io::new(op, sectors(0..most + 1)));
            assert_eq!(too_long, Err(IoError::OutOfRange));
            verify(&cluster).unwrap();
        }
    }
}

#[test]
fn all_learn_a_new_size_though_one_was_cut_off() {
    for absence in [TICK, 2 * KEEPALIVE_TIMEOUT] {
        let (cluster, nodes @ [server, writer, absent]) = shared(hscc());
        let (old, new) = (cluster.disk_sectors(server), 8 * GIB);
        let knows = |node| cluster.status(node).terms.unwrap().geometry.sectors == new;
        cluster.isolate(absent);
        cluster.resize(server, new);
        let start = cluster.now();
        for pattern in (1..).take_while(|_| cluster.now() < start + absence) {
            cluster.write(writer, block(0), pattern).unwrap();
            cluster.run_for(TICK);
        }
        assert!(!knows(absent));
        cluster.reconnect(absent);
        assert!(cluster.wait_until(|| nodes.into_iter().all(knows)) < KEEPALIVE_TIMEOUT);

        let last = blocks(new / 8 - 1..new / 8);
        cluster.write(absent, last, 7).unwrap();
        for node in nodes {
            assert_eq!(cluster.read_pattern(node, last), Ok(7));
            assert_eq!(cluster.read_pattern(node, sectors(old..old + 8)), Ok(ZEROS));
        }
        verify(&cluster).unwrap();
    }
}

#[test]
fn the_last_sector_works_on_a_disk_that_ends_within_a_block() {
    for size in [1, 9, 470] {
        let (cluster, nodes @ [_, writer, _]) = of_size(size);
        let last = sectors(size - 1..size);
        for pattern in [1, 2] {
            cluster.write(writer, last, pattern).unwrap();
            for node in nodes {
                assert_eq!(cluster.read(node, last), Ok(vec![pattern]));
            }
        }
        let past = cluster.write(writer, sectors(size..size + 1), 3);
        assert_eq!(past, Err(IoError::OutOfRange));
        verify(&cluster).unwrap();
    }
}

#[test]
fn no_policy_outgrows_its_index_by_taking_notes() {
    for &(name, policy) in card_policies::ALL.iter().chain(rogue::ALL) {
        let mut settings = Settings::with_policy(policy);
        settings.options.cache_blocks = 128;
        settings.log_messages = false;
        let (cluster, [_, reader]) = shared(settings);
        for stripe in 0..64 {
            cluster
                .read(reader, blocks(64 * stripe..64 * (stripe + 1)))
                .unwrap();
        }
        assert_eq!(bounds::memory(&cluster), Ok(()), "{name}");
    }
}
