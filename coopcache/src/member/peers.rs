// SPDX-License-Identifier: GPL-2.0-only

//! The map from member ids to addresses and links, and which peers to avoid.
//!
//! A peer is dialled on first use, and probed while it is in use. One that loses its link or falls
//! silent is suspected: it gets nothing but probes until it answers one in time. One that keeps
//! answering much later than the disk node is slow, which only policies act on. A probe waits behind
//! the blocks on its link, so no peer counts as slow while this node's fetches all take as long.
//!
//! A link that neither end has used for a minute is closed, if both know how to do so in peace.
//!
//! On an export that allows only some addresses, a peer may dial only from the address at which the
//! disk node has admitted it.

use core::{net::SocketAddr, time::Duration};

use super::serving::Meter;
use crate::connection::Remote;
use crate::limits::{BLOCK_BYTES, KEEPALIVE_TIMEOUT, PEER_TIMEOUT, PROBE_INTERVAL, REDIAL_DELAY};
use crate::limits::{IDLE_TIMEOUT, SLOW_FACTOR, SLOW_MARGIN, SLOW_PROBES, TICK};
use crate::optional::{SearchAllowance, SEARCHABLE};
use crate::policy::{PolicyId, Standing};
use crate::wire::{Alive, Cell, Head, Leave, Meet, MemberUp, Ping, Report};
use crate::{subflows, NodeId, Stripe, Wait};
use crate::{Config, Dial, Features, Health, Host, Incarnation, Instant, Link, MemberStatus};

/// Why a link to a peer has ended.
#[derive(PartialEq)]
pub(crate) enum Closing {
    Idle,
    Unexpected,
}

struct Peer<H: Host> {
    /// What the disk node says of it, while it is a member.
    member: Option<MemberUp>,
    /// When it is forgotten, if only an earlier session has said so.
    expires_at: Instant,
    features: Option<Features>,
    report: Option<Report>,
    /// The link that we send on.
    link: Option<H::Link>,
    /// A second link, if both ends dialled at once.
    crossed: Option<H::Link>,
    probed_at: Option<Instant>,
    /// Whether that probe had to wait behind blocks that this node was sending.
    was_queued: bool,
    /// When to send the next probe, or while one is unanswered, the next sign of life.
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
        expires_at: Instant::NEVER,
        features: None,
        report: None,
        link: None,
        crossed: None,
        probed_at: None,
        was_queued: false,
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
        (self.suspected, self.lagging) = (true, true);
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
    pub(super) cell: Cell,
    /// Whether the export allows only some addresses.
    restricted: bool,
    /// How long the disk node has lately taken to answer.
    round_trip: Duration,
    /// How long this node's fetches have lately taken, as far as it keeps track of them.
    pub(crate) latency: Duration,
    /// When a peer was last lost.
    pub(crate) lost_at: Instant,
    /// The features of this node's session.
    pub(super) features: Features,
    pub(super) meter: Meter,
    pub(crate) allowance: SearchAllowance,
    /// The session's link of this number has failed a read, so the next tick moves to another server.
    pub(crate) failed_attempt: Option<u64>,
}

impl<H: Host> Peers<H> {
    pub(crate) fn new(host: &H, config: &Config) -> Option<Self> {
        Some(Self {
            peers: host.new_array(config.sizes.peers(), Wait::Allowed, || Some(Peer::UNKNOWN))?,
            end: 0,
            instance: config.seed,
            incarnation: Incarnation::default(),
            me: NodeId::ORIGIN,
            cell: Cell::ONLY,
            restricted: false,
            round_trip: Duration::ZERO,
            latency: Duration::ZERO,
            lost_at: Instant(0),
            features: Features::NONE,
            meter: Meter::default(),
            allowance: SearchAllowance::default(),
            failed_attempt: None,
        })
    }

    /// Forgets all peers, and goes on as `me` in `incarnation`.
    pub(crate) fn reset(&mut self, incarnation: Incarnation, me: NodeId) {
        (0..self.end).for_each(|id| self.remove(NodeId(id as u16)));
        (self.end, self.incarnation, self.me, self.cell) = (0, incarnation, me, Cell::ONLY);
    }

    /// Joins a sealed image. If this node has its old seat, its peers will probably get theirs too,
    /// so it goes on using their caches `until` they must have rejoined.
    pub(super) fn rejoin(
        &mut self,
        incarnation: Incarnation,
        seat: (NodeId, Cell),
        until: Instant,
    ) {
        let (me, Cell { seats, number, .. }) = seat;
        if (incarnation, me, seats, number)
            != (self.incarnation, self.me, self.cell.seats, self.cell.number)
        {
            self.reset(incarnation, me);
        }
        for peer in self.peers.iter_mut().take(self.end) {
            peer.expires_at = until;
        }
        self.allowance = SearchAllowance::FULL;
    }

    /// Whether only an earlier session has named the peer `id`.
    pub(crate) fn has_yet_to_rejoin(&self, id: NodeId) -> bool {
        (self.peers.get(id.index())).is_some_and(|peer| peer.expires_at != Instant::NEVER)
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
        let known = self.peers.get(member.id.index()).and_then(|it| it.member);
        if known.is_some_and(|it| it.address != member.address) {
            self.remove(member.id);
        }
        if let Some(peer) = self.entry(member.id) {
            (peer.member, peer.features) = (Some(member), features);
            peer.expires_at = Instant::NEVER;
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

    /// The disk node and the seats of this node's cell, in ascending order.
    fn cell_mates(&self) -> impl Iterator<Item = &Peer<H>> {
        let end = self.end.min(usize::from(self.cell.seats) + 1);
        self.peers.iter().take(end)
    }

    /// The partner from which this cell is to get `stripe`, among those that run `policy`.
    pub(crate) fn partner_for(&self, stripe: Stripe, policy: PolicyId) -> Option<NodeId> {
        self.cell.partner_for(stripe, |id| {
            let peer = self.peers.get(id.index()).filter(|peer| !peer.lagging);
            peer.and_then(|peer| peer.member).is_some_and(|it| {
                it.profile.cache_blocks > 0 && it.profile.policy.map(PolicyId::of) == Some(policy)
            })
        })
    }

    /// The members of this node's cell, in ascending order.
    pub(crate) fn members(&self) -> impl Iterator<Item = (NodeId, PolicyId, Standing)> + '_ {
        self.cell_mates().filter_map(|peer| {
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
        let mut rest = self.cell_mates().skip(first.index());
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

    /// How many members the cell has, and how many of them are suspected.
    pub(crate) fn count(&self) -> (u32, u32) {
        let members = self.cell_mates().filter(|peer| peer.member.is_some());
        members.fold((0, 0), |(all, suspected), peer| {
            (all + 1, suspected + u32::from(peer.suspected))
        })
    }

    /// Takes on a link that a peer has dialled, if it is meant for this member.
    ///
    /// The news that the peer is a member may still be on its way.
    pub(crate) fn on_meet(&mut self, link: &H::Link, meet: &Meet, agreed: Features) -> bool {
        if !self.is_meant(meet, agreed) {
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

    /// The frame that opens a link to `id`.
    fn meet(&self, id: NodeId) -> Meet {
        Meet {
            incarnation: self.incarnation_for(id, id, self.shares(id, Features::CELLS)),
            from: self.name_for(id),
            to: id,
        }
    }

    fn is_meant(&self, meet: &Meet, agreed: Features) -> bool {
        let incarnation = self.incarnation_for(meet.from, self.me, agreed.has(Features::CELLS));
        self.incarnation.0 != 0
            && (meet.incarnation, meet.to) == (incarnation, self.name_for(meet.from))
    }

    /// What the disk node calls this node.
    pub(crate) fn id_at_origin(&self) -> NodeId {
        self.cell.id_at(self.me)
    }

    /// The open links to a peer. The first is the one that this node sends on.
    pub(crate) fn links_to(&self, id: NodeId) -> impl Iterator<Item = &H::Link> {
        let peer = self.peers.get(id.index()).into_iter();
        peer.flat_map(|peer| peer.link.iter().chain(&peer.crossed))
    }

    /// The clients that have `feature` and have answered on their links, with their addresses.
    pub(crate) fn links_with(
        &self,
        feature: Features,
    ) -> impl Iterator<Item = (NodeId, &H::Link, SocketAddr)> {
        let clients = self.peers.iter().take(self.end).skip(1);
        clients.filter_map(move |peer| {
            let (member, link) = (peer.member?, peer.link.as_ref()?);
            let is_fit =
                peer.round_trip.is_some() && !peer.suspected && self.shares(member.id, feature);
            is_fit.then_some((member.id, link, member.address))
        })
    }

    /// The incarnation in a `Meet` between this node and `peer`, which `receiver` gets.
    ///
    /// Ids name a seat within a cell, or a partner's cell. This adds the other half, because a node
    /// may have moved, and each end would then take the other for someone else.
    fn incarnation_for(&self, peer: NodeId, receiver: NodeId, has_cells: bool) -> Incarnation {
        let seat = u64::from(self.me.0) * u64::from(self.cell.is_partner(peer));
        let place = seat << 8 | u64::from(self.cell.number_of(receiver));
        Incarnation(self.incarnation.0 ^ (place * u64::from(has_cells)))
    }

    /// What the peer `id` calls this node.
    pub(crate) fn name_for(&self, id: NodeId) -> NodeId {
        match self.cell.is_partner(id) {
            true => self.cell.alias(),
            false => self.me,
        }
    }

    /// Whether the peer and this node's session both have `feature`.
    pub(crate) fn shares(&self, id: NodeId, feature: Features) -> bool {
        let theirs = self.peers.get(id.index()).and_then(|peer| peer.features);
        [theirs.unwrap_or_default(), self.features]
            .iter()
            .all(|features| features.has(feature))
    }

    /// The time from which a probe is slow.
    fn slow_probe(&self) -> Duration {
        self.round_trip.max(self.latency) * SLOW_FACTOR + SLOW_MARGIN
    }

    /// The link to a peer that is not suspected. It may still be connecting.
    pub(crate) fn link_to(&mut self, host: &H, id: NodeId, now: Instant) -> Option<H::Link> {
        // A fetch from before the disk node's restart may name an id that has become this node's.
        if id == self.me || self.peers.get(id.index())?.suspected {
            return None;
        }
        self.reach(host, id, now)
    }

    /// Dials the peer if need be, and probes it if it is time.
    fn reach(&mut self, host: &H, id: NodeId, now: Instant) -> Option<H::Link> {
        let meet = self.meet(id);
        let peer = self.peers.get_mut(id.index())?;
        if peer.link.is_none() {
            let dial = Dial {
                instance: self.instance,
                remote: Remote::Peer(id),
                is_subflow: false,
            };
            let link = peer.link.insert(host.dial(peer.member?.address, dial)?);
            link.send(&Head::of(meet));
        }
        let link = peer.link.clone()?;
        if peer.probed_at.is_none() && now >= peer.next_probe {
            (peer.probed_at, peer.next_probe) = (Some(now), now + PROBE_INTERVAL);
            peer.was_queued = link.backlog() >= BLOCK_BYTES;
            link.send(&Head::of(Ping {}));
        }
        Some(link)
    }

    /// Whether `id` is another member that has a cache and `feature`, and is not suspected.
    fn is_fellow(&self, id: NodeId, feature: Features) -> bool {
        let peer = self.peers.get(id.index()).filter(|it| !it.suspected);
        let has_cache = peer
            .and_then(|it| it.member)
            .map(|it| it.profile.cache_blocks)
            > Some(0);
        has_cache && id != self.me && self.shares(id, feature)
    }

    /// Whether a fetch that the disk node could answer is worth a search first.
    pub(crate) fn permits_search(&mut self) -> bool {
        self.allowance.permits(self.end as u32)
    }

    /// Such a search has found nothing.
    pub(crate) fn charge_search(&mut self) {
        self.allowance.spend(self.end as u32);
    }

    /// Sends `head` to each peer that can be searched, and returns how many those are.
    pub(crate) fn search(&mut self, host: &H, head: &Head, now: Instant) -> u16 {
        let mut asked = 0;
        for id in (1..=self.cell.seats).take(self.end).map(NodeId) {
            let link = self
                .is_fellow(id, SEARCHABLE)
                .then(|| self.reach(host, id, now));
            asked += u16::from(link.flatten().inspect(|link| link.send(head)).is_some());
        }
        asked
    }

    /// Whether another client runs `policy`, and would take this node's blocks.
    pub(super) fn has_heir(&self, policy: PolicyId) -> bool {
        (self.members()).any(|(id, theirs, _)| {
            theirs == policy && id != NodeId::ORIGIN && self.is_fellow(id, Features::BEQUESTS)
        })
    }

    /// Whether the disk node has told the members that this node is drained.
    pub(super) fn is_seen_drained(&self) -> bool {
        let me = self.peers.get(self.me.index()).and_then(|it| it.member);
        me.is_some_and(|it| it.profile.policy.is_none())
    }

    /// Whether each live peer has answered its last probe, and has no frames queued for it.
    pub(super) fn is_quiet(&self) -> bool {
        self.cell_mates().filter(|it| !it.suspected).all(|peer| {
            let mut links = peer.link.iter().chain(&peer.crossed);
            peer.probed_at.is_none() && links.all(|link| subflows::backlog(link) == 0)
        })
    }

    /// Probes each client that this node has a link to.
    pub(super) fn probe_all(&mut self, host: &H) {
        let now = host.now();
        for id in (1..self.end as u16).map(NodeId) {
            if let Some(peer) = self
                .peers
                .get_mut(id.index())
                .filter(|it| it.link.is_some())
            {
                peer.next_probe = now;
                self.reach(host, id, now);
            }
        }
    }

    /// The peer has answered a probe.
    pub(crate) fn on_pong(&mut self, host: &H, id: NodeId) {
        let slow_probe = self.slow_probe();
        let Some(peer) = self.peers.get_mut(id.index()) else {
            return;
        };
        if let Some(probed_at) = peer.probed_at.take() {
            let now = host.now();
            let took = now - probed_at;
            peer.round_trip = Some(took);
            peer.suspected &= took >= PEER_TIMEOUT;
            peer.slow_probes = match took > slow_probe {
                true => peer.slow_probes.saturating_add((!peer.was_queued).into()),
                false => 0,
            };
            let in_doubt = (1..SLOW_PROBES).contains(&peer.slow_probes);
            peer.next_probe = if in_doubt { now } else { now + PROBE_INTERVAL };
        }
    }

    /// A link to the peer has closed. Returns whether this node may have lost frames with it.
    pub(crate) fn on_close(&mut self, host: &H, id: NodeId, link: &H::Link, why: Closing) -> bool {
        let Some(peer) = self.peers.get_mut(id.index()) else {
            return false;
        };
        peer.crossed.take_if(|crossed| crossed == link);
        let is_lost = peer.link.as_ref() == Some(link);
        if is_lost {
            peer.link = peer.crossed.take();
            match why {
                // The disk node may dial us, but we reach it over the session and never probe it.
                _ if id == NodeId::ORIGIN => {}
                // The first use after a pause sends a probe, so without one no fetch is lost.
                Closing::Idle if peer.probed_at.take().is_none() => return false,
                Closing::Idle => self.lost_at = host.now(),
                Closing::Unexpected => {
                    self.lost_at = host.now();
                    peer.suspect(self.lost_at);
                }
            }
        }
        is_lost
    }

    /// Runs the timers, given how long the last fetches took. Returns whether any peer has been
    /// forgotten, or has begun or ceased to lag.
    pub(crate) fn tick(&mut self, host: &H, latency: Option<Duration>, is_joined: bool) -> bool {
        self.latency = latency.unwrap_or(self.latency);
        let (now, slow_probe, mut changed) = (host.now(), self.slow_probe(), false);
        for id in (0..self.end as u16).map(NodeId) {
            let [has_flow_control, may_close] =
                [Features::FLOW_CONTROL, Features::CELLS].map(|it| self.shares(id, it));
            let Some(peer) = self.peers.get_mut(id.index()) else {
                break;
            };
            let silence = peer.link.as_ref().map(|link| now - link.heard_at());
            let silence = silence.unwrap_or(Duration::MAX);
            // A peer that is in steady use has been overdue since its last sign of life.
            let overdue = peer.probed_at.map(|at| match now - at {
                waited if silence <= waited + PROBE_INTERVAL + 2 * TICK => silence,
                waited => waited,
            });
            let was_lagging = peer.lagging;
            match (overdue, &peer.link) {
                _ if now >= peer.expires_at && is_joined => {
                    (self.lost_at, changed) = (now, true);
                    self.remove(id);
                    continue;
                }
                _ if peer.member.is_none() && silence >= KEEPALIVE_TIMEOUT => {
                    self.remove(id);
                    continue;
                }
                (Some(overdue), _) if overdue >= KEEPALIVE_TIMEOUT => {
                    peer.disconnect();
                    peer.suspect(now);
                }
                (Some(overdue), _) if overdue >= PEER_TIMEOUT => peer.suspected = true,
                // Its own probe may be stuck behind the blocks that it is sending here.
                (Some(_), Some(link)) if has_flow_control && now >= peer.next_probe => {
                    peer.next_probe = now + PROBE_INTERVAL;
                    if silence < PROBE_INTERVAL {
                        link.send(&Head::of(Alive {}));
                    }
                }
                (None, Some(link)) if may_close && silence >= IDLE_TIMEOUT => {
                    link.send(&Head::of(Leave {}));
                    link.close();
                    peer.link = peer.crossed.take();
                }
                _ => {}
            }
            if peer.round_trip <= Some(slow_probe) && !was_lagging {
                peer.slow_probes = 0;
            }
            peer.lagging = peer.suspected || peer.slow_probes >= SLOW_PROBES;
            changed |= peer.lagging != was_lagging;
            if peer.lagging && peer.probed_at.is_none() && now >= peer.next_probe {
                self.reach(host, id, now);
            }
        }
        changed
    }
}
