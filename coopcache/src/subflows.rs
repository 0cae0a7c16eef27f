// SPDX-License-Identifier: GPL-2.0-only

//! Subflows: further connections beside a link, so that its blocks take several flows and CPUs.
//!
//! The reader dials them, and they carry nothing but `Data` frames to it. Those may overtake one
//! another anyway, because only their stamps decide what is fresh. All else stays in order on the
//! link itself. If a subflow is lost, so are answers, and the link is closed to have them asked for
//! again. So blocks take a subflow only once both ends know that: its receiver sends `Ping`, and its
//! dialler answers.

use core::mem::replace;

use crate::connection::Remote;
use crate::limits::{
    DEFAULT_CONNECTIONS, MAX_CONNECTIONS, SUBFLOW_BACKLOG_BYTES, SUBFLOW_TURN_BYTES,
};
use crate::wire::{Head, Leave, Subflow};
use crate::{Dial, Disk, Features, Host, Link, Lock, NodeId, Pages, PayloadKind, Refusal};

const MAX_SUBFLOWS: usize = MAX_CONNECTIONS as usize - 1;

/// The subflows of one link, which the host keeps with it.
pub struct Subflows<L> {
    /// What both ends call the link, once its handshake is done.
    pub(crate) name: Option<u64>,
    /// All that have been named, by either end. They close with the link.
    named: [Option<L>; 2 * MAX_SUBFLOWS],
    /// Those on which this node may send blocks, from the start of the list.
    outgoing: [Option<L>; MAX_SUBFLOWS],
    /// How many may bring it blocks.
    pub(crate) incoming: u8,
    /// How many this node has dialled. One that fails is not dialled again.
    dialled: u8,
    /// The outgoing one whose turn it is, or past the last, the link itself.
    turn: usize,
    /// The bytes that have been sent in this turn.
    sent: usize,
    /// Whether the link has ended.
    is_closed: bool,
}

impl<L> Default for Subflows<L> {
    fn default() -> Self {
        Self {
            name: None,
            named: Default::default(),
            outgoing: Default::default(),
            incoming: 0,
            dialled: 0,
            turn: 0,
            sent: 0,
            is_closed: false,
        }
    }
}

impl<L: Clone> Subflows<L> {
    pub(crate) fn add_named(&mut self, subflow: &L) -> Option<()> {
        let free = self.named.iter_mut().find(|it| it.is_none());
        *free.filter(|_| !self.is_closed)? = Some(subflow.clone());
        Some(())
    }

    pub(crate) fn add_outgoing(&mut self, subflow: &L) -> Option<()> {
        let free = self.outgoing.iter_mut().find(|it| it.is_none());
        *free.filter(|_| !self.is_closed)? = Some(subflow.clone());
        Some(())
    }

    fn outgoing(&self, nth: usize) -> Option<L> {
        self.outgoing.get(nth)?.clone()
    }

    /// The subflow for the next `bytes`, unless it is the link's own turn.
    fn next(&mut self, bytes: usize) -> Option<L> {
        let subflow = self.outgoing(self.turn);
        self.sent += bytes;
        if self.sent >= SUBFLOW_TURN_BYTES {
            (self.sent, self.turn) = (0, subflow.as_ref().map_or(0, |_| self.turn + 1));
        }
        subflow
    }
}

/// Sends a `Data` frame with `bytes` of payload, on `link` or on one of its subflows.
pub(crate) fn send_data<P, L: Link<P>>(
    link: &L,
    head: &Head,
    (pages, bytes): (&mut Pages<P>, usize),
    kind: PayloadKind,
) {
    let subflow = link.with_subflows(|all| all.next(bytes)).flatten();
    let subflow = subflow.filter(|it| it.backlog() < SUBFLOW_BACKLOG_BYTES);
    (subflow.as_ref().unwrap_or(link)).send_with(head, pages, bytes, kind);
}

/// The bytes that are queued on `link` and its subflows.
pub(crate) fn backlog<P, L: Link<P>>(link: &L) -> usize {
    let subflows = (0..).map_while(|nth| link.with_subflows(|all| all.outgoing(nth))?);
    let backlogs = subflows.map(|it| it.backlog());
    backlogs.fold(link.backlog(), usize::saturating_add)
}

/// The connections on which blocks arrive for `link`, itself included.
pub(crate) fn connections<P, L: Link<P>>(link: &L) -> u8 {
    1 + link.with_subflows(|all| all.incoming).unwrap_or(0)
}

fn name_of<P, L: Link<P>>(link: &L) -> Option<u64> {
    link.with_subflows(|all| all.name)?
}

/// Closes the subflows of a link that has ended. The other end is to learn that from the link.
pub(crate) fn close<P, L: Link<P>>(link: &L) {
    link.with_subflows(|all| all.is_closed = true);
    while link
        .with_subflows(|all| take_any(&mut all.outgoing))
        .flatten()
        .is_some()
    {}
    while let Some(subflow) = link.with_subflows(|all| take_any(&mut all.named)).flatten() {
        subflow.send(&Head::of(Leave {}));
        subflow.close();
    }
}

fn take_any<L>(list: &mut [Option<L>]) -> Option<L> {
    list.iter_mut().find_map(Option::take)
}

impl<H: Host> Disk<H> {
    /// Sets how many connections bring blocks from each member. With `None`, that follows the CPUs.
    ///
    /// A subflow ends only with its link, so for fewer than it has, the node joins again.
    pub fn set_connections(&self, connections: Option<u8>) {
        let connections = connections.map(|it| it.clamp(1, MAX_CONNECTIONS));
        let (old, link) = (self.session).with(|session| {
            (
                replace(&mut session.connections, connections),
                session.link.clone(),
            )
        });
        let wanted = self.wanted_connections(connections);
        let has_more = |link: &H::Link| link.with_subflows(|all| all.dialled) >= Some(wanted);
        match link.filter(|link| old != connections && has_more(link)) {
            Some(link) => self.lose_session(&link, Refusal::Unreachable),
            None => self.dial_subflows(),
        }
    }

    /// By default there is a flow for each CPU, and the links to different members count too.
    fn wanted_connections(&self, chosen: Option<u8>) -> u8 {
        let flows = self.host.cpus().clamp(1, DEFAULT_CONNECTIONS.into());
        let others = || self.with_peers(|peers, _| peers.count().0.saturating_sub(1).max(1));
        match chosen {
            Some(connections) => connections,
            None if flows == 1 => 1,
            None => flows.div_ceil(others()) as u8,
        }
    }

    /// Dials the subflows that the links lack. The disk node gets its blocks on the members' sessions.
    pub(crate) fn dial_subflows(&self) {
        let (chosen, link, server) = self.session.with(|it| {
            let link = it.link_with(Features::SUBFLOWS);
            (it.connections, link, it.servers.address())
        });
        let wanted = self.wanted_connections(chosen);
        let Some(link) = link.filter(|_| wanted > 1 && !self.is_origin()) else {
            return;
        };
        let widen = |link: &H::Link, remote, address| {
            let had = link.with_subflows(|all| {
                let dialled = all.dialled.max(wanted - 1);
                replace(&mut all.dialled, dialled)
            });
            for _ in had.unwrap_or(wanted)..wanted - 1 {
                let (instance, is_subflow) = (self.instance(), true);
                self.host.dial(
                    address,
                    Dial {
                        instance,
                        remote,
                        is_subflow,
                    },
                );
            }
        };
        widen(&link, Remote::Origin, server);
        self.with_peers(|peers, _| {
            for (id, link, address) in peers.links_with(Features::SUBFLOWS) {
                widen(link, Remote::Peer(id), address);
            }
        });
    }

    /// The link that a subflow to `remote` is for, and the frame that names it to the other end.
    pub(crate) fn link_for_subflow(&self, remote: Remote) -> Option<(H::Link, Subflow)> {
        let link = self.session.with(|it| it.link_with(Features::SUBFLOWS))?;
        let (to, (link, NodeId(from))) = (
            remote.id(),
            self.with_peers(|peers, _| match remote {
                Remote::Peer(id) => Some((peers.links_to(id).next()?.clone(), peers.name_for(id))),
                _ => Some((link, peers.id_at_origin())),
            })?,
        );
        let frame = Subflow {
            link: name_of(&link)?,
            from,
            to,
        };
        Some((link, frame))
    }

    /// The link that `subflow` names, if that is one of this disk's, and who is at its other end.
    pub(crate) fn link_named_by(&self, subflow: &Subflow) -> Option<(H::Link, Remote)> {
        let (from, is_named) = (NodeId(subflow.from), |it: &H::Link| {
            name_of(it) == Some(subflow.link)
        });
        if subflow.to == NodeId::ORIGIN {
            let link = self.with_origin(|origin, _| origin.link_of(from));
            Some((link.filter(is_named)?, Remote::Member(from)))
        } else {
            let link =
                self.with_peers(|all, _| all.links_to(from).find(|it| is_named(it)).cloned());
            Some((link?, Remote::Peer(from)))
        }
    }
}
