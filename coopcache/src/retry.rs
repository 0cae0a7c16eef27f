// SPDX-License-Identifier: GPL-2.0-only

//! The timers of the requests in flight: sending them again, and failing them in the end.

use core::time::Duration;

use crate::cache::LockedShard;
use crate::connection::Remote;
use crate::limits::{MAX_RESENDS, MAX_SLOTS, TICK};
use crate::optional::Awaits;
use crate::request::{Inflight, Outcome, RequestState};
use crate::wire::{Credit, Later};
use crate::{Blocks, Counter, Disk, Host, Instant, IoError, Lock, Op, Refusal, Tag};

/// One pass over all requests.
struct Pass<H: Host> {
    timeout: Option<Duration>,
    /// How many more writes may be sent again.
    resends: usize,
    /// The link on which a write has timed out.
    stuck: Option<H::Link>,
    /// When a peer was last lost.
    lost_at: Instant,
}

impl<H: Host> Disk<H> {
    /// Memory was short for the `lost` blocks of an answer. A request asks again on the next tick.
    pub(crate) fn defer(&self, tag: Tag, lost: Blocks) {
        match tag.load() {
            Some(_) => self.lock_stripe(lost.stripe, 0, |shard| shard.cancel_fetch((tag, lost))),
            None => self.with_request(tag, |io| {
                self.host.count(Counter::Deferred, 1);
                io.state = RequestState::Waiting;
                None
            }),
        }
    }

    /// The disk node has no room for a request, and does not say for which of its blocks.
    pub(crate) fn on_busy(&self, link: &H::Link, tag: Tag, credit: bool) {
        let mut stripe = tag.load();
        self.with_request(tag, |io| {
            stripe = Some(io.stripe());
            None
        });
        let blocks = Blocks::all_of(stripe.unwrap_or_default());
        self.on_later(
            link,
            Remote::Origin,
            &Later {
                tag,
                blocks,
                credit,
            },
        );
    }

    /// A node has no room for a request. That waits for a credit, or else for the next tick.
    pub(crate) fn on_later(&self, link: &H::Link, from: Remote, later: &Later) {
        let request = (later.tag, later.blocks);
        let mut until = (Awaits::Tick, RequestState::Waiting);
        if later.credit {
            self.if_joined_on(link, |session| {
                if !session.put_off.is_full() {
                    session.put_off.push(&self.host, request);
                    until = (Awaits::Credit, RequestState::AwaitsCredit(session.attempt));
                }
            });
        }
        let put_off = |shard: &mut LockedShard<'_, H>| shard.put_off(from.id(), request, until.0);
        self.lock_stripe(later.blocks.stripe, 0, put_off);
        self.host.count(Counter::Deferred, 1);
        self.with_request(later.tag, |io| {
            if from == Remote::Origin && io.state != RequestState::Tracked {
                io.state = until.1;
            }
            None
        });
    }

    /// Sends the requests again that the disk node has put off first.
    pub(crate) fn on_credit(&self, link: &H::Link, credit: &Credit) {
        for _ in 0..credit.requests {
            let mut next = None;
            self.if_joined_on(link, |session| next = session.put_off.pop());
            let Some((tag, blocks)) = next else {
                return;
            };
            self.lock_stripe(blocks.stripe, 0, |shard| shard.resume((tag, blocks)));
            self.with_request(tag, |io| match (io.state, io.op) {
                (RequestState::AwaitsCredit(_), Op::Read) => {
                    self.lock_stripe(io.stripe(), 0, |shard| shard.retry_read(io, false));
                    None
                }
                (RequestState::AwaitsCredit(_), _) => self.send_change(io, true),
                _ => None,
            });
        }
    }

    /// Runs each request's timers. The oldest go first, since the disk node may have room for few.
    pub(crate) fn tick_requests(&self) {
        let mut pass = Pass {
            timeout: self.session.with(|session| session.io_timeout),
            resends: MAX_RESENDS,
            stuck: None,
            lost_at: self.with_peers(|peers, _| peers.lost_at),
        };
        let now = self.host.now();
        let (mut by_age, mut busy) = ([(0, 0); MAX_SLOTS], 0);
        for (slot, nth) in self.slots.iter().zip(0..=u16::MAX) {
            let Some(started) = slot.with(|slot| Some(slot.inflight.as_ref()?.started)) else {
                continue;
            };
            let age_ms = u16::try_from(now.0.saturating_sub(started.0) / 1_000_000);
            let age_ms = age_ms.unwrap_or(u16::MAX);
            let place = by_age[..busy].partition_point(|&(other, _)| other >= age_ms);
            by_age.copy_within(place..busy, place + 1);
            by_age[place] = (age_ms, nth);
            busy += 1;
        }
        for &(_, nth) in &by_age[..busy] {
            self.with_slot(nth.into(), |io| self.tick_request(io, &mut pass));
        }
        if let Some(link) = pass.stuck {
            self.lose_session(&link, Refusal::Unreachable);
        }
    }

    #[inline(never)]
    fn tick_request(&self, io: &mut Inflight<H>, pass: &mut Pass<H>) -> Outcome {
        // The link is the one on which the disk node has the request, if that is still up.
        let now = self.host.now();
        let (offline, link, is_awaited) = self.lock_stripe(io.stripe(), 0, |shard| {
            let (attempt, link) = (shard.session.attempt, shard.session.link.clone());
            let is_awaited = match io.state {
                RequestState::Waiting => false,
                RequestState::AtOrigin(on) | RequestState::AwaitsCredit(on) => {
                    on == attempt && link.is_some()
                }
                RequestState::Tracked => shard.keep_tracking(io),
                // The fetch may have been passed on to the peer that was lost.
                RequestState::AtPeers(deadline) => {
                    now < deadline && (pass.lost_at <= io.started || now < io.started + TICK)
                }
            };
            let is_sent = io.state == RequestState::AtOrigin(attempt);
            (shard.session.offline, link.filter(|_| is_sent), is_awaited)
        });
        let expired = pass.timeout.is_some_and(|span| now >= io.started + span);

        match (io.state, io.op) {
            _ if offline => Some(Err(IoError::Offline)),
            // The disk node trusts a writer not to cache the blocks until it has answered. So the
            // writer first gives up its link and its lease, and fails the write on the next tick.
            (_, Op::Write) if expired && link.is_some() => {
                pass.stuck = link;
                None
            }
            _ if expired => Some(Err(IoError::TimedOut)),
            _ if is_awaited => None,
            (_, Op::Read) if core::mem::take(&mut io.repair.has_lost_way) => {
                self.cancel_fetches(io.tag, io.stripe());
                io.retag();
                match self.start_walk(io) {
                    Ok(()) => self.resume_read(io, &mut None),
                    error => Some(error),
                }
            }
            (state, Op::Read) => {
                let late = matches!(state, RequestState::AtPeers(_));
                if late {
                    self.host.count(Counter::FallbackPeer, io.missing.len());
                }
                self.lock_stripe(io.stripe(), 0, |shard| {
                    if !shard.search_if_due(io) {
                        shard.retry_read(io, late);
                    }
                });
                None
            }
            (_, Op::Write) => {
                pass.resends = pass.resends.checked_sub(1)?;
                self.send_change(io, true)
            }
            _ => self.send_change(io, true),
        }
    }
}
