// SPDX-License-Identifier: GPL-2.0-only

//! Polls: a node asks many members who holds a block, while the fetch for it waits.
//!
//! A verdict is only a hint at where to send the fetch. If one is lost, the requester turns to the
//! disk node as it does when any peer is late.

use super::pending::{Entry, Pending};
use crate::cache::{Batcher, LockedShard};
use crate::limits::{MAX_POLLS, POLL_TIMEOUT};
use crate::policy::{Answer, Audience, PolicyEvent, Word};
use crate::wire::{Fetch, Head, Query, Verdict};
use crate::{Blocks, Host, Instant, Link, NodeId};

#[derive(Clone, Copy)]
struct Poll {
    number: u32,
    /// The members that have yet to send their last verdict.
    awaited: u16,
    fetch: Fetch,
}

/// One shard's open polls.
pub(crate) struct Polls<H: Host> {
    open: Pending<H, Poll>,
    last_number: u32,
}

impl<H: Host> Polls<H> {
    pub(crate) const EMPTY: Self = Self {
        open: Pending::EMPTY,
        last_number: 0,
    };

    /// Counts a member's last verdict. After that of the last member, returns the fetch for the rest.
    fn count_verdict(&mut self, host: &H, verdict: &Verdict) -> Option<Fetch> {
        let stripe = Blocks::all_of(verdict.blocks.stripe);
        let mut poll = self.open.take(stripe, |it| it.number == verdict.poll)?;
        poll.what.awaited = poll.what.awaited.saturating_sub(1);
        let rest = poll.what.fetch.part(poll.blocks, Word::EMPTY);
        (poll.what.awaited == 0 || self.open.add(host, poll).is_none()).then_some(rest)
    }

    /// Forgets the polls whose time is up.
    pub(crate) fn expire(&mut self, now: Instant) {
        let mut cursor = 0;
        while let Some(poll) = self.open.next(&mut cursor) {
            if now >= poll.since + POLL_TIMEOUT {
                self.open.remove_last(cursor);
            }
        }
        self.open.trim(false);
    }
}

impl<H: Host> LockedShard<'_, H> {
    /// Queries `audience` and holds `fetch` back, unless there is no room or nobody to ask.
    #[inline(never)]
    pub(crate) fn start_poll(&mut self, audience: Audience, fetch: Fetch) -> bool {
        if self.polls.open.len >= MAX_POLLS {
            return false;
        }
        let (host, now, number) = (
            self.host(),
            self.now,
            self.polls.last_number.wrapping_add(1),
        );
        self.polls.last_number = number;
        let query = Head::of(Query {
            poll: number,
            blocks: fetch.blocks,
            policy: fetch.policy,
            hops: fetch.hops.saturating_add(1),
            word: fetch.word,
        });
        let awaited = self.send_to_all(audience, &query);
        let poll = Poll {
            number,
            awaited,
            fetch,
        };
        let entry = Entry {
            blocks: fetch.blocks,
            since: now,
            what: poll,
        };
        awaited > 0 && self.polls.open.add(host, entry).is_some()
    }

    /// Always answers, so that nobody waits for a member that has just swapped its policy.
    #[inline(never)]
    pub(crate) fn on_query(&mut self, link: &H::Link, from: NodeId, query: &Query) {
        let answer = |found: Option<(NodeId, Blocks)>, last| {
            link.send(&Head::of(Verdict {
                poll: query.poll,
                blocks: found.map_or(query.blocks, |(_, blocks)| blocks),
                holder: found.map(|(holder, _)| holder),
                last,
            }));
        };
        let (cooperates, word) = (self.policy.is(query.policy) && self.leased(), query.word);
        let mut found = Batcher::new();
        for block in query.blocks.iter().take_while(|_| cooperates) {
            let holder = match self.hook_request(block, PolicyEvent::Query { from, word }) {
                Some((Answer::Accept, _)) => self.session.me,
                Some((Answer::Forward(peer, _), _)) if self.policy.is_run_by(peer) => peer,
                _ => continue,
            };
            if let Some(batch) = found.add(holder, block) {
                answer(Some(batch), false);
            }
        }
        answer(found.take(), true);
    }

    /// Sends the fetch on to a holder, and after the last verdict sends the rest to the disk node.
    #[inline(never)]
    pub(crate) fn on_verdict(&mut self, verdict: &Verdict) {
        let holder = verdict
            .holder
            .and_then(|id| Some((id, self.checked_link_to(id).ok()?)));
        if let Some((holder, link)) = holder {
            let waits = |poll: &Poll| poll.number == verdict.poll && poll.fetch.requester != holder;
            if let Some(poll) = self.polls.open.take(verdict.blocks, waits) {
                self.send_fetch(&link, poll.what.fetch.part(poll.blocks, Word::EMPTY));
            }
        }
        let host = self.host();
        if let Some(Some(rest)) = verdict
            .last
            .then(|| self.polls.count_verdict(host, verdict))
        {
            self.ask_origin(rest);
        }
    }
}
