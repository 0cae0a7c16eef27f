// SPDX-License-Identifier: GPL-2.0-only

//! The most requests a second that a cluster of web servers can serve.
//!
//! The replay counts what the requests take, and table 1 of Cuenca-Acuna and Nguyen prices it. Each
//! node has a CPU, a disk and a link. The work is spread evenly over the nodes and the clients never
//! pause, so whichever of the three has the most to do sets the rate.

use coopcache::limits::BLOCK_BYTES;
use serde::Serialize;

use crate::replay::Report;

// The paper's times are in milliseconds, and its rates in bytes a millisecond.
const PARSE_AND_SERVE: f64 = 0.1 + 0.1;
const SERVING_RATE: f64 = 11_500.0;
const FILE_REQUEST: f64 = 0.003;
const BLOCK_OF_FILE: f64 = 0.010;
const PEER_REQUEST: f64 = 0.007;
const NEW_BLOCK: f64 = 0.01;
const EVICTED_MASTER: f64 = 0.16;
const SEEK: f64 = 18.8;
const DISK_RATE: f64 = 3000.0;
const MESSAGE: f64 = 0.003;
const LINK_RATE: f64 = 128_000.0;

/// What a cluster has done for its clients.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// The requests.
    pub requests: u64,
    /// The bytes in their replies.
    pub reply_bytes: u64,
    /// The 64 KiB chunks of files in which a request missed. A disk seeks once for each.
    pub disk_chunks: u64,
    /// The blocks read from a disk.
    pub disk_reads: u64,
    /// The messages between nodes.
    pub messages: u64,
    /// The bytes in them.
    pub bytes_sent: u64,
    /// What a cooperative cache adds. A server that distributes requests has none.
    pub blocks: Option<BlockWork>,
}

/// The blocks that a cooperative cache has handled.
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockWork {
    /// Looked up for a request.
    pub read: u64,
    /// Got from another node.
    pub fetched: u64,
    /// Asked of a node that passed the request on.
    pub forwarded: u64,
    /// Evicted and sent to another node.
    pub offered: u64,
}

impl BlockWork {
    /// Those of a run.
    pub fn of(report: &Report) -> Self {
        Self {
            read: report.block_reads,
            fetched: report.block_reads - report.local_hits,
            forwarded: report.per_node.iter().map(|node| node.forwarded).sum(),
            offered: report.per_node.iter().map(|node| node.offers_sent).sum(),
        }
    }
}

/// A part of each node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Part {
    Cpu,
    Disk,
    Link,
}

/// How fast a cluster is, and why it is no faster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Throughput {
    /// Its rate.
    pub requests_per_second: f64,
    /// The part that is always busy then.
    pub bottleneck: Part,
}

impl Work {
    /// The rate at which so many nodes get through it.
    pub fn throughput(&self, nodes: usize) -> Throughput {
        let demands = [Part::Cpu, Part::Disk, Part::Link].map(|part| (self.millis(part), part));
        let (millis, bottleneck) = (demands.into_iter())
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .expect("a node has parts");
        Throughput {
            requests_per_second: 1e3 * nodes as f64 * self.requests as f64 / millis,
            bottleneck,
        }
    }

    /// The time that one such part would take over all of it.
    fn millis(&self, part: Part) -> f64 {
        let (requests, reply_bytes) = (self.requests as f64, self.reply_bytes as f64);
        match part {
            Part::Cpu => {
                let caching = self.blocks.map_or(0.0, |blocks| {
                    requests * FILE_REQUEST
                        + blocks.read as f64 * BLOCK_OF_FILE
                        + blocks.fetched as f64 * (PEER_REQUEST + NEW_BLOCK)
                        + blocks.forwarded as f64 * PEER_REQUEST
                        + blocks.offered as f64 * EVICTED_MASTER
                });
                requests * PARSE_AND_SERVE + reply_bytes / SERVING_RATE + caching
            }
            Part::Disk => {
                self.disk_chunks as f64 * SEEK
                    + self.disk_reads as f64 * BLOCK_BYTES as f64 / DISK_RATE
            }
            Part::Link => {
                (requests + self.messages as f64) * MESSAGE
                    + (reply_bytes + self.bytes_sent as f64) / LINK_RATE
            }
        }
    }
}
