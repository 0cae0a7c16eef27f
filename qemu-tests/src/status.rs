// SPDX-License-Identifier: GPL-2.0-only

//! The output of `cardctl status --json`.

use serde::Deserialize;
use serde_json::{Map, Value};

/// One node's status.
#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub disks: Vec<DiskStatus>,
    /// The fields not named above.
    #[serde(flatten)]
    pub other: Map<String, Value>,
}

/// A disk that the node exports or attaches.
#[derive(Clone, Debug, Deserialize)]
pub struct DiskStatus {
    pub name: String,
    pub device: String,
    pub policy: String,
    pub members: u64,
    pub cached_blocks: u64,
    pub counters: Counters,
    /// The fields not named above.
    #[serde(flatten)]
    pub other: Map<String, Value>,
}

/// A disk's counters, in 4 KiB blocks.
#[derive(Clone, Debug, Deserialize)]
pub struct Counters {
    pub local_hits: u64,
    pub peer_hits: u64,
    pub origin_reads: u64,
    pub disk_reads: u64,
    pub served_in_softirq: u64,
    pub served_in_thread: u64,
    pub sent_copied: u64,
    /// The counters not named above.
    #[serde(flatten)]
    pub other: Map<String, Value>,
}
