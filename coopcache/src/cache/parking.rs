// SPDX-License-Identifier: GPL-2.0-only

//! The blocks that are on their way to one shard, and the requests that wait for them or for a poll.
//!
//! Nothing here is owed to anyone: a requester whose fetch is forgotten turns to the disk node.

use crate::limits::{MAX_PARKED, PARKING_TIMEOUT};
use crate::wire::Fetch;
use crate::{Blocks, Host, Instant, Wait};

/// Why a fetch is on record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// This node has sent it, so its blocks are coming.
    Asked,
    /// It waits for blocks that were asked for on its behalf.
    Led,
    /// It waits for blocks that were coming anyway.
    Joined,
    /// It waits to hear who holds its blocks, from this many more members.
    Polled { poll: u32, awaited: u16 },
}

#[derive(Clone, Copy)]
pub(crate) struct Parked {
    /// Its blocks are those that have not come yet.
    pub(crate) fetch: Fetch,
    pub(crate) reason: Reason,
    pub(crate) since: Instant,
}

impl Parked {
    pub(crate) fn is_poll(&self, wanted: u32) -> bool {
        matches!(self.reason, Reason::Polled { poll, .. } if poll == wanted)
    }
}

/// The entries are as few as the reads in flight, so they are searched one by one.
///
/// # Invariants
///
/// Just the first `len` are present.
pub(crate) struct Parking<H: Host> {
    entries: H::Array<Option<Parked>>,
    len: usize,
    last_poll: u32,
}

impl<H: Host> Parking<H> {
    pub(crate) fn new(host: &H) -> Option<Self> {
        let entries = host.new_array(MAX_PARKED, Wait::Allowed, || Some(None))?;
        Some(Self {
            entries,
            len: 0,
            last_poll: 0,
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many more entries fit.
    pub(crate) fn room(&self) -> usize {
        self.entries.len() - self.len
    }

    /// Returns whether there was room.
    pub(crate) fn add(&mut self, parked: Parked) -> bool {
        let Some(place) = self.entries.get_mut(self.len) else {
            return false;
        };
        *place = Some(parked);
        self.len += 1;
        true
    }

    /// Those of `blocks` that this node has asked for, and when it last asked for any of them.
    pub(crate) fn coming(&self, blocks: Blocks) -> (Blocks, Instant) {
        let (mut coming, mut asked_at) = (blocks.none(), Instant(0));
        for entry in self.entries.iter().take(self.len).flatten() {
            let asked = blocks.and(entry.fetch.blocks);
            if entry.reason == Reason::Asked && !asked.is_empty() {
                coming.mask |= asked.mask;
                asked_at = asked_at.max(entry.since);
            }
        }
        (coming, asked_at)
    }

    /// Takes `blocks` off the first `wanted` entry that has any, and returns that part of it.
    pub(crate) fn take(
        &mut self,
        blocks: Blocks,
        wanted: impl Fn(&Parked) -> bool,
    ) -> Option<Parked> {
        let entries = self.entries.iter_mut().take(self.len).flatten();
        let (nth, entry) = entries
            .enumerate()
            .find(|(_, entry)| !entry.fetch.blocks.and(blocks).is_empty() && wanted(entry))?;
        let mut part = *entry;
        part.fetch.blocks = entry.fetch.blocks.and(blocks);
        entry.fetch.blocks = entry.fetch.blocks.without(blocks);
        if entry.fetch.blocks.is_empty() {
            self.remove(nth);
        }
        Some(part)
    }

    /// A number that no poll on record has.
    pub(crate) fn new_poll(&mut self) -> u32 {
        self.last_poll = self.last_poll.wrapping_add(1);
        self.last_poll
    }

    /// Records that a member has said all it knows. If it was the last, returns what is left of the fetch.
    pub(crate) fn count_verdict(&mut self, poll: u32) -> Option<Fetch> {
        let entries = self.entries.iter_mut().take(self.len).flatten();
        let (nth, entry) = entries.enumerate().find(|(_, entry)| entry.is_poll(poll))?;
        if let Reason::Polled {
            awaited: awaited @ 2..,
            ..
        } = &mut entry.reason
        {
            *awaited -= 1;
            return None;
        }
        let fetch = entry.fetch;
        self.remove(nth);
        Some(fetch)
    }

    /// Forgets the entries whose time is up.
    pub(crate) fn expire(&mut self, now: Instant) {
        for nth in (0..self.len).rev() {
            if self.entries[nth].is_some_and(|entry| now >= entry.since + PARKING_TIMEOUT) {
                self.remove(nth);
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.expire(Instant::NEVER);
    }

    fn remove(&mut self, nth: usize) {
        self.len -= 1;
        self.entries.swap(nth, self.len);
        self.entries[self.len] = None;
    }
}
