// SPDX-License-Identifier: GPL-2.0-only

//! Maps of classes that fit no file system, and on which no two nodes agree.

use std::collections::BTreeSet;
use std::rc::Rc;

use coopcache::limits::BLOCK_SECTORS;
use coopcache::policy::Class;
use coopcache::{BlockNo, ClassMap, ClassRun};
use fastrand::Rng;

use super::plan::Plan;
use crate::{Cluster, NodeNo};

/// Gives each block that the workload uses a class of its own, on `node`.
pub(super) fn classify(cluster: &Cluster, plan: &Plan, node: NodeNo, rng: &mut Rng) {
    let blocks = |&start: &u64| start / BLOCK_SECTORS..=(start + plan.hot_sectors) / BLOCK_SECTORS;
    let hot = BTreeSet::from_iter(plan.hot.iter().flat_map(blocks));
    let runs = hot.into_iter().map(|block| ClassRun {
        first: BlockNo(block),
        blocks: 1,
        class: Class(rng.u32(..) & rng.u32(..) & Class::ALL.0),
    });
    let map = ClassMap::new(runs.collect()).expect("the runs ascend");
    cluster.with_disk(node, |disk| disk.set_classes(Some(Rc::new(map))));
}
