// SPDX-License-Identifier: GPL-2.0-only

//! What the hardware takes to copy, send and read.

use clap::ValueEnum;
use coopcache::limits::BLOCK_BYTES;
use coopcache::Extent;
use serde::Serialize;

use super::world::ORIGIN;

/// A cost model. A rate may be infinite.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Cost {
    /// Copying one block between the driver and the reader or writer.
    pub copy_us: f64,
    /// A message's way from one node to another.
    pub hop_us: f64,
    /// The receiver's CPU time for a message.
    pub message_us: f64,
    /// The rate at which a client sends blocks, and at which it receives them.
    pub link_gbit: f64,
    /// The same for the disk node.
    pub origin_link_gbit: f64,
    /// The disk's access time.
    pub disk_us: f64,
    /// Its access time for an operation that starts where the last one ended.
    pub sequential_us: f64,
    /// Its transfer rate, in millions of bytes a second.
    pub disk_mbyte: f64,
    /// How many operations it works on at once.
    pub disk_depth: u16,
    /// Whether work waits for a link, a CPU or a disk that is busy.
    pub queues: bool,
}

/// The cost models that have a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// Today's: 10 Gbit/s Ethernet and an NVMe disk
    Nvme,
    /// The same network and a hard disk
    Hdd,
    /// Dahlin et al. 1994: 155 Mbit/s ATM, a 14.8 ms disk and no queues
    Dahlin,
}

impl Preset {
    /// The model.
    pub fn cost(self) -> Cost {
        match self {
            Self::Nvme => Cost {
                copy_us: 0.5,
                hop_us: 20.0,
                message_us: 2.0,
                link_gbit: 10.0,
                origin_link_gbit: 10.0,
                disk_us: 80.0,
                sequential_us: 80.0,
                disk_mbyte: 3000.0,
                disk_depth: 32,
                queues: true,
            },
            Self::Hdd => Cost {
                disk_us: 8000.0,
                sequential_us: 0.0,
                disk_mbyte: 200.0,
                disk_depth: 1,
                ..Self::Nvme.cost()
            },
            // The paper's block is two of ours. It takes 250 µs to copy and 400 µs to send.
            Self::Dahlin => {
                let link_gbit = (2 * BLOCK_BYTES * 8) as f64 / 400e3;
                Cost {
                    copy_us: 125.0,
                    hop_us: 200.0,
                    message_us: 0.0,
                    link_gbit,
                    origin_link_gbit: link_gbit,
                    disk_us: 14_800.0,
                    sequential_us: 14_800.0,
                    disk_mbyte: f64::INFINITY,
                    disk_depth: 1,
                    queues: false,
                }
            }
        }
    }
}

impl Cost {
    /// Hardware on which nothing takes time.
    pub(super) const FREE: Self = Self {
        copy_us: 0.0,
        hop_us: 0.0,
        message_us: 0.0,
        link_gbit: f64::INFINITY,
        origin_link_gbit: f64::INFINITY,
        disk_us: 0.0,
        sequential_us: 0.0,
        disk_mbyte: f64::INFINITY,
        disk_depth: 1,
        queues: false,
    };

    /// The rate of a node's link.
    pub(super) fn gbit_of(&self, node: usize) -> f64 {
        match node {
            ORIGIN => self.origin_link_gbit,
            _ => self.link_gbit,
        }
    }

    /// How long it takes to copy the blocks of `extent` between the driver and its user.
    pub(super) fn copy_time(&self, extent: Extent) -> Nanos {
        nanos(self.copy_us * extent.blocks().count() as f64)
    }
}

/// A simulated time, or a span of it.
pub(super) type Nanos = u64;

pub(super) fn nanos(micros: f64) -> Nanos {
    (micros * 1e3 + 0.5) as Nanos
}

pub(super) fn micros(nanos: Nanos) -> f64 {
    nanos as f64 / 1e3
}

pub(super) fn link_time(bytes: usize, gbit: f64) -> Nanos {
    nanos(bytes as f64 * 8e-3 / gbit)
}

/// Something that does one job at a time, in the order of asking.
#[derive(Clone, Copy, Default)]
pub(super) struct Server {
    pub(super) free_at: Nanos,
}

impl Server {
    /// Books `span`, from `earliest` on. Returns when it starts.
    pub(super) fn book(&mut self, cost: &Cost, earliest: Nanos, span: Nanos) -> Nanos {
        let start = if cost.queues {
            earliest.max(self.free_at)
        } else {
            earliest
        };
        self.free_at = start + span;
        start
    }
}
