// SPDX-License-Identifier: GPL-2.0-only

//! What a member does for others: it serves its blocks, passes requests on, and takes blocks in.

use crate::cache::{Displaced, Gather, Turn};
use crate::connection::Remote;
use crate::limits::BLOCK_BYTES;
use crate::payload::Payload;
use crate::policy::{Answer, PolicyId, Request};
use crate::wire::{Data, Fetch, Head, Notice, Offer};
use crate::{Blocks, Cargo, Counter, Disk, Host, Input, Link, NodeId, Pages};

impl<H: Host> Disk<H> {
    /// Answers what the cache holds. The rest goes where the policy says, or to the disk.
    pub(crate) fn serve(&self, link: &H::Link, from: Remote, fetch: &Fetch) {
        // The disk node answers on the requester's session, so that the requester trusts it.
        let session = match from {
            Remote::Member(id) if id == fetch.requester => Some(link.clone()),
            _ => self.with_origin(|origin, _| origin.link_of(fetch.requester)),
        };
        let rest = self.turn(fetch.blocks.stripe, fetch.hops, |turn| {
            let mut rest = fetch.blocks;
            if turn.leased() && (turn.shard.index.cached() > 0 || fetch.policy != PolicyId::NONE) {
                let (hits, forwarded) = self.sort_out(turn, fetch);
                rest = rest.without(forwarded);
                let requester = || match from {
                    _ if self.origin.is_some() => session.clone(),
                    _ if from.id() == fetch.requester && from.id() != NodeId::ORIGIN => {
                        Some(link.clone())
                    }
                    _ => turn.route(fetch.requester),
                };
                if let Some(requester) = (!hits.is_empty()).then(requester).flatten() {
                    Self::send_cached(turn, &requester, fetch, hits);
                    rest = rest.without(hits);
                }
            }
            if let (false, None, Some(link)) =
                (rest.is_empty(), &self.origin, &turn.shard.view.link)
            {
                self.forward(link, fetch, rest, PolicyId::NONE);
            }
            rest
        });
        if let (false, Some(session)) = (rest.is_empty(), session) {
            self.with_origin(|origin, host| origin.read(host, &session, fetch, rest));
        }
    }

    /// Returns the blocks to serve from here, and those that it has passed on to peers.
    fn sort_out(&self, turn: &mut Turn<'_, H>, fetch: &Fetch) -> (Blocks, Blocks) {
        let advised = turn.shard.advisor.speaks(fetch.policy);
        let request = Request::Fetch {
            requester: fetch.requester,
            hops: fetch.hops,
        };
        let (mut hits, mut forwarded) = (fetch.blocks.none(), fetch.blocks.none());
        let mut pass_on = |turn: &Turn<'_, H>, batch| {
            let Some((peer, blocks)): Option<(NodeId, Blocks)> = batch else {
                return;
            };
            let link = if peer == fetch.requester {
                Err(Counter::FallbackPolicy)
            } else {
                turn.link_to(peer)
            };
            match link {
                Ok(link) => {
                    self.forward(&link, fetch, blocks, fetch.policy);
                    forwarded.mask |= blocks.mask;
                }
                Err(why) => self.host.count(why, blocks.len()),
            }
        };

        let mut gather = Gather::new();
        for block in fetch.blocks.iter() {
            let cached = turn.shard.index.use_page(block).is_some();
            match advised.then(|| turn.ask(block, request)).flatten() {
                Some(Answer::Accept) | None if cached => hits.insert(block),
                Some(Answer::Accept) => self.host.count(Counter::FallbackPolicy, 1),
                Some(Answer::Forward(peer, _)) => pass_on(turn, gather.add(peer, block)),
                Some(Answer::Decline) | None => {}
            }
        }
        pass_on(turn, gather.take());
        (hits, forwarded)
    }

    fn forward(&self, link: &H::Link, fetch: &Fetch, blocks: Blocks, policy: PolicyId) {
        let hops = fetch.hops.saturating_add(1);
        link.send(&Head::of(Fetch {
            blocks,
            policy,
            hops,
            ..*fetch
        }));
        self.host.count(Counter::Forwarded, blocks.len());
    }

    /// Sends the cache's own pages. They never change, so they may outlive their entries.
    fn send_cached(turn: &Turn<'_, H>, link: &H::Link, fetch: &Fetch, hits: Blocks) {
        let mut pages = Pages::default();
        let mut blocks = hits.none();
        for block in hits.iter() {
            if let Some(page) = turn.shard.index.page_of(block) {
                pages.push(page.clone());
                blocks.insert(block);
            }
        }
        let stamp = turn.shard.view.stamp;
        let head = Head::of(Data {
            tag: fetch.tag,
            blocks,
            stamp,
            cached: true,
            keep: true,
        });
        link.send_with(
            &head,
            &mut pages,
            blocks.len() as usize * BLOCK_BYTES,
            Cargo::CachedReply,
        );
    }

    /// Takes evicted blocks, or some of them.
    pub(crate) fn take_offer<I: Input<H>>(&self, offer: &Offer, payload: &Payload<'_, H, I>) {
        let &Offer {
            blocks,
            stamp,
            policy,
            hops,
            word,
        } = offer;
        self.turn(blocks.stripe, hops, |turn| {
            if !(turn.leased()
                && turn.shard.advisor.speaks(policy)
                && turn.shard.is_fresh(&self.host, blocks.stripe, stamp))
            {
                return;
            }
            let mut kept = 0;
            for (nth, block) in blocks.iter().enumerate() {
                let page = || payload.page(nth, &self.host);
                match turn.ask(block, Request::Offer { hops, word }) {
                    Some(Answer::Accept) => {
                        kept += u32::from(turn.keep(block, Displaced::IsDropped, page))
                    }
                    Some(Answer::Forward(peer, word)) => {
                        if let Some(page) = page() {
                            turn.offer(block, page, peer, word);
                        }
                    }
                    Some(Answer::Decline) | None => {}
                }
            }
            self.host.count(Counter::OffersKept, kept);
        });
    }

    pub(crate) fn take_notice(&self, from: NodeId, notice: &Notice) {
        self.turn(notice.blocks.stripe, notice.hops, |turn| {
            if turn.shard.advisor.speaks(notice.policy) {
                for block in notice.blocks.iter() {
                    turn.ask(
                        block,
                        Request::Notice {
                            from,
                            word: notice.word,
                        },
                    );
                }
            }
        });
    }

    /// Keeps the pages that the disk has filled for a request without the exclusive flag.
    pub(crate) fn keep_loaded(&self, data: &Data, pages: &Pages<H::Page>) {
        self.turn(data.blocks.stripe, 0, |turn| {
            if turn.leased()
                && turn
                    .shard
                    .is_fresh(&self.host, data.blocks.stripe, data.stamp)
            {
                for (block, page) in data.blocks.iter().zip(pages.iter()) {
                    turn.keep(block, Displaced::MayBeOffered, || Some(page.clone()));
                }
            }
        });
    }
}
