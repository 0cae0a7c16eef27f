// SPDX-License-Identifier: GPL-2.0-only

//! The cluster that a seed picks. All is small, so that requests collide and bounds are hit.

use std::time::Duration;

use coopcache::limits::{
    BLOCK_SECTORS, DRIFT_MARGIN, MAX_SEATS, SECTOR_BYTES, STRIPE_SECTORS, TREE_SHARE,
};
use coopcache::{Access, Features, Sizes, Terms};
use fastrand::Rng;

use super::dice::Dice;
use super::sealed::Sealed;
use super::{Overrides, Policy};
use crate::rogue::impostor_of;
use crate::{terms, Cluster, NodeNo, Options, Settings, TRUE_RATE};

/// The disk node, or the first of several.
pub(super) const SERVER: NodeNo = NodeNo(0);

/// The most that a clock is off, so that two differ by less than the lease's margin.
const DRIFT: u32 = TRUE_RATE / DRIFT_MARGIN / 2;
pub(super) const SLOWEST: u32 = TRUE_RATE - DRIFT;
pub(super) const FASTEST: u32 = TRUE_RATE + DRIFT;

#[derive(Debug)]
pub(super) struct Plan {
    /// For a sealed image, only the size and the lease count.
    pub(super) terms: Terms,
    pub(super) sealed: Option<Sealed>,
    pub(super) policy: Policy,
    /// What a swap may install, besides no policy.
    pub(super) swaps_to: Policy,
    /// Whether some nodes start with an impostor of the policy, whose peers take it for real.
    pub(super) has_impostors: bool,
    pub(super) nodes: usize,
    /// How long requests and faults go on.
    pub(super) length: Duration,
    /// The first sector of each stretch that the workload uses. The last is at the end of the disk.
    pub(super) hot: Vec<u64>,
    /// The sectors in each stretch.
    pub(super) hot_sectors: u64,
}

impl Plan {
    pub(super) fn pick(rng: &mut Rng, overrides: &Overrides, is_sealed: bool) -> Self {
        use Access::{OneWriter, ReadOnly, SharedWrite};

        let sealed = is_sealed.then(|| Sealed::pick(rng));
        let mut terms = terms(match rng.u8(..10) {
            _ if is_sealed => ReadOnly,
            0 => ReadOnly,
            1..4 => OneWriter,
            _ => SharedWrite,
        });
        terms.lease = Duration::from_secs(rng.pick(&[1, 1, 1, 1, 2, 4]));
        terms.geometry.write_back = rng.one_in(3);
        terms.geometry.logical_block_bytes = rng.pick(&[512, 512, 512, 1024, 4096]);

        // Past 16 GiB, stripes share rows in the disk node's record of what may be cached.
        let stripes = if rng.one_in(20) {
            1 << 33
        } else {
            rng.u64(2..=6)
        };
        let stride = if stripes > 6 { 1 << 16 } else { 1 };
        let hot_sectors = rng.pick(&[2, 2, 3, 4, 4, 8, 8, 16, 64]) * BLOCK_SECTORS;
        let mut hot = Vec::from_iter((0..rng.u8(1..=3)).map(|_| {
            let offset = rng.pick(&[0, STRIPE_SECTORS - hot_sectors]);
            rng.u64(..(stripes - 1) / stride) * stride * STRIPE_SECTORS + offset
        }));
        let last = (stripes - 1) * STRIPE_SECTORS;
        hot.push(last);
        let unit = u64::from(terms.geometry.logical_block_bytes) / SECTOR_BYTES as u64;
        terms.geometry.sectors = last + rng.u64(1..=hot_sectors / unit) * unit;

        let picked = Policy::pick(rng);
        Self {
            terms,
            policy: overrides.policy.unwrap_or(picked),
            swaps_to: overrides.policy.unwrap_or(Policy::Mixed),
            has_impostors: rng.one_in(8),
            nodes: rng.pick(&[2, 3, 3, 4, 4, 4, 5, 6])
                + sealed.as_ref().map_or(0, |it| it.servers() - 1),
            sealed,
            length: terms.lease + rng.millis(3000..=9000),
            hot,
            hot_sectors,
        }
    }

    /// The sectors in a logical block.
    pub(super) fn unit(&self) -> u64 {
        u64::from(self.terms.geometry.logical_block_bytes) / SECTOR_BYTES as u64
    }

    /// A size for a cache, from none to about twice what the workload uses.
    pub(super) fn cache_blocks(&self, rng: &mut Rng) -> u64 {
        let hot_blocks = self.hot.len() as u64 * self.hot_sectors / BLOCK_SECTORS;
        let blocks = hot_blocks * rng.pick(&[0, 1, 1, 2, 2, 2, 3, 4, 8, 8]) / 4;
        // A smaller cache sets no room aside for the hash tree.
        let for_tree = self.sealed.as_ref().map(|_| rng.pick(&[0, 0, 1, 4]));
        blocks + for_tree.unwrap_or(0) * u64::from(TREE_SHARE)
    }

    pub(super) fn any_node(&self, rng: &mut Rng) -> NodeNo {
        NodeNo(rng.u32(..self.nodes as u32) as usize)
    }

    /// How many disk nodes there are. They come first.
    pub(super) fn servers(&self) -> usize {
        self.sealed.as_ref().map_or(1, Sealed::servers)
    }

    /// The mirror that no fault touches, if there is one.
    pub(super) fn spare(&self) -> Option<NodeNo> {
        self.sealed.as_ref()?.spare
    }

    /// A disk node that a fault may hit. The first, which has most members, is the likeliest.
    pub(super) fn any_server(&self, rng: &mut Rng) -> NodeNo {
        let any = (self.servers() > 1).then(|| NodeNo(rng.u32(..self.servers() as u32) as usize));
        (any.filter(|&it| Some(it) != self.spare() && !rng.one_in(4))).unwrap_or(SERVER)
    }

    /// Any node but a disk node.
    pub(super) fn any_member(&self, rng: &mut Rng) -> NodeNo {
        NodeNo(rng.u32(self.servers() as u32..self.nodes as u32) as usize)
    }

    /// Whether `node` asks to write when it attaches. A second writer is refused, or takes over.
    pub(super) fn asks_to_write(&self, rng: &mut Rng, node: NodeNo) -> bool {
        match self.terms.access {
            Access::ReadOnly => false,
            Access::OneWriter => node == NodeNo(1) || rng.one_in(8),
            Access::SharedWrite => !rng.one_in(8),
        }
    }

    /// Makes the cluster, and starts the export and the attachments.
    pub(super) fn build(&self, rng: &mut Rng, overrides: &Overrides) -> Cluster {
        let micros = Duration::from_micros;
        let seed = rng.u64(..);
        let cluster = Cluster::new(Settings {
            seed,
            latency: micros(20)..=micros(rng.pick(&[50, 200, 1000, 4000])),
            disk_latency: micros(20)..=micros(rng.pick(&[100, 2000, 20_000])),
            slicing: rng.pick(&[0.0, 0.1, 0.4]),
            preemption: rng.pick(&[0.0, 0.01, 0.1]),
            waived: overrides.waived,
            on_bug: overrides.on_bug,
            trace: overrides.trace,
            ..Settings::default()
        });
        let members = self.nodes + rng.pick(&[0, 1, 4]);
        // The smaller the cells, the more of them there are, and the sooner holders are tracked.
        let seats = [1, 2, 15, MAX_SEATS][(seed >> 16) as usize % 4];
        let is_mixed = seed >> 24 & 1 == 0;
        for _ in 0..self.nodes {
            let node = cluster.add_node();
            let timeout = rng.pick(&[None, None, Some(60_000), Some(2500), Some(700)]);
            let policy = self.policy.table(rng);
            let is_impostor = self.has_impostors && rng.bool();
            let options = Options {
                cache_blocks: self.cache_blocks(rng),
                io_timeout: (timeout.map(Duration::from_millis)).filter(|_| self.spare().is_none()),
                sizes: Sizes {
                    slots: rng.pick(&[1, 3, 8, 8, 16]),
                    shards: rng.pick(&[1, 1, 2, 3]),
                    members,
                    seats,
                    jobs: rng.pick(&[2, 6, 32, 32]),
                    holder_records: [4, 64, 1024][(seed >> 8) as usize % 3],
                },
                policy: policy.map(|it| if is_impostor { impostor_of(it) } else { it }),
                read_ahead: rng.pick(&[None, None, Some(1), Some(2), Some(4)]),
                connections: rng.pick(&[None, None, Some(2), Some(3)]),
            };
            cluster.configure(node, |it| *it = options);
            // In a mixed cluster, half the nodes offer no features, as the first release does,
            // or all that came before sealed images.
            if is_mixed && seed >> node.0 & 1 == 0 {
                let is_recent = self.sealed.is_some() && rng.bool();
                let features = Features((Features::SEALED.0 - 1) * u32::from(is_recent));
                cluster.set_features(node, features);
            }
            cluster.set_clock_rate(node, rng.pick(&[SLOWEST, TRUE_RATE, FASTEST]));
            match (&self.sealed, node) {
                (Some(sealed), _) => sealed.start(&cluster, self, node, rng),
                (None, SERVER) => cluster.export(SERVER, self.terms),
                _ => cluster.attach(node, SERVER, self.asks_to_write(rng, node)),
            }
        }
        cluster
    }
}
