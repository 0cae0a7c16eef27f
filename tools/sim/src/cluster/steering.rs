// SPDX-License-Identifier: GPL-2.0-only

//! What an operator changes on a node that runs.

use coopcache::{Allowed, Features, IpPrefix, Keys, PolicyName};

use super::host::Key;
use super::{Cluster, Disk, NodeNo};

impl Cluster {
    /// Has the node offer `features` on its later connections, as another release would.
    pub fn set_features(&self, node: NodeNo, features: Features) {
        self.env.machine(node).features.set(features);
    }

    /// Gives the node one cluster key. All nodes start with the key 0.
    pub fn set_key(&self, node: NodeNo, key: u64) {
        self.set_keys(node, key, key);
    }

    /// Gives the node a key to dial with, and one that it also accepts.
    pub fn set_keys(&self, node: NodeNo, dial: u64, also: u64) {
        let (dial, also) = (Key(dial), Key(also));
        self.env.machine(node).keys.set(Keys { dial, also });
    }

    /// Gives what the node serves a key of its own, or none.
    pub fn set_own_key(&self, server: NodeNo, key: Option<u64>) {
        self.env.machine(server).own_key.set(key.map(Key));
    }

    /// Changes the size of the node's cache, until its disk is removed.
    pub fn set_cache(&self, node: NodeNo, blocks: u64) {
        self.env
            .trace(node, format_args!("may cache {blocks} blocks"));
        let resized = self.with_disk(node, |disk| disk.set_cache_blocks(blocks));
        resized.expect("resizing never runs out of memory");
    }

    /// Sets the most bytes a second that the node serves its peers, until its disk is removed.
    pub fn set_serve_limit(&self, node: NodeNo, limit: Option<u64>) {
        self.env.trace(node, format_args!("may serve {limit:?}"));
        self.with_disk(node, |disk| disk.set_serve_limit(limit));
    }

    /// Empties the node's cache.
    pub fn drop_cache(&self, node: NodeNo) {
        self.env.trace(node, format_args!("drops its cache"));
        self.with_disk(node, Disk::drop_cache);
    }

    /// Has the export name a policy. What members then run is left to [`Cluster::set_policy`].
    pub fn name_policy(&self, server: NodeNo, policy: Option<PolicyName>) {
        self.env.trace(server, format_args!("names {policy:?}"));
        self.with_disk(server, |disk| disk.name_policy(policy));
    }

    /// Restricts the export to the addresses of `nodes`. With none, it allows every address.
    pub fn allow(&self, server: NodeNo, nodes: impl IntoIterator<Item = NodeNo>) {
        let nodes = Vec::from_iter(nodes);
        self.env.trace(server, format_args!("allows {nodes:?}"));
        let mut allowed = Allowed::ANY;
        for node in nodes {
            let pushed = IpPrefix::around(node.address().ip(), 32).and_then(|it| allowed.push(it));
            pushed.expect("there are too many nodes to allow by name");
        }
        self.with_disk(server, |disk| disk.set_allowed(&allowed));
    }
}
