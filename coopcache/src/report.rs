// SPDX-License-Identifier: GPL-2.0-only

//! What a disk tells its host: errors, events, counters and status.

use core::fmt;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use crate::limits::PROTOCOL_VERSION;
use crate::wire::{Details, Profile, Report, Usage};
use crate::{BlockNo, Epoch, Features, Grant, NodeId, PolicyName, Terms};

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoError {
    /// The backing disk failed it.
    Disk,
    /// The backing disk is thin and has no room left.
    NoSpace,
    /// The backing disk can't do that.
    Unsupported,
    /// It is misaligned, too long, or past the end of the disk.
    OutOfRange,
    /// This member may not write.
    NotWriter,
    /// The fail-I/O timer ran out. A write may still land, but not after this member's later ones.
    TimedOut,
    /// The disk is being removed, or the disk node has refused this member.
    Offline,
    /// The flush comes too late: the disk node restarted with writes in a volatile cache.
    WritesLost,
}

/// Why a connection was closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The two ends have different keys.
    WrongKey,
    /// The other end speaks this version of the protocol.
    Version(u8),
    /// A frame was too long, made no sense, or came out of turn.
    BadFrame,
    /// The stream ended within a frame.
    Truncated,
}

/// Why the disk node can't vouch for its backing disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackingFault {
    /// The disk has been removed.
    Gone,
    /// It has lost its medium, or something has written to it although the export is read-only.
    Changed,
    /// Its image file has another size, which the operator may yet confirm.
    Resized,
}

/// Why a node is not, or no longer, a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The connection failed, was closed, or went silent.
    Unreachable,
    /// The connection was closed for a fault.
    Fault(Fault),
    /// The disk node has no export of that name.
    UnknownExport,
    /// The export is this node's own.
    OwnExport,
    /// The export is read-only.
    ReadOnly,
    /// The member at this address is the export's one writer.
    WriterBusy(IpAddr),
    /// The one writer, at this address, may be dead. Its claim ends with its lease.
    WriterLapsing(IpAddr),
    /// The member at this address has been the one writer since this member last was.
    ClaimLost(IpAddr),
    /// The export has no room for another member.
    Full,
    /// The name now stands for another disk, or for the same one on other terms.
    OtherDisk,
    /// The export does not allow this address, which is the member's as the disk node sees it.
    NotAllowed(IpAddr),
    /// This node has found one of its own invariants broken, and has failed the disk.
    Bug,
    /// The backing disk is not what the disk node has exported.
    Backing(BackingFault),
    /// The disk node has the name, but not the revision that the member wants.
    UnknownRevision,
    /// The disk node is opening the revision, which takes a moment.
    Opening,
    /// This node has left the server, whose disk has failed a read, hangs or has corrupt blocks.
    Ailing,
}

impl Refusal {
    /// Whether requests should wait for the cause to pass, rather than fail at once.
    pub fn may_pass(self) -> bool {
        !matches!(
            self,
            Self::OwnExport
                | Self::ReadOnly
                | Self::WriterBusy(_)
                | Self::ClaimLost(_)
                | Self::OtherDisk
                | Self::NotAllowed(_)
                | Self::Bug
                | Self::Backing(BackingFault::Gone | BackingFault::Changed)
        )
    }

    /// The nearest refusal that a link with the features `agreed` can carry.
    pub(crate) fn within(self, agreed: Features) -> Self {
        match self {
            Self::Backing(_) if agreed.has(Features::BACKING) => self,
            Self::Backing(BackingFault::Resized) => Self::UnknownExport,
            Self::Backing(_) => Self::OtherDisk,
            Self::UnknownRevision | Self::Opening if agreed.has(Features::SEALED) => self,
            Self::UnknownRevision => Self::OtherDisk,
            Self::Opening => Self::Unreachable,
            _ => self,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongKey => f.write_str("the cluster keys differ"),
            Self::Version(theirs) => {
                write!(f, "it speaks protocol {theirs}, not {PROTOCOL_VERSION}")
            }
            Self::BadFrame => f.write_str("it sent a malformed frame"),
            Self::Truncated => f.write_str("its stream ended within a frame"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable => f.write_str("it does not answer"),
            Self::Fault(fault) => fault.fmt(f),
            Self::UnknownExport => f.write_str("it has no export of this name"),
            Self::OwnExport => f.write_str("it is this node"),
            Self::ReadOnly => f.write_str("the export is read-only"),
            Self::WriterBusy(holder) => write!(f, "{holder} is the export's one writer"),
            Self::WriterLapsing(holder) => write!(f, "the write claim of {holder} still runs"),
            Self::ClaimLost(holder) => write!(f, "{holder} has taken the write claim over"),
            Self::Full => f.write_str("the export has no room for another member"),
            Self::OtherDisk => f.write_str("it exports another disk, mode or lease by this name"),
            Self::NotAllowed(address) => write!(f, "the export does not allow {address}"),
            Self::UnknownRevision => {
                f.write_str("it has other content under this name, and not this revision")
            }
            Self::Ailing => f.write_str("its disk fails, hangs or has corrupt blocks"),
            Self::Opening => f.write_str("it is still opening the revision"),
            Self::Bug => f.write_str("the driver has found a bug in itself"),
            Self::Backing(fault) => f.write_str(match fault {
                BackingFault::Gone => "its backing disk is gone",
                BackingFault::Changed => "its backing disk has changed under the export",
                BackingFault::Resized => {
                    "its image has another size: run `cardctl resize` there if the rest is intact"
                }
            }),
        }
    }
}

/// A change that the operator or the block device should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// This node has joined or rejoined the export at this server. The size may have changed.
    Joined(SocketAddr),
    /// This node is not a member at this server, for another reason than was last reported.
    Refused(SocketAddr, Refusal),
    /// The disk has a new size, in sectors.
    Resized(u64),
    /// The export names another policy, or none.
    PolicyNamed(Option<PolicyName>),
    /// The disk node restarted while this member had unflushed writes. All later flushes fail.
    WritesLost,
    /// The disk node lost its link to the member at this address.
    MemberLost(IpAddr),
    /// The disk node has dropped the member at this address, which the export no longer allows.
    MemberDropped(IpAddr),
    /// This block has failed its check, and perhaps later ones of its stripe.
    Corrupt(BlockNo, Culprit),
    /// The member at this address says so of a block that it had from this node.
    Blamed(BlockNo, IpAddr),
}

/// Where a corrupt block has come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Culprit {
    /// This node's memory.
    OwnCache,
    /// The member at this address, which had it cached or passed it on.
    Cache(IpAddr),
    /// The disk of the server at this address.
    Disk(IpAddr),
}

impl fmt::Display for Culprit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OwnCache => f.write_str("this node's cache"),
            Self::Cache(address) => write!(f, "the cache of {address}"),
            Self::Disk(address) => write!(f, "the store of {address}"),
        }
    }
}

/// A node that a member may get its disk from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    /// Where it listens.
    pub address: SocketAddr,
    /// How the last try there has ended, if badly.
    pub refusal: Option<Refusal>,
}

/// A count of blocks, unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Read from this node's own cache.
    LocalHits,
    /// Read from another member.
    PeerHits,
    /// Read from the disk node, whether from its cache or its disk.
    OriginReads,
    /// Read from the backing device.
    DiskReads,
    /// Sent from the cache in softirq context. The transport keeps this count.
    ServedInSoftirq,
    /// Sent from the cache by a thread. The transport keeps this count.
    ServedInThread,
    /// Copied on the way out in a read reply. The transport keeps this count.
    SentCopied,
    /// Written by this node.
    Writes,
    /// Written to the backing device.
    DiskWrites,
    /// Flush requests passed to the backing device.
    DiskFlushes,
    /// Dropped from the cache because of a write.
    Invalidated,
    /// Evicted from the cache.
    Evicted,
    /// Evicted and offered to another member.
    OffersSent,
    /// Offered by another member and kept.
    OffersKept,
    /// Asked of this node and passed on.
    Forwarded,
    /// Sent to the disk node because the policy named no live member, or too many in a row.
    FallbackPolicy,
    /// Sent to the disk node because a peer was suspected, lost or late.
    FallbackPeer,
    /// Sent to the disk node because a peer's copy might have been stale.
    FallbackStale,
    /// Received without having been asked for, or twice.
    Unwanted,
    /// Requests put off for lack of memory or of room at the disk node.
    Deferred,
    /// Times that this node has joined the export again.
    Reconnects,
    /// Requests that failed.
    IoErrors,
    /// Asked of this node by a peer, and left to the disk node because of the serving limit.
    Declined,
    /// Fetched ahead of this node's reads.
    ReadAhead,
    /// Fetched ahead, and dropped before this node had read it.
    ReadAheadUnused,
    /// Checked against their digests.
    Checked,
    /// Found by that check to be corrupt.
    Corrupt,
    /// Times that this node has moved to another server.
    Failovers,
    /// Found at a peer by a search.
    Found,
    /// Asked of a member that was leaving.
    Inherited,
    /// Read by the clients from their own caches or one another's. Only the disk node counts this.
    Saved,
}

impl Counter {
    /// How many counters there are. `counter as usize` is below this.
    pub const COUNT: usize = Self::Saved as usize + 1;

    /// The counter for a block that a read gets from a peer's cache, or else from the disk node.
    pub(crate) fn of_source(is_peer: bool) -> Self {
        match is_peer {
            true => Self::PeerHits,
            false => Self::OriginReads,
        }
    }
}

/// A disk's state at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// Whether the node is a member now.
    pub joined: bool,
    /// Why not, once a try has failed.
    pub refusal: Option<Refusal>,
    /// Whether requests fail at once.
    pub offline: bool,
    /// The export's terms, once the node has joined.
    pub terms: Option<Terms>,
    /// What else the disk node has told of its disk.
    pub details: Details,
    /// The node's id, as of its last join.
    pub id: NodeId,
    /// The number of the member list.
    pub epoch: Epoch,
    /// The members, this node and the disk node included.
    pub members: u32,
    /// The members that run this node's policy, itself included.
    pub cooperating: u32,
    /// The members that this node avoids because they are slow or unreachable.
    pub suspected: u32,
    /// Whether the cache may be used.
    pub leased: bool,
    /// The policy in force.
    pub policy: Option<PolicyName>,
    /// The blocks in the cache.
    pub cached_blocks: u64,
    /// The most blocks that the cache holds.
    pub cache_blocks: u64,
    /// The most of those that the node's budget leaves it now.
    pub quota_blocks: u64,
    /// The bytes that the cache's index takes.
    pub index_bytes: u64,
    /// The fetches that the node keeps track of, and those that are parked behind them.
    pub pending_fetches: u64,
    /// The runs in the map of classes.
    pub class_runs: u64,
    /// The fail-I/O timer.
    pub io_timeout: Option<Duration>,
    /// The most bytes a second that the node sends to its peers.
    pub serve_limit: Option<u64>,
    /// The connections to each member, if the operator has chosen a number.
    pub connections: Option<u8>,
    /// The connections on which blocks now come from the disk node.
    pub open_connections: u8,
    /// The address of the export's one writer. Only the disk node knows it.
    pub writer: Option<IpAddr>,
}

/// One member, as some node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberStatus {
    /// Its id.
    pub id: NodeId,
    /// Where it listens.
    pub address: SocketAddr,
    /// Its policy, its group and the size of its cache.
    pub profile: Profile,
    /// The features that it offers, unless the disk node is too old to tell.
    pub features: Option<Features>,
    /// Its keys and its serving limit, unless it or the disk node is too old to tell.
    pub report: Option<Report>,
    /// How it has answered this node.
    pub health: Health,
    /// What only the disk node knows of it.
    pub tenure: Option<Tenure>,
}

/// How a member has answered a node's probes. There are none unless the two exchange blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Whether the node avoids it.
    pub suspected: bool,
    /// Whether it is suspected, or steadily much slower than the disk node.
    pub lagging: bool,
    /// How long its last answer took. That of the disk node is to a renewal of the lease.
    pub round_trip: Option<Duration>,
}

/// A member's standing in the disk node's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
    /// Whether it has a session. Without one it is on record until its lease ends.
    pub linked: bool,
    /// Whether it may write now.
    pub writer: bool,
    /// What is left of its lease. A read-only export needs none.
    pub lease: Option<Duration>,
    /// What its key opens.
    pub grant: Grant,
    /// What its cache has done, unless it is too old to tell.
    pub usage: Option<Usage>,
}
