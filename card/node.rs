// SPDX-License-Identifier: GPL-2.0-only

//! What connections and reclaim see of this node: its disks and its key.

use core::net::IpAddr;

use coopcache::Fault;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

use crate::host::{Disk, Host};
use crate::ratelimit::RateLimit;
use crate::sys::crypto::{self, Key};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::shrinker::Shrink;
use crate::table::Table;

/// The node as a whole. All its methods work in softirq context.
#[pin_data]
pub(crate) struct Node {
    /// The exported and attached disks.
    #[pin]
    pub(crate) disks: Table<Disk>,
    /// The connections that were closed because the keys differed.
    pub(crate) wrong_keys: Atomic<u64>,
    /// The connections that were closed because the protocol versions differed.
    pub(crate) wrong_versions: Atomic<u64>,
    /// The connections that were closed for a malformed or truncated frame.
    pub(crate) bad_frames: Atomic<u64>,
    /// The connections that were closed before their handshake, as too many or too slow.
    pub(crate) strangers_dropped: Atomic<u64>,
    /// The cluster key, while there are disks.
    #[pin]
    key: BhLock<Option<Key>>,
    messages: RateLimit,
}

impl Node {
    /// Makes a node with no disk and no key.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let node = pin_init!(Self {
            disks <- Table::new(),
            wrong_keys: Atomic::new(0),
            wrong_versions: Atomic::new(0),
            bad_frames: Atomic::new(0),
            strangers_dropped: Atomic::new(0),
            key <- new_bh_lock!(None, "card::Node::key"),
            messages: RateLimit::new(),
        });
        Arc::pin_init(node, GFP_KERNEL)
    }

    /// Counts a connection that the transport has closed before its handshake.
    pub(crate) fn count_stranger_dropped(&self) {
        self.strangers_dropped.add(1, Relaxed);
    }

    /// Replaces the key, and wipes the old one.
    pub(crate) fn set_key(&self, key: Option<Key>) {
        *self.key.lock() = key;
    }

    /// Whether `key` is the node's key.
    pub(crate) fn has_key(&self, key: &Key) -> bool {
        self.key.lock().as_ref() == Some(key)
    }
}

impl coopcache::Node<Host> for Node {
    type DiskRef = Arc<Disk>;

    fn nonce(&self) -> [u8; 32] {
        crypto::nonce()
    }

    fn sign(&self, transcript: &[u8]) -> [u8; 32] {
        let key = self.key.lock();
        key.as_ref().map_or([0; 32], |key| key.sign(transcript))
    }

    fn verify(&self, transcript: &[u8], proof: &[u8; 32]) -> bool {
        let key = self.key.lock();
        key.as_ref()
            .is_some_and(|key| key.verify(transcript, proof))
    }

    fn find_disk(&self, wanted: impl Fn(&Disk) -> bool) -> Option<Arc<Disk>> {
        self.disks.iter().find(|disk| wanted(disk))
    }

    fn report(&self, remote: IpAddr, fault: Fault) {
        let count = match fault {
            Fault::WrongKey => &self.wrong_keys,
            Fault::Version(_) => &self.wrong_versions,
            Fault::BadFrame | Fault::Truncated => &self.bad_frames,
        };
        count.add(1, Relaxed);
        if self.messages.allows() {
            pr_notice!(
                "closed a connection with {}\n",
                format_args!("{remote}: {fault}")
            );
        }
    }
}

impl Shrink for Node {
    fn count(&self) -> u64 {
        self.disks.iter().map(|disk| disk.cached_blocks()).sum()
    }

    /// Each disk gives in proportion to what it holds.
    fn shrink(&self, pages: u64) -> u64 {
        let total = self.count().max(1);
        let share = |disk: &Disk| pages.saturating_mul(disk.cached_blocks()).div_ceil(total);
        self.disks
            .iter()
            .map(|disk| disk.shrink(share(&disk)))
            .sum()
    }
}
