// SPDX-License-Identifier: GPL-2.0-only

//! The shape of a cluster.

use std::collections::BTreeSet;

use anyhow::{ensure, Result};

use crate::{Disk, Flavor, KernelOptions, Release};

pub(crate) const MAX_NODES: usize = 64;
/// The debug kernel's `NR_CPUS`.
const MAX_CPUS: u32 = 8;
const MIN_MEMORY_MIB: u32 = 160;

/// How many guests to boot, and with what.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) nodes: usize,
    /// The nodes from this one on start switched off.
    pub(crate) booted: usize,
    pub(crate) memory_mib: u32,
    pub(crate) cpus: u32,
    pub(crate) kernel_arguments: String,
    /// Each disk with its node. A node sees its own as `/dev/vda`, `/dev/vdb`, ... in this order.
    pub(crate) disks: Vec<(usize, Disk)>,
    /// The nodes that run a release instead of the checkout.
    pub(crate) releases: Vec<(Vec<usize>, Release)>,
    /// The nodes that boot another kernel than the rest.
    pub(crate) kernels: Vec<(usize, KernelOptions)>,
}

impl Config {
    /// This many guests, each with one CPU, 512 MiB and no disk.
    pub fn nodes(nodes: usize) -> Self {
        Self {
            nodes,
            booted: nodes,
            memory_mib: 512,
            cpus: 1,
            kernel_arguments: String::new(),
            disks: Vec::new(),
            releases: Vec::new(),
            kernels: Vec::new(),
        }
    }

    /// Sets each guest's RAM. The debug kernel gets more on top, for its checks.
    pub fn memory_mib(self, memory_mib: u32) -> Self {
        Self { memory_mib, ..self }
    }

    /// Sets each guest's number of CPUs.
    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// Adds to the kernel's command line.
    pub fn kernel_argument(mut self, argument: &str) -> Self {
        self.kernel_arguments = format!("{} {argument}", self.kernel_arguments);
        self
    }

    /// Gives node0 its next disk.
    pub fn disk(self, disk: Disk) -> Self {
        self.disk_on(0, disk)
    }

    /// Gives `node` its next disk.
    pub fn disk_on(mut self, node: usize, disk: Disk) -> Self {
        self.disks.push((node, disk));
        self
    }

    /// Has `nodes` run the modules and the cardctl of `release`.
    pub fn release(mut self, release: Release, nodes: &[usize]) -> Self {
        self.releases.push((nodes.to_vec(), release));
        self
    }

    /// Has `node` boot this kernel, with the checkout's modules and cardctl.
    pub fn kernel_on(mut self, node: usize, kernel: KernelOptions) -> Self {
        self.kernels.push((node, kernel));
        self
    }

    /// Refuses what could not boot.
    pub fn check(&self) -> Result<()> {
        let Self {
            nodes,
            cpus,
            memory_mib,
            ..
        } = self;
        ensure!(
            (1..=MAX_NODES).contains(nodes),
            "a cluster has 1 to {MAX_NODES} nodes, not {nodes}"
        );
        ensure!(
            (1..=MAX_CPUS).contains(cpus),
            "a guest has 1 to {MAX_CPUS} CPUs, not {cpus}"
        );
        ensure!(
            *memory_mib >= MIN_MEMORY_MIB,
            "a guest needs at least {MIN_MEMORY_MIB} MiB, not {memory_mib}"
        );
        let mut named = BTreeSet::new();
        for (owners, release) in &self.releases {
            for node in owners {
                ensure!(
                    node < nodes,
                    "there is no node{node} to run {release}: this cluster has node0 to node{}",
                    nodes - 1
                );
                ensure!(
                    named.insert(node),
                    "node{node} is given a release twice: name each node once"
                );
            }
        }
        for (node, _) in &self.kernels {
            ensure!(node < nodes, "there is no node{node} to give a kernel to");
            ensure!(
                named.insert(node),
                "node{node} is given a kernel, and also a release or another kernel: choose one"
            );
        }
        self.disks.iter().try_for_each(|(node, disk)| {
            ensure!(node < nodes, "there is no node{node} to give a disk to");
            disk.check()
        })
    }

    /// The RAM that leaves a guest about `memory_mib` to use.
    pub(crate) fn installed_mib(&self, flavor: Flavor) -> u64 {
        let wanted = u64::from(self.memory_mib);
        match flavor {
            // KASAN's shadow and quarantine, lockdep's tables, kmemleak's records, a larger image.
            Flavor::Debug => wanted + wanted / 4 + 256,
            _ => wanted,
        }
    }
}
