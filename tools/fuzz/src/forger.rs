// SPDX-License-Identifier: GPL-2.0-only

//! Well-formed messages, made from what the broken node has heard so that they pass the first checks.

use std::time::Duration;

use card_sim::{blocks, join_message, terms, Image, NodeNo, EXPORT};
use coopcache::limits::MAX_SECTORS;
use coopcache::policy::{PolicyId, Word};
use coopcache::wire::*;
use coopcache::{
    Access, BackingFault, BlockNo, Blocks, Epoch, Features, Incarnation, Instant, IoError, NodeId,
    Op, PolicyName, Rank, Refusal, Selector, Seq, Stamp, Tag, Terms,
};

use crate::{pick, IMAGE};

const CHANGES: [Op; 4] = [
    Op::Write,
    Op::Flush,
    Op::Discard,
    Op::WriteZeroes { unmap: true },
];

const REFUSALS: [Refusal; 5] = [
    Refusal::UnknownRevision,
    Refusal::Opening,
    Refusal::OtherDisk,
    Refusal::Backing(BackingFault::Changed),
    Refusal::Backing(BackingFault::Resized),
];

pub(crate) struct Forger {
    mock: NodeNo,
    /// The policy that all nodes start with.
    policy: PolicyName,
    /// The revision that they share, unless the disk is writable.
    image: Option<Image>,
    id: NodeId,
    stamp: Stamp,
    /// The last request that it has heard, and the blocks of the last fetch.
    tag: Tag,
    asked: Blocks,
}

impl Forger {
    pub(crate) fn new(mock: NodeNo, policy: PolicyName, image: Option<Image>) -> Self {
        Self {
            mock,
            policy,
            image,
            id: NodeId::ORIGIN,
            stamp: Stamp {
                incarnation: Incarnation(1),
                seq: Seq(0),
            },
            tag: Tag(0),
            asked: Blocks::of(BlockNo(0)),
        }
    }

    pub(crate) fn learn(&mut self, message: &Message) {
        match message {
            Message::Welcome(welcome) => (self.id, self.stamp) = (welcome.id, welcome.stamp),
            Message::Invalidate(invalidate) => self.stamp.seq = invalidate.seq,
            Message::Fetch(fetch) | Message::RankedFetch(RankedFetch { fetch, .. }) => {
                (self.tag, self.asked) = (fetch.tag, fetch.blocks);
            }
            Message::Search(search) => (self.tag, self.asked) = (search.tag, search.blocks),
            Message::Bequest(bequest) => self.asked = bequest.blocks,
            Message::Change(change) => self.tag = change.tag,
            _ => {}
        }
    }

    pub(crate) fn join(&self, attempt: u64) -> Message {
        Message::from(Join {
            write: self.image.is_none(),
            attempt,
            profile: Profile {
                policy: Some(self.policy),
                group: 0,
                cache_blocks: 4,
            },
            ..join_message(self.mock)
        })
    }

    fn seal(&self) -> Seal {
        Seal {
            digest: self.image.map(Image::digest).unwrap_or_default(),
            ..Seal::default()
        }
    }

    /// What admits a client to the sealed image, if there is one.
    pub(crate) fn admission(&self) -> impl Iterator<Item = Message> {
        let welcome = self.image.map(|image| Welcome {
            id: NodeId(1),
            stamp: self.stamp,
            asked_at: Instant(0),
            terms: image.terms(),
            restricted: false,
        });
        (welcome
            .map(|it| [self.seal().into(), it.into()])
            .into_iter())
        .flatten()
    }

    pub(crate) fn meet(&self, to: NodeId) -> Message {
        let (incarnation, from) = (self.stamp.incarnation, self.id);
        Meet {
            incarnation,
            from,
            to,
        }
        .into()
    }

    /// A message of some kind, whose other fields follow from `number`.
    #[rustfmt::skip]
    pub(crate) fn message(&self, kind: u8, number: u8, word: [u16; 4]) -> Message {
        let Self { stamp, tag, asked, .. } = *self;
        let (named, policy) = (Some(self.policy), PolicyId::of(self.policy));
        let (id, hops, flag) = (NodeId((number % 4).into()), number / 4 % 8, number > 127);
        let (seq, epoch, asked_at) = (Seq(number.into()), Epoch(0), Instant::NEVER);
        // Policies keep small numbers in their words, or fields that straddle its parts.
        let word = Word(word.map(|part| if number & 32 == 0 { part % 8 } else { part }));
        let retry = flag.then(|| Duration::from_secs(hops.into()));
        let (op, extent) = (pick(&CHANGES, number), blocks(number.into()..u64::from(number) + 1));
        let (digest, address) = (self.seal().digest, self.mock.address());
        let sectors = if flag { MAX_SECTORS >> (number % 54) } else { IMAGE.sectors };
        let terms = match self.image {
            Some(_) => Terms::sealed(digest, sectors, 512, named),
            None => terms(Access::SharedWrite),
        };
        let seal = Seal { digest, number: hops.into(), current: 1, profile: flag.then_some(digest) };
        let revisions = [Selector::Current, Selector::Number(hops.into()), Selector::Digest(digest)];
        let cache_blocks = u32::MAX >> (number % 32);
        let profile = Profile { policy: named, group: word.0[0], cache_blocks };
        let (blocks, keep) = (asked, true);
        let poll = u32::from(number % 4);
        let serve_limit = flag.then_some(u64::MAX >> (number % 64));
        let report = Report { dial_key: [number; 8], also_key: [hops; 8], serve_limit };
        let fetch = Fetch {
            tag, requester: id, blocks, policy, hops, keep, exclusive: flag, retry, late: flag, word,
        };
        let rank = Rank(u64::MAX >> (number % 64));
        pick(&[
            Hello { nonce: [number; 32] }.into(),
            Proof { proof: [number; 32] }.into(),
            Denied {}.into(),
            List {}.into(),
            Listed { name: EXPORT, terms, policy: named, members: number.into() }.into(),
            ListEnd {}.into(),
            Join { terms: Some(terms), profile, ..join_message(self.mock) }.into(),
            Welcome { id, stamp, asked_at, terms, restricted: flag }.into(),
            Refused { reason: pick(&REFUSALS, number) }.into(),
            Leave {}.into(),
            Renew { asked_at, profile }.into(),
            Lease { asked_at: Some(asked_at) }.into(),
            MemberUp { epoch, id, address, profile }.into(),
            MemberInfo { member: MemberUp { epoch, id, address, profile }, features: Features(number.into()) }.into(),
            MemberDown { epoch, id }.into(),
            report.into(),
            MemberReport { id, report }.into(),
            Resized { sectors: number.into() }.into(),
            Amended { policy: named, restricted: flag }.into(),
            self.meet(id),
            Ping {}.into(),
            Pong {}.into(),
            fetch.into(),
            Data { tag, blocks, stamp, cached: flag, keep, word }.into(),
            Offer { blocks, stamp, policy, hops, word }.into(),
            Notice { blocks, policy, hops, word }.into(),
            Query { poll, blocks, policy, hops, word }.into(),
            Verdict { poll, blocks, holder: flag.then_some(id), last: keep }.into(),
            Summary {
                policy, parts: cache_blocks.max(poll + 1), part: poll, lines: 1 + number % 32, line: 0,
                bits: [number; 128],
            }.into(),
            Change { tag, op, extent, fua: flag, retry }.into(),
            Done { tag, error: flag.then_some(IoError::Disk) }.into(),
            Busy { tag }.into(),
            Invalidate { seq, extent }.into(),
            Invalidated { seq }.into(),
            Claim { number: u64::MAX >> (number % 64), instance: poll.into(), address: address.ip() }.into(),
            Details { io_min_bytes: cache_blocks, modified: number.into(), ..Details::default() }.into(),
            Alive {}.into(),
            RankedFetch { fetch, rank }.into(),
            Refer { tag, blocks, holder: flag.then_some(id), rank, word }.into(),
            Later { tag, blocks, credit: flag }.into(),
            Credit { requests: word.0[0] }.into(),
            Track { on: flag }.into(),
            Subflow { link: stamp.incarnation.0, from: number.into(), to: id }.into(),
            Passed { blocks, to: number.into() }.into(),
            Cell { seats: 1 + u16::from(number % 4), number: hops % 4, full: poll.into() }.into(),
            ListRevisions { name: EXPORT }.into(),
            Revision { seal, sectors, sector_bytes: 512, published: rank.0, members: number.into() }.into(),
            Wish { revision: pick(&revisions, number), id: word.0[0] }.into(),
            seal.into(),
            Ailing {}.into(),
            Corrupt { blocks }.into(),
            Search { tag, blocks }.into(),
            Found { tag, blocks, held: rank.0 }.into(),
            Usage { cached_blocks: cache_blocks, local_hits: rank.0, peer_hits: rank.0, origin_reads: rank.0 }.into(),
            Bequest { blocks }.into(),
        ], kind)
    }
}
