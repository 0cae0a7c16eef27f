// SPDX-License-Identifier: GPL-2.0-only

//! A disk's latencies and byte counts.

use std::time::Duration;

use crate::bindings::{card_latency, card_traffic, CARD_LATENCY_BUCKETS};

const BUCKETS: usize = CARD_LATENCY_BUCKETS as usize;

/// What a disk has done since it came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The bytes of the frames that it has sent to other nodes.
    pub bytes_sent: u64,
    /// The bytes of those that it has received.
    pub bytes_received: u64,
    /// The reads of the local device that have succeeded.
    pub reads: Latency,
    /// The writes of the local device that have succeeded.
    pub writes: Latency,
}

/// How long requests took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latency {
    /// The requests that ended at once, as a cached read does. The driver reads no clock for them.
    pub untimed: u64,
    /// The time that the others took together.
    pub total: Duration,
    /// The others. Each is in the first bucket whose [`Latency::bound`] it is below.
    pub buckets: [u64; BUCKETS],
}

impl Traffic {
    pub(crate) fn decode(raw: &card_traffic) -> Self {
        let latency = |raw: &card_latency| Latency {
            untimed: raw.untimed,
            total: Duration::from_nanos(raw.total_ns),
            buckets: raw.buckets,
        };
        Self {
            bytes_sent: raw.bytes_sent,
            bytes_received: raw.bytes_received,
            reads: latency(&raw.reads),
            writes: latency(&raw.writes),
        }
    }
}

impl Latency {
    /// The end of a bucket: 1 µs for the first, and twice as much for each next. The last has none.
    pub fn bound(bucket: usize) -> Option<Duration> {
        (bucket < BUCKETS - 1).then(|| Duration::from_micros(1 << bucket))
    }

    /// All the requests, timed or not.
    pub fn count(&self) -> u64 {
        self.untimed + self.buckets.iter().sum::<u64>()
    }
}
