// SPDX-License-Identifier: GPL-2.0-only

//! The messages that nobody waits for: offers of evicted blocks, and notices between policies.
//!
//! A node drops a hint rather than queue it on a congested link.

use super::{Batcher, Displaced, LockedShard};
use crate::connection::Payload;
use crate::limits::{BLOCK_BYTES, HINT_BACKLOG_BYTES, LEAN_BACKLOG_BYTES};
use crate::policy::{Answer, Audience, PolicyEvent, Word, MAX_NOTICES};
use crate::wire::{Head, Notice, Offer};
use crate::{BlockNo, Blocks, Counter, Host, Input, Link, NodeId, Pages, PayloadKind};

/// Who is to get a hint, and what the policy says with it.
type Addressed = (NodeId, Word);

/// The hints that are being collected while a shard is locked.
pub(super) struct Hints<H: Host> {
    notices: [Batcher<Addressed>; MAX_NOTICES],
    offer: Batcher<Addressed>,
    /// Absent until needed, so that most holders of the lock neither clear nor drop a list.
    offered: Option<Pages<H::Page>>,
}

impl<H: Host> Hints<H> {
    pub(super) fn new() -> Self {
        Self {
            notices: [const { Batcher::new() }; MAX_NOTICES],
            offer: Batcher::new(),
            offered: None,
        }
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Queues the notices of one call of a hook.
    pub(super) fn queue_notices(&mut self, block: BlockNo, new: [Option<Addressed>; MAX_NOTICES]) {
        for (nth, notice) in new.into_iter().enumerate() {
            if let Some(full) = notice.and_then(|it| self.hints.notices[nth].add(it, block)) {
                self.send_notice(full);
            }
        }
    }

    /// Queues a fresh copy of `block` for `peer`.
    pub(super) fn offer(&mut self, block: BlockNo, page: H::Page, peer: NodeId, word: Word) {
        if let Some(full) = self.hints.offer.add((peer, word), block) {
            self.send_offer(full);
        }
        self.hints.offered.get_or_insert_default().push(page);
    }

    /// Sends all that is queued.
    pub(super) fn send_hints(&mut self) {
        for nth in 0..MAX_NOTICES {
            if let Some(last) = self.hints.notices[nth].take() {
                self.send_notice(last);
            }
        }
        if let Some(last) = self.hints.offer.take() {
            self.send_offer(last);
        }
    }

    /// Sends `head` to each member of `audience` that keeps up. Returns how many those are.
    pub(crate) fn send_to_all(&self, audience: Audience, head: &Head) -> u16 {
        let members = self.policy.audience(self.session.me, audience);
        let links = members.filter_map(|member| self.hint_link(member));
        links.inspect(|link| link.send(head)).count() as u16
    }

    /// The link to `peer`, unless it is congested.
    fn hint_link(&self, peer: NodeId) -> Option<H::Link> {
        let limit = match self.now < self.pressed_until {
            true => LEAN_BACKLOG_BYTES,
            false => HINT_BACKLOG_BYTES,
        };
        let link = self.checked_link_to(peer).ok()?;
        (link.backlog() < limit).then_some(link)
    }

    fn send_notice(&self, ((peer, word), blocks): (Addressed, Blocks)) {
        if let Some(link) = self.hint_link(peer) {
            link.send(&Head::of(Notice {
                blocks,
                policy: self.policy.id(),
                hops: self.hops + 1,
                word,
            }));
        }
    }

    fn send_offer(&mut self, ((peer, word), blocks): (Addressed, Blocks)) {
        if let Some(link) = self
            .hint_link(peer)
            .filter(|_| self.leased() && self.may_serve(blocks))
        {
            let head = Head::of(Offer {
                blocks,
                stamp: self.session.stamp,
                policy: self.policy.id(),
                hops: self.hops + 1,
                word,
            });
            self.report_passing(blocks, peer);
            let pages = self.hints.offered.get_or_insert_default();
            link.send_with(&head, pages, pages.len() * BLOCK_BYTES, PayloadKind::Other);
            self.host().count(Counter::OffersSent, blocks.len());
        }
        self.hints.offered.iter_mut().for_each(Pages::clear);
    }

    /// Keeps, passes on or drops each block that a peer has evicted, as the policy says.
    pub(crate) fn on_offer<I: Input<H>>(&mut self, offer: &Offer, payload: &Payload<'_, H, I>) {
        let (host, stamp, hops, word) = (self.host(), offer.stamp, offer.hops, offer.word);
        if !(self.policy.is(offer.policy) && self.is_fresh(offer.blocks.stripe, stamp)) {
            return;
        }
        for block in payload.blocks.iter() {
            let page = |spare| payload.page(block, host, spare);
            match self.hook_request(block, PolicyEvent::Offer { hops, word }) {
                Some((Answer::Accept, output)) => {
                    let kept = self.keep(block, stamp, output, Displaced::IsDropped, page);
                    host.count(Counter::OffersKept, kept.into());
                }
                Some((Answer::Forward(peer, word), _)) => {
                    if let Some(page) = page(None) {
                        self.offer(block, page, peer, word);
                    }
                }
                _ => {}
            }
        }
    }

    pub(crate) fn on_notice(&mut self, from: NodeId, notice: &Notice) {
        if self.policy.is(notice.policy) {
            let word = notice.word;
            for block in notice.blocks.iter() {
                self.hook_request(block, PolicyEvent::Notice { from, word });
            }
        }
    }
}
