// SPDX-License-Identifier: GPL-2.0-only

//! Read-ahead: the reader notices streams among its reads, and fetches ahead of them into its cache.
//!
//! Only the reader sees a stream, because its blocks have different homes. It fetches them as it
//! would for a read, so they are as fresh as any other cached block.
//!
//! A wrong guess costs a disk read, so guesses are paid for from an *allowance*. A block that is
//! used pays its price back, and every block that the device reads adds a little. Whatever the
//! workload, the blocks that go unused are therefore at most one in [`EARNING_SHARE`], plus
//! [`FIRST_ALLOWANCE`].

use core::ops::Range;

use super::Reply;
use crate::cache::{Displaced, LockedShard, Unused};
use crate::limits::{
    BLOCK_SECTORS, DEEP_BLOCKS, MAX_AHEAD_BLOCKS, MAX_AHEAD_IN_FLIGHT, STRIPE_BLOCKS,
};
use crate::optional::Purpose;
use crate::policy::{Answer, PolicyId, Queue};
use crate::request::Slot;
use crate::{BlockNo, Blocks, Counter, Disk, Extent, Host, Input, Lock, Op, Rank, Stripe, Tag};

/// The streams that a disk follows at once.
const STREAMS: usize = 16;
/// The allowance, in blocks, of a disk that has read nothing yet.
const FIRST_ALLOWANCE: u64 = 512;
/// The allowance grows by one block for every so many that the device reads.
const EARNING_SHARE: u64 = 32;
/// A young stream may skip this many blocks, such as the unused end of a file. An older one may
/// skip a stripe.
const GAP_BLOCKS: u64 = 8;
/// A window takes at most one part in this many of the cache.
const WINDOW_SHARE: u64 = 8;
/// For this many ticks after its queue was deep, a device does not read ahead.
const DEEP_TICKS: u8 = 5;

/// A read that the cache could not have served without read-ahead.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    pub(crate) blocks: Blocks,
    /// How many of them had been read ahead, and how many had to be asked for.
    pub(crate) used: u32,
    pub(crate) missed: u32,
    /// The blocks that the cache can hold.
    pub(crate) capacity: u64,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    /// The block after the last that it has read.
    next: u64,
    /// The block after the last that has been fetched ahead of it.
    fetched: u64,
    /// The blocks that it has read. This is also its window, within the limits.
    length: u64,
}

/// One disk's streams, the most recent first.
pub(crate) struct Streams {
    streams: [Stream; STREAMS],
    /// The length from which a stream is read ahead of, unless read-ahead is off.
    threshold: Option<u32>,
    /// The blocks that may be fetched ahead, times [`EARNING_SHARE`].
    allowance: u64,
    /// The blocks that were on their way at the last tick, plus those fetched and less those used since.
    in_flight: u64,
    deep_ticks: u8,
}

impl Streams {
    pub(crate) fn new() -> Self {
        Self {
            streams: [Stream::default(); STREAMS],
            threshold: None,
            allowance: FIRST_ALLOWANCE * EARNING_SHARE,
            in_flight: 0,
            deep_ticks: 0,
        }
    }

    /// Stops reading ahead for a while. The streams then start afresh, with small windows.
    fn pause(&mut self) {
        self.deep_ticks = DEEP_TICKS;
        self.streams = [Stream::default(); STREAMS];
    }

    fn earn(&mut self, refunded: u32, read: u32) {
        self.in_flight = self.in_flight.saturating_sub(refunded.into());
        let earned = u64::from(refunded) * EARNING_SHARE + u64::from(read);
        self.allowance = (self.allowance + earned).min(2 * MAX_AHEAD_BLOCKS * EARNING_SHARE);
    }

    /// Follows a read, and returns the blocks to fetch ahead of it.
    fn follow(&mut self, read: Sighting) -> Option<Range<u64>> {
        self.earn(read.used, read.used + read.missed);
        let threshold = u64::from(self.threshold.filter(|_| self.deep_ticks == 0)?);
        let first = read.blocks.iter().next()?.0;
        let end = first + u64::from(read.blocks.len());

        let continues = |stream: &Stream| {
            let gap = match stream.length >= threshold {
                true => STRIPE_BLOCKS,
                false => GAP_BLOCKS,
            };
            let reach = stream.next.saturating_sub(gap)..=stream.next.max(stream.fetched) + gap;
            stream.length > 0 && reach.contains(&first)
        };
        let known = self.streams.iter().position(continues);
        self.streams[..=known.unwrap_or(STREAMS - 1)].rotate_right(1);
        let stream = &mut self.streams[0];
        if known.is_none() {
            *stream = Stream::default();
        }

        let most = (read.capacity / WINDOW_SHARE).clamp(1, MAX_AHEAD_BLOCKS);
        stream.length += end.saturating_sub(first.max(stream.next));
        stream.length = stream.length.min(most.max(threshold));
        // A miss within the window shows that the cache could not keep that many blocks.
        if read.missed > 0 && (stream.next..stream.fetched).contains(&first) {
            stream.length /= 2;
        }
        stream.next = stream.next.max(end);
        if stream.length < threshold {
            return None;
        }

        // The window moves in steps, so that the disk gets whole stripes, and several at a time.
        let (window, start) = (stream.length.min(most), stream.fetched.max(stream.next));
        let room = MAX_AHEAD_IN_FLIGHT.saturating_sub(self.in_flight);
        let mut end = (stream.next + window).min(start + room.min(self.allowance / EARNING_SHARE));
        if window >= 2 * STRIPE_BLOCKS {
            end -= end % STRIPE_BLOCKS;
        }
        let wanted = end.checked_sub(start)?;
        if wanted == 0 || wanted < (start - stream.next) / 4 {
            return None;
        }
        stream.fetched = end;
        self.allowance -= wanted * EARNING_SHARE;
        self.in_flight += wanted;
        Some(start..end)
    }
}

impl<H: Host> Disk<H> {
    /// Reads ahead of each stream that is `threshold` blocks long. `None` turns read-ahead off.
    pub fn set_read_ahead(&self, threshold: Option<u32>) {
        self.streams.with(|streams| streams.threshold = threshold);
    }

    /// Fetches ahead of `read`, if that is part of a stream. No lock may be held.
    #[inline(never)]
    pub(crate) fn read_ahead(&self, read: Sighting) {
        let Some(window) = self.streams.with(|streams| streams.follow(read)) else {
            return;
        };
        let length = window.end - window.start;
        let extent = Extent::new(BlockNo(window.start).sector(), length * BLOCK_SECTORS);
        let mut unspent = length as u32;
        let is_deep = self.awaited_blocks() >= self.deep_blocks();
        if let Some(leaves) = self.leaves_over(extent).filter(|_| !is_deep) {
            for stripe in leaves.stripes().map(Stripe) {
                self.lock_stripe(stripe, 0, |shard| shard.fetch_ahead(leaves, stripe));
            }
        }
        for stripe in extent.stripes().map(Stripe).filter(|_| !is_deep) {
            unspent -= self.lock_stripe(stripe, 0, |shard| {
                let end = extent.end.min(shard.session.end);
                shard.fetch_ahead(Extent { end, ..extent }, stripe)
            });
        }
        self.streams.with(|streams| {
            streams.earn(unspent, 0);
            if is_deep {
                streams.pause();
            }
        });
    }

    /// Counts the read-ahead that is in flight, and extends a pause while the queue stays deep.
    pub(crate) fn tick_read_ahead(&self) {
        let mut in_flight = 0;
        self.each_shard(|shard| in_flight += shard.outstanding.blocks_for(Purpose::Ahead));
        let is_paused = self.streams.with(|streams| {
            streams.in_flight = in_flight.into();
            streams.deep_ticks = streams.deep_ticks.saturating_sub(1);
            streams.deep_ticks > 0
        });
        if is_paused && self.awaited_blocks() >= self.deep_blocks() / 2 {
            self.streams.with(Streams::pause);
        }
    }

    /// The depth from which the device is busy enough without read-ahead.
    ///
    /// It is lower without a policy, where read-ahead adds a copy, and an invalidation to the next write.
    fn deep_blocks(&self) -> u32 {
        match self.with_shard(Stripe(0), |shard| shard.policy.id()) {
            PolicyId::NONE => DEEP_BLOCKS / 2,
            _ => DEEP_BLOCKS,
        }
    }

    /// The blocks that the device's reads are waiting for.
    fn awaited_blocks(&self) -> u32 {
        let missing = |slot: &mut Slot<H>| {
            let read = slot.inflight.as_ref().filter(|io| io.op == Op::Read);
            read.map_or(0, |read| read.missing.len())
        };
        self.slots.iter().map(|slot| slot.with(missing)).sum()
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Asks for the blocks of `extent` in `stripe` that are neither here nor coming. Returns how many.
    fn fetch_ahead(&mut self, extent: Extent, stripe: Stripe) -> u32 {
        let is_usable = self.leased() && self.session.link.is_some() && self.index.capacity() > 0;
        if !is_usable || extent.sectors() == 0 {
            return 0;
        }
        let all = extent.blocks_in(stripe);
        let absent = all.without(self.outstanding.coming(all, Rank::NONE).0);
        let blocks = absent.without(self.index.among(absent));
        if !blocks.is_empty() {
            self.host().count(Counter::ReadAhead, blocks.len());
            self.input.read_blocks = blocks.len() as u8;
            self.fetch_tracked(Tag::of_read_ahead(stripe), Purpose::Ahead, blocks);
        }
        blocks.len()
    }

    /// Caches `blocks` as unused. Those that the policy does not accept stay until they are read.
    pub(crate) fn keep_ahead<I: Input<H>>(&mut self, reply: &Reply<'_, H, I>, blocks: Blocks) {
        let host = self.host();
        for block in blocks.iter() {
            let answer = self.hook_request(block, reply.event(self.session.cell));
            let accepted = answer.filter(|&(answer, _)| answer == Answer::Accept);
            let output = accepted.map(|(_, output)| output);
            if self.index.has_too_many_unused() {
                self.evict_unused();
            }
            let (stamp, page) = (reply.data.stamp, |spare| {
                reply.payload.page(block, host, spare)
            });
            let displaced = Displaced::MayBeOffered;
            if self.keep(block, stamp, output.unwrap_or_default(), displaced, page) {
                let queue = output.map(|it| it.queue.unwrap_or(Queue::PLAIN));
                let unused = Unused::new(queue, reply.is_from_peer(), self.now);
                self.index.set_unused(block, unused);
            } else {
                host.count(Counter::ReadAheadUnused, 1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_on_its_way_stays_bounded_however_many_streams_use_their_windows() {
        let mut streams = Streams::new();
        streams.threshold = Some(128);
        let (mut fetched, mut waiting, mut most) = ([0; 12], 0, 0);
        for stripe in 0..4096 {
            for (fetched, nth) in fetched.iter_mut().zip(0..) {
                let blocks = Blocks::all_of(Stripe((nth << 20) + stripe));
                let used = if blocks.stripe.first_block().0 < *fetched {
                    64
                } else {
                    0
                };
                waiting -= u64::from(used);
                let window = streams.follow(Sighting {
                    blocks,
                    used,
                    missed: 64 - used,
                    capacity: 1 << 20,
                });
                if let Some(window) = window {
                    (*fetched, waiting) = (window.end, waiting + window.end - window.start);
                }
                most = most.max(waiting);
            }
        }
        assert!(
            (MAX_AHEAD_BLOCKS..=MAX_AHEAD_IN_FLIGHT).contains(&most),
            "{most}"
        );
    }
}
