// SPDX-License-Identifier: GPL-2.0-only

//! The policies that are loaded, and which of them each disk uses.

use coopcache::{policy::Table, PolicyName};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::sys::{uapi::CARD_MAX_POLICIES, work::without_io};
use crate::{host::Disk, node::Node};

/// The name that stands for no policy.
const NONE: &str = "none";

/// The registry.
///
/// A disk has a policy only while it is in the node's table, and gets one only under the lock. So
/// whoever holds the lock can take a policy away from every disk that has it.
#[pin_data]
pub(crate) struct Policies {
    /// The policies, oldest first. A detach takes this lock, so allocations under it start no I/O.
    #[pin]
    loaded: Mutex<KVec<Table>>,
    node: Arc<Node>,
}

impl Policies {
    /// Makes an empty registry for the disks of `node`.
    pub(crate) fn new(node: Arc<Node>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            loaded <- new_mutex!(KVec::with_capacity(CARD_MAX_POLICIES as usize, GFP_KERNEL)?),
            node,
        })
    }

    /// Adds the policy of `module`.
    pub(crate) fn register(&self, module: &CStr, table: Table) -> Result {
        if !table.validate() {
            pr_err!("{module} gives its policy a malformed or reserved name: rename the policy\n");
            return Err(EINVAL);
        }
        let mut loaded = self.loaded.lock();
        if loaded.iter().any(|other| other.name == table.name) {
            let name = table.name.as_str();
            pr_err!("{module}: a policy named {name} is loaded already: unload that one first\n");
            return Err(EEXIST);
        }
        if loaded.push_within_capacity(table).is_err() {
            pr_err!("{module}: {CARD_MAX_POLICIES} policies are loaded already: unload one\n");
            return Err(ENOSPC);
        }
        self.choose_for_all(&loaded);
        Ok(())
    }

    /// Removes a policy. Once this returns, none of its hooks runs or will run.
    pub(crate) fn unregister(&self, name: PolicyName) {
        let mut loaded = self.loaded.lock();
        loaded.retain(|table| table.name != name);
        self.choose_for_all(&loaded);
    }

    /// Chooses each disk's policy again, after a disk was added or a policy was named for one.
    pub(crate) fn reselect(&self) {
        self.choose_for_all(&self.loaded.lock());
    }

    /// Detaches a disk from its policy, and removes it from the node's table.
    pub(crate) fn remove_disk(&self, disk: &Disk) {
        let _loaded = self.loaded.lock();
        disk.set_policy(None);
        self.node.disks.replace(disk.host().label.index, None);
    }

    /// Whether `name` stands for a policy that is yet to be loaded.
    pub(crate) fn is_missing(&self, name: PolicyName) -> bool {
        name.as_str() != NONE && self.loaded.lock().iter().all(|table| table.name != name)
    }

    /// Calls `f` with the name of each policy, oldest first.
    pub(crate) fn for_each_name(&self, f: impl FnMut(PolicyName)) {
        let loaded = self.loaded.lock();
        loaded.iter().map(|table| table.name).for_each(f);
    }

    fn choose_for_all(&self, loaded: &[Table]) {
        for disk in self.node.disks.iter() {
            let chosen = choose(loaded, named_for(&disk));
            let is_new = chosen.map(|table| table.name) != disk.status().policy;
            if is_new && without_io(|| disk.set_policy(chosen.copied())).is_none() {
                let message = format_args!("no memory for summaries: load the policy again");
                disk.host().report(message);
            }
        }
    }
}

/// The policy that the attachment names, or else its export.
pub(crate) fn named_for(disk: &Disk) -> Option<PolicyName> {
    let own = *disk.host().own_policy.lock();
    own.or_else(|| disk.status().terms?.policy)
}

/// Chooses the named policy if that is loaded, and otherwise the one loaded last.
fn choose(loaded: &[Table], named: Option<PolicyName>) -> Option<&Table> {
    if named.is_some_and(|name| name.as_str() == NONE) {
        return None;
    }
    let named = loaded.iter().find(|table| Some(table.name) == named);
    named.or(loaded.last())
}
