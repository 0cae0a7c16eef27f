// SPDX-License-Identifier: GPL-2.0-only

//! Lets a stream of bytes play a broken node against real ones.
//!
//! The node has a link in every role: stranger, member, peer and disk node. It sends raw bytes, or
//! well-formed frames with some bytes changed, which reach far deeper. It holds the key, so it may
//! spoil data; it must not cause a panic, break the lock order, or leave anything behind.

use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use card_sim::{blocks, join_message, terms, Cluster, Io, MockLink, NodeNo, Settings};
use coopcache::limits::KEEPALIVE_TIMEOUT;
use coopcache::policy::{PolicyId, Table, Word};
use coopcache::wire::*;
use coopcache::{
    Access, Blocks, Epoch, Incarnation, Instant, IoError, NodeId, Op, Refusal, Seq, Stamp, Stripe,
    Tag,
};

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
        word: [u8; 3],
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
    /// The policy that all nodes start with.
    policy: PolicyId,
    links: [Option<MockLink>; 4],
    /// What the broken node has learnt, with which its frames pass the first checks.
    id: NodeId,
    stamp: Stamp,
    tag: Tag,
    blocks: Blocks,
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
            policy: PolicyId::of(policy.name),
            links: Default::default(),
            id: NodeId::ORIGIN,
            stamp: Stamp {
                incarnation: Incarnation(1),
                seq: Seq(0),
            },
            tag: Tag(0),
            blocks: Blocks {
                stripe: Stripe(0),
                mask: 1,
            },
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
        let (node, opening): (_, Message) = match role {
            Role::Stranger => return Some(cluster.dial_raw(self.mock, server)),
            Role::DiskNode => {
                return cluster
                    .accepted(self.mock)
                    .into_iter()
                    .rfind(|link| !link.is_closed())
            }
            Role::Member => {
                let attempt = cluster.now().as_nanos() as u64;
                let policy = self.policy;
                (
                    server,
                    Join {
                        write: true,
                        attempt,
                        policy,
                        ..join_message(self.mock)
                    }
                    .into(),
                )
            }
            Role::Peer => {
                let (incarnation, to) = (self.stamp.incarnation, cluster.status(client).id);
                (
                    client,
                    Meet {
                        incarnation,
                        from: self.id,
                        to,
                    }
                    .into(),
                )
            }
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
            match message {
                Message::Welcome(welcome) => (self.id, self.stamp) = (welcome.id, welcome.stamp),
                Message::Invalidate(invalidate) => self.stamp.seq = invalidate.seq,
                Message::Fetch(fetch) => (self.tag, self.blocks) = (fetch.tag, fetch.blocks),
                Message::Change(change) => self.tag = change.tag,
                _ => {}
            }
        }
    }

    /// A well-formed message of some kind.
    fn message(&self, kind: u8, number: u8, word: [u8; 3]) -> Message {
        let Self {
            id,
            stamp,
            tag,
            blocks: asked,
            ..
        } = *self;
        let (policy, hops, retry) = (self.policy, number % 8, number > 127);
        let (seq, epoch, asked_at) = (Seq(number.into()), Epoch(0), Instant::NEVER);
        let age = retry.then(|| Duration::from_secs(hops.into()));
        let other = NodeId((number % 4).into());
        let word = Word([word[0] % 8, word[1] % 5, word[2] % 5, number % 2].map(u16::from));
        let extent = blocks(number.into()..u64::from(number) + 1);
        let op = pick(
            &[
                Op::Write,
                Op::Flush,
                Op::Discard,
                Op::WriteZeroes { unmap: true },
            ],
            number,
        );
        let terms = terms(Access::SharedWrite);
        let messages: [Message; 24] = [
            Hello {
                nonce: [number; 32],
            }
            .into(),
            Proof {
                proof: [number; 32],
            }
            .into(),
            Denied {}.into(),
            Join {
                terms: Some(terms),
                ..join_message(self.mock)
            }
            .into(),
            Welcome {
                id: other,
                stamp,
                asked_at,
                terms,
            }
            .into(),
            Refused {
                reason: Refusal::OtherDisk,
            }
            .into(),
            Leave {}.into(),
            Renew { asked_at, policy }.into(),
            Lease {
                asked_at: Some(asked_at),
            }
            .into(),
            MemberUp {
                epoch,
                id: other,
                address: self.mock.address(),
                policy,
                cache_blocks: u32::MAX >> (number % 32),
            }
            .into(),
            MemberDown { epoch, id: other }.into(),
            Resized {
                sectors: number.into(),
            }
            .into(),
            Meet {
                incarnation: stamp.incarnation,
                from: id,
                to: other,
            }
            .into(),
            Ping {}.into(),
            Pong {}.into(),
            Fetch {
                tag,
                requester: other,
                blocks: asked,
                policy,
                hops,
                keep: true,
                exclusive: retry,
                retry: age,
                late: retry,
                word,
            }
            .into(),
            Data {
                tag,
                blocks: asked,
                stamp,
                cached: retry,
                keep: true,
                word,
            }
            .into(),
            Offer {
                blocks: asked,
                stamp,
                policy,
                hops,
                word,
            }
            .into(),
            Notice {
                blocks: asked,
                policy,
                hops,
                word,
            }
            .into(),
            Change {
                tag,
                op,
                extent,
                fua: retry,
                retry: age,
            }
            .into(),
            Done {
                tag,
                error: retry.then_some(IoError::Disk),
            }
            .into(),
            Busy { tag }.into(),
            Invalidate { seq, extent }.into(),
            Invalidated { seq }.into(),
        ];
        pick(&messages, kind)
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
                let mut head = Head::of(self.message(kind, number, word)).to_vec();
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
        let prefix = bytes
            .first_chunk()
            .and_then(|prefix| Prefix::decode(*prefix).ok());
        if let Some(prefix) =
            prefix.filter(|prefix| prefix.head_bytes() == bytes.len() && prefix.payload_bytes > 0)
        {
            link.send_bytes(&vec![0xee; prefix.payload_bytes]);
        }
    }

    fn end(self) -> usize {
        let cluster = &self.cluster;
        card_sim::checkers::bounds::memory(cluster).expect("memory is bounded");
        self.links.iter().flatten().for_each(MockLink::close);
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
