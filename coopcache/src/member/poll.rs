// SPDX-License-Identifier: GPL-2.0-only

//! Asking many members who holds a block, while its fetch waits.
//!
//! A verdict is only a hint at where to send the fetch. If one is lost, the requester turns to the
//! disk node as it does when any peer is late.

use crate::cache::{Gather, Parked, Reason, Turn};
use crate::policy::{Answer, Audience, Request, Word};
use crate::wire::{Fetch, Head, Query, Verdict};
use crate::{Blocks, Disk, Host, Link, NodeId};

impl<H: Host> Disk<H> {
    /// Queries `audience` and parks `fetch`, unless there is no room or nobody to ask.
    #[inline(never)]
    pub(super) fn poll(turn: &mut Turn<'_, H>, fetch: Fetch, audience: Audience) -> bool {
        if turn.shard.parking.room() == 0 {
            return false;
        }
        let poll = turn.shard.parking.new_poll();
        let query = Head::of(Query {
            poll,
            blocks: fetch.blocks,
            policy: fetch.policy,
            hops: fetch.hops.saturating_add(1),
            word: fetch.word,
        });
        let awaited = turn.send_to_all(audience, &query);
        awaited > 0 && turn.park(fetch, Reason::Polled { poll, awaited })
    }

    /// Always answers, so that nobody waits for a member that has just swapped its policy.
    #[inline(never)]
    pub(crate) fn take_query(&self, link: &H::Link, from: NodeId, query: &Query) {
        let answer = |found: Option<(NodeId, Blocks)>, last| {
            link.send(&Head::of(Verdict {
                poll: query.poll,
                blocks: found.map_or(query.blocks, |(_, blocks)| blocks),
                holder: found.map(|(holder, _)| holder),
                last,
            }));
        };
        let request = Request::Query {
            from,
            word: query.word,
        };
        let mut found = Gather::new();
        self.turn(query.blocks.stripe, query.hops, |turn| {
            if !(turn.shard.advisor.speaks(query.policy) && turn.leased()) {
                return;
            }
            for block in query.blocks.iter() {
                let holder =
                    match turn.search(block, |table, cx| (table.handle_request)(cx, request)) {
                        Some(Answer::Accept) => turn.shard.view.me,
                        Some(Answer::Forward(peer, _))
                            if turn.shard.advisor.members().contains(&peer) =>
                        {
                            peer
                        }
                        _ => continue,
                    };
                if let Some(run) = found.add(holder, block) {
                    answer(Some(run), false);
                }
            }
        });
        answer(found.take(), true);
    }

    /// Sends the blocks that wait on to their holder, and after the last verdict the rest to the disk node.
    #[inline(never)]
    pub(crate) fn take_verdict(&self, verdict: &Verdict) {
        self.turn(verdict.blocks.stripe, 0, |turn| {
            if let Some(holder) = verdict.holder {
                self.send_to_holder(turn, verdict, holder);
            }
            let rest = verdict
                .last
                .then(|| turn.shard.parking.count_verdict(verdict.poll));
            if let Some(fetch) = rest.flatten() {
                self.leave_to_disk_node(turn, &fetch, fetch.blocks);
            }
        });
    }

    fn send_to_holder(
        &self,
        turn: &mut Turn<'_, H>,
        verdict: &Verdict,
        holder: NodeId,
    ) -> Option<()> {
        let link = turn.link_to(holder).ok()?;
        let waits =
            |parked: &Parked| parked.is_poll(verdict.poll) && parked.fetch.requester != holder;
        let Parked { fetch, .. } = turn.shard.parking.take(verdict.blocks, waits)?;
        self.forward(
            &link,
            Fetch {
                word: Word::EMPTY,
                ..fetch
            },
        );
        Some(())
    }
}
