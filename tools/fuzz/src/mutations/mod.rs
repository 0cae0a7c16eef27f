// SPDX-License-Identifier: GPL-2.0-only

//! Mutated inputs for the decoders that run in the kernel.

#[allow(dead_code)]
#[path = "../../../../policies/adaptive/state.rs"]
mod adaptive;
mod bare;
#[allow(dead_code)]
#[path = "../../../../policies/ccm/words.rs"]
mod ccm;
#[allow(dead_code)]
#[path = "../../../../policies/hscc/words.rs"]
mod hscc;
#[allow(dead_code)]
#[path = "../../../../policies/nchance/server.rs"]
mod nchance;
#[allow(dead_code)]
#[path = "../../../../policies/adaptive/relays.rs"]
mod relays;

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use card_mutate::{records, take};
use card_sim::{Cluster, Settings, EXPORT};
use coopcache::limits::MAX_SECTORS;
use coopcache::policy::{Class, Word};
use coopcache::wire::{
    transcript, FrameHeader, Head, Hello, List, ListRevisions, Message, Proof, Wish,
};
use coopcache::{Allowed, BlockNo, ClassMap, ClassRun, Connection, ExportName, Features, IpPrefix};
use coopcache::{NodeId, PolicyName, Tree};

use crate::{Forger, IMAGE};
use bare::Bare;

fn forger() -> Forger {
    let mock = Cluster::new(Settings::default()).add_mock();
    Forger::new(mock, card_policies::ALL[0].1.name, Some(IMAGE))
}

/// The message at the start of `bytes`, and what follows its head.
fn decode(bytes: &[u8]) -> Option<(Message, &[u8])> {
    let (header, rest) = bytes.split_first_chunk()?;
    let header = FrameHeader::decode(*header).ok()?;
    let (fields, rest) = rest.split_at_checked(header.field_bytes)?;
    Some((Message::decode(header, fields).ok()?, rest))
}

#[test]
fn the_forger_knows_every_kind_of_frame() {
    let source = include_str!("../../../../coopcache/src/wire/mod.rs").lines();
    let defined = source.filter_map(|line| line.trim().split_once(" => ")?.0.parse::<u8>().ok());
    let forger = forger();
    let forged = (0..=u8::MAX).map(|nth| Head::of(forger.message(nth, 0, [0; 4]))[2]);
    assert_eq!(BTreeSet::from_iter(forged), BTreeSet::from_iter(defined));
}

/// Whatever size a server claims, the way from any block to the root stays within the file.
#[test]
fn mutated_revision_sizes() {
    let samples = [1, 8 * 129, IMAGE.sectors, MAX_SECTORS].map(|it| it.to_le_bytes().to_vec());
    records(&samples, |mut input, rng| {
        let sectors = u64::from_le_bytes(take(&mut input));
        let tree = Tree::over(sectors.min(MAX_SECTORS));
        let data = BlockNo(rng.u64(..tree.blocks_at(0)));
        for level in 0..=tree.top() {
            let start = tree.start_of(level).0;
            let end = start + tree.blocks_at(level);
            assert!((start..end).contains(&tree.ancestor(level, data).0));
            assert!(end <= tree.file_blocks());
        }
        assert_eq!(tree.blocks_at(tree.top()), 1);
        sectors <= MAX_SECTORS
    });
}

#[test]
fn mutated_frames() {
    let (forger, mut samples) = (forger(), Vec::new());
    for kind in 0..=u8::MAX {
        let messages = [1, 2, 131, 200].map(|number| forger.message(kind, number, [1, 2, 3, 4]));
        samples.extend(messages.map(|message| Head::of(message).to_vec()));
    }
    samples.sort();
    samples.dedup();
    records(&samples, |input, _| {
        decode(input).is_some_and(|(message, rest)| {
            assert_eq!(input.strip_prefix(&*Head::of(message)), Some(rest));
            true
        })
    });
}

/// However a stranger's bytes are cut up, its link opens if and only if they prove the key.
#[test]
fn mutated_handshakes() {
    let proof = |nonce| {
        bare::sign(&transcript(
            true,
            &nonce,
            &Features::ALL.put_in(bare::NONCE),
        ))
    };
    let proves_key = |input: &[u8]| match decode(input).map(|(first, rest)| (first, decode(rest))) {
        Some((Message::Hello(hello), Some((Message::Proof(it), _)))) => {
            it.proof == proof(hello.nonce)
        }
        _ => false,
    };
    let forger = forger();
    let nonces = [[7; 32], Features::ALL.put_in([7; 32])];
    let requests = [
        List {}.into(),
        ListRevisions { name: EXPORT }.into(),
        Wish::default().into(),
        forger.join(1),
        forger.meet(NodeId(1)),
    ];
    let stream = |nonce, request| {
        let proof = proof(nonce);
        let messages: [Message; 3] = [Hello { nonce }.into(), Proof { proof }.into(), request];
        messages.map(|it| Head::of(it).to_vec()).concat()
    };
    let samples = nonces
        .map(|nonce| requests.map(|it| stream(nonce, it)))
        .concat();
    records(&samples, |input, rng| {
        let (node, link) = (Bare, bare::Link::default());
        let mut connection = Connection::<Bare, Bare>::inbound(link.clone());
        let (first, second) = input.split_at(rng.usize(..=input.len()));
        connection.receive(&node, &bare::Input(first));
        connection.receive(&node, &bare::Input(second));
        connection.closed(&node);
        assert_eq!(link.is_open(), proves_key(input));
        link.is_open()
    });
}

/// A message that has been decoded is encoded as a word that means the same.
fn is_message<M: Into<Word>>(word: Word, parse: fn(Word) -> Option<M>) -> bool {
    let again = |word| parse(word).map(M::into);
    again(word)
        .inspect(|&it| assert_eq!(again(it), Some(it)))
        .is_some()
}

#[test]
fn mutated_policy_messages() {
    let samples = Vec::from_iter((1..=7).map(|kind| vec![kind, 0, 1, 0, 2, 0, 1, 0]));
    records(&samples, |mut input, _| {
        let word = Word([(); 4].map(|()| u16::from_le_bytes(take(&mut input))));
        // Every word means something to this policy.
        is_message(word, |word| Some(adaptive::Message::from(word)));
        is_message(word, ccm::Message::parse)
            | is_message(word, hscc::Message::parse)
            | is_message(word, nchance::Message::parse)
    });
}

#[test]
fn mutated_control_names() {
    let samples = [
        EXPORT.padded().into(),
        b"a.longest-name_\0".into(),
        [[b'x'; 63].as_slice(), &[0]].concat(),
    ];
    records(&samples, |mut input, _| {
        let field: [u8; 64] = take(&mut input);
        let (export, policy) = (ExportName::new(&field), PolicyName::new(&field[..16]));
        assert!(export.is_none_or(|it| it.padded() == field && !it.as_str().is_empty()));
        assert!(policy.is_none_or(|it| it.padded() == field[..16] && it.as_str().len() < 16));
        export.is_some()
    });
}

#[test]
fn mutated_control_prefixes() {
    let sample =
        |text: &str, length| [&text.parse::<Ipv6Addr>().unwrap().octets()[..], &[length]].concat();
    records(
        &[sample("::ffff:192.0.2.7", 24), sample("2001:db8::1", 64)],
        |mut input, _| {
            let (address, [length]) = (
                Ipv6Addr::from(take::<16>(&mut input)).to_canonical(),
                take(&mut input),
            );
            IpPrefix::around(address, length).is_some_and(|prefix| {
                assert_eq!(IpPrefix::around(prefix.address(), length), Some(prefix));
                let mut allowed = Allowed::ANY;
                assert!(allowed.push(prefix).is_some() && allowed.admits(address));
                true
            })
        },
    );
}

/// A map that is accepted gives each block the class of its run.
#[test]
fn mutated_control_class_runs() {
    let run = |(first, blocks, class): (u64, u32, u32)| {
        [
            &first.to_le_bytes()[..],
            &blocks.to_le_bytes(),
            &class.to_le_bytes(),
        ]
        .concat()
    };
    records(
        &[[(0, 8, 1), (8, 1, 2), (1 << 50, u32::MAX, 15)]
            .map(run)
            .concat()],
        |input, rng| {
            let runs = Vec::from_iter(input.chunks(16).map(|mut raw| ClassRun {
                first: BlockNo(u64::from_le_bytes(take(&mut raw))),
                blocks: u32::from_le_bytes(take(&mut raw)),
                class: Class(u32::from_le_bytes(take(&mut raw))),
            }));
            ClassMap::<Bare>::new(runs.clone()).is_ok_and(|map| {
                for run in runs {
                    let block = BlockNo(run.first.0 + u64::from(rng.u32(..run.blocks)));
                    assert_eq!(map.class_of(block), run.class);
                }
                true
            })
        },
    );
}
