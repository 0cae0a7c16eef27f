// SPDX-License-Identifier: GPL-2.0-only

//! Step 1 of a read: the reader looks in its own cache, and asks the policy where the rest is.

use crate::cache::{Batcher, LockedShard};
use crate::policy::PolicyId;
use crate::request::{Inflight, Outcome, RequestState};
use crate::{BlockRequest, Counter, Host, IoError};

impl<H: Host> LockedShard<'_, H> {
    /// Starts `read`, and ends it at once if the cache holds all its blocks.
    pub(crate) fn start_read(&mut self, read: &mut Inflight<H>) -> Outcome {
        if self.session.offline {
            return Some(Err(IoError::Offline));
        }
        self.input.read_blocks = read.missing.len() as u8;
        let leased = self.leased();
        if leased && self.index.cached() > 0 {
            self.read_cached(read);
            if read.missing.is_empty() {
                return Some(Ok(()));
            }
        }
        if self.session.link.is_some() {
            read.state = RequestState::AtOrigin(self.session.attempt);
        }
        if leased && self.policy.id() != PolicyId::NONE {
            self.look_up(read);
        } else {
            self.ask_origin(self.new_fetch(read.tag, read.missing, read.exclusive));
        }
        None
    }

    /// Fills `read` if the cache holds all its blocks, and otherwise does nothing. Returns which.
    pub(crate) fn read_all_cached(&mut self, read: &mut Inflight<H>) -> bool {
        let is_held = |block| self.index.page_of(block).is_some();
        if !self.session.offline && self.leased() && read.missing.iter().all(is_held) {
            self.input.read_blocks = read.missing.len() as u8;
            self.read_cached(read);
        }
        read.missing.is_empty()
    }

    /// Copies the blocks that the cache holds into the request.
    #[inline]
    fn read_cached(&mut self, read: &mut Inflight<H>) {
        let mut hits = read.missing.none();
        for block in read.missing.iter() {
            if let Some(page) = self.hit(block) {
                let (from, to, len) = read.part_of(block);
                read.request.copy_from_page(to, page, from, len);
                hits.insert(block);
            }
        }
        read.missing = read.missing.without(hits);
        self.host().count(Counter::LocalHits, hits.len());
    }

    /// Asks the policy about each missing block. Neighbours with the same answer share a fetch.
    fn look_up(&mut self, read: &mut Inflight<H>) {
        let mut blocks = read.missing;
        if self.policy.needs().parking {
            blocks = blocks.without(self.park_own(read));
        }
        let mut batcher = Batcher::new();
        for block in blocks.iter() {
            let advice = self.hook_lookup(block);
            let advice = advice.map(|(lookup, output)| (lookup, output.word, output.poll));
            if let Some((advice, batch)) = advice.and_then(|advice| batcher.add(advice, block)) {
                self.ask_source(read, advice, batch);
            }
        }
        if let Some((advice, batch)) = batcher.take() {
            self.ask_source(read, advice, batch);
        }
    }
}
