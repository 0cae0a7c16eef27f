// SPDX-License-Identifier: GPL-2.0-only

//! Holds the wire protocol to release f1d2e68.
//!
//! The files in `released/` hold what that release's code made of the values below, and must never
//! be edited. If a test here fails, a node of this release can't work with a released one.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use coopcache::policy::{PolicyId, Word};
use coopcache::wire::*;
use coopcache::{
    Access, Blocks, Epoch, Extent, Geometry, Incarnation, Instant, IoError, Name, NodeId, Op,
    Refusal, Sector, Seq, Stamp, Stripe, Tag, Terms,
};

// Each number has bytes of its own, so that a change in the order of fields or of bytes shows.
const TAG: Tag = Tag(0x1112_1314_1516_1718);
const ASKED_AT: Instant = Instant(0x2122_2324_2526_2728);
const INCARNATION: Incarnation = Incarnation(0x3132_3334_3536_3738);
const SEQ: Seq = Seq(0x4142_4344_4546_4748);
const EPOCH: Epoch = Epoch(0x5152_5354_5556_5758);
const POLICY: PolicyId = PolicyId(0x6162_6364);
const WORD: Word = Word([0x7172, 0x7374, 0x7576, 0x7778]);
const ID: NodeId = NodeId(0x0102);
const LAST_ID: NodeId = NodeId(1023);
const MOST_SECTORS: u64 = (1 << 54) - 1;
const RETRY: Option<Duration> = Some(Duration::from_millis(0x0a0b_0c0d));
const STAMP: Stamp = Stamp {
    incarnation: INCARNATION,
    seq: SEQ,
};
const BLOCKS: Blocks = Blocks {
    stripe: Stripe(0x0182_8384_8586),
    mask: 0x8000_0000_0000_0105,
};
const LAST_STRIPE: Blocks = Blocks {
    stripe: Stripe(MOST_SECTORS / 512),
    mask: u64::MAX,
};
const EXTENT: Extent = Extent::new(Sector(0x0091_9293_9400), 9);
const WHOLE_DISK: Extent = Extent::new(Sector(0), MOST_SECTORS);

fn name<const N: usize>(text: &str) -> Name<N> {
    Name::new(text.as_bytes()).unwrap()
}

fn counting<const N: usize>(first: u8) -> [u8; N] {
    std::array::from_fn(|i| first + i as u8)
}

fn profile(policy: Option<&str>) -> Profile {
    Profile {
        policy: policy.map(name),
        group: 0xa1a2,
        cache_blocks: 0xa3a4_a5a6,
    }
}

/// Terms with each access mode and block size, and with the shortest and the longest lease.
fn terms() -> [Terms; 4] {
    [
        (Access::ReadOnly, 1, None, 512),
        (Access::OneWriter, 4, Some("hscc"), 1024),
        (Access::SharedWrite, 60, Some("a.longest-name_"), 2048),
        (Access::ReadOnly, 4, Some("none"), 4096),
    ]
    .map(|(access, lease, policy, logical_block_bytes)| Terms {
        identity: counting(0xb0),
        access,
        lease: Duration::from_secs(lease),
        policy: policy.map(name),
        geometry: Geometry {
            sectors: MOST_SECTORS,
            logical_block_bytes,
            physical_block_bytes: 8192,
            read_ahead_sectors: 0xc1c2_c3c4,
            discard_bytes: 0xc5c6_c7c8,
            rotational: access == Access::ReadOnly,
            write_back: access == Access::OneWriter,
        },
    })
}

/// The messages, in the order of `released/frames.txt`.
#[derive(Default)]
struct Messages(Vec<Message>);

impl Messages {
    /// Every released kind, with each value of its enums and both forms of its options and flags.
    fn released() -> Vec<Message> {
        let mut all = Self::default();
        all.add_handshake_and_listing();
        all.add_sessions();
        all.add_reads();
        all.add_hints();
        all.add_changes();
        all.0
    }

    fn add(&mut self, message: impl Into<Message>) {
        self.0.push(message.into());
    }

    fn add_handshake_and_listing(&mut self) {
        self.add(Hello { nonce: counting(0) });
        self.add(Proof {
            proof: counting(32),
        });
        self.add(Denied {});
        self.add(List {});
        for terms in terms() {
            let policy = terms.policy.map(|_| name("hdc"));
            self.add(Listed {
                name: name("data"),
                terms,
                policy,
                members: 1024,
            });
        }
        self.add(ListEnd {});
    }

    fn add_sessions(&mut self) {
        let [_, terms, ..] = terms();
        for (set, policy) in [(false, None), (true, Some("adaptive"))] {
            let profile = profile(policy);
            self.add(Join {
                name: name(&"n".repeat(if set { 63 } else { 1 })),
                instance: 0xd1d2_d3d4_d5d6_d7d8,
                attempt: 0xe1e2_e3e4_e5e6_e7e8,
                port: 7440,
                write: set,
                profile,
                asked_at: ASKED_AT,
                incarnation: if set { INCARNATION } else { Incarnation(0) },
                terms: set.then_some(terms),
            });
            self.add(Welcome {
                id: ID,
                stamp: STAMP,
                asked_at: ASKED_AT,
                terms,
                restricted: set,
            });
            self.add(Renew {
                asked_at: ASKED_AT,
                profile,
            });
            self.add(Lease {
                asked_at: set.then_some(ASKED_AT),
            });
            let address = if set {
                "[2001:db8::1]:7441"
            } else {
                "192.0.2.1:7440"
            };
            self.add(MemberUp {
                epoch: EPOCH,
                id: ID,
                address: address.parse().unwrap(),
                profile,
            });
            self.add(Amended {
                policy: profile.policy,
                restricted: !set,
            });
        }
        let [v4, v6] = ["192.0.2.7", "2001:db8::7"].map(|ip| ip.parse::<IpAddr>().unwrap());
        for reason in [
            Refusal::UnknownExport,
            Refusal::OwnExport,
            Refusal::ReadOnly,
            Refusal::WriterBusy(v4),
            Refusal::WriterLapsing(v6),
            Refusal::ClaimLost(v4),
            Refusal::Full,
            Refusal::OtherDisk,
            Refusal::NotAllowed(v6),
        ] {
            self.add(Refused { reason });
        }
        self.add(Leave {});
        self.add(MemberDown {
            epoch: EPOCH,
            id: LAST_ID,
        });
        self.add(Resized {
            sectors: MOST_SECTORS,
        });
        self.add(Meet {
            incarnation: INCARNATION,
            from: ID,
            to: LAST_ID,
        });
        self.add(Ping {});
        self.add(Pong {});
    }

    fn add_reads(&mut self) {
        // Each flag is set alone once, so that two flags can't change places unseen.
        for (flag, blocks) in [(0, BLOCKS), (1, LAST_STRIPE), (2, BLOCKS)] {
            self.add(Fetch {
                tag: TAG,
                requester: ID,
                blocks,
                policy: POLICY,
                hops: 3,
                keep: flag == 0,
                exclusive: flag == 1,
                retry: RETRY.filter(|_| flag == 2),
                late: flag == 2,
                word: WORD,
            });
            self.add(Data {
                tag: TAG,
                blocks,
                stamp: STAMP,
                cached: flag == 0,
                keep: flag == 1,
                word: WORD,
            });
        }
    }

    fn add_hints(&mut self) {
        let (blocks, policy, word, poll) = (BLOCKS, POLICY, WORD, 0xf1f2_f3f4);
        self.add(Offer {
            blocks,
            stamp: STAMP,
            policy,
            hops: 2,
            word,
        });
        self.add(Notice {
            blocks,
            policy,
            hops: 6,
            word,
        });
        self.add(Query {
            poll,
            blocks,
            policy,
            hops: 1,
            word,
        });
        for (holder, last) in [(None, true), (Some(ID), false)] {
            self.add(Verdict {
                poll,
                blocks,
                holder,
                last,
            });
        }
        self.add(Summary {
            policy,
            parts: 0x0807_0605,
            part: 0x0403_0201,
            lines: 32,
            line: 31,
            bits: counting(0),
        });
    }

    fn add_changes(&mut self) {
        for (op, extent, fua, retry) in [
            (Op::Write, EXTENT, true, None),
            (Op::Write, Extent::new(Sector(512), 512), false, RETRY),
            (Op::Flush, Extent::default(), false, None),
            (Op::Discard, WHOLE_DISK, false, None),
            (Op::WriteZeroes { unmap: false }, EXTENT, true, None),
            (Op::WriteZeroes { unmap: true }, EXTENT, false, None),
        ] {
            self.add(Change {
                tag: TAG,
                op,
                extent,
                fua,
                retry,
            });
        }
        for error in [
            None,
            Some(IoError::Disk),
            Some(IoError::NoSpace),
            Some(IoError::Unsupported),
            Some(IoError::OutOfRange),
            Some(IoError::NotWriter),
        ] {
            self.add(Done { tag: TAG, error });
        }
        self.add(Busy { tag: TAG });
        self.add(Invalidate {
            seq: SEQ,
            extent: EXTENT,
        });
        self.add(Invalidated { seq: SEQ });
    }
}

fn hex(bytes: &[u8]) -> String {
    Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).concat()
}

/// Each message with its released frame, less the payload. A line starts with the kind's name.
fn frames() -> Vec<(Message, Vec<u8>)> {
    let bytes = |line: &str| {
        let (_, digits) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
        Vec::from_iter((0..digits.len()).step_by(2).map(byte))
    };
    let frames = Vec::from_iter(include_str!("released/frames.txt").lines().map(bytes));
    let messages = Messages::released();
    assert_eq!(messages.len(), frames.len());
    messages.into_iter().zip(frames).collect()
}

#[test]
fn every_released_kind_has_a_frame() {
    let kinds = BTreeSet::from_iter(frames().iter().map(|(message, _)| message.kind()));
    let released = [1..=6, 10..=22, 30..=36, 40..=44].into_iter().flatten();
    assert_eq!(kinds, released.collect());
}

#[test]
fn messages_encode_as_released() {
    for (message, frame) in frames() {
        assert_eq!(hex(&Head::of(message)), hex(&frame), "{message:?}");
    }
}

#[test]
fn released_frames_decode() {
    for (message, frame) in frames() {
        let (header, fields) = frame.split_first_chunk().unwrap();
        let header = FrameHeader::decode(*header).unwrap();
        assert_eq!(header.field_bytes, fields.len(), "{message:?}");
        assert_eq!(Message::decode(header, fields), Ok(message));
    }
}

/// A released node closes the link on a code that it does not know, so these travel as others.
#[test]
fn local_errors_travel_as_released_ones() {
    let done = |error| {
        hex(&Head::of(Done {
            tag: TAG,
            error: Some(error),
        }))
    };
    for error in [IoError::TimedOut, IoError::Offline, IoError::WritesLost] {
        assert_eq!(done(error), done(IoError::Disk));
    }
    let refused = |reason| hex(&Head::of(Refused { reason }));
    for reason in [
        Refusal::Unreachable,
        Refusal::Fault(coopcache::Fault::BadFrame),
    ] {
        assert_eq!(refused(reason), refused(Refusal::UnknownExport));
    }
}

/// The values that both ends compute for themselves, each on a line.
fn derived_values() -> Vec<String> {
    let mut lines = Vec::new();
    for by_dialler in [true, false] {
        let text = transcript(by_dialler, &counting(0), &counting(32));
        lines.push(format!("transcript {by_dialler} {}", hex(&text)));
    }
    lines.push(format!("no policy {:08x}", PolicyId::NONE.0));
    let policies =
        "adaptive ccm central direct greedy hdc hscc nchance rdac tiered a.longest-name_";
    for policy in policies.split(' ') {
        lines.push(format!(
            "policy {policy} {:08x}",
            PolicyId::of(name(policy)).0
        ));
    }
    for stripe in [0, 1, 2, 63, 1000, 1 << 32, LAST_STRIPE.stripe.0] {
        lines.push(format!("stripe {stripe} {:08x}", Stripe(stripe).hash()));
    }
    lines
}

#[test]
fn the_transcript_and_the_hashes_are_as_released() {
    let released = include_str!("released/derived.txt").lines();
    assert_eq!(derived_values(), Vec::from_iter(released));
}
