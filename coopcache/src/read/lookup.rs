// SPDX-License-Identifier: GPL-2.0-only

//! Step 1 of a read: the reader looks in its own cache, and asks the policy where the rest is.

use super::{Candidate, Sighting};
use crate::cache::{Batcher, LockedShard};
use crate::policy::{Audience, Lookup, PolicyId, Word};
use crate::request::{Inflight, Outcome, RequestState};
use crate::{BlockRequest, Blocks, Counter, Culprit, Digest, Host, IoError};

/// Where the policy says to ask for a block, and with which word.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Advice {
    pub(crate) lookup: Lookup,
    pub(crate) word: Word,
    pub(crate) poll: Option<Audience>,
}

/// A block in this node's cache.
struct Cached<'a, Page>(&'a Page);

impl<H: Host> Candidate<H> for Cached<'_, H::Page> {
    fn digest(&self, host: &H) -> Option<Digest> {
        host.digest(self.0)
    }

    fn page(&self, _: &H) -> Option<H::Page> {
        Some(self.0.clone())
    }

    #[inline(always)]
    fn copy(&self, from: usize, request: &mut H::Request, to: usize, len: usize) {
        request.copy_from_page(to, self.0, from, len);
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Starts `read`, and ends it at once if the cache holds all its blocks.
    pub(crate) fn start_read(&mut self, read: &mut Inflight<H>) -> (Outcome, Option<Sighting>) {
        if self.session.offline {
            return (Some(Err(IoError::Offline)), None);
        }
        let (all, leased) = (read.missing, self.leased());
        self.input.read_blocks = all.len() as u8;
        if leased && self.index.cached() > 0 {
            self.read_cached(read);
            if read.missing.is_empty() {
                return (Some(Ok(())), self.sighting(all, 0));
            }
        }
        if self.is_in_outage() && !self.policy.needs().parking && self.search_if_due(read) {
            return (None, None);
        } else if leased && self.tracks_reads() {
            read.state = RequestState::Tracked;
        } else if self.session.link.is_some() {
            read.state = RequestState::AtOrigin(self.session.attempt);
        }
        let mut absent = read.missing;
        if leased && !self.outstanding.is_empty() {
            absent = absent.without(self.park_own(read));
        }
        if leased && self.policy.id() != PolicyId::NONE {
            self.look_up(absent, |shard, advice, blocks| {
                shard.ask_source(read, advice, blocks)
            });
        } else {
            self.ask_origin(self.new_fetch(read.tag, absent, read.exclusive));
        }
        (None, self.sighting(all, absent.len()))
    }

    /// Whether the shard keeps track of the fetches of this node's own reads.
    fn tracks_reads(&self) -> bool {
        self.policy.needs().parking
            || (self.may_have_stragglers() && self.policy.id() != PolicyId::NONE)
    }

    /// Fills `read` if the cache holds all its blocks, and otherwise does nothing.
    pub(crate) fn read_all_cached(&mut self, read: &mut Inflight<H>) -> Option<Sighting> {
        let (all, is_held) = (read.missing, |block| self.index.page_of(block).is_some());
        if !self.session.offline && self.leased() && all.iter().all(is_held) {
            self.input.read_blocks = all.len() as u8;
            self.read_cached(read);
        }
        self.sighting(all, 0)
    }

    /// What read-ahead is to know of a read. Most cached reads tell it nothing, and so take no lock.
    fn sighting(&self, blocks: Blocks, missed: u32) -> Option<Sighting> {
        let capacity = u64::from(self.index.capacity()) * self.disk.shards.len() as u64;
        (self.used_ahead + missed > 0 && capacity > 0).then_some(Sighting {
            blocks,
            used: self.used_ahead,
            missed,
            capacity,
        })
    }

    /// Copies the blocks that the cache holds into the request.
    ///
    /// For the policy and the counters, fetching a block ahead and first reading it are one miss.
    #[inline]
    fn read_cached(&mut self, read: &mut Inflight<H>) {
        let (host, mut hits) = (self.host(), 0);
        for block in read.missing.iter() {
            let Some(id) = self.index.find_cached(block).filter(|_| self.check_lease()) else {
                continue;
            };
            let page = self.index.page(id).map(Cached);
            if page.is_some_and(|page| !self.disk.deliver(read, block, &page)) {
                self.discard(Blocks::of(block), Culprit::OwnCache);
                continue;
            }
            let Some(unused) = self.index.unused(id) else {
                self.touch_entry(block, id);
                hits += 1;
                continue;
            };
            host.count(Counter::of_source(unused.is_from_peer()), 1);
            match unused.queue() {
                Some(queue) => self.index.set_used(id, queue),
                None if read.uses_up(block) => self.drop_used(block),
                None => continue,
            }
            self.used_ahead += 1;
        }
        host.count(Counter::LocalHits, hits);
    }

    /// Asks the policy about each of `blocks`. Neighbours with the same answer go to `ask` together.
    pub(crate) fn look_up(
        &mut self,
        blocks: Blocks,
        mut ask: impl FnMut(&mut Self, Advice, Blocks),
    ) {
        let mut batcher = Batcher::new();
        for block in blocks.iter() {
            let advice = self.hook_lookup(block).map(|(lookup, output)| Advice {
                lookup,
                word: output.word,
                poll: output.poll,
            });
            if let Some((advice, batch)) = advice.and_then(|advice| batcher.add(advice, block)) {
                ask(self, advice, batch);
            }
        }
        if let Some((advice, batch)) = batcher.take() {
            ask(self, advice, batch);
        }
    }
}
