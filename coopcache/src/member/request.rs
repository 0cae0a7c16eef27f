// SPDX-License-Identifier: GPL-2.0-only

//! The life of a request from the local block device: its slot, its timers, and its end.

use core::time::Duration;

use crate::limits::{MAX_RESENDS, MAX_SECTORS, MAX_SLOTS};
use crate::wire::Done;
use crate::{
    BlockRequest, Blocks, Counter, Disk, Extent, Host, Instant, IoError, Lock, Op, Refusal,
    RequestStep, Stripe, Tag, Trace,
};

/// Where a request is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It waits for a link, for memory, or for room at the disk node.
    Waiting,
    /// Peers have until then to answer.
    AtPeers(Instant),
    /// The disk node has it, from the session's link of this number.
    AtOrigin(u64),
}

/// A request in flight.
pub(super) struct Flight<H: Host> {
    pub(super) request: H::Request,
    pub(super) tag: Tag,
    pub(super) op: Op,
    pub(super) extent: Extent,
    pub(super) stage: Stage,
    /// The blocks that a read still lacks.
    pub(super) missing: Blocks,
    /// Whether a read asks the disk node to keep no copy.
    pub(super) exclusive: bool,
    /// Whether a write holds its stripe's fence.
    pub(super) fenced: bool,
    pub(super) started: Instant,
}

impl<H: Host> Flight<H> {
    /// The stripe whose shard looks after the request.
    pub(super) fn stripe(&self) -> Stripe {
        self.extent.start.block().stripe()
    }

    /// How long the request has taken so far.
    pub(super) fn age(&self, now: Instant) -> Duration {
        now - self.started
    }

    /// Moves on to the slot's next tag, so that answers to the last one are ignored.
    pub(super) fn retag(&mut self) {
        self.tag = Tag::of_request(self.tag.0.wrapping_add(MAX_SLOTS as u64));
    }
}

/// How a request ends, if it does.
pub(super) type Outcome = Option<Result<(), IoError>>;

/// One pass over all requests.
struct Sweep<H: Host> {
    timeout: Option<Duration>,
    /// How many more writes may be sent again.
    resends: usize,
    /// The link on which a write has timed out.
    stuck: Option<H::Link>,
}

/// A place for one request. The low bits of a tag give the slot, and the rest count its uses.
pub(crate) struct Slot<H: Host> {
    flight: Option<Flight<H>>,
    /// The last tag. It starts at random, since a member's id may once have been another's.
    tag: Tag,
    /// When the last write without FUA ended here.
    written_at: Option<Instant>,
    /// When the last flush to succeed here began.
    flushed_at: Option<Instant>,
}

impl<H: Host> Slot<H> {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            flight: None,
            tag: Tag(seed),
            written_at: None,
            flushed_at: None,
        }
    }
}

impl<H: Host> Disk<H> {
    /// Starts `request` in a slot that is not in use. It may complete before this returns.
    pub fn submit(&self, slot: usize, request: H::Request) {
        let op = request.op();
        let extent = match op {
            Op::Flush => Extent::default(),
            _ => Extent::new(request.sector(), request.sectors().into()),
        };
        let blocks = extent.within_stripe();
        let fits = extent.end.0 <= MAX_SECTORS
            && (blocks.is_some() || !matches!(op, Op::Read | Op::Write));
        let Some(lock) = self.slots.get(slot).filter(|_| fits) else {
            return self.complete(Some((request, Err(IoError::OutOfRange))));
        };

        self.complete(lock.with(|place| {
            if place.flight.is_some() {
                return Some((request, Err(IoError::OutOfRange)));
            }
            let flight = place.flight.insert(Flight {
                request,
                tag: Tag(place.tag.0 - place.tag.0 % MAX_SLOTS as u64 + slot as u64),
                op,
                extent,
                stage: Stage::Waiting,
                missing: blocks.unwrap_or_default(),
                exclusive: true,
                fenced: false,
                started: self.host.now(),
            });
            flight.retag();
            self.trace_flight(RequestStep::Issued, flight, None);
            let outcome = match op {
                Op::Read => self.start_read(flight),
                _ => self.send_change(flight, false),
            };
            self.land(place, outcome?, true)
        }));
    }

    /// Runs `f` on the request that has `tag`, if there is one.
    pub(super) fn with_flight(&self, tag: Tag, f: impl FnOnce(&mut Flight<H>) -> Outcome) {
        let slot = self.slots.get((tag.0 % MAX_SLOTS as u64) as usize);
        self.complete(slot.and_then(|slot| {
            slot.with(|slot| {
                let flight = slot.flight.as_mut().filter(|flight| flight.tag == tag)?;
                let result = f(flight)?;
                self.land(slot, result, false)
            })
        }));
    }

    /// Frees the slot. The caller completes the request once it has let go of the lock.
    fn land(
        &self,
        slot: &mut Slot<H>,
        result: Result<(), IoError>,
        at_once: bool,
    ) -> Option<(H::Request, Result<(), IoError>)> {
        let flight = slot.flight.take()?;
        slot.tag = flight.tag;
        self.trace_flight(RequestStep::Completed, &flight, result.err());
        if result.is_ok() {
            self.host
                .time(flight.op, (!at_once).then_some(flight.started));
        }
        if flight.fenced {
            self.with_shard(flight.stripe(), |shard| {
                shard.fence.end_write(flight.stripe())
            });
        }
        if flight.op == Op::Read && result.is_err() {
            self.give_up_on(flight.stripe(), flight.tag);
        }
        match flight.op {
            _ if result.is_err() || flight.request.fua() => {}
            Op::Read => {}
            Op::Flush => slot.flushed_at = Some(flight.started),
            _ => slot.written_at = Some(self.host.now()),
        }
        Some((flight.request, result))
    }

    /// Must not be called under a shard's lock.
    #[inline(always)]
    pub(super) fn trace_flight(
        &self,
        step: RequestStep,
        flight: &Flight<H>,
        error: Option<IoError>,
    ) {
        let &Flight {
            tag, op, extent, ..
        } = flight;
        Trace::emit(&self.host, || {
            let requester = self.id();
            Some(Trace::Request {
                step,
                requester,
                tag,
                op,
                extent,
                error,
            })
        });
    }

    fn complete(&self, ended: Option<(H::Request, Result<(), IoError>)>) {
        if let Some((request, result)) = ended {
            if result.is_err() {
                self.host.count(Counter::IoErrors, 1);
            }
            request.complete(result);
        }
    }

    /// Whether a write has ended since the last successful flush began.
    pub(super) fn has_unflushed_writes(&self) -> bool {
        let times = self
            .slots
            .iter()
            .map(|slot| slot.with(|slot| (slot.written_at, slot.flushed_at)));
        let (written, flushed) = times.fold((None, None), |last, slot| {
            (last.0.max(slot.0), last.1.max(slot.1))
        });
        written.is_some() && written >= flushed
    }

    pub(crate) fn take_done(&self, link: &H::Link, done: &Done) {
        if let Some(stripe) = done.tag.load() {
            return self.give_up_on(stripe, done.tag);
        }
        self.with_flight(done.tag, |flight| {
            // On a link that was given up, the invalidation before this answer was ignored.
            let current = self.with_shard(flight.stripe(), |shard| {
                shard.view.link.as_ref() == Some(link)
            });
            match (done.error, flight.op) {
                _ if !current => None,
                (Some(error), _) => Some(Err(error)),
                (None, Op::Read) => None,
                (None, Op::Write) => {
                    self.host.count(Counter::Writes, flight.missing.len());
                    Some(Ok(()))
                }
                (None, _) => Some(Ok(())),
            }
        });
    }

    /// Leaves the request for the next tick to send again.
    pub(crate) fn put_off(&self, tag: Tag) {
        if let Some(stripe) = tag.load() {
            return self.give_up_on(stripe, tag);
        }
        self.with_flight(tag, |flight| {
            self.host.count(Counter::Deferred, 1);
            flight.stage = Stage::Waiting;
            None
        });
    }

    /// Runs each request's timers, and sends again what has to be.
    ///
    /// The oldest go first, since the disk node may have room for only a few.
    pub(crate) fn tick_requests(&self) {
        let mut sweep = Sweep {
            timeout: self.session.with(|session| session.io_timeout),
            resends: MAX_RESENDS,
            stuck: None,
        };
        let now = self.host.now();
        let (mut by_age, mut busy) = ([(0, 0); MAX_SLOTS], 0);
        for (slot, nth) in self.slots.iter().zip(0..=u16::MAX) {
            let Some(started) = slot.with(|slot| Some(slot.flight.as_ref()?.started)) else {
                continue;
            };
            let age_ms = u16::try_from(now.0.saturating_sub(started.0) / 1_000_000);
            let age_ms = age_ms.unwrap_or(u16::MAX);
            let place = by_age[..busy].partition_point(|&(other, _)| other >= age_ms);
            by_age.copy_within(place..busy, place + 1);
            by_age[place] = (age_ms, nth);
            busy += 1;
        }

        for slot in by_age[..busy]
            .iter()
            .filter_map(|&(_, nth)| self.slots.get(usize::from(nth)))
        {
            self.complete(slot.with(|slot| {
                let result = self.tick_request(slot.flight.as_mut()?, &mut sweep)?;
                self.land(slot, result, false)
            }));
        }
        if let Some(link) = sweep.stuck {
            self.lose_session(&link, Refusal::Unreachable);
        }
    }

    fn tick_request(&self, flight: &mut Flight<H>, sweep: &mut Sweep<H>) -> Outcome {
        let (offline, link) = self.with_shard(flight.stripe(), |shard| {
            let view = &shard.view;
            (
                view.offline,
                view.link
                    .clone()
                    .filter(|_| flight.stage == Stage::AtOrigin(view.attempt)),
            )
        });
        let now = self.host.now();
        let expired = sweep
            .timeout
            .is_some_and(|timeout| now >= flight.started + timeout);

        match (flight.stage, flight.op) {
            _ if offline => Some(Err(IoError::Offline)),
            // The disk node trusts a writer to stay off the blocks until it answers. So the link
            // and the lease go first, and the request fails on the next tick.
            (_, Op::Write) if expired && link.is_some() => {
                sweep.stuck = link;
                None
            }
            _ if expired => Some(Err(IoError::TimedOut)),
            _ if link.is_some() => None,
            (Stage::AtPeers(deadline), _) if now < deadline => None,
            (stage, Op::Read) => {
                let late = matches!(stage, Stage::AtPeers(_));
                if late {
                    self.host.count(Counter::FallbackPeer, flight.missing.len());
                }
                self.with_shard(flight.stripe(), |shard| {
                    self.ask_origin(shard, flight, late)
                });
                None
            }
            (_, Op::Write) => {
                sweep.resends = sweep.resends.checked_sub(1)?;
                self.send_change(flight, true)
            }
            _ => self.send_change(flight, true),
        }
    }
}
