// SPDX-License-Identifier: GPL-2.0-only

//! Where a client looks for its keys. They are read at each use, since they change during a wait.

use std::fs;
use std::path::PathBuf;

use card_uapi::ExportName;

use crate::args::Global;
use crate::config::{self, NodeSettings};
use crate::error::Result;
use crate::key::own::{self, Chosen};

#[derive(Clone, Debug)]
pub struct KeyFiles {
    /// The file that the user has named for this one command or mount.
    pub named: Option<PathBuf>,
    /// The node's cluster key, which has the own keys beside it.
    pub cluster: PathBuf,
}

impl KeyFiles {
    /// Whoever names a key file does not depend on the config.
    pub fn of(global: &Global) -> Result<Self> {
        let node = match config::node_settings() {
            Err(_) if global.key_file.is_some() => NodeSettings::default(),
            node => node?,
        };
        Ok(Self::under(&node, global.key_file.clone()))
    }

    pub fn under(node: &NodeSettings, named: Option<PathBuf>) -> Self {
        let cluster = Global::default().key_path_under(node);
        Self { named, cluster }
    }

    /// For a node whose cluster key is in this file.
    pub fn beside(cluster: PathBuf) -> Self {
        let named = None;
        Self { named, cluster }
    }

    pub fn choose(&self, name: &ExportName, write: bool) -> Result<Chosen> {
        own::choose(name, self.named.as_deref(), &self.cluster, write)
    }

    /// The file for a question that is about no one name.
    pub fn main(&self) -> &PathBuf {
        self.named.as_ref().unwrap_or(&self.cluster)
    }

    /// Whether the node does without a cluster key.
    pub fn has_only_own_keys(&self) -> bool {
        fs::symlink_metadata(self.main()).is_err() && !self.own_names().is_empty()
    }

    /// The names that have own keys here, unless a named file overrides them.
    pub fn own_names(&self) -> Vec<ExportName> {
        let entries = fs::read_dir(self.cluster.with_file_name("keys"));
        let entries = entries.into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| ExportName::new(entry.file_name().to_str()?));
        let mut names = Vec::from_iter(names.filter(|_| self.named.is_none()));
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names
    }
}
