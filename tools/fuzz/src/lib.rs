// SPDX-License-Identifier: GPL-2.0-only

//! Lets a stream of bytes play a broken node against real ones.
//!
//! The node has a link in every role: stranger, member, peer and disk node. It sends raw bytes, or
//! well-formed frames with some bytes changed, which reach far deeper. It holds the key, so it may
//! spoil data; it must not cause a panic, break the lock order, stop the others for good, or leave
//! anything behind.

mod forger;
#[cfg(test)]
mod mutations;

use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
// A policy's file that the tests include looks for it here.
#[cfg(test)]
use card_policies::directory;
use card_sim::checkers::{bounds, progress};
use card_sim::{blocks, terms, Cluster, Io, MockLink, NodeNo, Settings};
use coopcache::limits::KEEPALIVE_TIMEOUT;
use coopcache::policy::Table;
use coopcache::wire::{FrameHeader, Head};
use coopcache::Access;

use forger::Forger;

const MAX_STEPS: usize = 64;

#[derive(Arbitrary, Clone, Copy)]
enum Role {
    Stranger,
    Member,
    Peer,
    DiskNode,
}

#[derive(Arbitrary)]
enum Step<'a> {
    Bytes(Role, &'a [u8]),
    Frame {
        role: Role,
        kind: u8,
        number: u8,
        word: [u16; 4],
        damage: Option<(u8, &'a [u8])>,
    },
    Io {
        node: u8,
        write: bool,
        block: u8,
        len: u8,
    },
    Swap {
        node: u8,
        policy: Option<u8>,
    },
    Shrink {
        node: u8,
    },
    Wait {
        centiseconds: u8,
    },
}

struct Game {
    cluster: Cluster,
    /// The disk node, its client, and a client of the broken node.
    nodes: [NodeNo; 3],
    mock: NodeNo,
    links: [Option<MockLink>; 4],
    forger: Forger,
}

/// Plays `input`, and returns how many connections the real nodes closed for a fault.
pub fn play(input: &[u8]) -> usize {
    let mut input = Unstructured::new(input);
    let (_, policy) = pick(card_policies::ALL, input.arbitrary().unwrap_or(0));
    let mut game = Game::new(policy);
    for _ in 0..MAX_STEPS {
        match Step::arbitrary(&mut input) {
            Ok(step) if !input.is_empty() => game.take(step),
            _ => break,
        }
    }
    game.end()
}

fn pick<T: Copy>(choices: &[T], nth: u8) -> T {
    choices[usize::from(nth) % choices.len()]
}

impl Game {
    fn new(policy: Table) -> Self {
        let mut settings = Settings::with_policy(policy);
        settings.options.cache_blocks = 4;
        settings.options.sizes.jobs = 4;
        settings.log_messages = false;
        let mut terms = terms(Access::SharedWrite);
        terms.lease = Duration::from_secs(1);
        let (cluster, [server, client]) = Cluster::start(settings, terms);
        let (mock, victim) = (cluster.add_mock(), cluster.add_node());
        cluster.attach(victim, mock, true);
        cluster.settle();
        let mut game = Self {
            cluster,
            nodes: [server, client, victim],
            mock,
            links: Default::default(),
            forger: Forger::new(mock, policy.name),
        };
        game.link(Role::Member);
        game
    }

    /// The link for `role`, which is made afresh if the last one has been closed.
    fn link(&mut self, role: Role) -> Option<MockLink> {
        if self.links[role as usize]
            .as_ref()
            .is_none_or(MockLink::is_closed)
        {
            self.links[role as usize] = self.connect(role);
            self.listen();
        }
        self.links[role as usize].clone()
    }

    fn connect(&self, role: Role) -> Option<MockLink> {
        let (cluster, [server, client, _]) = (&self.cluster, self.nodes);
        let (node, opening) = match role {
            Role::Stranger => return Some(cluster.dial_raw(self.mock, server)),
            Role::DiskNode => {
                let mut links = cluster.accepted(self.mock).into_iter();
                return links.rfind(|link| !link.is_closed());
            }
            Role::Member => (server, self.forger.join(cluster.now().as_nanos() as u64)),
            Role::Peer => (client, self.forger.meet(cluster.status(client).id)),
        };
        let link = cluster.dial(self.mock, node);
        link.send(opening);
        Some(link)
    }

    fn listen(&mut self) {
        self.cluster.run_for(Duration::from_millis(1));
        let accepted = self.cluster.accepted(self.mock);
        for message in self
            .links
            .iter()
            .flatten()
            .chain(&accepted)
            .flat_map(MockLink::received)
        {
            self.forger.learn(&message);
        }
    }

    fn take(&mut self, step: Step<'_>) {
        let (cluster, nodes) = (&self.cluster, self.nodes);
        match step {
            Step::Bytes(role, bytes) => self.send(role, bytes),
            Step::Frame {
                role,
                kind,
                number,
                word,
                damage,
            } => {
                let mut head = Head::of(self.forger.message(kind, number, word)).to_vec();
                let (at, bytes) = damage.unwrap_or_default();
                let at = usize::from(at) % head.len();
                head[at..]
                    .iter_mut()
                    .zip(bytes)
                    .for_each(|(old, new)| *old = *new);
                self.send(role, &head);
            }
            Step::Io {
                node,
                write,
                block,
                len,
            } => {
                let first = u64::from(block);
                let extent = blocks(first..first + 1 + u64::from(len % 8).min(63 - first % 64));
                let io = if write {
                    Io::write(extent, 7)
                } else {
                    Io::read(extent)
                };
                cluster.submit(pick(&nodes, node), io);
            }
            Step::Swap { node, policy } => {
                let policy = policy.map(|nth| pick(card_policies::ALL, nth).1);
                cluster.set_policy(pick(&nodes, node), policy);
            }
            Step::Shrink { node } => {
                cluster.with_disk(pick(&nodes, node), |disk| disk.shrink(2));
            }
            Step::Wait { centiseconds } => {
                cluster.run_for(Duration::from_millis(10) * centiseconds.into())
            }
        }
        self.listen();
    }

    /// Sends `bytes`, and after a head that announces a payload, that too.
    fn send(&mut self, role: Role, bytes: &[u8]) {
        let Some(link) = self.link(role).filter(|_| !bytes.is_empty()) else {
            return;
        };
        link.send_bytes(bytes);
        let header = bytes
            .first_chunk()
            .and_then(|header| FrameHeader::decode(*header).ok());
        if let Some(header) =
            header.filter(|header| header.head_bytes() == bytes.len() && header.payload_bytes > 0)
        {
            link.send_bytes(&vec![0xee; header.payload_bytes]);
        }
    }

    fn end(self) -> usize {
        let cluster = &self.cluster;
        bounds::memory(cluster).expect("memory is bounded");
        self.links.iter().flatten().for_each(MockLink::close);
        let [server, client, _] = self.nodes;
        for (node, io) in [
            (server, Io::write(blocks(0..8), 7)),
            (client, Io::read(blocks(0..8))),
        ] {
            progress::serves(cluster, node, io).expect("the sound nodes go on");
        }
        self.nodes.iter().for_each(|&node| cluster.detach(node));
        cluster.run_for(KEEPALIVE_TIMEOUT);
        for node in self.nodes {
            let usage = cluster.usage(node);
            assert_eq!((usage.pages, usage.links), (0, 0), "{node:?} leaks");
        }
        assert!(cluster
            .history()
            .requests
            .iter()
            .all(|request| request.ended.is_some()));
        self.nodes
            .iter()
            .map(|&node| cluster.faults(node).len())
            .sum()
    }
}
