// SPDX-License-Identifier: GPL-2.0-only

//! A member's session with the disk node: joining, renewing the lease, and losing the link.
//!
//! A member that loses the link gives its lease up at once, since it would miss invalidations.

use core::time::Duration;

use crate::cache::Shard;
use crate::connection::Remote;
use crate::limits::{DRIFT_MARGIN, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, REDIAL_DELAY};
use crate::optional::{Outstanding, Parking};
use crate::ring::Ring;
use crate::wire::{Cell, Claim, Details, Head, Join, Leave, Profile, Renew, Report, Welcome};
use crate::{
    subflows, Access, BackingFault, Blocks, Config, Counter, Dial, Disk, Epoch, Event, Fault,
    Features, Host, Incarnation, Instant, Link, Lock, NodeId, PolicyName, Refusal, Role, Rule,
    Sector, Stamp, Status, Tag, Terms,
};

/// What the disk node sends ahead of its welcome, to take effect with it.
#[derive(Default)]
pub(crate) struct Preamble {
    pub(crate) details: Details,
    pub(crate) cell: Option<Cell>,
    pub(crate) is_tracking: bool,
}

pub(crate) struct Session<H: Host> {
    pub(crate) link: Option<H::Link>,
    /// How many links have been dialled.
    pub(crate) attempt: u64,
    /// The features that the link had when the node last joined.
    agreed: Features,
    pub(super) joined: bool,
    refusal: Option<Refusal>,
    /// Whether the member will never join again.
    ended: bool,
    /// When to dial, or once joined, to renew the lease.
    due: Instant,
    pub(super) terms: Option<Terms>,
    pub(super) details: Details,
    /// The last write claim that the disk node has announced.
    pub(crate) claim: Option<Claim>,
    id: NodeId,
    pub(super) epoch: Epoch,
    /// The incarnation, and the last invalidation carried out.
    pub(super) stamp: Stamp,
    lease_until: Instant,
    /// When the clock was last found to have stood still. No lease asked for until then counts.
    paused_at: Option<Instant>,
    writes_lost: bool,
    pub(crate) profile: Profile,
    pub(crate) report: Report,
    /// The link, if the disk node takes reports.
    pub(super) reports_to: Option<H::Link>,
    pub(crate) io_timeout: Option<Duration>,
    /// The connections to each member, if the operator has chosen a number.
    pub(crate) connections: Option<u8>,
    /// The requests that wait for a credit, in the order in which the disk node has put them off.
    pub(crate) put_off: Ring<H, (Tag, Blocks)>,
}

impl<H: Host> Session<H> {
    pub(crate) fn new(host: &H, config: &Config) -> Option<Self> {
        Some(Self {
            link: None,
            attempt: 0,
            agreed: Features::NONE,
            joined: false,
            refusal: None,
            ended: false,
            due: Instant(0),
            terms: None,
            details: Details::default(),
            claim: None,
            id: NodeId::ORIGIN,
            epoch: Epoch(0),
            stamp: Stamp::default(),
            lease_until: Instant(0),
            paused_at: None,
            writes_lost: false,
            profile: Profile {
                cache_blocks: config.cache_blocks as u32,
                ..Profile::default()
            },
            report: Report {
                dial_key: [0; 8],
                also_key: [0; 8],
                serve_limit: None,
            },
            reports_to: None,
            io_timeout: config.io_timeout,
            connections: None,
            // A request may be put off in parts, and the node loads blocks for others as well.
            put_off: Ring::new(host, 8 * config.sizes.slots)?,
        })
    }

    /// The session's part of the status.
    pub(crate) fn status(&self) -> Status {
        Status {
            joined: self.joined,
            refusal: self.refusal,
            terms: self.terms,
            details: self.details,
            id: self.id,
            epoch: self.epoch,
            policy: self.profile.policy,
            io_timeout: self.io_timeout,
            serve_limit: self.report.serve_limit,
            connections: self.connections,
            open_connections: self
                .link_with(Features::NONE)
                .map_or(0, |it| subflows::connections(&it)),
            ..Status::default()
        }
    }

    /// The link on which the node is a member, if it has `feature`.
    pub(crate) fn link_with(&self, feature: Features) -> Option<H::Link> {
        (self.link.clone()).filter(|_| self.joined && self.agreed.has(feature))
    }

    fn is_offline(&self) -> bool {
        self.ended || self.refusal.is_some_and(|refusal| !refusal.may_pass())
    }

    /// The export names this policy.
    pub(crate) fn name_policy(&mut self, host: &H, policy: Option<PolicyName>) {
        if let Some(terms) = self.terms.as_mut().filter(|terms| terms.policy != policy) {
            terms.policy = policy;
            host.notify(Event::PolicyNamed(policy));
        }
    }

    pub(super) fn grant(&mut self, host: &H, asked_at: Instant) {
        let Some(terms) = self.terms else {
            return;
        };
        let start = match host.obeys(Rule::LeaseStartsAtRequest) {
            true => asked_at.min(host.now()),
            false => host.now(),
        };
        let margin = match host.obeys(Rule::DriftMargin) {
            true => terms.lease / DRIFT_MARGIN,
            false => Duration::ZERO,
        };
        self.lease_until = match terms.access {
            Access::ReadOnly => Instant::NEVER,
            _ if Some(asked_at) <= self.paused_at => return,
            _ => start + (terms.lease - margin),
        };
    }

    /// Asks for a fresh lease, and tells the profile.
    pub(crate) fn renew(&mut self, now: Instant) {
        if let (true, Some(link), Some(terms)) = (self.joined, &self.link, self.terms) {
            link.send(&Head::of(Renew {
                asked_at: now,
                profile: self.public_profile(),
            }));
            self.due = now + (terms.lease / 4).min(KEEPALIVE_INTERVAL);
        }
    }

    /// Copies the session's state into `shard`.
    pub(super) fn publish(&self, host: &H, shard: &mut Shard<H>) {
        let is_timed = ![Instant(0), Instant::NEVER].contains(&self.lease_until);
        host.check(self.joined || !is_timed, "a lease outlived its session");
        let is_same = shard.session.stamp.incarnation == self.stamp.incarnation;
        let is_empty = shard.index.cached() == 0;
        host.check(is_same || is_empty, "a cache outlived its incarnation");
        let copy = &mut shard.session;
        copy.link = self.link.clone().filter(|_| self.joined);
        copy.attempt = self.attempt;
        copy.me = self.id;
        copy.stamp = self.stamp;
        copy.lease_until = self.lease_until;
        copy.offline = self.is_offline();
        copy.writes_lost = self.writes_lost;
        copy.has_flow_control = self.agreed.has(Features::FLOW_CONTROL);
        copy.end = Sector(self.terms.map_or(0, |terms| terms.geometry.sectors));
    }
}

impl<H: Host> Disk<H> {
    pub(crate) fn tick_session(&self) {
        self.session.with(|session| {
            let now = self.host.now();
            match &session.link {
                Some(link) if now >= link.heard_at() + KEEPALIVE_TIMEOUT => {
                    self.disconnect(session, Refusal::Unreachable);
                }
                _ if session.ended || now < session.due => {}
                Some(_) => session.renew(now),
                None => self.dial(session, now),
            }
        });
    }

    /// The host has found that its clock stood still for a while, as a paused virtual machine's
    /// does. The lease may be over, so the cache is not used until the disk node grants another.
    pub fn clock_has_paused(&self) {
        self.session.with(|session| {
            if session.lease_until != Instant::NEVER {
                session.lease_until = Instant(0);
                session.paused_at = Some(self.host.now());
                self.each_shard(|shard| session.publish(&self.host, shard));
                session.due = Instant(0);
            }
        });
    }

    fn dial(&self, session: &mut Session<H>, now: Instant) {
        let dial = Dial {
            instance: self.instance(),
            remote: Remote::Origin,
            is_subflow: false,
        };
        let Some(link) = self.host.dial(self.config.server, dial) else {
            return;
        };
        session.attempt = session.attempt.saturating_add(1);
        link.send(&Head::of(Join {
            name: self.config.name,
            instance: self.instance(),
            attempt: session.attempt,
            port: self.config.port,
            write: matches!(self.config.role, Role::Attach { write: true }),
            profile: session.public_profile(),
            asked_at: now,
            incarnation: session.stamp.incarnation,
            terms: session.terms,
        }));
        session.link = Some(link);
    }

    pub(crate) fn on_welcome(
        &self,
        link: &H::Link,
        welcome: &Welcome,
        preamble: &Preamble,
        agreed: Features,
    ) -> Result<(), Fault> {
        self.session.with(|session| {
            if session.link.as_ref() != Some(link) {
                return Ok(());
            }
            let is_other_disk = |terms: Terms| !terms.same_disk(&welcome.terms);
            if session.joined || session.terms.is_some_and(is_other_disk) {
                return Err(Fault::BadFrame);
            }
            let times = [session.details.modified, preamble.details.modified];
            let restarted = session.stamp.incarnation != welcome.stamp.incarnation;
            if restarted && !times.contains(&0) && times[0] != times[1] {
                self.disconnect(session, Refusal::Backing(BackingFault::Changed));
            } else {
                (session.details, session.agreed) = (preamble.details, agreed);
                // A disk node that does not announce claims may grant a later one.
                session.claim.take_if(|_| !agreed.has(Features::CLAIMS));
                self.join(session, welcome, preamble);
            }
            Ok(())
        })?;
        self.tick_requests();
        Ok(())
    }

    fn join(&self, session: &mut Session<H>, welcome: &Welcome, preamble: &Preamble) {
        let (host, cell) = (&self.host, preamble.cell.unwrap_or(Cell::ONLY));
        host.count(Counter::Reconnects, session.terms.is_some().into());
        let restarted = session.stamp.incarnation != welcome.stamp.incarnation;
        if restarted
            && !session.writes_lost
            && welcome.terms.geometry.write_back
            && self.has_unflushed_writes()
            && host.obeys(Rule::LostWritesFailFlush)
        {
            session.writes_lost = true;
            host.notify(Event::WritesLost);
        }
        let missed_some = session.stamp != welcome.stamp;

        (session.joined, session.refusal) = (true, None);
        (session.id, session.stamp, session.terms) =
            (welcome.id, welcome.stamp, Some(welcome.terms));
        session.grant(host, welcome.asked_at);
        self.with_peers(|peers, _| {
            peers.reset(welcome.stamp.incarnation, welcome.id);
            (peers.features, peers.cell) = (session.agreed, cell);
            peers.restrict(welcome.restricted);
        });
        self.each_shard(|shard| {
            if missed_some {
                shard.fence.reset(welcome.stamp.seq);
                if host.obeys(Rule::RejoinEmptiesCache) {
                    shard.empty(host);
                }
            }
            session.publish(&self.host, shard);
            (shard.session.cell, shard.session.reports_passing) = (cell, preamble.is_tracking);
            shard.policy.outdated = true;
        });
        // The profile may have changed since the join was sent.
        session.renew(host.now());
        host.notify(Event::Joined);
    }

    /// The link to the disk node has closed, or has brought a refusal.
    pub(crate) fn lose_session(&self, link: &H::Link, reason: Refusal) {
        self.session.with(|session| {
            if session.link.as_ref() == Some(link) {
                self.disconnect(session, reason);
            }
        });
    }

    fn disconnect(&self, session: &mut Session<H>, reason: Refusal) {
        // After somebody else has written, what is mounted here has a stale picture of the disk.
        let is_stale = matches!(
            reason,
            Refusal::ClaimLost(_)
                | Refusal::WriterBusy(_)
                | Refusal::Backing(BackingFault::Changed)
        );
        session.ended |= is_stale && session.terms.is_some();
        session.due = match session.joined {
            true => Instant(0),
            false => self.host.now() + REDIAL_DELAY,
        };
        if session.refusal.replace(reason) != Some(reason) {
            self.host.notify(Event::Refused(reason));
        }
        self.drop_link(session, None);
    }

    pub(crate) fn end_session(&self) {
        self.session.with(|session| {
            session.ended = true;
            session.refusal = self
                .host
                .has_bug()
                .then_some(Refusal::Bug)
                .or(session.refusal);
            self.drop_link(session, Some(Leave {}));
        });
    }

    /// Stops using the cache, and only then lets the disk node know.
    fn drop_link(&self, session: &mut Session<H>, farewell: Option<Leave>) {
        let link = session.link.take();
        session.joined = false;
        session.reports_to = None;
        session.put_off.clear();
        let offline = session.is_offline();
        if offline || session.lease_until != Instant::NEVER {
            session.lease_until = Instant(0);
        }
        if offline {
            self.with_peers(|peers, _| peers.reset(Incarnation::default(), session.id));
        }
        self.each_shard(|shard| {
            session.publish(&self.host, shard);
            shard.polls.expire(Instant::NEVER);
            if offline {
                (shard.outstanding, shard.parking) = (Outstanding::EMPTY, Parking::EMPTY);
                shard.empty(&self.host);
                shard.policy.outdated = true;
            } else if !shard.outstanding.is_empty() {
                shard.run(self, self.host.now(), |shard| {
                    shard.release_members();
                    shard.review_outstanding(false);
                });
            }
        });
        if let Some(link) = link {
            if let Some(farewell) = farewell {
                link.send(&Head::of(farewell));
            }
            link.close();
        }
    }
}
