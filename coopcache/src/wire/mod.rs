// SPDX-License-Identifier: GPL-2.0-only

//! The wire protocol: every message, with its fields in the order in which they travel.
//!
//! A frame is an 8-byte [`FrameHeader`], the fields of one [`Message`], and perhaps a payload.
//! `docs/protocol.md` describes the encoding and the conversations.

mod codec;
mod field;

use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

pub use codec::{FrameHeader, Head, HEADER_BYTES, MAGIC};

pub use crate::connection::handshake::transcript;

use crate::limits::{BLOCK_BYTES, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, SECTOR_BYTES};
use crate::limits::{MAX_SUMMARY_LINES, SUMMARY_LINE_BYTES};
use crate::policy::{PolicyId, Word};
use crate::{
    Blocks, Digest, Epoch, ExportName, Extent, Features, Incarnation, Instant, IoError, NodeId, Op,
    PolicyName, Rank, Refusal, Selector, Seq, Stamp, Tag, Terms,
};

/// What a member tells the others about its cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    /// The policy that it runs.
    pub policy: Option<PolicyName>,
    /// The group that its policy puts it in.
    pub group: u16,
    /// The blocks that its cache can hold.
    pub cache_blocks: u32,
}

codec::messages! {
    /// Opens the handshake, from each end.
    1 => Hello {
        /// The challenge for the other end, which also lists the sender's [`Features`].
        nonce: [u8; 32],
    }
    /// Proves the key, first from the end that dialled.
    2 => Proof {
        /// The HMAC over the sender's role and both nonces.
        proof: [u8; 32],
    }
    /// The proof was wrong.
    3 => Denied {}

    /// Asks for the exports that the sender may attach. Nothing that follows it is read.
    4 => List {}
    /// Describes one export, in answer to [`List`].
    5 => Listed {
        /// Its name.
        name: ExportName,
        /// Its terms.
        terms: Terms,
        /// The policy that the disk node runs.
        policy: Option<PolicyName>,
        /// Its members, the disk node included.
        members: u16,
    }
    /// Ends the answer to [`List`].
    6 => ListEnd {}

    /// Makes the connection a subflow of the sender's link to the receiver.
    7 => Subflow {
        /// What both ends call the link, from its handshake.
        link: u64,
        /// The sender, as the receiver numbers it.
        from: u16,
        /// The receiver.
        to: NodeId,
    }

    /// Asks for the revisions of an image. Nothing that follows it is read.
    8 => ListRevisions {
        /// The image.
        name: ExportName,
    }
    /// Describes one revision, in answer to [`ListRevisions`]. [`ListEnd`] follows the last.
    9 => Revision {
        /// Which it is.
        seal: Seal,
        /// The size of its data.
        sectors: u64,
        /// Its logical block size.
        sector_bytes: u32,
        /// When it was published, in seconds since 1970.
        published: u64,
        /// Its members, other than the disk node.
        members: u16,
    }

    /// Makes the link a member's session with the disk node.
    10 => Join {
        /// The export.
        name: ExportName,
        /// The member's random name, which lasts as long as its attachment.
        instance: u64,
        /// Grows with each link that the member dials.
        attempt: u64,
        /// The port on which the member listens.
        port: u16,
        /// Whether it asks to write.
        write: bool,
        /// Its policy, its group and the size of its cache.
        profile: Profile,
        /// Its clock, to be echoed.
        asked_at: Instant,
        /// The incarnation that it last joined, or zero.
        incarnation: Incarnation,
        /// The terms on which it last joined.
        terms: Option<Terms>,
    }
    /// Admits a member and grants it a lease. The member list follows.
    11 => Welcome {
        /// The member's id.
        id: NodeId,
        /// The incarnation, and its last invalidation.
        stamp: Stamp,
        /// The echo of [`Join::asked_at`].
        asked_at: Instant,
        /// The export's terms.
        terms: Terms,
        /// Whether the export allows only some addresses.
        restricted: bool,
    }
    /// Turns a [`Join`] down.
    12 => Refused {
        /// Why.
        reason: Refusal,
    }
    /// The member has stopped using its cache for good. Outside a session, it only closes the connection.
    13 => Leave {}
    /// Asks for a fresh lease, and keeps the session alive.
    14 => Renew {
        /// The member's clock, to be echoed.
        asked_at: Instant,
        /// Its policy, its group and the size of its cache.
        profile: Profile,
    }
    /// Answers [`Renew`].
    15 => Lease {
        /// The echo of [`Renew::asked_at`], if the lease is granted.
        asked_at: Option<Instant>,
    }
    /// A member has joined, or has changed its profile.
    16 => MemberUp {
        /// The number of the list with this change.
        epoch: Epoch,
        /// The member.
        id: NodeId,
        /// Where it listens.
        address: SocketAddr,
        /// Its policy, its group and the size of its cache.
        profile: Profile,
    }
    /// A member has left, or the disk node has lost its link to it.
    17 => MemberDown {
        /// The number of the list with this change.
        epoch: Epoch,
        /// The member.
        id: NodeId,
    }
    /// The disk has a new size.
    18 => Resized {
        /// The size.
        sectors: u64,
    }
    /// The operator has changed the export.
    19 => Amended {
        /// The policy that it names.
        policy: Option<PolicyName>,
        /// Whether it allows only some addresses.
        restricted: bool,
    }

    /// Makes the link one between two members.
    20 => Meet {
        /// The export. With [`Features::CELLS`], the receiver's cell is added by exclusive or.
        incarnation: Incarnation,
        /// The sender.
        from: NodeId,
        /// The receiver.
        to: NodeId,
    }
    /// Probes a peer.
    21 => Ping {}
    /// Answers [`Ping`].
    22 => Pong {}

    /// Takes the place of [`MemberUp`] on a session that has [`Features::MEMBER_FEATURES`].
    23 => MemberInfo {
        /// What that would have said.
        member: MemberUp,
        /// The features that the member offers.
        features: Features,
    }
    /// The last write claim. The disk node announces it, and a member repeats it before [`Join`].
    24 => Claim {
        /// It is higher than that of every earlier claim.
        number: u64,
        /// The writer's [`Join::instance`].
        instance: u64,
        /// The writer's address.
        address: IpAddr,
    }
    /// Tells more of the backing disk than its terms do, ahead of [`Welcome`]. Zero means unknown.
    #[derive(Default)]
    25 => Details {
        /// The smallest I/O that is efficient, such as a RAID chunk.
        io_min_bytes: u32,
        /// The most efficient unit of I/O, such as a RAID stripe.
        io_opt_bytes: u32,
        /// How far into the disk its first whole physical block starts.
        alignment_bytes: u32,
        /// How far into it the first whole unit of discards starts.
        discard_alignment_bytes: u32,
        /// When a read-only image was last written, or else a fingerprint of the disk's start. If
        /// this differs after a restart, so does the data.
        modified: u64,
    }

    /// What a member tells about itself for operators to see, after its welcome and on a change.
    26 => Report {
        /// The fingerprint of the key that it dials with.
        dial_key: [u8; 8],
        /// That of the key which it also accepts. A node with one key gives it twice.
        also_key: [u8; 8],
        /// The most bytes a second that it sends to its peers.
        serve_limit: Option<u64>,
    }
    /// Passes a [`Report`] on.
    27 => MemberReport {
        /// The member.
        id: NodeId,
        /// What it has reported.
        report: Report,
    }
    /// Tells a peer that its bytes are arriving, so that it waits for a [`Pong`] behind them.
    28 => Alive {}
    /// Tells a member its cell, ahead of the member list and whenever the full cells change.
    29 => Cell {
        /// The clients that a cell holds. Higher ids are those of partners.
        seats: u16,
        /// The member's cell, from zero.
        number: u8,
        /// Bit `i` is set if cell `i` has enough members to take a share of the stripes.
        full: u64,
    }

    /// Asks for blocks. Whoever has some of them sends those straight to the requester.
    30 => Fetch {
        /// The request.
        tag: Tag,
        /// Who wants the blocks.
        requester: NodeId,
        /// The blocks.
        blocks: Blocks,
        /// The sender's policy. With none, the disk node answers by itself.
        policy: PolicyId,
        /// The messages that the request has taken, this one included.
        hops: u8,
        /// Whether the requester may keep the blocks.
        keep: bool,
        /// Whether the disk node is to keep no copy of what it reads.
        exclusive: bool,
        /// The request's age, if it has been sent before.
        retry: Option<Duration>,
        /// Whether that is because peers were late, so that an answer may be on its way.
        late: bool,
        /// What the policy says about each block.
        word: Word,
    }
    /// Answers [`Fetch`], in whole or in part. The payload is the blocks in ascending order.
    31 => Data {
        /// The request.
        tag: Tag,
        /// The blocks.
        blocks: Blocks,
        /// How fresh they are.
        stamp: Stamp,
        /// Whether they come from a cache rather than from the disk.
        cached: bool,
        /// Whether a write will invalidate them, so that they may be kept.
        keep: bool,
        /// What the sender's policy says about each block.
        word: Word,
    }
    /// Offers evicted blocks. The payload is the blocks in ascending order.
    32 => Offer {
        /// The blocks.
        blocks: Blocks,
        /// How fresh they are.
        stamp: Stamp,
        /// The sender's policy.
        policy: PolicyId,
        /// The messages that the offer has taken, this one included.
        hops: u8,
        /// What the policy says about each block.
        word: Word,
    }
    /// A message from one member's policy to another's.
    33 => Notice {
        /// The blocks that it is about.
        blocks: Blocks,
        /// The sender's policy.
        policy: PolicyId,
        /// The messages in the chain that led to it, this one included.
        hops: u8,
        /// What the policy says about each block.
        word: Word,
    }
    /// Asks a peer who holds blocks. It answers whatever its policy.
    34 => Query {
        /// The sender's number for the poll.
        poll: u32,
        /// The blocks.
        blocks: Blocks,
        /// The sender's policy.
        policy: PolicyId,
        /// The messages in the chain that led to it, this one included.
        hops: u8,
        /// What the policy says about each block.
        word: Word,
    }
    /// Answers [`Query`], in whole or in part.
    35 => Verdict {
        /// The echo of [`Query::poll`].
        poll: u32,
        /// Some of the blocks.
        blocks: Blocks,
        /// The member to ask for them, if the sender knows of one.
        holder: Option<NodeId>,
        /// Whether the sender has no more to say.
        last: bool,
    }
    /// One line of a Bloom filter of the sender's cache.
    36 => Summary {
        /// The sender's policy.
        policy: PolicyId,
        /// The filter's parts, each for an equal range of the stripes' hashes.
        parts: u32,
        /// The part that the line is in.
        part: u32,
        /// The lines in that part.
        lines: u8,
        /// Which of them this is.
        line: u8,
        /// The line.
        bits: [u8; SUMMARY_LINE_BYTES],
    }
    /// A [`Fetch`] from its requester. The receiver passes nothing on, and answers for each block
    /// with [`Data`], [`Refer`] or [`Later`].
    37 => RankedFetch {
        /// The fetch. If it is late, the receiver is to name no other holder.
        fetch: Fetch,
        /// Its place among those that wait for the same blocks.
        rank: Rank,
    }
    /// Tells the requester to ask elsewhere.
    38 => Refer {
        /// The request.
        tag: Tag,
        /// The blocks.
        blocks: Blocks,
        /// The member to ask, if the sender knows of one.
        holder: Option<NodeId>,
        /// The rank to ask with, unless an earlier referral has given one.
        rank: Rank,
        /// What the sender's policy says to that member.
        word: Word,
    }
    /// The sender has no room for a fetch now.
    39 => Later {
        /// The request.
        tag: Tag,
        /// The blocks to ask for again.
        blocks: Blocks,
        /// Whether a [`Credit`] will say when.
        credit: bool,
    }

    /// Writes, flushes, discards or zeroes. The payload of a write is its data.
    40 => Change {
        /// The request.
        tag: Tag,
        /// Anything but a read.
        op: Op,
        /// The sectors.
        extent: Extent,
        /// Whether the change must be on stable media before it is acknowledged.
        fua: bool,
        /// The request's age, if it has had to wait.
        retry: Option<Duration>,
    }
    /// Ends a [`Change`], or fails a [`Fetch`].
    41 => Done {
        /// The request.
        tag: Tag,
        /// What went wrong.
        error: Option<IoError>,
    }
    /// The disk node has no room for the request now.
    42 => Busy {
        /// The request.
        tag: Tag,
    }
    /// Tells a member to drop its copies. With an empty extent, it only brings its stamp up to date.
    43 => Invalidate {
        /// The invalidation's number.
        seq: Seq,
        /// Every block that these sectors touch.
        extent: Extent,
    }
    /// The member has carried out all invalidations up to this one.
    44 => Invalidated {
        /// The last invalidation's number.
        seq: Seq,
    }
    /// The disk node has room for the oldest requests that it has put off.
    45 => Credit {
        /// How many.
        requests: u16,
    }
    /// Tells a member whether to report the copies that it passes on. A session starts without.
    46 => Track {
        /// Whether it is to.
        on: bool,
    }
    /// The member has sent blocks to another, who may cache them.
    47 => Passed {
        /// The blocks.
        blocks: Blocks,
        /// The receiver, as the disk node numbers it.
        to: u16,
    }

    /// Says more about the [`Join`] that follows.
    #[derive(Default)]
    50 => Wish {
        /// The revision that the member wants.
        revision: Selector,
        /// The id that it had, as the disk node numbers it, or zero.
        id: u16,
    }
    /// The export is a revision of a sealed image. This comes ahead of [`Welcome`], and on a change.
    #[derive(Default)]
    51 => Seal {
        /// Its content.
        digest: Digest,
        /// Its number, or zero if it has none.
        number: u32,
        /// The number of the image's current revision.
        current: u32,
        /// The digest of its profile, which the disk node serves under the same name.
        profile: Option<Digest>,
    }
    /// The disk node's disk has failed a read, or has stopped answering. Members with a mirror move.
    52 => Ailing {}
    /// Blocks from the receiver have failed their check. It is to drop its copies.
    53 => Corrupt {
        /// The blocks.
        blocks: Blocks,
    }
    /// Asks a peer which blocks it holds, whatever its policy.
    54 => Search {
        /// The request.
        tag: Tag,
        /// The blocks.
        blocks: Blocks,
    }
    /// Answers [`Search`].
    55 => Found {
        /// The request.
        tag: Tag,
        /// The blocks that were asked about.
        blocks: Blocks,
        /// Those that the sender holds, as a mask of the same stripe.
        held: u64,
    }
    /// Tells the disk node what a member's cache has done since the member came, in blocks.
    #[derive(Default)]
    56 => Usage {
        /// What it holds now.
        cached_blocks: u32,
        /// Read from that cache.
        local_hits: u64,
        /// Read from other members.
        peer_hits: u64,
        /// Read from the disk node.
        origin_reads: u64,
    }
    /// The sender is leaving, and holds blocks that the receiver is to look after from now on.
    57 => Bequest {
        /// The blocks.
        blocks: Blocks,
    }
}

impl Message {
    /// The feature that a link must have to carry the message.
    #[inline(always)]
    pub fn feature(&self) -> Features {
        match self {
            Self::MemberInfo(_) => Features::MEMBER_FEATURES,
            Self::Claim(_) => Features::CLAIMS,
            Self::Details(_)
            | Self::Refused(Refused {
                reason: Refusal::Backing(_),
            }) => Features::BACKING,
            Self::Report(_) | Self::MemberReport(_) => Features::MEMBER_REPORTS,
            Self::Alive(_)
            | Self::RankedFetch(_)
            | Self::Refer(_)
            | Self::Later(_)
            | Self::Credit(_) => Features::FLOW_CONTROL,
            Self::Cell(_) => Features::CELLS,
            Self::Subflow(_) => Features::SUBFLOWS,
            Self::Track(_) | Self::Passed(_) => Features::HOLDERS,
            Self::ListRevisions(_)
            | Self::Revision(_)
            | Self::Wish(_)
            | Self::Seal(_)
            | Self::Ailing(_)
            | Self::Corrupt(_)
            | Self::Search(_)
            | Self::Found(_)
            | Self::Refused(Refused {
                reason: Refusal::UnknownRevision | Refusal::Opening,
            }) => Features::SEALED,
            Self::Usage(_) => Features::USAGE,
            Self::Bequest(_) => Features::BEQUESTS,
            _ => Features::NONE,
        }
    }

    /// The length of the payload that follows, or `None` if the message makes no sense.
    #[inline(always)]
    pub fn payload_bytes(&self) -> Option<usize> {
        match self {
            Self::Data(Data { blocks, .. }) | Self::Offer(Offer { blocks, .. }) => {
                Some(blocks.len() as usize * BLOCK_BYTES)
            }
            Self::Change(Change { op: Op::Read, .. }) => None,
            Self::Change(it) if it.op == Op::Write => {
                it.extent.within_stripe()?;
                Some(it.extent.sectors() as usize * SECTOR_BYTES)
            }
            Self::Cell(it) => it.is_valid().then_some(0),
            Self::Summary(it) => {
                (it.part < it.parts && it.line < it.lines && it.lines <= MAX_SUMMARY_LINES)
                    .then_some(0)
            }
            _ => Some(0),
        }
    }
}

// A header gives the payload's length in 32 bits.
const _: () = assert!(MAX_PAYLOAD_BYTES <= u32::MAX as usize);
