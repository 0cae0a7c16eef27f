// SPDX-License-Identifier: GPL-2.0-only

//! A member's standing with the disk node: joining, the lease, invalidations, and the member list.
//!
//! All of this arrives on one link, in order. So a member that gets a lease has carried out every
//! invalidation that was sent before it, and one that loses the link gives the lease up at once.

use core::time::Duration;

use crate::cache::Shard;
use crate::connection::Remote;
use crate::limits::{
    DRIFT_MARGIN, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MAX_SECTORS, REDIAL_DELAY,
};

use crate::wire::{
    Amended, Head, Invalidate, Invalidated, Join, Lease, Leave, Meet, MemberUp, Profile, Renew,
    Welcome,
};
use crate::{
    Access, Config, Counter, Dial, Disk, Epoch, Event, Fault, Host, Incarnation, Instant, Link,
    Lock, NodeId, PolicyName, Refusal, Role, Rule, Stamp, Status, Terms, Trace,
};

pub(crate) struct Session<H: Host> {
    link: Option<H::Link>,
    /// How many links have been dialled.
    attempt: u64,
    joined: bool,
    refusal: Option<Refusal>,
    /// Whether the member will never join again.
    ended: bool,
    /// When to dial, or once joined, to renew the lease.
    due: Instant,
    terms: Option<Terms>,
    id: NodeId,
    epoch: Epoch,
    /// The incarnation, and the last invalidation carried out.
    stamp: Stamp,
    lease_until: Instant,
    writes_lost: bool,
    pub(crate) profile: Profile,
    pub(crate) io_timeout: Option<Duration>,
}

impl<H: Host> Session<H> {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            link: None,
            attempt: 0,
            joined: false,
            refusal: None,
            ended: false,
            due: Instant(0),
            terms: None,
            id: NodeId::ORIGIN,
            epoch: Epoch(0),
            stamp: Stamp::default(),
            lease_until: Instant(0),
            writes_lost: false,
            profile: Profile {
                cache_blocks: config.cache_blocks as u32,
                ..Profile::default()
            },
            io_timeout: config.io_timeout,
        }
    }

    /// The session's part of the status.
    pub(crate) fn status(&self) -> Status {
        Status {
            joined: self.joined,
            refusal: self.refusal,
            terms: self.terms,
            id: self.id,
            epoch: self.epoch,
            members: 0,
            cooperating: 0,
            suspected: 0,
            leased: false,
            policy: self.profile.policy,
            cached_blocks: 0,
            cache_blocks: 0,
            index_bytes: 0,
            class_runs: 0,
            io_timeout: self.io_timeout,
            writer: None,
        }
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

    fn grant(&mut self, host: &H, asked_at: Instant) {
        let Some(terms) = self.terms else {
            return;
        };
        let now = host.now();
        let start = if host.obeys(Rule::LeaseStartsAtRequest) {
            asked_at.min(now)
        } else {
            now
        };
        let margin = if host.obeys(Rule::DriftMargin) {
            terms.lease / DRIFT_MARGIN
        } else {
            Duration::ZERO
        };
        self.lease_until = match terms.access {
            Access::ReadOnly => Instant::NEVER,
            _ => start + (terms.lease - margin),
        };
    }

    /// Asks for a fresh lease, and tells the profile.
    pub(crate) fn renew(&mut self, now: Instant) {
        if let (true, Some(link), Some(terms)) = (self.joined, &self.link, self.terms) {
            link.send(&Head::of(Renew {
                asked_at: now,
                profile: self.profile,
            }));
            self.due = now + (terms.lease / 4).min(KEEPALIVE_INTERVAL);
        }
    }

    fn publish(&self, shard: &mut Shard<H>) {
        let view = &mut shard.view;
        view.link = self.link.clone().filter(|_| self.joined);
        view.attempt = self.attempt;
        view.me = self.id;
        view.stamp = self.stamp;
        view.lease_until = self.lease_until;
        view.offline = self.is_offline();
        view.writes_lost = self.writes_lost;
    }
}

impl<H: Host> Disk<H> {
    /// Brings the shard's list of members up to date.
    ///
    /// This waits until the list is used, so that a thousand members joining cost one pass.
    pub(crate) fn list_members(&self, shard: &mut Shard<H>) {
        if core::mem::take(&mut shard.advisor.outdated) {
            self.with_peers(|peers, _| shard.advisor.set_members(shard.view.me, peers.members()));
            shard.summaries.own.is_wanted = true;
        }
    }

    /// Runs `f` if `link` is the one on which this node is a member.
    fn if_joined_on(&self, link: &H::Link, f: impl FnOnce(&mut Session<H>)) {
        self.session.with(|session| {
            if session.joined && session.link.as_ref() == Some(link) {
                f(session);
            }
        });
    }

    pub(crate) fn tick_session(&self) {
        self.session.with(|session| {
            let now = self.host.now();
            match &session.link {
                Some(link) if now >= link.heard_at() + KEEPALIVE_TIMEOUT => {
                    self.hang_up(session, Refusal::Unreachable);
                }
                _ if session.ended || now < session.due => {}
                Some(_) => session.renew(now),
                None => self.dial(session, now),
            }
        });
    }

    fn dial(&self, session: &mut Session<H>, now: Instant) {
        let dial = Dial {
            instance: self.instance(),
            remote: Remote::Server,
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
            profile: session.profile,
            asked_at: now,
            incarnation: session.stamp.incarnation,
            terms: session.terms,
        }));
        session.link = Some(link);
    }

    pub(crate) fn take_welcome(&self, link: &H::Link, welcome: &Welcome) -> Result<(), Fault> {
        self.session.with(|session| {
            if session.link.as_ref() != Some(link) {
                return Ok(());
            }
            if session.joined
                || session
                    .terms
                    .is_some_and(|terms| !terms.same_disk(&welcome.terms))
            {
                return Err(Fault::BadFrame);
            }
            self.join(session, welcome);
            Ok(())
        })?;
        self.tick_requests();
        Ok(())
    }

    fn join(&self, session: &mut Session<H>, welcome: &Welcome) {
        let host = &self.host;
        if session.terms.is_some() {
            host.count(Counter::Reconnects, 1);
        }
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
            peers.restrict(welcome.restricted);
        });
        self.each_shard(|shard| {
            if missed_some {
                shard.fence.reset(welcome.stamp.seq);
                if host.obeys(Rule::RejoinEmptiesCache) {
                    shard.empty();
                }
            }
            session.publish(shard);
            shard.advisor.outdated = true;
        });
        // The profile may have changed since the join was sent.
        session.renew(host.now());
        host.notify(Event::Joined);
    }

    /// The link to the disk node has closed, or has brought a refusal.
    pub(crate) fn lose_session(&self, link: &H::Link, reason: Refusal) {
        self.session.with(|session| {
            if session.link.as_ref() == Some(link) {
                self.hang_up(session, reason);
            }
        });
    }

    fn hang_up(&self, session: &mut Session<H>, reason: Refusal) {
        // Whoever comes back after another writer has a stale picture of the disk.
        let displaced = matches!(reason, Refusal::ClaimLost(_) | Refusal::WriterBusy(_));
        session.ended |= displaced && session.terms.is_some();
        session.due = if session.joined {
            Instant(0)
        } else {
            self.host.now() + REDIAL_DELAY
        };
        if session.refusal.replace(reason) != Some(reason) {
            self.host.notify(Event::Refused(reason));
        }
        self.drop_link(session, None);
    }

    pub(crate) fn end_session(&self) {
        self.session.with(|session| {
            session.ended = true;
            self.drop_link(session, Some(Leave {}));
        });
    }

    /// Stops using the cache, and only then lets the disk node know.
    fn drop_link(&self, session: &mut Session<H>, farewell: Option<Leave>) {
        let link = session.link.take();
        session.joined = false;
        let offline = session.is_offline();
        if offline || session.lease_until != Instant::NEVER {
            session.lease_until = Instant(0);
        }
        if offline {
            self.with_peers(|peers, _| peers.reset(Incarnation::default(), session.id));
        }
        self.each_shard(|shard| {
            session.publish(shard);
            shard.parking.clear();
            if offline {
                shard.empty();
                shard.advisor.outdated = true;
            }
        });
        if let Some(link) = link {
            if let Some(farewell) = farewell {
                link.send(&Head::of(farewell));
            }
            link.close();
        }
    }

    pub(crate) fn take_lease(&self, link: &H::Link, lease: &Lease) {
        self.if_joined_on(link, |session| {
            if let Some(asked_at) = lease.asked_at {
                session.grant(&self.host, asked_at);
                self.with_peers(|peers, host| peers.pace(host.now() - asked_at));
            }
            self.each_shard(|shard| session.publish(shard));
        });
    }

    pub(crate) fn take_invalidation(
        &self,
        link: &H::Link,
        &Invalidate { seq, extent }: &Invalidate,
    ) {
        self.if_joined_on(link, |session| {
            session.stamp.seq = seq;
            Trace::emit(&self.host, || Some(Trace::Invalidated { seq, extent }));
            let invalidate = |shard: &mut Shard<H>| {
                shard.fence.raise(extent, seq);
                self.turn_on(shard, 0, |turn| turn.invalidate(extent));
                shard.view.stamp.seq = seq;
            };
            match extent.within_stripe() {
                Some(blocks) => self.with_shard(blocks.stripe, invalidate),
                None => self.each_shard(invalidate),
            }
        });
    }

    pub(crate) fn acknowledge_invalidations(&self, link: &H::Link) {
        self.if_joined_on(link, |session| {
            link.send(&Head::of(Invalidated {
                seq: session.stamp.seq,
            }));
        });
    }

    /// The member list has changed.
    pub(crate) fn take_member(
        &self,
        link: &H::Link,
        epoch: Epoch,
        id: NodeId,
        member: Option<MemberUp>,
    ) {
        self.if_joined_on(link, |session| {
            session.epoch = epoch;
            self.with_peers(|peers, _| peers.set(id, member));
            self.each_shard(|shard| {
                session.publish(shard);
                shard.advisor.outdated = true;
            });
        });
    }

    pub(crate) fn take_size(&self, link: &H::Link, sectors: u64) -> Result<(), Fault> {
        if sectors > MAX_SECTORS {
            return Err(Fault::BadFrame);
        }
        self.if_joined_on(link, |session| {
            if let Some(terms) = &mut session.terms {
                terms.geometry.sectors = sectors;
                self.host.notify(Event::Resized(sectors));
            }
        });
        Ok(())
    }

    pub(crate) fn take_amendment(&self, link: &H::Link, amended: &Amended) {
        self.if_joined_on(link, |session| {
            session.name_policy(&self.host, amended.policy);
            self.with_peers(|peers, _| peers.restrict(amended.restricted));
        });
    }

    /// Takes on a link from a peer, if it is meant for this disk.
    pub(crate) fn accept_peer(&self, link: &H::Link, meet: &Meet) -> bool {
        self.with_peers(|peers, _| peers.accept(link, meet))
    }
}
