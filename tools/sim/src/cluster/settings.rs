// SPDX-License-Identifier: GPL-2.0-only

//! What a cluster, a node and a request are made from.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use coopcache::limits::{
    BLOCK_SECTORS, DEFAULT_IO_TIMEOUT, DEFAULT_LEASE, MAX_SEATS, STRIPE_SECTORS,
};
use coopcache::policy::Table;
use coopcache::{Access, ExportName, Extent, Geometry, Op, Rule, Sector, Sizes, Terms};

use super::{Pattern, ZEROS};

/// The port on which every node listens.
pub const PORT: u16 = 7000;

/// The name of every export.
pub const EXPORT: ExportName = ExportName::new(b"disk").unwrap();

/// A machine. Unlike a member's id, its number never changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeNo(pub usize);

impl NodeNo {
    const FIRST_ADDRESS: u32 = Ipv4Addr::new(198, 18, 0, 1).to_bits();

    /// Where the node listens.
    pub fn address(self) -> SocketAddr {
        let ip = Ipv4Addr::from_bits(Self::FIRST_ADDRESS + self.0 as u32);
        (ip, PORT).into()
    }

    /// The node that would listen at `address`.
    pub(crate) fn at(address: SocketAddr) -> Option<Self> {
        let (IpAddr::V4(ip), PORT) = (address.ip(), address.port()) else {
            return None;
        };
        Some(Self(ip.to_bits().checked_sub(Self::FIRST_ADDRESS)? as usize))
    }
}

impl fmt::Debug for NodeNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node{}", self.0)
    }
}

/// What a node does when it finds one of its invariants broken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnBug {
    /// It panics. If a rule is waived it goes on, so that the checkers must find the harm.
    #[default]
    PanicUnlessWaived,
    /// It panics.
    Panic,
    /// It fails its disk, as the kernel does.
    FailDisk,
}

/// The laws of a simulated world.
#[derive(Clone)]
pub struct Settings {
    /// Decides every latency, slice, nonce and failure.
    pub seed: u64,
    /// How long a frame travels.
    pub latency: RangeInclusive<Duration>,
    /// How long the backing disk takes. Operations overtake each other within this range.
    pub disk_latency: RangeInclusive<Duration>,
    /// How long each operation, and each 64 KiB of it, keeps the backing disk from starting the next.
    pub disk_service: Duration,
    /// The chance that an input ends within a frame.
    pub slicing: f32,
    /// The chance that other events run, as if on another CPU, where the protocol holds no lock.
    pub preemption: f32,
    /// A safety rule that no node keeps.
    pub waived: Option<Rule>,
    /// What follows a broken invariant.
    pub on_bug: OnBug,
    /// The options that a new node starts with.
    pub options: Options,
    /// Whether the history keeps every message.
    pub log_messages: bool,
    /// Whether to print all that happens.
    pub trace: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            seed: 0,
            latency: Duration::from_micros(50)..=Duration::from_micros(150),
            disk_latency: Duration::from_micros(200)..=Duration::from_millis(2),
            disk_service: Duration::ZERO,
            slicing: 0.2,
            preemption: 0.0,
            waived: None,
            on_bug: OnBug::default(),
            options: Options::default(),
            log_messages: true,
            trace: false,
        }
    }
}

impl Settings {
    /// The defaults, with every node running `policy`.
    pub fn with_policy(policy: Table) -> Self {
        let mut settings = Self::default();
        settings.options.policy = Some(policy);
        settings
    }
}

/// How a node sets up the disk that it exports or attaches.
#[derive(Clone, Copy)]
pub struct Options {
    /// The most blocks that the cache holds.
    pub cache_blocks: u64,
    /// The fail-I/O timer.
    pub io_timeout: Option<Duration>,
    /// The lengths of the tables.
    pub sizes: Sizes,
    /// The policy.
    pub policy: Option<Table>,
    /// The blocks from which a stream is read ahead of.
    pub read_ahead: Option<u32>,
    /// The connections that bring blocks from each member.
    pub connections: Option<u8>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_blocks: 1024,
            io_timeout: Some(DEFAULT_IO_TIMEOUT),
            sizes: Sizes {
                slots: 16,
                shards: 1,
                members: 16,
                seats: MAX_SEATS,
                jobs: 64,
                holder_records: 1024,
            },
            policy: None,
            read_ahead: None,
            connections: None,
        }
    }
}

/// The terms of a write-through disk of 64 stripes, with the default lease.
pub fn terms(access: Access) -> Terms {
    Terms {
        identity: [1; 16],
        access,
        lease: DEFAULT_LEASE,
        policy: None,
        geometry: Geometry {
            sectors: 64 * STRIPE_SECTORS,
            logical_block_bytes: 512,
            physical_block_bytes: 4096,
            read_ahead_sectors: 256,
            discard_bytes: 4096,
            rotational: false,
            write_back: false,
        },
    }
}

/// The extent of these sectors.
pub fn sectors(range: Range<u64>) -> Extent {
    Extent {
        start: Sector(range.start),
        end: Sector(range.end),
    }
}

/// The extent of these blocks.
pub fn blocks(range: Range<u64>) -> Extent {
    sectors(range.start * BLOCK_SECTORS..range.end * BLOCK_SECTORS)
}

/// What a request asks of a block device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Io {
    /// What to do.
    pub op: Op,
    /// Where.
    pub extent: Extent,
    /// Whether a change must be durable when it completes.
    pub fua: bool,
    /// What a write puts in each sector.
    pub pattern: Pattern,
}

impl Io {
    /// Any operation, without FUA. A write writes zeros.
    pub fn new(op: Op, extent: Extent) -> Self {
        Self {
            op,
            extent,
            fua: false,
            pattern: ZEROS,
        }
    }

    /// A read.
    pub fn read(extent: Extent) -> Self {
        Self::new(Op::Read, extent)
    }

    /// A write of `pattern`.
    pub fn write(extent: Extent, pattern: Pattern) -> Self {
        Self {
            pattern,
            ..Self::new(Op::Write, extent)
        }
    }

    /// A flush.
    pub fn flush() -> Self {
        Self::new(Op::Flush, Extent::default())
    }

    /// The same with FUA.
    pub fn with_fua(self) -> Self {
        Self { fua: true, ..self }
    }
}

impl fmt::Debug for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Extent { start, end } = self.extent;
        match self.op {
            Op::Flush => write!(f, "Flush")?,
            Op::Write => write!(f, "Write of {} to {}..{}", self.pattern, start.0, end.0)?,
            op => write!(f, "{op:?} of {}..{}", start.0, end.0)?,
        }
        f.write_str(if self.fua { " with FUA" } else { "" })
    }
}
