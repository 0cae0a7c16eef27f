// SPDX-License-Identifier: GPL-2.0-only

//! What a member does for others: it serves its blocks, passes requests on, and takes blocks in.

use crate::cache::{Displaced, Gather, Turn};
use crate::connection::Remote;
use crate::limits::BLOCK_BYTES;
use crate::payload::Payload;
use crate::policy::{Answer, Audience, PolicyId, Request, Word};
use crate::wire::{Data, Fetch, Head, Notice, Offer};
use crate::{BlockNo, Blocks, Counter, Disk, Host, Input, Link, NodeId, Pages, PayloadKind};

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
                let direct = match from {
                    _ if self.origin.is_some() => session.as_ref(),
                    _ => Some(link)
                        .filter(|_| from.id() == fetch.requester && from.id() != NodeId::ORIGIN),
                };
                rest = rest.without(self.sort_out(turn, direct, fetch));
            }
            if self.origin.is_none() {
                self.leave_to_disk_node(turn, fetch, rest);
            }
            rest
        });
        if let (false, Some(session)) = (rest.is_empty(), session) {
            self.with_origin(|origin, host| origin.read(host, &session, fetch, rest));
        }
    }

    /// Serves, passes on, polls for or parks each block as the policy says. Returns those that it has seen to.
    fn sort_out(&self, turn: &mut Turn<'_, H>, direct: Option<&H::Link>, fetch: &Fetch) -> Blocks {
        let advised = turn.shard.advisor.speaks(fetch.policy);
        let needs = turn.shard.advisor.needs();
        if needs.parking {
            (turn.coming, turn.asked_at) = turn.shard.parking.coming(fetch.blocks);
        }
        let request = Request::Fetch {
            requester: fetch.requester,
            hops: fetch.hops,
            word: fetch.word,
        };
        let (mut done, mut parked) = (fetch.blocks.none(), fetch.blocks.none());
        let (mut hits, mut onward, mut polled) = (Gather::new(), Gather::new(), Gather::new());
        for block in fetch.blocks.iter() {
            let cached = if advised && needs.ranks() {
                turn.shard.index.find_cached(block).is_some()
            } else {
                turn.hit(block).is_some()
            };
            let answer = advised.then(|| turn.ask(block, request)).flatten();
            let word = answer.map_or(Word::EMPTY, |_| turn.wishes.word);
            done.mask |= match answer {
                Some(Answer::Accept | Answer::Park) | None if cached => {
                    self.send_hits(turn, direct, fetch, hits.add(word, block))
                }
                Some(Answer::Forward(peer, word)) => {
                    self.pass_on(turn, fetch, onward.add((peer, word), block))
                }
                Some(Answer::Park) if needs.parking => {
                    parked.insert(block);
                    0
                }
                Some(Answer::Accept | Answer::Park) => {
                    self.host.count(Counter::FallbackPolicy, 1);
                    0
                }
                Some(Answer::Decline) => turn.wishes.poll.map_or(0, |audience| {
                    Self::poll_for(turn, fetch, polled.add((audience, word), block))
                }),
                None => 0,
            };
        }
        done.mask |= self.send_hits(turn, direct, fetch, hits.take())
            | self.pass_on(turn, fetch, onward.take())
            | Self::poll_for(turn, fetch, polled.take())
            | self.hold(turn, fetch, parked).mask;
        done
    }

    /// Returns the mask of the blocks that it has sent.
    fn send_hits(
        &self,
        turn: &Turn<'_, H>,
        direct: Option<&H::Link>,
        fetch: &Fetch,
        batch: Option<(Word, Blocks)>,
    ) -> u64 {
        let Some((word, blocks)) = batch else {
            return 0;
        };
        let Some(link) = direct
            .cloned()
            .or_else(|| self.reply_link(turn, fetch.requester))
        else {
            return 0;
        };
        let data = Data {
            tag: fetch.tag,
            blocks,
            stamp: turn.shard.view.stamp,
            cached: true,
            keep: true,
            word,
        };
        self.trace_served(&link, fetch, blocks);
        Self::send_pages(&link, data, |block| {
            turn.shard.index.page_of(block).cloned()
        })
        .mask
    }

    /// Returns the mask of the blocks that it has passed on.
    fn pass_on(
        &self,
        turn: &Turn<'_, H>,
        fetch: &Fetch,
        batch: Option<((NodeId, Word), Blocks)>,
    ) -> u64 {
        let Some(((peer, word), blocks)) = batch else {
            return 0;
        };
        let link = if peer == fetch.requester {
            Err(Counter::FallbackPolicy)
        } else {
            turn.link_to(peer)
        };
        match link {
            Ok(link) => {
                self.forward(
                    &link,
                    Fetch {
                        blocks,
                        word,
                        ..*fetch
                    },
                );
                blocks.mask
            }
            Err(why) => {
                self.host.count(why, blocks.len());
                0
            }
        }
    }

    /// Returns the mask of the blocks that it has polled for.
    fn poll_for(
        turn: &mut Turn<'_, H>,
        fetch: &Fetch,
        batch: Option<((Audience, Word), Blocks)>,
    ) -> u64 {
        let polled = batch.filter(|&((audience, word), blocks)| {
            Self::poll(
                turn,
                Fetch {
                    blocks,
                    word,
                    ..*fetch
                },
                audience,
            )
        });
        polled.map_or(0, |(_, blocks)| blocks.mask)
    }

    /// Has the disk node answer for `blocks` by itself.
    pub(super) fn leave_to_disk_node(&self, turn: &Turn<'_, H>, fetch: &Fetch, blocks: Blocks) {
        if let (false, Some(link)) = (blocks.is_empty(), &turn.shard.view.link) {
            self.forward(
                link,
                Fetch {
                    blocks,
                    policy: PolicyId::NONE,
                    word: Word::EMPTY,
                    ..*fetch
                },
            );
        }
    }

    pub(super) fn forward(&self, link: &H::Link, fetch: Fetch) {
        let hops = fetch.hops.saturating_add(1);
        self.send_fetch(link, Fetch { hops, ..fetch });
        // A fetch that has taken no hop is this node's own, after a poll.
        if fetch.hops > 0 {
            self.host.count(Counter::Forwarded, fetch.blocks.len());
        }
    }

    /// The link on which to answer `requester`.
    pub(super) fn reply_link(&self, turn: &Turn<'_, H>, requester: NodeId) -> Option<H::Link> {
        if self.origin.is_some() {
            self.with_origin(|origin, _| origin.link_of(requester))
        } else {
            turn.route(requester)
        }
    }

    /// Sends those blocks of `data` that have a page, and returns them.
    ///
    /// The pages may be the cache's own. They never change, so they may outlive their entries.
    #[inline(never)]
    pub(super) fn send_pages(
        link: &H::Link,
        data: Data,
        page_of: impl Fn(BlockNo) -> Option<H::Page>,
    ) -> Blocks {
        let (mut pages, mut blocks) = (Pages::default(), data.blocks.none());
        for (block, page) in data
            .blocks
            .iter()
            .filter_map(|block| Some((block, page_of(block)?)))
        {
            pages.push(page);
            blocks.insert(block);
        }
        if !blocks.is_empty() {
            let kind = if data.cached {
                PayloadKind::CachedReply
            } else {
                PayloadKind::DiskReply
            };
            let len = pages.len() * BLOCK_BYTES;
            link.send_with(&Head::of(Data { blocks, ..data }), &mut pages, len, kind);
        }
        blocks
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
            if !(turn.shard.advisor.speaks(policy) && turn.is_fresh(blocks.stripe, stamp)) {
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
                    Some(Answer::Decline | Answer::Park) | None => {}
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
            if turn.is_fresh(data.blocks.stripe, data.stamp) {
                for (block, page) in data.blocks.iter().zip(pages.iter()) {
                    turn.wishes = Default::default();
                    turn.keep(block, Displaced::MayBeOffered, || Some(page.clone()));
                }
            }
        });
    }
}
