// SPDX-License-Identifier: GPL-2.0-only

//! Every size, bound and timer of the protocol.

use core::ops::RangeInclusive;
use core::time::Duration;

/// The version of the wire protocol.
pub const PROTOCOL_VERSION: u8 = 1;

/// The bytes in a sector.
pub const SECTOR_BYTES: usize = 512;
/// The bytes in a block.
pub const BLOCK_BYTES: usize = 4096;
/// The sectors in a block.
pub const BLOCK_SECTORS: u64 = (BLOCK_BYTES / SECTOR_BYTES) as u64;
/// The blocks in a stripe. A set of them fits one word.
pub const STRIPE_BLOCKS: u64 = u64::BITS as u64;
/// The sectors in a stripe, and so in the longest read or write.
pub const STRIPE_SECTORS: u64 = STRIPE_BLOCKS * BLOCK_SECTORS;
/// The sectors in the largest disk: its size in bytes fits a signed 64-bit number.
pub const MAX_SECTORS: u64 = (1 << 54) - 1;
/// The sectors in the longest discard or write-zeroes request.
pub const MAX_TRIM_SECTORS: u32 = 1 << 21;

/// The bytes in the longest frame, without its payload.
pub const MAX_HEAD_BYTES: usize = 208;
/// The bytes in the longest payload.
pub const MAX_PAYLOAD_BYTES: usize = STRIPE_BLOCKS as usize * BLOCK_BYTES;

/// The members of one export, the disk node included.
pub const MAX_MEMBERS: usize = 16384;
/// The clients in one cell.
pub const MAX_SEATS: u16 = 256;
/// The cells of one export. A set of them fits one word.
pub const MAX_CELLS: usize = u64::BITS as usize;
/// The ids that frames and policies have for members. The first release puts that many in one cell.
pub const MAX_PEERS: usize = 1024;
/// The networks that an export may be restricted to.
pub const MAX_PREFIXES: usize = 32;
/// The requests that one member may have in flight.
pub const MAX_SLOTS: usize = 256;
/// The parts that a cache may be split into.
pub const MAX_SHARDS: usize = 64;
/// The blocks in one disk's cache: 1 TiB.
pub const MAX_CACHE_BLOCKS: u64 = 1 << 28;
/// The disk operations that one export holds. Members retry those that don't fit.
pub const MAX_JOBS: usize = 1024;
/// The blocks of write data that one export holds.
pub const MAX_WRITE_BLOCKS: u32 = 12288;
/// One part in this many of both is kept for the oldest retries, so that none starves...
pub const RETRY_RESERVE: u32 = 4;
/// ...and within that, one part in this many of both for the members that hold little.
pub const LIGHT_RESERVE: u32 = 16;
/// A disk operation costs one turn, and one more for every so many blocks.
pub const BLOCKS_PER_COST: u32 = 8;
/// The backing disk may always have operations of this cost at once.
pub const MIN_WINDOW: u32 = 32;
/// It gets fewer once a light member's takes twice the least time seen, and this much more.
pub const QUEUEING_MARGIN: Duration = Duration::from_millis(10);
/// The credits that a member gets in one turn.
pub const MAX_CREDITS: u32 = 8;
/// The writes that a member sends again in one tick.
pub const MAX_RESENDS: usize = 32;
/// The blocks that one export reads from its disk at once.
pub const MAX_READ_BLOCKS: u32 = 8192;
/// The disk node tracks holders only if the members outnumber one part in this many of a cell.
pub const TRACKING_FROM_SHARE: u16 = 16;
/// It starts once more than this many changes have had to invalidate at all members...
pub const TRACKING_THRESHOLD: u32 = 2;
/// ...and stops when reports have cost what it has saved. It remembers this many changes' savings.
pub const TRACKING_SAVINGS: u32 = 4096;
/// The records of who holds which blocks that an export keeps for each member...
pub const HOLDER_RECORDS_PER_MEMBER: u32 = 1024;
/// ...and in all.
pub const MAX_HOLDER_RECORDS: u32 = 1 << 20;
/// The records that a change looks at for each member, before it invalidates at all members.
pub const RECALL_STEPS_PER_MEMBER: usize = 16;
/// The times that a change invalidates at holders alone, before it does so at all members.
pub const MAX_RECALLS: u8 = 4;
/// The longest chain of messages between peers that one read or eviction may set off.
pub const MAX_HOPS: u8 = 6;
/// The notes that a policy may ask room for, for each block of the cache.
pub const MAX_EXTRA_NOTES: u8 = 14;
/// The fetches that one shard keeps track of, and likewise those that are parked behind them.
pub const MAX_PARKED: usize = 4096;
/// The blocks that a member loads for others at once. They fit the backlog of its session.
pub const MAX_LOAD_BLOCKS: u32 = 16384;
/// The polls that one shard has open.
pub const MAX_POLLS: usize = 256;

/// A run of reads counts as a stream once it has this many blocks.
pub const STREAM_BLOCKS: u32 = 128;
/// The most blocks that are fetched ahead of one stream.
pub const MAX_AHEAD_BLOCKS: u64 = 4096;
/// The most blocks that are on their way ahead of all streams. They fit one link's backlog.
pub const MAX_AHEAD_IN_FLIGHT: u64 = 2 * MAX_AHEAD_BLOCKS;
/// A device whose reads are waiting for this many blocks has no need to read ahead.
pub const DEEP_BLOCKS: u32 = 512;
/// The blocks of read-ahead that one export reads from its disk at once.
pub const MAX_AHEAD_AT_DISK: u32 = 1024;
/// How long the disk node may hold read-ahead back. By then a read or a write may be waiting for it.
pub const MAX_AHEAD_DELAY: Duration = Duration::from_millis(500);

/// The bytes in a line of a summary: the unit in which it is sent, and all that one block touches.
pub const SUMMARY_LINE_BYTES: usize = 128;
/// The lines in a part of a summary, which fill a page.
pub const MAX_SUMMARY_LINES: u8 = (BLOCK_BYTES / SUMMARY_LINE_BYTES) as u8;
/// A summary's bits for each cached block. One block in 200 is then listed wrongly.
pub const SUMMARY_BITS_PER_BLOCK: u32 = 12;
/// A summary is sent anew once one part in this many of the cache has changed...
pub const SUMMARY_STALE_SHARE: u32 = 4;
/// ...and after this long, if anything has.
pub const SUMMARY_PERIOD: Duration = Duration::from_secs(60);
/// A shard has room for this many parts of its peers' summaries...
pub const MIN_SUMMARY_PARTS: usize = 256;
/// ...and for one more for every so many blocks that it can hold.
pub const BLOCKS_PER_SUMMARY_PART: usize = 32;

/// The backlog at which a link closes: twice the data of [`MAX_SLOTS`] requests.
pub const MAX_BACKLOG_BYTES: usize = 2 * MAX_SLOTS * MAX_PAYLOAD_BYTES;
/// The backlog from which evicted blocks and notices are dropped instead of sent.
pub const HINT_BACKLOG_BYTES: usize = 16 << 20;
/// The backlog of all sessions together from which the disk node is short of memory.
pub const EXPORT_BACKLOG_BYTES: usize = 64 << 20;
/// The backlog from which a node that is short of memory adds no blocks to a link.
pub const LEAN_BACKLOG_BYTES: usize = 1 << 20;

/// The connections on which one member may get blocks from another.
pub const MAX_CONNECTIONS: u8 = 16;
/// The most that it uses for all members together, unless the attachment sets a number.
pub const DEFAULT_CONNECTIONS: u8 = 4;
/// The bytes that go on one of them before the next has its turn: about what TCP puts in one buffer.
pub const SUBFLOW_TURN_BYTES: usize = 64 << 10;
/// The backlog from which a subflow's turns go to its link.
pub const SUBFLOW_BACKLOG_BYTES: usize = MAX_BACKLOG_BYTES / MAX_CONNECTIONS as usize;

/// The connections that may wait for their handshake at once.
pub const MAX_STRANGERS: usize = 64;
/// How long a connection may take to prove the key and name a disk.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The exports that a list may have, unless its link has the feature for sealed images.
pub const MAX_PLAIN_LISTED: usize = 64;

/// The nodes that one attachment may get its disk from.
pub const MAX_SERVERS: usize = 8;
/// How long the first dial of one of them may take, before the next has its turn.
pub const DIAL_PATIENCE: Duration = Duration::from_millis(700);
/// How long a server may leave a renewal unanswered, or its disk all reads, before members move.
pub const FAILOVER_TIMEOUT: Duration = Duration::from_millis(1250);
/// For this long after a server has failed, only a read that needs it makes a member move there.
pub const SERVER_PENALTY: Duration = Duration::from_secs(10);
/// The ticks for which a member waits for a server to open a revision.
pub const OPENING_TRIES: u8 = 20;
/// How long a member of a sealed image keeps the peers that have not yet rejoined with it, beyond
/// the time that they may need for a round of their servers.
pub const REJOIN_GRACE: Duration = Duration::from_secs(5);
/// The least time between two searches for one read, while no server answers.
pub const SEARCH_INTERVAL: Duration = Duration::from_secs(5);
/// The checked blocks of a hash tree that a reader keeps. They cover up to 512 MiB of data.
pub const TREE_BLOCKS: usize = 1024;
/// Its cache keeps more of them, whatever the policy, in up to one part in this many of its room.
pub const TREE_SHARE: u32 = 16;
/// The corrupt copies that one read may get from caches before it fails.
pub const MAX_CORRUPT_COPIES: u8 = 32;
/// The blocks that a leaving member offers before it waits for its heirs.
pub const BEQUEST_BLOCKS: u32 = 512;
/// The blocks that one shard of an heir asks for at once. Several members may leave together.
pub const MAX_INHERITED_BLOCKS: u32 = 4 * BEQUEST_BLOCKS;

/// How often the host calls [`Disk::tick`](crate::Disk::tick).
pub const TICK: Duration = Duration::from_millis(100);
/// The lease, unless the export sets another.
pub const DEFAULT_LEASE: Duration = Duration::from_secs(4);
/// The leases that an export may set.
pub const LEASE_RANGE: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);
/// A member gives its lease up early by one part in this many, which covers clock drift.
pub const DRIFT_MARGIN: u32 = 16;
/// The longest time between two lease renewals, which double as keep-alives.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// The silence after which a link is closed.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(6);
/// The silence after which a link between two peers counts as unused, and is closed.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The pause between two tries to reach a node.
pub const REDIAL_DELAY: Duration = Duration::from_millis(500);
/// How long a probed peer may be silent before it is suspected. A read waits as long for peers that
/// may pass its fetch on, and then goes to the disk node.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(1);
/// How much longer than usual a live holder may take over a fetch, before that counts as lost.
pub const HOLDER_PATIENCE: Duration = Duration::from_secs(30);
/// How long a request may take before it fails, unless the attachment sets another time.
pub const DEFAULT_IO_TIMEOUT: Duration = Duration::from_secs(60);
/// The least time between two probes of a peer that is in use.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A probe is slow if it takes this many times as long as the disk node's answers, and as fetches...
pub const SLOW_FACTOR: u32 = 4;
/// ...and this much more.
pub const SLOW_MARGIN: Duration = Duration::from_millis(20);
/// A peer is slow after this many slow probes in a row.
pub const SLOW_PROBES: u8 = 3;
/// How far a client's serving of its peers may run ahead of its limit.
pub const SERVING_BURST: Duration = Duration::from_millis(100);
/// How long a member of the first release keeps a fetch parked.
pub const PARKING_TIMEOUT: Duration = Duration::from_secs(6);
/// How long a poll stays open.
pub const POLL_TIMEOUT: Duration = Duration::from_secs(6);
/// How long a cache counts as short of memory after the kernel has shrunk it.
pub const PRESSURE_SPAN: Duration = Duration::from_secs(1);
