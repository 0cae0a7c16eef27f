// SPDX-License-Identifier: GPL-2.0-only

//! One disk's byte counts and latency histograms. Counting takes no lock, in any context.

use coopcache::{Instant, Op};
use kernel::prelude::*;

use crate::sys::uapi::{card_latency, card_traffic, CARD_LATENCY_BUCKETS};
use crate::sys::{clock, counters::Counters};

const SENT: usize = 0;
const RECEIVED: usize = 1;

/// What a disk has exchanged with other nodes, and how long its requests took.
pub(crate) struct Traffic {
    bytes: Counters<2>,
    reads: Histogram,
    writes: Histogram,
}

impl Traffic {
    /// Allocates counts that read zero.
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            bytes: Counters::new()?,
            reads: Histogram(Counters::new()?),
            writes: Histogram(Counters::new()?),
        })
    }

    /// Counts bytes that have gone to another node.
    #[inline]
    pub(crate) fn count_sent(&self, bytes: usize) {
        if bytes != 0 {
            self.bytes.add(SENT, bytes as u64);
        }
    }

    /// Counts bytes that have come from another node.
    #[inline]
    pub(crate) fn count_received(&self, bytes: usize) {
        self.bytes.add(RECEIVED, bytes as u64);
    }

    /// Counts a request that has just succeeded. Without `started` no clock is read.
    #[inline]
    pub(crate) fn time(&self, op: Op, started: Option<Instant>) {
        match op {
            Op::Read => self.reads.add(started),
            Op::Write => self.writes.add(started),
            _ => {}
        }
    }

    /// The sums over all CPUs, for the disk `index`.
    pub(crate) fn totals(&self, index: u32) -> card_traffic {
        card_traffic {
            index,
            bytes_sent: self.bytes.total(SENT),
            bytes_received: self.bytes.total(RECEIVED),
            reads: self.reads.totals(),
            writes: self.writes.totals(),
            ..card_traffic::default()
        }
    }
}

const BUCKETS: usize = CARD_LATENCY_BUCKETS as usize;
const UNTIMED: usize = BUCKETS;
const TOTAL_NS: usize = BUCKETS + 1;

/// The buckets, and then the two other counts of a `card_latency`.
struct Histogram(Counters<{ BUCKETS + 2 }>);

impl Histogram {
    #[inline]
    fn add(&self, started: Option<Instant>) {
        let Some(started) = started else {
            return self.0.add(UNTIMED, 1);
        };
        let nanoseconds = clock::now().0.saturating_sub(started.0);
        let bits = u64::BITS - (nanoseconds / 1000).leading_zeros();
        self.0.add((bits as usize).min(BUCKETS - 1), 1);
        self.0.add(TOTAL_NS, nanoseconds);
    }

    fn totals(&self) -> card_latency {
        let total = |index| self.0.total(index);
        card_latency {
            untimed: total(UNTIMED),
            total_ns: total(TOTAL_NS),
            buckets: core::array::from_fn(total),
        }
    }
}
