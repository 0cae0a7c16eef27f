// SPDX-License-Identifier: GPL-2.0-only

//! Counts the traffic between nodes, by what it is for.

use coopcache::wire::{FrameHeader, Message};
use coopcache::Blocks;

use super::net::Frame;
use crate::replay::cost::Nanos;
use crate::replay::Cooperation;

/// The kinds of message below this keep up connections, leases and the member list.
const FIRST_IO_KIND: u8 = 30;

/// One node's traffic.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) messages: u64,
    pub(super) bytes_sent: u64,
    pub(super) bytes_received: u64,
    /// How long its link has been sending.
    pub(super) sending: Nanos,
}

#[derive(Default)]
pub(super) struct Meter {
    pub(super) nodes: Vec<Traffic>,
    pub(super) upkeep_messages: u64,
    pub(super) crossing_bytes: u64,
    pub(super) cooperation: Cooperation,
}

impl Meter {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            nodes: vec![Traffic::default(); nodes],
            ..Self::default()
        }
    }

    /// Counts a frame that leaves a node, and with `crosses` its group too.
    ///
    /// Returns its blocks, if it answers a read.
    pub(super) fn send(&mut self, from: usize, frame: &Frame, crosses: bool) -> Option<Blocks> {
        use Message::*;

        let (&header, fields) = frame.head().split_first_chunk()?;
        let header = FrameHeader::decode(header).expect("a node sends a well-formed header");
        let bytes = frame.bytes() as u64;
        let crossing_bytes = if crosses { bytes } else { 0 };
        let sender = &mut self.nodes[from];
        sender.bytes_sent += bytes;
        sender.sending += frame.sending;
        self.crossing_bytes += crossing_bytes;
        if header.kind < FIRST_IO_KIND {
            self.upkeep_messages += 1;
            return None;
        }
        sender.messages += 1;
        let account = match Message::decode(header, fields).expect("and a well-formed message") {
            Fetch(fetch) if fetch.hops > 1 => &mut self.cooperation.forward_bytes,
            RankedFetch(it) if it.fetch.hops > 1 => &mut self.cooperation.forward_bytes,
            Refer(_) => &mut self.cooperation.forward_bytes,
            RankedFetch(_) | Later(_) | Credit(_) | Track(_) | Passed(_) => return None,
            Offer(_) => &mut self.cooperation.offer_bytes,
            Data(data) => return Some(data.blocks),
            Fetch(_) | Change(_) | Done(_) | Busy(_) | Invalidate(_) | Invalidated(_) => {
                return None
            }
            _ => &mut self.cooperation.notice_bytes,
        };
        *account += bytes;
        self.cooperation.crossing_bytes += crossing_bytes;
        None
    }
}
