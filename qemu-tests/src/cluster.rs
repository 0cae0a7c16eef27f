// SPDX-License-Identifier: GPL-2.0-only

//! A running cluster. All of its state is in one folder, so several processes can share it.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use buildroot::{write_atomically, Root};
use serde::{Deserialize, Serialize};

use crate::qemu::Machine;
use crate::rack::Rack;
use crate::{network, Config, Guest, GuestOptions, Node};

const RECORD: &str = "cluster.json";
/// How much of each console [`Cluster::consoles`] shows, if the kernel reported nothing earlier.
const CONSOLE_LINES: usize = 60;
/// How much it shows from the start of a report.
const REPORT_LINES: usize = 250;

/// Guests named `node0`, `node1`, ... They end when this is dropped or the process dies.
pub struct Cluster {
    pub(crate) root: Root,
    pub(crate) rack: Rack,
    pub(crate) record: Record,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    /// One for each node.
    pub(crate) machines: Vec<Machine>,
    /// The cluster key, made afresh for each cluster.
    pub(crate) key: String,
}

impl Cluster {
    /// Boots a cluster with its logs and sockets in `dir`, and returns when all nodes answer.
    pub fn up(guest: &Guest, config: &Config, dir: &Path) -> Result<Self> {
        config.check()?;
        let mut builds = Vec::new();
        for (nodes, release) in &config.releases {
            builds.push((nodes, release.build(&guest.kernel)?));
        }
        let mut others = Vec::new();
        for &(node, choice) in &config.kernels {
            let prebuilt = None;
            others.push((node, Guest::prepare(&GuestOptions { choice, prebuilt })?));
        }
        let root = guest.root.clone();
        let rack = Rack::start(guest, dir)?;
        rack.sh(&network::build(config.nodes))
            .context("cannot make the guests' network")?;
        let mut machines = vec![Machine::new(guest, config, dir)?; config.nodes];
        for (node, other) in others {
            machines[node] = Machine::new(&other, config, dir)?;
        }

        let mut key = [0; 32];
        File::open("/dev/urandom")?.read_exact(&mut key)?;
        let record = Record {
            machines,
            key: key.map(|byte| format!("{byte:02x}")).concat(),
        };
        let cluster = Self { root, rack, record };
        for (nodes, build) in builds {
            for &node in nodes {
                cluster.node(node).install(&build)?;
            }
        }
        cluster.each(|node| {
            let disks = config
                .disks
                .iter()
                .filter(|(owner, _)| *owner == node.index());
            node.set_disks(&Vec::from_iter(disks.map(|(_, disk)| disk.clone())))?;
            if node.index() < config.booted {
                node.boot()?;
            }
            Ok(())
        })?;
        write_atomically(&dir.join(RECORD), &serde_json::to_string(&cluster.record)?)?;
        Ok(cluster)
    }

    /// Leaves the cluster running, for [`Cluster::open`] and [`Cluster::down`].
    pub fn detach(mut self) -> Result<()> {
        self.rack.detach()
    }

    /// Whether a cluster runs in `dir`.
    pub fn is_up(dir: &Path) -> bool {
        Rack::find(dir).is_some()
    }

    /// Opens the cluster that runs in `dir`. Dropping the result leaves it running.
    pub fn open(dir: &Path) -> Result<Self> {
        let rack = Rack::find(dir)
            .context("no cluster is up: start one with `cargo xtask cluster up --nodes N`")?;
        let record = fs::read(dir.join(RECORD)).context("the cluster is still booting")?;
        Ok(Self {
            root: Root::ensure()?,
            rack,
            record: serde_json::from_slice(&record)?,
        })
    }

    /// Ends the cluster in `dir`, if there is one. Its logs stay.
    pub fn down(dir: &Path) -> Result<()> {
        Rack::stop(dir)
    }

    /// The node with this number.
    ///
    /// # Panics
    ///
    /// If there is none.
    pub fn node(&self, index: usize) -> Node<'_> {
        assert!(
            index < self.record.machines.len(),
            "there is no node{index}"
        );
        Node::new(self, index)
    }

    /// All nodes, running or not.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        (0..self.record.machines.len()).map(|index| self.node(index))
    }

    /// Does `work` for all nodes at once, and returns the results in order, or the first error.
    pub fn each<T: Send>(&self, work: impl Fn(Node<'_>) -> Result<T> + Sync) -> Result<Vec<T>> {
        std::thread::scope(|scope| {
            let work = &work;
            let threads: Vec<_> = self
                .nodes()
                .map(|node| scope.spawn(move || work(node)))
                .collect();
            let results = threads.into_iter().map(|thread| thread.join());
            results
                .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        })
    }

    /// Runs [`Node::sh`] on all nodes at once.
    pub fn on_all(&self, script: &str) -> Result<Vec<String>> {
        self.each(|node| node.sh(script))
    }

    /// Fails if any kernel has complained since the cluster came up, has leaked, or is silent.
    pub fn verdict(&self) -> Result<()> {
        self.each(|node| node.verdict()).map(drop)
    }

    /// The telling part of each console: its first report if there is one, and else its end.
    pub fn consoles(&self) -> String {
        self.nodes()
            .map(|node| self.console_excerpt(node))
            .collect()
    }

    pub(crate) fn console_excerpt(&self, node: Node<'_>) -> String {
        let console = node.console();
        let lines: Vec<_> = console.lines().collect();
        let report = node.first_report();
        let first = match lines
            .iter()
            .position(|line| Some(*line) == report.as_deref())
        {
            Some(report) => report.saturating_sub(CONSOLE_LINES / 3),
            None => lines.len().saturating_sub(CONSOLE_LINES),
        };
        let excerpt = lines[first..lines.len().min(first + REPORT_LINES)].join("\n");
        format!("---- {}\n{excerpt}\n", node.file("console").display())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.rack.dir().join(name)
    }
}
