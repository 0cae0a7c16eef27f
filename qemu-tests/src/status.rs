// SPDX-License-Identifier: GPL-2.0-only

//! The output of `cardctl status --json`.

use std::net::IpAddr;
use std::ops::Sub;

use serde::Deserialize;

/// One node's status.
#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub disks: Vec<DiskStatus>,
    pub node: NodeStatus,
}

/// The loaded policies, and the connections that the node has closed.
#[derive(Clone, Debug, Deserialize)]
pub struct NodeStatus {
    pub policies: Vec<String>,
    pub wrong_keys: u64,
    pub wrong_versions: u64,
    pub bad_frames: u64,
    pub strangers_dropped: u64,
}

/// A disk that the node exports or attaches.
#[derive(Clone, Debug, Deserialize)]
pub struct DiskStatus {
    pub name: String,
    pub device: String,
    pub role: String,
    pub state: String,
    pub reason: Option<String>,
    pub access: Option<String>,
    pub server: IpAddr,
    pub writer: Option<IpAddr>,
    pub policy: String,
    pub members: u64,
    pub cooperating: u64,
    pub suspected: u64,
    pub leased: bool,
    pub cached_blocks: u64,
    pub cache_blocks: u64,
    pub index_bytes: u64,
    pub class_runs: u64,
    pub connections: Option<u64>,
    pub open_connections: Option<u64>,
    #[serde(default)]
    pub root: bool,
    pub revision: Option<u64>,
    pub counters: Counters,
}

impl DiskStatus {
    /// Whether the node is a member now.
    pub fn is_connected(&self) -> bool {
        self.state == "connected"
    }
}

macro_rules! counters {
    ($($name:ident),* $(,)?) => {
        /// A disk's counters. Subtracting earlier ones gives what has happened since.
        #[derive(Clone, Copy, Debug, Deserialize)]
        pub struct Counters {
            $(#[serde(default)] pub $name: u64,)*
        }

        impl Sub for Counters {
            type Output = Self;

            fn sub(self, earlier: Self) -> Self {
                Self { $($name: self.$name - earlier.$name,)* }
            }
        }
    };
}

counters! {
    local_hits, peer_hits, origin_reads, disk_reads,
    served_in_softirq, served_in_thread, sent_copied,
    writes, disk_writes, disk_flushes, invalidated,
    evicted, offers_sent, offers_kept, forwarded,
    fallback_policy, fallback_peer, fallback_stale,
    unwanted, deferred, reconnects, io_errors, read_ahead, read_ahead_unused,
    checked, corrupt, failovers, found, inherited, saved,
}
