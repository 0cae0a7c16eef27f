// SPDX-License-Identifier: GPL-2.0-only

//! What a member tells the disk node about its cache, so that one node shows the whole cluster.

use super::Session;
use crate::wire::{Head, Usage};
use crate::{Counter, Disk, Features, Host, Link};

impl<H: Host> Disk<H> {
    /// Tells the disk node the usage, unless that is what it was last told.
    pub(super) fn tell_usage(&self, session: &mut Session<H>) {
        let Some(link) = session.link_with(Features::USAGE) else {
            return;
        };
        let usage = Usage {
            cached_blocks: self.cached_blocks() as u32,
            local_hits: self.host.total(Counter::LocalHits),
            peer_hits: self.host.total(Counter::PeerHits),
            origin_reads: self.host.total(Counter::OriginReads),
        };
        if session.told_usage.replace(usage) != Some(usage) {
            link.send(&Head::of(usage));
        }
    }
}
