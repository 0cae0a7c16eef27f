// SPDX-License-Identifier: GPL-2.0-only

//! Step 3 of a read: a peer or the disk node sends the blocks that it has, and passes the rest on.

use crate::cache::{Batcher, LockedShard};
use crate::connection::Remote;
use crate::limits::BLOCK_BYTES;
use crate::policy::{Answer, Audience, PolicyEvent, PolicyId, Word};
use crate::wire::{Data, Fetch, Head, Refer};
use crate::{
    subflows, BlockNo, Blocks, BlocksStep, Counter, Disk, Host, Link, NodeId, Pages, PayloadKind,
    Rank, Trace,
};

/// What a node does about a block that it is asked for, other than leave it to the disk.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Send(Word),
    Forward(NodeId, Word),
    Poll(Audience, Word),
    Park,
}

/// The member that a fetch has come for.
#[derive(Clone)]
pub(crate) struct Asker<Link> {
    /// The link that answers take, if it is known.
    pub(crate) link: Option<Link>,
    pub(crate) rank: Rank,
}

impl<Link> Asker<Link> {
    /// The link, if the asker waits on it for an answer of any kind.
    pub(crate) fn ranked_link(&self) -> Option<&Link> {
        self.link.as_ref().filter(|_| self.rank != Rank::NONE)
    }
}

impl<H: Host> Disk<H> {
    /// Answers what the cache holds. The rest goes where the policy says, or to the disk.
    pub(crate) fn on_fetch(&self, link: &H::Link, from: Remote, fetch: &Fetch, rank: Rank) {
        // The disk node answers on the requester's session, so that the requester trusts it.
        let reply_link = match from {
            Remote::Member(id) if id == fetch.requester => Some(link.clone()),
            _ if self.is_origin() => self.with_origin(|origin, _| origin.link_of(fetch.requester)),
            _ => {
                (from.id() == fetch.requester && from.id() != NodeId::ORIGIN).then(|| link.clone())
            }
        };
        let mut asker = Asker {
            link: reply_link,
            rank,
        };
        let rest = self.lock_stripe(fetch.blocks.stripe, fetch.hops, |shard| {
            if fetch.requester == NodeId::ORIGIN && asker.link.is_none() {
                asker.link = shard.session.link.clone();
                // No blocks may take the disk node's own link, but it must not be left waiting.
                if asker.link.is_none() && rank != Rank::NONE {
                    asker.link = Some(link.clone());
                    shard.pass_to_origin(*fetch, &asker);
                    return fetch.blocks.none();
                }
            }
            let mut rest = fetch.blocks;
            if shard.leased() && (shard.index.cached() > 0 || fetch.policy != PolicyId::NONE) {
                rest = shard.dispatch_fetch(fetch, &asker);
            }
            if !self.is_origin() {
                shard.pass_to_origin(fetch.part(rest, Word::EMPTY), &asker);
            }
            rest
        });
        if let (false, Some(link)) = (rest.is_empty(), &asker.link) {
            self.with_origin(|origin, host| origin.queue_read(host, link, fetch, rest));
        }
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Chooses an action for each block, and acts in batches. Returns the blocks that are left.
    fn dispatch_fetch(&mut self, fetch: &Fetch, asker: &Asker<H::Link>) -> Blocks {
        if self.policy.needs().parking {
            let coming = self.outstanding.coming(fetch.blocks, asker.rank);
            (self.input.coming, self.input.asked_at) = coming;
        }
        let mut rest = fetch.blocks;
        let [mut sends, mut forwards, mut polls, mut parks] = [const { Batcher::new() }; 4];
        for block in fetch.blocks.iter() {
            let full = match self.choose_action(fetch, block, asker.rank) {
                Some(action @ Action::Send(_)) => sends.add(action, block),
                Some(action @ Action::Forward(..)) => forwards.add(action, block),
                Some(action @ Action::Poll(..)) => polls.add(action, block),
                Some(action @ Action::Park) => parks.add(action, block),
                None => None,
            };
            if let Some((action, blocks)) = full {
                rest = rest.without(self.act(action, fetch, blocks, asker));
            }
        }
        for batcher in [&mut sends, &mut forwards, &mut polls, &mut parks] {
            if let Some((action, blocks)) = batcher.take() {
                rest = rest.without(self.act(action, fetch, blocks, asker));
            }
        }
        rest
    }

    /// Asks the policy, if the requester runs the same one, and checks its answer.
    fn choose_action(&mut self, fetch: &Fetch, block: BlockNo, rank: Rank) -> Option<Action> {
        let (cooperates, needs) = (self.policy.is(fetch.policy), self.policy.needs());
        // The policy knows no partners, and sees their fetches as reads of this node's own.
        let is_partner = rank == Rank::AT_PARTNER;
        let cached = match cooperates && needs.ranks() && !is_partner {
            true => self.index.find_cached(block).is_some(),
            false => self.hit(block).is_some(),
        };
        if !cooperates || is_partner {
            let load = (cooperates && needs.parking).then_some(Action::Park);
            return cached.then_some(Action::Send(Word::EMPTY)).or(load);
        }
        let event = PolicyEvent::Fetch {
            requester: fetch.requester,
            hops: fetch.hops,
            word: fetch.word,
        };
        let (answer, output) = self.hook_request(block, event)?;
        let answer = match answer {
            // The asker has come back because the member that it was referred to has failed it.
            Answer::Forward(..) if fetch.late => Answer::Park,
            answer => answer,
        };
        match answer {
            Answer::Accept | Answer::Park if cached => Some(Action::Send(output.word)),
            Answer::Forward(peer, word) => Some(Action::Forward(peer, word)),
            Answer::Decline => Some(Action::Poll(output.poll?, output.word)),
            Answer::Park if needs.parking => Some(Action::Park),
            Answer::Accept | Answer::Park => {
                self.host().count(Counter::FallbackPolicy, 1);
                None
            }
        }
    }

    /// Carries `action` out for `blocks`. Returns those for which that succeeded.
    fn act(
        &mut self,
        action: Action,
        fetch: &Fetch,
        blocks: Blocks,
        asker: &Asker<H::Link>,
    ) -> Blocks {
        let is_ranked = asker.ranked_link().is_some();
        let all_if = |done: bool| if done { blocks } else { blocks.none() };
        match action {
            Action::Send(_) | Action::Park if !self.may_serve(blocks) => {
                self.host().count(Counter::Declined, blocks.len());
                blocks.none()
            }
            Action::Send(word) => {
                let page_of = |block| self.index.page_of(block).cloned();
                self.send_blocks(
                    asker.link.as_ref(),
                    &fetch.part(blocks, word),
                    true,
                    page_of,
                )
            }
            Action::Forward(peer, word) if is_ranked => {
                let is_fit = peer != fetch.requester && self.may_reach(peer);
                match is_fit {
                    true => self.refer(fetch.part(blocks, word), asker, Some(peer)),
                    false => self.host().count(Counter::FallbackPolicy, blocks.len()),
                }
                all_if(is_fit)
            }
            Action::Poll(..) if is_ranked => blocks.none(),
            Action::Forward(peer, word) => all_if(self.ask_peer(peer, fetch.part(blocks, word))),
            Action::Poll(to, word) => all_if(self.start_poll(to, fetch.part(blocks, word))),
            Action::Park => self.park(fetch, blocks, asker),
        }
    }

    /// Leaves `fetch` to the disk node. An asker that waits for an answer goes there by itself.
    pub(crate) fn pass_to_origin(&mut self, fetch: Fetch, asker: &Asker<H::Link>) {
        match asker.ranked_link() {
            Some(_) => self.refer(fetch, asker, None),
            None => self.ask_origin(fetch),
        }
    }

    /// Tells the asker whom to ask for the blocks of `fetch`, and with which word.
    fn refer(&mut self, fetch: Fetch, asker: &Asker<H::Link>, holder: Option<NodeId>) {
        if let Some(link) = asker.link.as_ref().filter(|_| !fetch.blocks.is_empty()) {
            self.host().count(Counter::Forwarded, fetch.blocks.len());
            let rank = Rank(self.parking.last_rank.0.saturating_add(1));
            self.parking.last_rank = rank;
            link.send(&Head::of(Refer {
                tag: fetch.tag,
                blocks: fetch.blocks,
                holder,
                rank,
                word: fetch.word,
            }));
        }
    }

    /// Answers `fetch` with those of its blocks that have a page, and returns them.
    ///
    /// The answer carries the word of `fetch`, and takes `link` if the caller knows one. The pages
    /// may be the cache's own. They never change, so they may outlive their entries.
    #[inline(never)]
    pub(crate) fn send_blocks(
        &self,
        link: Option<&H::Link>,
        fetch: &Fetch,
        cached: bool,
        page_of: impl Fn(BlockNo) -> Option<H::Page>,
    ) -> Blocks {
        let (mut pages, mut blocks) = (Pages::default(), fetch.blocks.none());
        let link = link.cloned().or_else(|| match self.disk.is_origin() {
            true => self
                .disk
                .with_origin(|origin, _| origin.link_of(fetch.requester)),
            false => self.link_to(fetch.requester),
        });
        let Some(link) = link.filter(|_| self.check_lease()) else {
            return blocks;
        };
        for block in fetch.blocks.iter() {
            if let Some(page) = page_of(block) {
                pages.push(page);
                blocks.insert(block);
            }
        }
        if !blocks.is_empty() {
            let request = || (fetch.requester, fetch.tag);
            Trace::blocks(self.host(), BlocksStep::Serve, &link, request, blocks);
            self.report_passing(blocks, fetch.requester);
            let head = Head::of(Data {
                tag: fetch.tag,
                blocks,
                stamp: self.session.stamp,
                cached,
                keep: true,
                word: fetch.word,
            });
            let kind = match cached {
                true => PayloadKind::CachedReply,
                false => PayloadKind::DiskReply,
            };
            let bytes = blocks.len() as usize * BLOCK_BYTES;
            subflows::send_data(&link, &head, (&mut pages, bytes), kind);
        }
        blocks
    }
}
