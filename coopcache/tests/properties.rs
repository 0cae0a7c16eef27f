// SPDX-License-Identifier: GPL-2.0-only

//! Properties of the codec and of the block arithmetic.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use coopcache::limits::*;
use coopcache::policy::{PolicyId, Word};
use coopcache::wire::*;
use coopcache::*;
use proptest::prelude::*;
use proptest::sample::{select, Index};
use proptest::test_runner::RngSeed;

fn blocks() -> impl Strategy<Value = Blocks> {
    let mask = prop_oneof![
        1..=u64::MAX,
        Just(u64::MAX),
        (0..64u32).prop_map(|bit| 1u64 << bit)
    ];
    (0..=MAX_SECTORS / STRIPE_SECTORS, mask).prop_map(|(stripe, mask)| Blocks {
        stripe: Stripe(stripe),
        mask,
    })
}

fn extent() -> impl Strategy<Value = Extent> {
    (0..MAX_SECTORS - 2000, 1..2000u64).prop_map(|(start, len)| Extent::new(Sector(start), len))
}

prop_compose! {
    fn terms()(
        identity: [u8; 16],
        access in select(&[Access::ReadOnly, Access::OneWriter, Access::SharedWrite][..]),
        lease in 1000..=60_000u64,
        policy in prop::option::of("[a-z][a-z0-9_]{0,14}"),
        sectors in 0..=MAX_SECTORS,
        shift in 9..=12u32,
        [physical_block_bytes, read_ahead_sectors, discard_bytes] in any::<[u32; 3]>(),
        [rotational, write_back] in any::<[bool; 2]>(),
    ) -> Terms {
        Terms {
            identity,
            access,
            lease: Duration::from_millis(lease),
            policy: policy.map(|name| Name::new(name.as_bytes()).unwrap()),
            geometry: Geometry {
                sectors,
                logical_block_bytes: 1u32 << shift,
                physical_block_bytes,
                read_ahead_sectors,
                discard_bytes,
                rotational,
                write_back,
            },
        }
    }
}

prop_compose! {
    /// One message of every kind.
    fn messages()(
        ([a, b, c], bytes, small, [x, y, z]) in any::<([u64; 3], [u8; 32], [u16; 4], [bool; 3])>(),
        (id, other) in (0..MAX_PEERS as u16, 0..MAX_PEERS as u16),
        name in "[A-Za-z0-9][A-Za-z0-9._-]{0,62}",
        ip in any::<IpAddr>().prop_map(|ip| ip.to_canonical()),
        blocks in blocks(),
        extent in extent(),
        terms in terms(),
        pick: Index,
    ) -> Vec<Message> {
        let (id, other, tag) = (NodeId(id), NodeId(other), Tag(a));
        let (policy, hops, word) = (PolicyId(b as u32), bytes[0], Word(small));
        let (incarnation, seq, asked_at) = (Incarnation(b | 1), Seq(c), Instant(c));
        let stamp = Stamp { incarnation, seq };
        let reason = *pick.get(&[
            Refusal::UnknownExport,
            Refusal::OwnExport,
            Refusal::ReadOnly,
            Refusal::WriterBusy(ip),
            Refusal::WriterLapsing(ip),
            Refusal::ClaimLost(ip),
            Refusal::Full,
            Refusal::OtherDisk,
            Refusal::NotAllowed(ip),
            Refusal::Backing(BackingFault::Gone),
            Refusal::Backing(BackingFault::Changed),
            Refusal::Backing(BackingFault::Resized),
        ]);
        let error = *pick.get(&[
            IoError::Disk,
            IoError::NoSpace,
            IoError::Unsupported,
            IoError::OutOfRange,
            IoError::NotWriter,
        ]);
        let op = *pick.get(&[Op::Flush, Op::Discard, Op::WriteZeroes { unmap: y }]);
        let run = blocks.clone().take_run().unwrap();
        let retry = z.then(|| Duration::from_millis(u64::from(a as u32)));
        let name = Name::new(name.as_bytes()).unwrap();
        let profile = Profile { policy: terms.policy, group: small[2], cache_blocks: a as u32 };
        let member = MemberUp { epoch: Epoch(a), id, address: SocketAddr::new(ip, small[1]), profile };
        let report = Report { dial_key: a.to_le_bytes(), also_key: c.to_le_bytes(), serve_limit: x.then_some(c) };
        let fetch = Fetch { tag, requester: id, blocks, policy, hops, keep: x, exclusive: y, retry, late: x != z, word };
        vec![
            Hello { nonce: bytes }.into(),
            Proof { proof: bytes }.into(),
            Denied {}.into(),
            List {}.into(),
            Listed { name, terms, policy: terms.policy, members: small[3] }.into(),
            ListEnd {}.into(),
            Join {
                name,
                instance: a,
                attempt: c,
                port: small[0],
                write: x,
                profile,
                asked_at,
                incarnation,
                terms: y.then_some(terms),
            }
            .into(),
            Welcome { id, stamp, asked_at, terms, restricted: z }.into(),
            Refused { reason }.into(),
            Leave {}.into(),
            Renew { asked_at, profile }.into(),
            Lease { asked_at: x.then_some(asked_at) }.into(),
            member.into(),
            MemberInfo { member, features: Features(a as u32) }.into(),
            Claim { number: a, instance: b, address: ip }.into(),
            Details {
                io_min_bytes: a as u32,
                io_opt_bytes: b as u32,
                alignment_bytes: small[0].into(),
                discard_alignment_bytes: small[1].into(),
                modified: c,
            }
            .into(),
            MemberDown { epoch: Epoch(a), id }.into(),
            report.into(),
            MemberReport { id, report }.into(),
            Resized { sectors: terms.geometry.sectors }.into(),
            Amended { policy: terms.policy, restricted: x }.into(),
            Meet { incarnation, from: id, to: other }.into(),
            Ping {}.into(),
            Pong {}.into(),
            Alive {}.into(),
            Subflow { link: incarnation.0, from: small[0], to: id }.into(),
            Track { on: x }.into(),
            Passed { blocks, to: small[0] }.into(),
            Cell { seats: 1 + small[0] % 959, number: hops % 64, full: a }.into(),
            fetch.into(),
            RankedFetch { fetch, rank: Rank(c) }.into(),
            Refer { tag, blocks, holder: x.then_some(id), rank: Rank(c), word }.into(),
            Later { tag, blocks, credit: x }.into(),
            Credit { requests: small[0] }.into(),
            Data { tag, blocks, stamp, cached: x, keep: y, word }.into(),
            Offer { blocks, stamp, policy, hops, word }.into(),
            Notice { blocks, policy, hops, word }.into(),
            Query { poll: a as u32, blocks, policy, hops, word }.into(),
            Verdict { poll: a as u32, blocks, holder: x.then_some(id), last: y }.into(),
            Summary { policy, parts: u32::MAX, part: small[0].into(), lines: 32, line: hops % 32, bits: [hops; 128] }.into(),
            Change { tag, op, extent, fua: x, retry }.into(),
            Change { tag, op: Op::Write, extent: run, fua: x, retry }.into(),
            Done { tag, error: x.then_some(error) }.into(),
            Busy { tag }.into(),
            Invalidate { seq, extent }.into(),
            Invalidated { seq }.into(),
        ]
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_message_survives_the_round_trip(messages in messages()) {
        for message in messages {
            prop_assert_eq!(Message::parse(&Head::of(message)), Ok(message));
        }
    }

    #[test]
    fn a_damaged_frame_is_refused_or_is_the_one_encoding_of_another(
        messages in messages(),
        place: Index,
        byte: u8,
    ) {
        for message in messages {
            let mut frame = Head::of(message).to_vec();
            *place.get_mut(&mut frame) = byte;
            if let Ok(other) = Message::parse(&frame) {
                prop_assert_eq!(&*Head::of(other), &frame[..]);
            }
        }
    }

    #[test]
    fn fields_that_are_too_short_or_too_long_are_refused(messages in messages(), len in 0..=200u8) {
        for message in messages {
            let mut frame = Head::of(message).to_vec();
            if std::mem::replace(&mut frame[3], len) != len {
                frame.resize(MAX_HEAD_BYTES, 0);
                prop_assert_eq!(Message::parse(&frame), Err(Fault::BadFrame));
            }
        }
    }

    #[test]
    fn a_payload_of_another_length_is_refused(messages in messages(), extra in 1..=u32::MAX) {
        for message in messages {
            let mut frame = Head::of(message).to_vec();
            let len = message.payload_bytes().unwrap() as u32;
            frame[4..8].copy_from_slice(&len.wrapping_add(extra).to_le_bytes());
            prop_assert_eq!(Message::parse(&frame), Err(Fault::BadFrame));
        }
    }

    #[test]
    fn a_network_holds_the_addresses_that_start_as_it_does(
        address: IpAddr,
        length in 0..=130u8,
        flipped: Index,
    ) {
        let address = address.to_canonical();
        let (bits, other_family): (u8, IpAddr) = match address {
            IpAddr::V4(_) => (32, Ipv6Addr::UNSPECIFIED.into()),
            IpAddr::V6(_) => (128, Ipv4Addr::UNSPECIFIED.into()),
        };
        let network = IpPrefix::around(address, length);
        prop_assert_eq!(network.is_some(), length <= bits);
        let nth = flipped.index(bits.into());
        let neighbour: IpAddr = match address {
            IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits() ^ 1 << (31 - nth)).into(),
            IpAddr::V6(it) => Ipv6Addr::from_bits(it.to_bits() ^ 1 << (127 - nth)).into(),
        };
        if let (Some(network), true) = (network, neighbour == neighbour.to_canonical()) {
            prop_assert!(network.contains(address) && !network.contains(other_family));
            prop_assert_eq!(network.contains(neighbour), nth >= length.into());
        }
    }

    #[test]
    fn runs_split_a_set_into_its_longest_adjacent_parts(blocks in blocks()) {
        let mut rest = blocks;
        let runs: Vec<_> = std::iter::from_fn(|| rest.take_run()).collect();
        let covered = runs.iter().flat_map(|run| run.blocks()).map(BlockNo);
        prop_assert!(covered.eq(blocks.iter()));
        prop_assert!(runs.windows(2).all(|pair| pair[0].end < pair[1].start));
    }

    #[test]
    fn an_extent_touches_the_blocks_of_its_sectors(extent in extent()) {
        let expected: BTreeSet<_> = (extent.start.0..extent.end.0).map(|n| Sector(n).block()).collect();
        let stripes = extent.stripes().start.saturating_sub(1)..extent.stripes().end + 1;
        let found = stripes.flat_map(|stripe| extent.blocks_in(Stripe(stripe)).iter());
        prop_assert!(found.eq(expected.iter().copied()));
        let one_stripe = expected.first().unwrap().stripe() == expected.last().unwrap().stripe();
        prop_assert_eq!(extent.within_stripe().is_some(), one_stripe);
    }
}

/// The bytes of a release must not change, whatever happens to the code that makes them.
#[test]
fn a_fetch_has_the_documented_bytes() {
    let fetch = Fetch {
        tag: Tag(0x0102),
        requester: NodeId(3),
        blocks: Blocks {
            stripe: Stripe(4),
            mask: 0xf0,
        },
        policy: PolicyId(5),
        hops: 1,
        keep: true,
        exclusive: false,
        retry: Some(Duration::from_millis(0x0607)),
        late: false,
        word: Word([8, 9, 10, 11]),
    };
    let expected = [
        &[0xcd, 1, 30, 47, 0, 0, 0, 0][..],
        &[2, 1, 0, 0, 0, 0, 0, 0],
        &[3, 0],
        &[4, 0, 0, 0, 0, 0, 0, 0, 0xf0, 0, 0, 0, 0, 0, 0, 0],
        &[5, 0, 0, 0],
        &[1, 1, 0, 1, 7, 6, 0, 0, 0],
        &[8, 0, 9, 0, 10, 0, 11, 0],
    ];
    assert_eq!(*Head::of(fetch), expected.concat());
}

#[test]
fn another_version_is_told_from_another_protocol() {
    assert_eq!(
        Message::parse(&[MAGIC, 9, 1, 0, 0, 0, 0, 0]),
        Err(Fault::Version(9))
    );
    assert_eq!(Message::parse(b"GET / HTTP/1.1\r\n"), Err(Fault::BadFrame));
}

#[test]
fn a_write_across_a_stripe_boundary_is_refused() {
    let extent = Extent::new(Sector(STRIPE_SECTORS - 1), 2);
    let write = Change {
        tag: Tag(0),
        op: Op::Write,
        extent,
        fua: false,
        retry: None,
    };
    assert_eq!(Message::parse(&Head::of(write)), Err(Fault::BadFrame));
}

#[test]
fn names_keep_to_their_alphabet_and_length() {
    for good in ["a", "Data-1.x_y", "fifteen-letters", "padded\0\0"] {
        let name = PolicyName::new(good.as_bytes()).unwrap();
        assert_eq!(name.as_str(), good.trim_end_matches('\0'));
    }
    for bad in [
        "",
        "\0",
        "-x",
        ".x",
        "a b",
        "a/b",
        "é",
        "a\0b",
        "a\n",
        "sixteen--letters",
    ] {
        assert_eq!(PolicyName::new(bad.as_bytes()), None, "{bad:?}");
    }
}

#[test]
fn a_list_of_networks_is_bounded_and_an_empty_one_allows_all() {
    let host = |nth: usize| IpAddr::from([198, 18, 0, nth as u8]);
    let mut allowed = Allowed::ANY;
    assert!(allowed.admits(host(MAX_PREFIXES)));
    for nth in 0..=MAX_PREFIXES {
        let pushed = allowed.push(IpPrefix::around(host(nth), 32).unwrap());
        assert_eq!(pushed.is_some(), nth < MAX_PREFIXES);
        assert_eq!(allowed.admits(host(nth)), nth < MAX_PREFIXES);
    }
}
