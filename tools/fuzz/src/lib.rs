// SPDX-License-Identifier: GPL-2.0-only

//! Lets a stream of bytes play a broken node against real ones.
//!
//! The node has a link in every role: stranger, applicant, member, peer and disk node. It sends raw
//! bytes, or well-formed frames with some bytes changed, which reach far deeper. It holds a key, so
//! it may spoil data, except for a reader that has pinned a hash. It must not cause a panic, break
//! the lock order, stop the others for good, or leave anything behind.

mod forger;
#[cfg(test)]
mod mutations;

use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
// A policy's file that the tests include looks for it here.
#[cfg(test)]
use card_policies::directory;
use card_sim::checkers::{bounds, progress};
use card_sim::{blocks, terms, Cluster, Image, Io, MockLink, NodeNo, Settings, Source};
use coopcache::limits::{KEEPALIVE_TIMEOUT, STRIPE_SECTORS, TREE_SHARE};
use coopcache::policy::Table;
use coopcache::wire::{FrameHeader, Head, Message};
use coopcache::{Access, Farewell, Op};

use forger::Forger;

const MAX_STEPS: usize = 64;

const IMAGE: Image = Image {
    pattern: 1,
    sectors: 64 * STRIPE_SECTORS,
};
const OWN_KEY: u64 = 13;

/// What the nodes share.
#[derive(Arbitrary, Clone, Copy)]
enum Export {
    Writable,
    Sealed {
        /// Whether the clients check each block.
        is_pinned: bool,
        /// Whether all but the disk node have only the image's own key.
        has_own_key: bool,
        /// Whether the broken node's client may move to the real disk node.
        has_mirror: bool,
    },
}

#[derive(Arbitrary, Clone, Copy)]
enum Role {
    Stranger,
    /// It has proved the key, and has yet to name a disk.
    Applicant,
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
    /// One step of passing the cache on.
    Bequeath {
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
    links: [Option<MockLink>; 5],
    forger: Forger,
    farewells: [Farewell; 3],
}

/// Plays `input`, and returns how many connections the real nodes closed for a fault.
pub fn play(input: &[u8]) -> usize {
    let mut input = Unstructured::new(input);
    let (_, policy) = pick(card_policies::ALL, input.arbitrary().unwrap_or(0));
    let mut game = Game::new(policy, input.arbitrary().unwrap_or(Export::Writable));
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
    fn new(policy: Table, export: Export) -> Self {
        let mut settings = Settings::with_policy(policy);
        settings.options.cache_blocks = 4;
        settings.options.sizes.jobs = 4;
        settings.log_messages = false;
        let (cluster, nodes, mock) = match export {
            Export::Writable => {
                let mut terms = terms(Access::SharedWrite);
                terms.lease = Duration::from_secs(1);
                let (cluster, [server, client]) = Cluster::start(settings, terms);
                let (mock, victim) = (cluster.add_mock(), cluster.add_node());
                cluster.attach(victim, mock, true);
                (cluster, [server, client, victim], mock)
            }
            Export::Sealed {
                is_pinned,
                has_own_key,
                has_mirror,
            } => {
                // This has room for one block of the hash tree.
                settings.options.cache_blocks = TREE_SHARE.into();
                let cluster = Cluster::new(settings);
                let nodes @ [server, client, victim] = [(); 3].map(|()| cluster.add_node());
                let mock = cluster.add_mock();
                if has_own_key {
                    cluster.set_own_key(server, Some(OWN_KEY));
                    for node in [client, victim, mock] {
                        cluster.set_key(node, OWN_KEY);
                    }
                }
                cluster.publish(server, IMAGE);
                cluster.serve(server);
                let source = |servers: &[NodeNo]| match is_pinned {
                    true => Source::pinned(servers, IMAGE),
                    false => Source::at(servers),
                };
                cluster.attach_source(client, source(&[server]));
                cluster.attach_source(victim, source(&[mock, server][..=has_mirror.into()]));
                (cluster, nodes, mock)
            }
        };
        cluster.settle();
        let image = matches!(export, Export::Sealed { .. }).then_some(IMAGE);
        let mut game = Self {
            cluster,
            nodes,
            mock,
            links: Default::default(),
            forger: Forger::new(mock, policy.name, image),
            farewells: Default::default(),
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
            Role::Applicant => return Some(cluster.dial(self.mock, server)),
            Role::DiskNode => {
                let mut links = cluster.accepted(self.mock).into_iter();
                let link = links.rfind(|link| !link.is_closed())?;
                // Chance would seldom send both in turn.
                self.forger.admission().for_each(|it| link.send(it));
                return Some(link);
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
                let message = self.forger.message(kind, number, word);
                // Only true blocks take a reader that checks down its tree.
                if let (Message::Data(_), None, 0) = (message, damage, number % 2) {
                    self.link(role)
                        .inspect(|link| link.send_with(message, IMAGE.pattern));
                    return self.listen();
                }
                let mut head = Head::of(message).to_vec();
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
            Step::Bequeath { node } => {
                let nth = pick(&[0, 1, 2], node);
                cluster.with_disk(nodes[nth], |disk| disk.bequeath(&mut self.farewells[nth]));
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
        let first = match cluster.image(server) {
            Some(_) => Io::read(blocks(0..8)),
            None => Io::write(blocks(0..8), 7),
        };
        for (node, io) in [(server, first), (client, Io::read(blocks(0..8)))] {
            progress::serves(cluster, node, io).expect("the sound nodes go on");
        }
        self.nodes.iter().for_each(|&node| cluster.detach(node));
        cluster.run_for(KEEPALIVE_TIMEOUT);
        for node in self.nodes {
            let usage = cluster.usage(node);
            assert_eq!((usage.pages, usage.links), (0, 0), "{node:?} leaks");
        }
        for request in &cluster.history().requests {
            assert!(request.ended.is_some(), "{request:?} hangs");
            let was_checked = request.is_checked && request.io.op == Op::Read;
            let is_true = request.data.iter().all(|&it| it == IMAGE.pattern);
            let is_excused = !was_checked || request.success().is_none();
            assert!(is_true || is_excused, "{request:?} is not what was pinned");
        }
        self.nodes
            .iter()
            .map(|&node| cluster.faults(node).len())
            .sum()
    }
}
