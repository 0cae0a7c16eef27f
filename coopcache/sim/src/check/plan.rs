// SPDX-License-Identifier: GPL-2.0-only

//! The cluster that a seed picks. All is small, so that requests collide and bounds are hit.

use std::time::Duration;

use card_policies::{hdc::Hdc, hscc};
use clap::ValueEnum;
use coopcache::limits::{BLOCK_SECTORS, DRIFT_MARGIN, SECTOR_BYTES, STRIPE_SECTORS};
use coopcache::policy::Table;
use coopcache::{Access, Sizes, Terms};
use fastrand::Rng;

use super::dice::Dice;
use super::Overrides;
use crate::rogue::{Carousel, Impostor, Storm};
use crate::{terms, Cluster, NodeNo, Options, Settings, TRUE_RATE};

/// The disk node.
pub(super) const SERVER: NodeNo = NodeNo(0);

/// The most that a clock is off, so that two differ by less than the lease's margin.
const DRIFT: u32 = TRUE_RATE / DRIFT_MARGIN / 2;
pub(super) const SLOWEST: u32 = TRUE_RATE - DRIFT;
pub(super) const FASTEST: u32 = TRUE_RATE + DRIFT;

/// What the nodes of a run use as their policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    /// No policy: a plain remote disk
    None,
    /// Home-based server-less cooperative caching
    Hscc,
    /// HSCC with eager index elimination
    HsccEager,
    /// Hash-distributed caching
    Hdc,
    /// Wrong on purpose: random answers under HSCC's name
    Impostor,
    /// Wrong on purpose: forwards everything in a loop
    Carousel,
    /// Wrong on purpose: answers every notice with more
    Storm,
    /// Each node picks its own, and another at each swap
    Mixed,
}

impl Policy {
    /// The table for one node.
    pub(super) fn table(self, rng: &mut Rng) -> Option<Table> {
        use Policy::{Hscc, HsccEager};
        match self {
            Self::None => None,
            Self::Hscc => Some(Table::of::<hscc::Hscc>(0)),
            Self::HsccEager => Some(Table::of::<hscc::Hscc>(hscc::EAGER)),
            Self::Hdc => Some(Table::of::<Hdc>(0)),
            Self::Impostor => Some(Table::of::<Impostor>(0)),
            Self::Carousel => Some(Table::of::<Carousel>(0)),
            Self::Storm => Some(Table::of::<Storm>(0)),
            Self::Mixed => {
                let (none, hdc, impostor) = (Self::None, Self::Hdc, Self::Impostor);
                let policy = rng.pick(&[none, Hscc, Hscc, HsccEager, hdc, hdc, impostor]);
                policy.table(rng)
            }
        }
    }

    fn pick(rng: &mut Rng) -> Self {
        match rng.u8(..40) {
            0..2 => Self::None,
            2..12 => Self::Hscc,
            12..18 => Self::HsccEager,
            18..26 => Self::Hdc,
            26..30 => Self::Impostor,
            30..32 => Self::Carousel,
            32 => Self::Storm,
            _ => Self::Mixed,
        }
    }
}

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) terms: Terms,
    pub(super) policy: Policy,
    /// What a swap may install, besides no policy.
    pub(super) swaps_to: Policy,
    pub(super) nodes: usize,
    /// How long requests and faults go on.
    pub(super) length: Duration,
    /// The first sector of each stretch that the workload uses. The last is at the end of the disk.
    pub(super) hot: Vec<u64>,
    /// The sectors in each stretch.
    pub(super) hot_sectors: u64,
}

impl Plan {
    pub(super) fn pick(rng: &mut Rng, overrides: &Overrides) -> Self {
        use Access::{OneWriter, ReadOnly, SharedWrite};

        let mut terms = terms(match rng.u8(..10) {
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
            nodes: rng.pick(&[2, 3, 3, 4, 4, 4, 5, 6]),
            length: terms.lease + rng.millis(3000..=9000),
            hot,
            hot_sectors,
        }
    }

    /// The sectors in a logical block.
    pub(super) fn unit(&self) -> u64 {
        u64::from(self.terms.geometry.logical_block_bytes) / SECTOR_BYTES as u64
    }

    pub(super) fn any_node(&self, rng: &mut Rng) -> NodeNo {
        NodeNo(rng.u32(..self.nodes as u32) as usize)
    }

    /// Any node but the disk node.
    pub(super) fn any_member(&self, rng: &mut Rng) -> NodeNo {
        NodeNo(rng.u32(1..self.nodes as u32) as usize)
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
        let cluster = Cluster::new(Settings {
            seed: rng.u64(..),
            latency: micros(20)..=micros(rng.pick(&[50, 200, 1000, 4000])),
            disk_latency: micros(20)..=micros(rng.pick(&[100, 2000, 20_000])),
            slicing: rng.pick(&[0.0, 0.1, 0.4]),
            preemption: rng.pick(&[0.0, 0.01, 0.1]),
            waived: overrides.waived,
            trace: overrides.trace,
            ..Settings::default()
        });
        let members = self.nodes + rng.pick(&[0, 1, 4]);
        let hot_blocks = self.hot.len() as u64 * self.hot_sectors / BLOCK_SECTORS;
        for _ in 0..self.nodes {
            let node = cluster.add_node();
            let timeout = rng.pick(&[None, None, Some(60_000), Some(2500), Some(700)]);
            let options = Options {
                cache_blocks: hot_blocks * rng.pick(&[0, 1, 1, 2, 2, 2, 3, 4, 8, 8]) / 4,
                io_timeout: timeout.map(Duration::from_millis),
                sizes: Sizes {
                    slots: rng.pick(&[1, 3, 8, 8, 16]),
                    shards: rng.pick(&[1, 1, 2, 3]),
                    members,
                    jobs: rng.pick(&[2, 6, 32, 32]),
                },
                policy: self.policy.table(rng),
            };
            cluster.configure(node, |it| *it = options);
            cluster.set_clock_rate(node, rng.pick(&[SLOWEST, TRUE_RATE, FASTEST]));
            match node {
                SERVER => cluster.export(SERVER, self.terms),
                _ => cluster.attach(node, SERVER, self.asks_to_write(rng, node)),
            }
        }
        cluster
    }
}
