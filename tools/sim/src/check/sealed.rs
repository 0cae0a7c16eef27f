// SPDX-License-Identifier: GPL-2.0-only

//! The seeds that run a sealed image: what their stores hold, what their clients attach, and what
//! must work once the faults are over.

use coopcache::limits::{BLOCK_SECTORS, KEEPALIVE_TIMEOUT, STRIPE_SECTORS, TICK};
use coopcache::{BlockNo, Extent, Features, Selector};
use fastrand::Rng;

use super::dice::Dice;
use super::plan::{Plan, SERVER};
use crate::checkers::{progress, Verdict};
use crate::{sectors, Cluster, Image, Io, NodeNo, Source};

/// The revisions that may be published.
pub(super) const REVISIONS: u32 = 3;
/// What the stranger has as its revision 1.
const OTHER_CONTENT: u32 = 9;
/// The key that opens only the image.
const OWN_KEY: u64 = 13;

#[derive(Debug)]
pub(super) struct Sealed {
    /// The first nodes, which get the same revisions.
    pub(super) mirrors: usize,
    /// Whether the next one is a disk node too, with other content under the same name.
    pub(super) has_stranger: bool,
    /// A mirror that no fault touches. The clients are then spared too, and must see no error.
    pub(super) spare: Option<NodeNo>,
    has_own_key: bool,
}

impl Sealed {
    pub(super) fn pick(rng: &mut Rng) -> Self {
        let mirrors = rng.pick(&[1, 2, 2, 3]);
        Self {
            mirrors,
            has_stranger: rng.one_in(3),
            spare: (mirrors > 1 && rng.one_in(3)).then_some(NodeNo(mirrors - 1)),
            has_own_key: rng.one_in(4),
        }
    }

    pub(super) fn servers(&self) -> usize {
        self.mirrors + usize::from(self.has_stranger)
    }

    /// Fills the store of `node` and serves it, or else attaches it.
    pub(super) fn start(&self, cluster: &Cluster, plan: &Plan, node: NodeNo, rng: &mut Rng) {
        if node.0 >= self.servers() {
            if self.has_own_key && rng.bool() {
                cluster.set_key(node, OWN_KEY);
            }
            return self.attach(cluster, node, rng);
        }
        cluster.set_features(node, Features::ALL);
        cluster.set_own_key(node, self.has_own_key.then_some(OWN_KEY));
        let numbers = match node.0 < self.mirrors {
            true if self.spare == Some(node) => Vec::from_iter((1..=REVISIONS).chain([1])),
            true => vec![1],
            false => vec![OTHER_CONTENT],
        };
        for number in numbers {
            cluster.publish(node, image(plan, number));
        }
        cluster.serve(node);
    }

    /// Attaches a revision that has been published. An old client can name only one disk node.
    pub(super) fn attach(&self, cluster: &Cluster, node: NodeNo, rng: &mut Rng) {
        let mut servers = Vec::from_iter((0..self.servers()).map(NodeNo));
        if rng.one_in(4) {
            rng.shuffle(&mut servers);
        }
        let published = cluster.revisions(SERVER);
        let nth = rng.u32(..published.len() as u32);
        let pinned = Source::pinned(&servers, published[nth as usize]);
        let unchecked = |revision| Source {
            revision,
            ..Source::at(&servers)
        };
        let source = match rng.u8(..8) {
            _ if !cluster.features(node).has(Features::SEALED) => Source::at(&servers[..1]),
            0..2 => unchecked(Selector::Current),
            2 => unchecked(Selector::Number(nth + 1)),
            3 => unchecked(pinned.revision),
            _ => pinned,
        };
        cluster.attach_source(node, source);
    }

    /// Has every node of a healthy cluster read, and again with the first disk node down, or all.
    pub(super) fn probe(&self, cluster: &Cluster, plan: &Plan, rng: &mut Rng) -> Verdict {
        self.spare
            .map_or(Ok(()), |spare| progress::spared(cluster, spare))?;
        read_all(cluster, plan, cluster.nodes())?;

        let dead = (0..rng.pick(&[1, self.servers()])).map(NodeNo);
        dead.clone().for_each(|node| cluster.crash(node));
        let clients = || cluster.nodes().skip(self.servers());
        let has_mirror = |&node: &NodeNo| {
            let has_it = |it| {
                cluster
                    .revisions(it)
                    .into_iter()
                    .any(|it| Some(it) == cluster.image(node))
            };
            (cluster.servers_of(node).into_iter()).any(|it| cluster.has_disk(it) && has_it(it))
        };
        read_all(cluster, plan, clients().filter(has_mirror))?;
        if dead.len() == self.servers() {
            cluster.run_for(KEEPALIVE_TIMEOUT + 2 * TICK);
            for node in clients() {
                progress::shares(cluster, node, any_block(plan, rng))?;
            }
        }
        dead.for_each(|node| cluster.serve(node));
        self.recover(cluster, plan)
    }

    /// Lets the mirrors catch up, and runs until all is well.
    pub(super) fn recover(&self, cluster: &Cluster, plan: &Plan) -> Verdict {
        for node in cluster.nodes().take(self.mirrors) {
            while let Some(image) = next_revision(cluster, plan, node) {
                cluster.publish(node, image);
            }
        }
        cluster.nodes().for_each(|node| cluster.mend_store(node));
        // A pardon is skipped if it falls due while the disk node is frozen.
        cluster.allow(SERVER, []);
        // A member finds out that its disk node has restarted only when it next sends.
        cluster.run_for(KEEPALIVE_TIMEOUT / 4);
        progress::recovers_sealed(cluster)
    }
}

fn image(plan: &Plan, number: u32) -> Image {
    Image {
        pattern: number,
        sectors: plan.terms.geometry.sectors + STRIPE_SECTORS * u64::from(number == 2),
    }
}

/// The first revision that the mirror `node` lacks.
pub(super) fn next_revision(cluster: &Cluster, plan: &Plan, node: NodeNo) -> Option<Image> {
    let number = cluster.revisions(node).len() as u32 + 1;
    (number <= REVISIONS).then(|| image(plan, number))
}

/// A block that the workload uses.
fn any_block(plan: &Plan, rng: &mut Rng) -> BlockNo {
    let sector = rng.pick(&plan.hot) + rng.u64(..plan.hot_sectors);
    BlockNo(sector.min(plan.terms.geometry.sectors - 1) / BLOCK_SECTORS)
}

/// A block of the file of `image` that the workload needs, perhaps one of its tree.
pub(super) fn needed_block(plan: &Plan, image: Image, rng: &mut Rng) -> BlockNo {
    let level = rng.u32(..=image.tree().top()) * u32::from(rng.bool());
    image.tree().ancestor(level, any_block(plan, rng))
}

/// Has each of `nodes` read all that the workload uses.
fn read_all(cluster: &Cluster, plan: &Plan, nodes: impl Iterator<Item = NodeNo>) -> Verdict {
    let stretch = |&start: &u64| -> Extent {
        sectors(start..plan.terms.geometry.sectors.min(start + plan.hot_sectors))
    };
    for node in nodes {
        for extent in plan.hot.iter().map(stretch) {
            progress::serves(cluster, node, Io::read(extent))?;
        }
    }
    Ok(())
}
