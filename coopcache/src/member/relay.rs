// SPDX-License-Identifier: GPL-2.0-only

//! One fetch for many readers: requests wait for blocks that are on their way to this node.
//!
//! They get a block just when it is fresh enough to be cached, so they see nothing that the cache
//! could not have served them. Whatever goes wrong, they are left to the disk node.

use super::read::{fetch as plain_fetch, supplier};
use crate::cache::{Parked, Reason, Turn};
use crate::connection::Remote;
use crate::limits::MAX_PARKED;
use crate::payload::Payload;
use crate::policy::Word;
use crate::wire::{Data, Fetch};
use crate::{BlockNo, Blocks, Disk, Host, Input, Op, Rule, Stripe, Tag};

fn waits(parked: &Parked) -> bool {
    parked.reason != Reason::Asked
}

impl<H: Host> Disk<H> {
    /// Parks `blocks` of `fetch`, and loads those that are not coming. Returns the blocks parked.
    pub(super) fn hold(&self, turn: &mut Turn<'_, H>, fetch: &Fetch, blocks: Blocks) -> Blocks {
        if blocks.is_empty() || turn.shard.parking.room() < 3 {
            return blocks.none();
        }
        let Some(link) = turn.shard.view.link.clone() else {
            return blocks.none();
        };
        let (coming, absent) = (blocks.and(turn.coming), blocks.without(turn.coming));
        turn.park(
            Fetch {
                blocks: coming,
                ..*fetch
            },
            Reason::Joined,
        );
        if turn.park(
            Fetch {
                blocks: absent,
                ..*fetch
            },
            Reason::Led,
        ) {
            let load = plain_fetch(turn.shard, Tag::of_load(blocks.stripe), absent, true);
            turn.park(load, Reason::Asked);
            self.send_fetch(&link, load);
        }
        blocks
    }

    /// Gives blocks that have come to all who wait for them, and keeps those of a load.
    #[inline(never)]
    pub(super) fn hand_on<I: Input<H>>(
        &self,
        from: Remote,
        data: &Data,
        payload: &Payload<'_, H, I>,
    ) {
        let stripe = data.blocks.stripe;
        let is_fit = |turn: &mut Turn<'_, H>| {
            (data.keep && turn.is_fresh(stripe, data.stamp))
                || !self.host.obeys(Rule::WaitersGetFreshBlocks)
        };
        let (come, awaited_here) = self.turn(stripe, 0, |turn| {
            let come = Self::strike_off(turn, data.tag, data.blocks);
            if !is_fit(turn) {
                self.release(turn, come);
                return (come, false);
            }
            if data.tag.load().is_some() {
                self.keep_reply(turn, from, data, come, payload);
            }
            let me = turn.shard.view.me;
            let is_remote = |parked: &Parked| waits(parked) && parked.fetch.requester != me;
            while let Some(parked) = turn.shard.parking.take(come, is_remote) {
                self.relay(turn, &parked, data, payload);
            }
            (come, !turn.shard.parking.is_empty())
        });

        // A request's lock comes before its shard's, so this node's own are seen to one at a time.
        for _ in (0..MAX_PARKED).take_while(|_| awaited_here) {
            let next = self.turn(stripe, 0, |turn| {
                if !is_fit(turn) {
                    self.release(turn, come);
                }
                let me = turn.shard.view.me;
                turn.shard
                    .parking
                    .take(come, |parked| waits(parked) && parked.fetch.requester == me)
            });
            let Some(Parked { fetch, .. }) = next else {
                break;
            };
            self.with_flight(fetch.tag, |flight| {
                let wanted = fetch.blocks.and(flight.missing);
                if flight.op != Op::Read || wanted.is_empty() {
                    return None;
                }
                self.host.count(supplier(from, data.cached), wanted.len());
                flight.fill(data, wanted, payload)
            });
        }
    }

    /// The fetch with this tag will not be answered.
    pub(super) fn give_up_on(&self, stripe: Stripe, tag: Tag) {
        self.turn(stripe, 0, |turn| {
            let lost = Self::strike_off(
                turn,
                tag,
                Blocks {
                    stripe,
                    mask: u64::MAX,
                },
            );
            self.release(turn, lost);
        });
    }

    /// Returns those of `blocks` that were coming for `tag`, and are not any more.
    fn strike_off(turn: &mut Turn<'_, H>, tag: Tag, blocks: Blocks) -> Blocks {
        let mut struck = blocks.none();
        let asked = |parked: &Parked| !waits(parked) && parked.fetch.tag == tag;
        while let Some(parked) = turn.shard.parking.take(blocks, asked) {
            struck.mask |= parked.fetch.blocks.mask;
        }
        struck
    }

    /// Leaves all who wait for `blocks` to the disk node.
    fn release(&self, turn: &mut Turn<'_, H>, blocks: Blocks) {
        while let Some(Parked { fetch, .. }) = turn.shard.parking.take(blocks, waits) {
            self.leave_to_disk_node(turn, &fetch, fetch.blocks);
        }
    }

    /// Answers a member's parked fetch with fresh blocks of `data`.
    fn relay<I: Input<H>>(
        &self,
        turn: &Turn<'_, H>,
        parked: &Parked,
        data: &Data,
        payload: &Payload<'_, H, I>,
    ) {
        let Parked { fetch, reason, .. } = parked;
        let reply = Data {
            tag: fetch.tag,
            blocks: fetch.blocks,
            stamp: turn.shard.view.stamp,
            cached: data.cached || *reason == Reason::Joined,
            keep: true,
            word: Word::EMPTY,
        };
        let page_of = |block: BlockNo| {
            let kept = turn.shard.index.page_of(block).cloned();
            kept.or_else(|| {
                payload.page(data.blocks.iter().position(|it| it == block)?, &self.host)
            })
        };
        let sent = self
            .reply_link(turn, fetch.requester)
            .map_or(fetch.blocks.none(), |link| {
                self.trace_served(&link, fetch, fetch.blocks);
                Self::send_pages(&link, reply, page_of)
            });
        self.leave_to_disk_node(turn, fetch, fetch.blocks.without(sent));
    }
}
