// SPDX-License-Identifier: GPL-2.0-only

//! Step 2 of a read: a `Fetch` frame goes to a peer or to the disk node.
//!
//! The disk node is the fallback for all that goes wrong, so a policy's mistake costs only time.

use super::Advice;
use crate::cache::LockedShard;
use crate::limits::PEER_TIMEOUT;
use crate::optional::Purpose;
use crate::policy::{PolicyId, Source, Word};
use crate::request::{Inflight, RequestState};
use crate::wire::{Fetch, Head};
use crate::{Blocks, BlocksStep, Counter, Host, Link, NodeId, Tag, Trace};

impl Fetch {
    /// The same request for only `blocks`, with another word from the policy.
    pub(crate) fn part(mut self, blocks: Blocks, word: Word) -> Self {
        (self.blocks, self.word) = (blocks, word);
        self
    }

    /// Has a load name the member whose read it serves. No policy reads the word of a load.
    pub(crate) fn on_behalf_of(self, reader: NodeId) -> Self {
        self.part(self.blocks, Word([1, reader.0, 0, 0]))
    }

    /// The member whose read this serves, and so whose share of the disk it takes.
    pub(crate) fn reader(&self) -> NodeId {
        match (self.tag.load(), self.policy, self.word) {
            (Some(_), PolicyId::NONE, Word([1, reader, 0, 0])) => NodeId(reader),
            _ => self.requester,
        }
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Makes a request of this node's own, which the disk node will not pass on.
    pub(crate) fn new_fetch(&self, tag: Tag, blocks: Blocks, exclusive: bool) -> Fetch {
        Fetch {
            tag,
            requester: self.session.me,
            blocks,
            policy: PolicyId::NONE,
            hops: 0,
            keep: self.policy.id() != PolicyId::NONE,
            exclusive,
            retry: None,
            late: false,
            word: Word::EMPTY,
        }
    }

    /// Makes a request of this node's own, as its policy has advised.
    pub(crate) fn advised_fetch(&self, tag: Tag, advice: Advice, blocks: Blocks) -> Fetch {
        Fetch {
            policy: self.policy.id(),
            word: advice.word,
            ..self.new_fetch(tag, blocks, advice.lookup.exclusive)
        }
    }

    /// Asks for `blocks` where the policy has said, or at the disk node if that is not possible.
    pub(super) fn ask_source(&mut self, read: &mut Inflight<H>, advice: Advice, blocks: Blocks) {
        read.exclusive = advice.lookup.exclusive;
        let fetch = self.advised_fetch(read.tag, advice, blocks);
        if read.state == RequestState::Tracked {
            return self.ask_tracked(fetch, Purpose::Read, advice);
        }
        let is_at_peers = match advice.lookup.source {
            Source::Member(peer) => self.ask_peer(peer, fetch),
            Source::Disk => (advice.poll).is_some_and(|audience| self.start_poll(audience, fetch)),
        };
        if is_at_peers {
            read.state = RequestState::AtPeers(self.now + PEER_TIMEOUT);
        } else {
            self.ask_origin(fetch);
        }
    }

    /// Sends `fetch` to a member that the policy has named. Returns whether that was possible.
    pub(super) fn ask_peer(&self, peer: NodeId, fetch: Fetch) -> bool {
        let link = match peer == fetch.requester {
            true => Err(Counter::FallbackPolicy),
            false => self.checked_link_to(peer),
        };
        link.map(|link| self.send_fetch(&link, fetch))
            .inspect_err(|&why| self.host().count(why, fetch.blocks.len()))
            .is_ok()
    }

    /// Has the disk node answer `fetch` by itself. Without a session, the reader's timer retries.
    pub(crate) fn ask_origin(&self, mut fetch: Fetch) {
        if let (false, Some(link)) = (fetch.blocks.is_empty(), &self.session.link) {
            (fetch.policy, fetch.word) = (PolicyId::NONE, Word::EMPTY);
            self.send_fetch(link, fetch);
        }
    }

    /// Asks the disk node again for all that `read` lacks. `late` says that peers took too long.
    pub(crate) fn retry_read(&self, read: &mut Inflight<H>, late: bool) {
        read.repair.start_try();
        read.state = match self.session.link {
            Some(_) => RequestState::AtOrigin(self.session.attempt),
            None => RequestState::Waiting,
        };
        let mut fetch = self.new_fetch(read.tag, read.missing, read.exclusive);
        (fetch.retry, fetch.late) = (Some(self.now - read.started), late);
        self.ask_origin(fetch);
    }

    /// Sends `fetch` on its next hop. One that has taken no hop yet is this node's own.
    #[inline(always)]
    pub(crate) fn send_fetch(&self, link: &H::Link, mut fetch: Fetch) {
        let mut step = BlocksStep::Fetch;
        if fetch.hops > 0 {
            step = BlocksStep::Forward;
            self.host().count(Counter::Forwarded, fetch.blocks.len());
        }
        let request = || (fetch.requester, fetch.tag);
        Trace::blocks(self.host(), step, link, request, fetch.blocks);
        fetch.hops = fetch.hops.saturating_add(1);
        link.send(&Head::of(fetch));
    }
}
