// SPDX-License-Identifier: GPL-2.0-only

//! What connections and reclaim see of this node: its disks and its keys.

use core::net::IpAddr;

use coopcache::{Fault, Key as _};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

use crate::disk_table::DiskTable;
use crate::host::{Disk, Host};
use crate::log::{log, RateLimit, RecentFaults};
use crate::sys::crypto::{self, Key};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::shrinker::Shrink;

/// The key that a node dials with, and one that it also accepts.
pub(crate) type Keys = coopcache::Keys<Key>;

/// The node as a whole. All its methods work in softirq context.
#[pin_data]
pub(crate) struct Node {
    /// The exported and attached disks.
    #[pin]
    pub(crate) disks: DiskTable<Disk>,
    /// The connections that were closed because the keys differed.
    pub(crate) wrong_keys: Atomic<u64>,
    /// The connections that were closed because the protocol versions differed.
    pub(crate) wrong_versions: Atomic<u64>,
    /// The connections that were closed for a malformed or truncated frame.
    pub(crate) bad_frames: Atomic<u64>,
    /// The connections that were closed before their handshake, as too many or too slow.
    pub(crate) strangers_dropped: Atomic<u64>,
    /// The node has keys only while it has disks.
    #[pin]
    keys: BhLock<Option<Keys>>,
    #[pin]
    recent_faults: BhLock<RecentFaults>,
    messages: RateLimit,
}

impl Node {
    /// Makes a node with no disk and no key.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let node = pin_init!(Self {
            disks <- DiskTable::new(),
            wrong_keys: Atomic::new(0),
            wrong_versions: Atomic::new(0),
            bad_frames: Atomic::new(0),
            strangers_dropped: Atomic::new(0),
            keys <- new_bh_lock!(None, "card::Node::keys"),
            recent_faults <- new_bh_lock!(RecentFaults::default(), "card::Node::recent_faults"),
            messages: RateLimit::new(),
        });
        Arc::pin_init(node, GFP_KERNEL)
    }

    /// Counts a connection that the transport has closed before its handshake.
    pub(crate) fn count_stranger_dropped(&self) {
        self.strangers_dropped.add(1, Relaxed);
    }

    /// Gives the node its keys, or wipes them.
    pub(crate) fn set_keys(&self, keys: Option<Keys>) {
        *self.keys.lock() = keys;
    }

    /// Runs `f`, which must not sleep, if the node has keys.
    pub(crate) fn with_keys<R>(&self, f: impl FnOnce(&mut Keys) -> R) -> Option<R> {
        Option::as_mut(&mut self.keys.lock()).map(f)
    }

    /// Counts a connection that is being closed for `fault`. Returns whether to log it.
    fn count_fault(&self, remote: IpAddr, fault: Fault) -> bool {
        let count = match fault {
            Fault::WrongKey => &self.wrong_keys,
            Fault::Version(_) => &self.wrong_versions,
            Fault::BadFrame | Fault::Truncated => &self.bad_frames,
        };
        count.add(1, Relaxed);
        self.recent_faults.lock().is_new(remote, fault)
    }
}

impl coopcache::Node<Host> for Node {
    type DiskRef = Arc<Disk>;

    fn nonce(&self) -> [u8; 32] {
        crypto::random()
    }

    fn sign(&self, transcript: &[u8]) -> [u8; 32] {
        self.with_keys(|keys| keys.dial.sign(transcript))
            .unwrap_or_default()
    }

    fn verify(&self, transcript: &[u8], proof: &[u8; 32]) -> bool {
        self.with_keys(|keys| keys.signer(transcript, proof).is_some()) == Some(true)
    }

    fn countersign(&self, theirs: &[u8], proof: &[u8; 32], ours: &[u8]) -> Option<[u8; 32]> {
        self.with_keys(|keys| Some(keys.signer(theirs, proof)?.sign(ours)))?
    }

    fn find_disk(&self, wanted: impl Fn(&Disk) -> bool) -> Option<Arc<Disk>> {
        self.disks.iter().find(|disk| wanted(disk))
    }

    fn report(&self, remote: IpAddr, fault: Fault) {
        if self.count_fault(remote, fault) && self.messages.allows() {
            log!(pr_notice, "closed a connection with {remote}: {fault}");
        }
    }

    /// Before the first join, a fault is reported to the task that waits for it, and is not logged.
    fn report_on(&self, disk: &Disk, remote: IpAddr, fault: Fault) {
        if self.count_fault(remote, fault) && disk.host().has_joined() {
            disk.host()
                .report(format_args!("closed a connection with {remote}: {fault}"));
        }
    }
}

impl Shrink for Node {
    fn count(&self) -> u64 {
        self.disks.iter().map(|disk| disk.cached_blocks()).sum()
    }

    /// Each disk frees pages in proportion to the number that it caches.
    fn shrink(&self, pages: u64) -> u64 {
        let total = self.count().max(1);
        let share = |disk: &Disk| pages.saturating_mul(disk.cached_blocks()).div_ceil(total);
        self.disks
            .iter()
            .map(|disk| disk.shrink(share(&disk)))
            .sum()
    }
}
