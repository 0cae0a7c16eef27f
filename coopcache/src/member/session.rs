// SPDX-License-Identifier: GPL-2.0-only

//! A member's session with the disk node: joining, renewing the lease, and losing the link.
//!
//! A member that loses the link gives its lease up at once, since it would miss invalidations.

use core::{net::SocketAddr, time::Duration};

use super::servers::Servers;
use crate::cache::Shard;
use crate::connection::Remote;
use crate::limits::{
    DRIFT_MARGIN, FAILOVER_TIMEOUT, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, PEER_TIMEOUT,
    REJOIN_GRACE,
};
use crate::optional::{Outstanding, Parking};
use crate::ring::Ring;
use crate::wire::{
    Cell, Claim, Details, Head, Join, Leave, Profile, Renew, Report, Seal, Usage, Welcome, Wish,
};
use crate::{
    subflows, Access, BackingFault, Blocks, Config, Counter, Dial, Disk, Epoch, Event, Fault,
    Features, Host, Incarnation, Instant, Link, Lock, NodeId, PolicyName, Refusal, Role, Rule,
    Sector, Selector, Stamp, Status, Tag, Terms, Tree,
};

/// What the disk node sends ahead of its welcome, to take effect with it.
#[derive(Default)]
pub(crate) struct Preamble {
    pub(crate) details: Details,
    pub(crate) cell: Option<Cell>,
    pub(crate) is_tracking: bool,
    pub(crate) seal: Option<Seal>,
}

pub(crate) struct Session<H: Host> {
    pub(crate) servers: Servers,
    pub(crate) link: Option<H::Link>,
    /// When the node first asked something on that link that no bytes have followed.
    asked_at: Instant,
    /// The server that it last joined, and when it lost that.
    last_server: Option<SocketAddr>,
    lost_at: Instant,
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
    pub(crate) seal: Option<Seal>,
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
    pub(super) told_usage: Option<Usage>,
    /// Whether the node is passing its blocks on before it leaves.
    pub(super) is_leaving: bool,
    pub(crate) io_timeout: Option<Duration>,
    /// The connections to each member, if the operator has chosen a number.
    pub(crate) connections: Option<u8>,
    /// The requests that wait for a credit, in the order in which the disk node has put them off.
    pub(crate) put_off: Ring<H, (Tag, Blocks)>,
}

impl<H: Host> Session<H> {
    pub(crate) fn new(host: &H, config: &Config) -> Option<Self> {
        Some(Self {
            servers: Servers::new(config),
            link: None,
            asked_at: Instant(0),
            last_server: None,
            lost_at: Instant(0),
            attempt: 0,
            agreed: Features::NONE,
            joined: false,
            refusal: None,
            ended: false,
            due: Instant(0),
            terms: None,
            details: Details::default(),
            seal: None,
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
            told_usage: None,
            is_leaving: false,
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
            offline: self.is_offline(),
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
        self.ended || self.servers.have_all_refused()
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
            if link.heard_at() >= self.asked_at {
                self.asked_at = now;
            }
            // With a mirror to move to, it pays to find a dead server sooner.
            let haste = self.servers.len().min(2) as u32;
            self.due = now + (terms.lease / 4).min(KEEPALIVE_INTERVAL / haste);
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
        copy.servers = self.servers.len() as u8;
        // A search asks every peer, so a move to a mirror gets its time first.
        copy.outage_from = match self.seal.filter(|_| !copy.offline) {
            Some(_) => self.lost_at + PEER_TIMEOUT * u32::from(copy.servers > 1),
            None => Instant::NEVER,
        };
    }

    /// Whether the server on `link` has been silent for too long.
    fn is_overdue(&self, link: &H::Link, now: Instant) -> bool {
        let heard_at = link.heard_at();
        let patience = match self.joined {
            false => self.servers.patience(),
            true if heard_at < self.asked_at && self.servers.has_spare(now) => FAILOVER_TIMEOUT,
            true => Duration::MAX,
        };
        now >= heard_at + KEEPALIVE_TIMEOUT || now >= self.asked_at + patience
    }

    /// The revision that the node asks for: after its first join, always the same content.
    fn wanted(&self, host: &H, config: &Config) -> Selector {
        match self.seal.filter(|_| host.obeys(Rule::RejoinKeepsDigest)) {
            Some(seal) => Selector::Digest(seal.digest),
            None => config.revision,
        }
    }

    /// The terms that the next join must keep to.
    fn bound_by(&self, host: &H) -> Option<Terms> {
        (self.terms).filter(|_| self.seal.is_none() || host.obeys(Rule::RejoinKeepsDigest))
    }
}

impl<H: Host> Disk<H> {
    /// Runs the session's timers. Returns whether the node is a member.
    pub(crate) fn tick_session(&self) -> bool {
        self.session.with(|session| {
            let now = self.host.now();
            let failed = self.with_peers(|peers, _| peers.failed_attempt.take());
            match &session.link {
                Some(link) if session.is_overdue(link, now) => {
                    self.leave_server(session, Refusal::Unreachable);
                }
                Some(_) if failed == Some(session.attempt) => {
                    self.leave_server(session, Refusal::Ailing);
                }
                _ if session.ended || now < session.due => {}
                Some(_) => {
                    session.renew(now);
                    self.tell_usage(session);
                }
                None => self.dial(session, now),
            }
            session.joined
        })
    }

    /// The server says that its disk fails or hangs.
    pub(crate) fn on_ailing(&self, link: &H::Link) {
        self.if_joined_on(link, |session| {
            if session.servers.has_spare(self.host.now()) {
                self.leave_server(session, Refusal::Ailing);
            }
        });
    }

    /// What the node tells a server that knows sealed images, ahead of its `Join`.
    pub(crate) fn wish(&self) -> Wish {
        self.session.with(|session| Wish {
            revision: session.wanted(&self.host, &self.config),
            id: self.with_peers(|peers, _| peers.id_at_origin().0),
        })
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
        let Some(link) = self.host.dial(session.servers.address(), dial) else {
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
            terms: session.bound_by(&self.host),
        }));
        (session.link, session.asked_at) = (Some(link), now);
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
            if session.joined || session.bound_by(&self.host).is_some_and(is_other_disk) {
                return Err(Fault::BadFrame);
            }
            let times = [session.details.modified, preamble.details.modified];
            let restarted = session.stamp.incarnation != welcome.stamp.incarnation;
            let wanted = session.wanted(&self.host, &self.config);
            let is_sound = (preamble.seal).is_none_or(|it| welcome.terms.are_of(it.digest));
            if !(is_sound && wanted.matches(preamble.seal.as_ref())) {
                self.disconnect(session, Refusal::UnknownRevision);
            } else if restarted && !times.contains(&0) && times[0] != times[1] {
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
        let server = session.servers.address();
        let has_moved = session
            .last_server
            .replace(server)
            .is_some_and(|it| it != server);
        host.count(Counter::Failovers, has_moved.into());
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
        let grace_until = match session.seal {
            Some(_) => host.now() + REJOIN_GRACE + session.servers.longest_round(),
            None => Instant(0),
        };

        (session.joined, session.refusal) = (true, None);
        (session.id, session.stamp, session.terms) =
            (welcome.id, welcome.stamp, Some(welcome.terms));
        (session.seal, session.told_usage) = (preamble.seal, None);
        session.servers.on_join(session.seal.is_some());
        session.grant(host, welcome.asked_at);
        if let Some(cache) = &self.tree_cache {
            let tree = Tree::over(welcome.terms.geometry.sectors);
            cache.with(|cache| cache.tree = cache.tree.or(Some(tree)));
        }
        self.with_peers(|peers, _| {
            match session.seal.is_some() {
                true => peers.rejoin(welcome.stamp.incarnation, (welcome.id, cell), grace_until),
                false => peers.reset(welcome.stamp.incarnation, welcome.id),
            }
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
            shard.session.grace_until = grace_until;
            shard.policy.outdated = true;
        });
        // The profile may have changed since the join was sent.
        session.renew(host.now());
        host.notify(Event::Joined(server));
    }

    /// The link to the disk node has closed, or has brought a refusal.
    pub(crate) fn lose_session(&self, link: &H::Link, reason: Refusal) {
        self.session.with(|session| {
            if session.link.as_ref() == Some(link) {
                self.disconnect(session, reason);
            }
        });
    }

    /// Ends the session, and has the next one start at another server, if there is one.
    fn leave_server(&self, session: &mut Session<H>, reason: Refusal) {
        let was_joined = session.joined;
        self.disconnect(session, reason);
        if was_joined {
            session.servers.move_on();
        }
    }

    /// Ends the session or the dial. A link may close by chance, so its server gets another try.
    fn disconnect(&self, session: &mut Session<H>, reason: Refusal) {
        let (now, server) = (self.host.now(), session.servers.address());
        // Whatever one server says of its own disk, another may yet have this revision.
        let reason = match reason {
            Refusal::OtherDisk | Refusal::Backing(_) if session.seal.is_some() => {
                Refusal::UnknownRevision
            }
            reason => reason,
        };
        // After somebody else has written, what is mounted here has a stale picture of the disk.
        let is_stale = matches!(
            reason,
            Refusal::ClaimLost(_)
                | Refusal::WriterBusy(_)
                | Refusal::Backing(BackingFault::Changed)
        );
        session.ended |= is_stale && session.terms.is_some();
        if session.joined {
            session.lost_at = now;
        }
        session.due = Instant(0);
        if reason != Refusal::Opening || !session.servers.awaits_opening() {
            session.refusal = Some(reason);
            if session.servers.blame(reason, now) {
                self.host.notify(Event::Refused(server, reason));
            }
            if !session.joined {
                session.due = now + session.servers.on_miss();
            }
        }
        self.drop_link(session, None);
    }

    pub(crate) fn end_session(&self) {
        self.session.with(|session| {
            self.tell_usage(session);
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
