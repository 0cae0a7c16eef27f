// SPDX-License-Identifier: GPL-2.0-only

//! What a scenario works with: a folder for its images, the build root's tools, and a cluster.

use std::fs;
use std::panic::{self, catch_unwind, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::{Mutex, Once, OnceLock};

use anyhow::{anyhow, ensure, Context, Result};
use buildroot::{lock, remove_tree, target_dir, CommandExt};

use crate::{Cluster, Config, Guest, Node};

/// The surroundings of one scenario.
pub struct Lab<'a> {
    guest: &'a Guest,
    min_cpus: u32,
    dir: PathBuf,
    cluster: OnceLock<Cluster>,
}

impl<'a> Lab<'a> {
    /// Runs `story` in the fresh folder `target/qemu/NAME`, then takes the kernels' verdict.
    ///
    /// Guests get at least `min_cpus`. An error quotes the consoles, and leaves the folder to look at.
    pub fn run<T>(
        guest: &'a Guest,
        name: &str,
        min_cpus: u32,
        story: impl FnOnce(&Lab<'a>) -> Result<T>,
    ) -> Result<T> {
        let dir = target_dir().join("qemu").join(name);
        let _running = lock(&dir.with_extension("lock"), name)?;
        remove_tree(&dir)?;
        fs::create_dir(&dir)?;
        let lab = Self {
            guest,
            min_cpus,
            dir,
            cluster: OnceLock::new(),
        };

        record_panics();
        let told = catch_unwind(AssertUnwindSafe(|| story(&lab)));
        let mut outcome = told.unwrap_or_else(|_| Err(anyhow!("{}", last_panic())));
        if let Some(cluster) = lab.cluster.into_inner() {
            outcome = outcome
                .and_then(|value| cluster.verdict().map(|()| value))
                .map_err(|error| anyhow!("{error:#}\n{}", cluster.consoles()));
        }
        if outcome.is_ok() {
            remove_tree(&lab.dir)?;
        }
        outcome
    }

    /// What the guests boot.
    pub fn guest(&self) -> &Guest {
        self.guest
    }

    /// The host's path of a file in the scenario's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Runs a bash script in the scenario's folder with the build root's tools, such as `mke2fs`,
    /// `mkfs.erofs` and `xfs_repair`, and returns its output less the last newlines.
    ///
    /// The script sees the checkout at `/src` and the kernel's source at `/cache/linux`.
    pub fn host(&self, script: &str) -> Result<String> {
        let output = self.guest.root.shell(&self.dir, script)?.read();
        let output = output.with_context(|| format!("on the host, running `{}`", script.trim()))?;
        Ok(output.trim_end_matches('\n').to_owned())
    }

    /// Boots the scenario's one cluster.
    pub fn cluster(&self, config: Config) -> Result<&Cluster> {
        ensure!(self.cluster.get().is_none(), "a scenario has one cluster");
        let cpus = config.cpus.max(self.min_cpus);
        let cluster = Cluster::up(self.guest, &config.cpus(cpus), &self.path("cluster"))?;
        Ok(self.cluster.get_or_init(|| cluster))
    }

    /// The cluster that has been booted.
    ///
    /// # Panics
    ///
    /// If there is none.
    pub fn booted(&self) -> &Cluster {
        self.cluster.get().expect("no cluster has been booted")
    }

    /// The first `N` nodes of that cluster.
    pub fn nodes<const N: usize>(&self) -> [Node<'_>; N] {
        std::array::from_fn(|index| self.booted().node(index))
    }
}

/// The place and the message of the latest failed assertion.
static LAST_PANIC: Mutex<String> = Mutex::new(String::new());

fn record_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if let Ok(mut last) = LAST_PANIC.lock() {
                *last = info.to_string();
            }
            print(info);
        }));
    });
}

fn last_panic() -> String {
    LAST_PANIC.lock().map(|it| it.clone()).unwrap_or_default()
}
