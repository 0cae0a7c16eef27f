// SPDX-License-Identifier: GPL-2.0-only

//! The timers of the requests in flight: sending them again, and failing them in the end.

use core::time::Duration;

use crate::limits::{MAX_RESENDS, MAX_SLOTS};
use crate::request::{Inflight, Outcome, RequestState};
use crate::{Counter, Disk, Host, IoError, Lock, Op, Refusal, Tag};

/// One pass over all requests.
struct Pass<H: Host> {
    timeout: Option<Duration>,
    /// How many more writes may be sent again.
    resends: usize,
    /// The link on which a write has timed out.
    stuck: Option<H::Link>,
}

impl<H: Host> Disk<H> {
    /// Leaves a request for the next tick to send again, because memory or room was short.
    pub(crate) fn defer(&self, tag: Tag) {
        if let Some(stripe) = tag.load() {
            return self.lock_stripe(stripe, 0, |shard| shard.cancel_fetch(stripe, tag));
        }
        self.with_request(tag, |io| {
            self.host.count(Counter::Deferred, 1);
            io.state = RequestState::Waiting;
            None
        });
    }

    /// Runs each request's timers. The oldest go first, since the disk node may have room for few.
    pub(crate) fn tick_requests(&self) {
        let mut pass = Pass {
            timeout: self.session.with(|session| session.io_timeout),
            resends: MAX_RESENDS,
            stuck: None,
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
        let (offline, link) = self.with_shard(io.stripe(), |shard| {
            let is_sent = io.state == RequestState::AtOrigin(shard.session.attempt);
            let link = shard.session.link.clone().filter(|_| is_sent);
            (shard.session.offline, link)
        });
        let now = self.host.now();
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
            _ if link.is_some() => None,
            (RequestState::AtPeers(deadline), _) if now < deadline => None,
            (state, Op::Read) => {
                let late = matches!(state, RequestState::AtPeers(_));
                if late {
                    self.host.count(Counter::FallbackPeer, io.missing.len());
                }
                self.lock_stripe(io.stripe(), 0, |shard| shard.retry_read(io, late));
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
