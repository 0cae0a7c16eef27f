// SPDX-License-Identifier: GPL-2.0-only

//! The map from member ids to addresses and links, and which peers to avoid.
//!
//! A peer is dialled on first use, and probed while it is in use. One that loses its link or is
//! slow to answer a probe is suspected: it gets nothing but probes until it answers one in time.
//! One that keeps answering much later than the disk node is slow, which only policies act on.
//!
//! On an export that allows only some addresses, a peer may dial only from the address at which the
//! disk node has admitted it.

use core::time::Duration;

use super::serving::Meter;
use crate::connection::Remote;
use crate::limits::{KEEPALIVE_TIMEOUT, PEER_TIMEOUT, PROBE_INTERVAL, REDIAL_DELAY};
use crate::limits::{SLOW_FACTOR, SLOW_MARGIN, SLOW_PROBES};
use crate::policy::{PolicyId, Standing};
use crate::wire::{Head, Meet, MemberUp, Ping, Report};
use crate::{Config, Dial, Features, Health, Host, Incarnation, Instant, Link, MemberStatus};
use crate::{NodeId, Wait};

struct Peer<H: Host> {
    /// What the disk node says of it, while it is a member.
    member: Option<MemberUp>,
    features: Option<Features>,
    report: Option<Report>,
    /// The link that we send on.
    link: Option<H::Link>,
    /// A second link, if both ends dialled at once.
    crossed: Option<H::Link>,
    probed_at: Option<Instant>,
    next_probe: Instant,
    /// How long its last answer took.
    round_trip: Option<Duration>,
    suspected: bool,
    /// How many probes in a row were slow.
    slow_probes: u8,
    /// Whether it was suspected or slow at the last tick.
    lagging: bool,
}

impl<H: Host> Peer<H> {
    const UNKNOWN: Self = Self {
        member: None,
        features: None,
        report: None,
        link: None,
        crossed: None,
        probed_at: None,
        next_probe: Instant(0),
        round_trip: None,
        suspected: false,
        slow_probes: 0,
        lagging: false,
    };

    fn disconnect(&mut self) {
        let links = [self.link.take(), self.crossed.take()];
        links.iter().flatten().for_each(Link::close);
        self.probed_at = None;
    }

    /// Whether `link` is to the address at which the disk node has admitted this peer.
    fn is_at(&self, link: &H::Link) -> bool {
        self.member
            .is_some_and(|member| member.address.ip() == link.remote())
    }

    fn suspect(&mut self, now: Instant) {
        self.suspected = true;
        self.probed_at = None;
        self.next_probe = now + REDIAL_DELAY;
    }
}

pub(crate) struct Peers<H: Host> {
    peers: H::Array<Peer<H>>,
    /// No peer from here on is known.
    end: usize,
    instance: u64,
    incarnation: Incarnation,
    me: NodeId,
    /// Whether the export allows only some addresses.
    restricted: bool,
    /// How long the disk node has lately taken to answer.
    round_trip: Duration,
    pub(super) meter: Meter,
}

impl<H: Host> Peers<H> {
    pub(crate) fn new(host: &H, config: &Config) -> Option<Self> {
        Some(Self {
            peers: host.new_array(config.sizes.members, Wait::Allowed, || Some(Peer::UNKNOWN))?,
            end: 0,
            instance: config.seed,
            incarnation: Incarnation::default(),
            me: NodeId::ORIGIN,
            restricted: false,
            round_trip: Duration::ZERO,
            meter: Meter::default(),
        })
    }

    /// Forgets all peers, and goes on as `me` in `incarnation`.
    pub(crate) fn reset(&mut self, incarnation: Incarnation, me: NodeId) {
        (0..self.end).for_each(|id| self.remove(NodeId(id as u16)));
        (self.end, self.incarnation, self.me) = (0, incarnation, me);
    }

    /// Records whether the export allows only some addresses, and if so closes the links of others.
    pub(crate) fn restrict(&mut self, restricted: bool) {
        self.restricted = restricted;
        for peer in self.peers.iter().take(self.end).skip(1) {
            let links = peer.link.iter().chain(&peer.crossed);
            links
                .filter(|link| restricted && !peer.is_at(link))
                .for_each(Link::close);
        }
    }

    /// Records where a member listens, what it runs, and its features if the disk node tells them.
    pub(crate) fn add(&mut self, member: MemberUp, features: Option<Features>) {
        if let Some(peer) = self.entry(member.id) {
            (peer.member, peer.features) = (Some(member), features);
        }
    }

    pub(super) fn set_report(&mut self, id: NodeId, report: Report) {
        if let Some(peer) = self.entry(id) {
            peer.report = Some(report);
        }
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        if let Some(peer) = self.peers.get_mut(id.index()) {
            core::mem::replace(peer, Peer::UNKNOWN).disconnect();
        }
    }

    fn entry(&mut self, id: NodeId) -> Option<&mut Peer<H>> {
        let peer = self.peers.get_mut(id.index())?;
        self.end = self.end.max(id.index() + 1);
        Some(peer)
    }

    /// The members, in ascending order.
    pub(crate) fn members(&self) -> impl Iterator<Item = (NodeId, PolicyId, Standing)> + '_ {
        self.peers.iter().take(self.end).filter_map(|peer| {
            let member = peer.member.as_ref()?;
            let standing = Standing {
                cache_blocks: member.profile.cache_blocks,
                lagging: peer.lagging,
                group: member.profile.group,
                ..Standing::default()
            };
            let policy = member.profile.policy.map_or(PolicyId::NONE, PolicyId::of);
            Some((member.id, policy, standing))
        })
    }

    /// Describes the first member from `first` on, except for its health.
    pub(crate) fn member_from(&self, first: NodeId) -> Option<MemberStatus> {
        let mut rest = self.peers.iter().take(self.end).skip(first.index());
        let (member, peer) = rest.find_map(|peer| Some((peer.member?, peer)))?;
        Some(MemberStatus {
            id: member.id,
            address: member.address,
            profile: member.profile,
            report: peer.report,
            features: peer.features.or(match member.id {
                // A disk node that does not tell them is of the first release.
                NodeId::ORIGIN => Some(Features::NONE),
                id => (id == self.me).then_some(Features::ALL),
            }),
            health: Health::default(),
            tenure: None,
        })
    }

    pub(crate) fn health(&self, id: NodeId) -> Health {
        let peer = self.peers.get(id.index()).filter(|_| id != self.me);
        peer.map_or_else(Health::default, |peer| Health {
            suspected: peer.suspected,
            lagging: peer.suspected || peer.lagging,
            round_trip: peer.round_trip,
        })
    }

    /// The disk node has taken this long to answer. A peak is remembered for a few answers.
    pub(crate) fn set_origin_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip.min(PEER_TIMEOUT).max(self.round_trip / 2);
        if let Some(origin) = self.peers.get_mut(NodeId::ORIGIN.index()) {
            origin.round_trip = Some(round_trip);
        }
    }

    /// How many members there are, and how many of them are suspected.
    pub(crate) fn count(&self) -> (u32, u32) {
        let known = self.peers.iter().take(self.end);
        let members = known.filter(|peer| peer.member.is_some());
        members.fold((0, 0), |(all, suspected), peer| {
            (all + 1, suspected + u32::from(peer.suspected))
        })
    }

    /// Takes on a link that a peer has dialled, if it is meant for this member.
    ///
    /// The news that the peer is a member may still be on its way.
    pub(crate) fn on_meet(&mut self, link: &H::Link, meet: &Meet) -> bool {
        if meet.incarnation.0 == 0 || (meet.incarnation, meet.to) != (self.incarnation, self.me) {
            return false;
        }
        // The list lacks the disk node's outside address, and nothing is sent on its links.
        let is_checked = self.restricted && meet.from != NodeId::ORIGIN;
        let peer = self.entry(meet.from);
        let Some(peer) = peer.filter(|peer| !is_checked || peer.is_at(link)) else {
            return false;
        };
        if peer.link.is_none() {
            peer.link = Some(link.clone());
        } else if let Some(old) = peer.crossed.replace(link.clone()) {
            old.close();
        }
        true
    }

    /// The link to a peer that is not suspected. It may still be connecting.
    pub(crate) fn link_to(&mut self, host: &H, id: NodeId, now: Instant) -> Option<H::Link> {
        if self.peers.get(id.index())?.suspected {
            return None;
        }
        self.reach(host, id, now)
    }

    /// Dials the peer if need be, and probes it if it is time.
    fn reach(&mut self, host: &H, id: NodeId, now: Instant) -> Option<H::Link> {
        let peer = self.peers.get_mut(id.index())?;
        if peer.link.is_none() {
            let dial = Dial {
                instance: self.instance,
                remote: Remote::Peer(id),
            };
            let link = peer.link.insert(host.dial(peer.member?.address, dial)?);
            link.send(&Head::of(Meet {
                incarnation: self.incarnation,
                from: self.me,
                to: id,
            }));
        }
        let link = peer.link.clone()?;
        if peer.probed_at.is_none() && now >= peer.next_probe {
            peer.probed_at = Some(now);
            link.send(&Head::of(Ping {}));
        }
        Some(link)
    }

    /// The peer has answered a probe.
    pub(crate) fn on_pong(&mut self, host: &H, id: NodeId) {
        let Some(peer) = self.peers.get_mut(id.index()) else {
            return;
        };
        if let Some(probed_at) = peer.probed_at.take() {
            let now = host.now();
            peer.round_trip = Some(now - probed_at);
            peer.suspected = now >= probed_at + PEER_TIMEOUT;
            let slow = now - probed_at > self.round_trip * SLOW_FACTOR + SLOW_MARGIN;
            peer.slow_probes = peer.slow_probes.saturating_add(1) * u8::from(slow);
            let in_doubt = (1..SLOW_PROBES).contains(&peer.slow_probes);
            peer.next_probe = if in_doubt { now } else { now + PROBE_INTERVAL };
        }
    }

    /// A link to the peer has closed.
    pub(crate) fn on_close(&mut self, host: &H, id: NodeId, link: &H::Link) {
        let Some(peer) = self.peers.get_mut(id.index()) else {
            return;
        };
        peer.crossed.take_if(|crossed| crossed == link);
        if peer.link.as_ref() == Some(link) {
            peer.link = peer.crossed.take();
            // The disk node may dial us, but we reach it over the session and never probe it.
            if id != NodeId::ORIGIN {
                peer.suspect(host.now());
            }
        }
    }

    /// Runs the timers. Returns whether any peer has begun or ceased to lag.
    pub(crate) fn tick(&mut self, host: &H) -> bool {
        let (now, mut changed) = (host.now(), false);
        for id in 0..self.end {
            let Some(peer) = self.peers.get_mut(id) else {
                break;
            };
            let lagging = peer.suspected || peer.slow_probes >= SLOW_PROBES;
            changed |= core::mem::replace(&mut peer.lagging, lagging) != lagging;
            let is_silent = |link: &H::Link| now >= link.heard_at() + KEEPALIVE_TIMEOUT;
            match peer.probed_at {
                _ if peer.member.is_none() && peer.link.as_ref().is_none_or(is_silent) => {
                    self.remove(NodeId(id as u16));
                }
                Some(probed_at) if now >= probed_at + KEEPALIVE_TIMEOUT => {
                    peer.disconnect();
                    peer.suspect(now);
                }
                Some(probed_at) => peer.suspected |= now >= probed_at + PEER_TIMEOUT,
                None if lagging && now >= peer.next_probe => {
                    self.reach(host, NodeId(id as u16), now);
                }
                None => {}
            }
        }
        changed
    }
}
