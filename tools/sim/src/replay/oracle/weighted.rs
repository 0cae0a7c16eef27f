// SPDX-License-Identifier: GPL-2.0-only

//! Weighted LRU (Dahlin et al. 1994, §2.5): the copy with the lowest value for its cost goes.
//!
//! A copy's value is the time that it takes to get the block again: from another client for a
//! duplicate, and from the disk for a *singlet*, the only copy among clients. Its cost is the time
//! since its last use, counted in reads.
//!
//! A client that needs room evicts its own worst copy. If that is a singlet, it takes free memory
//! elsewhere or the place of the worst copy of all. The server has an LRU cache to itself.

use std::collections::{BTreeMap, BTreeSet};

use coopcache::limits::BLOCK_BYTES;
use coopcache::BlockNo;
use rustc_hash::FxHashMap;

use super::lru::Lru;
use super::{link_time, Caches, Setup, Source, ORIGIN};
use crate::replay::cost::micros;

/// A client's copy of a block. Of one kind, the least is the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Replica {
    used_at: u64,
    block: BlockNo,
    node: usize,
    is_singlet: bool,
}

/// Duplicates, and singlets.
#[derive(Clone, Default)]
struct Ranking([BTreeSet<Replica>; 2]);

impl Ranking {
    fn kind_of(&mut self, replica: Replica) -> &mut BTreeSet<Replica> {
        &mut self.0[usize::from(replica.is_singlet)]
    }

    fn len(&self) -> u64 {
        self.0.iter().map(|kind| kind.len() as u64).sum()
    }
}

/// The clients that hold a block.
#[derive(Default)]
struct Holders {
    /// When each last used it.
    uses: BTreeMap<usize, u64>,
    /// When any client did. A singlet goes by this.
    used_at: u64,
}

impl Holders {
    /// The copies whose rank depends on that of `node`: itself, and a lone other.
    fn around(&self, node: usize, block: BlockNo) -> impl Iterator<Item = Replica> + '_ {
        let others = self.uses.len() - usize::from(self.uses.contains_key(&node));
        let nodes = if others == 1 {
            0..=usize::MAX
        } else {
            node..=node
        };
        let is_singlet = self.uses.len() == 1;
        self.uses.range(nodes).map(move |(&node, &own)| Replica {
            used_at: if is_singlet { self.used_at } else { own },
            block,
            node,
            is_singlet,
        })
    }
}

struct WeightedLru {
    now: u64,
    /// The value of a duplicate, and of a singlet.
    values: [f64; 2],
    capacity: u64,
    server: Lru,
    blocks: FxHashMap<BlockNo, Holders>,
    by_node: Vec<Ranking>,
    all: Ranking,
    /// The clients that have free memory.
    roomy: BTreeSet<usize>,
}

pub(in crate::replay) fn weighted_lru(setup: &Setup) -> Box<dyn Caches> {
    let cost = &setup.cost;
    let hop = cost.hop_us + cost.message_us;
    let from_server = 2.0 * hop + micros(link_time(BLOCK_BYTES, cost.link_gbit));
    let disk = cost.disk_us + BLOCK_BYTES as f64 / cost.disk_mbyte;
    Box::new(WeightedLru {
        now: 0,
        values: [from_server + hop, from_server + disk],
        capacity: setup.cache_blocks,
        server: Lru::new(setup.cache_of(ORIGIN)),
        blocks: FxHashMap::default(),
        by_node: vec![Ranking::default(); setup.nodes + 1],
        all: Ranking::default(),
        roomy: (1..=setup.nodes).collect(),
    })
}

impl WeightedLru {
    fn worth(&self, replica: Replica) -> f64 {
        self.values[usize::from(replica.is_singlet)] / (self.now + 1 - replica.used_at) as f64
    }

    fn worst(&self, ranking: &Ranking) -> Option<Replica> {
        let oldest = ranking.0.iter().filter_map(|kind| kind.first().copied());
        oldest.min_by(|&a, &b| self.worth(a).total_cmp(&self.worth(b)))
    }

    /// Gives `node` a copy that was last used then, or with `None` takes its copy away.
    fn set(&mut self, node: usize, block: BlockNo, used_at: Option<u64>) {
        let holders = self.blocks.entry(block).or_default();
        for replica in holders.around(node, block) {
            self.all.kind_of(replica).remove(&replica);
            self.by_node[replica.node].kind_of(replica).remove(&replica);
        }
        match used_at {
            Some(time) => holders.uses.insert(node, time),
            None => holders.uses.remove(&node),
        };
        holders.used_at = holders.used_at.max(used_at.unwrap_or(0));
        for replica in holders.around(node, block) {
            self.all.kind_of(replica).insert(replica);
            self.by_node[replica.node].kind_of(replica).insert(replica);
        }
        if holders.uses.is_empty() {
            self.blocks.remove(&block);
        }
        if self.by_node[node].len() < self.capacity {
            self.roomy.insert(node);
        } else {
            self.roomy.remove(&node);
        }
    }

    /// Frees a frame of a full client. Returns the client that has taken its block, if one has.
    fn evict(&mut self, node: usize) -> Option<usize> {
        let victim = self.worst(&self.by_node[node])?;
        let heir = victim.is_singlet.then(|| self.room_for(victim)).flatten();
        self.set(node, victim.block, None);
        self.set(heir?, victim.block, Some(victim.used_at));
        heir
    }

    /// A client that has room, or has dropped a worse copy to make some.
    fn room_for(&mut self, singlet: Replica) -> Option<usize> {
        if self.roomy.is_empty() {
            let worst = self
                .worst(&self.all)
                .filter(|&it| self.worth(it) < self.worth(singlet))?;
            self.set(worst.node, worst.block, None);
        }
        self.roomy.first().copied()
    }
}

impl Caches for WeightedLru {
    fn hit(&mut self, node: usize, block: BlockNo) -> bool {
        self.now += 1;
        let is_held = self
            .blocks
            .get(&block)
            .is_some_and(|it| it.uses.contains_key(&node));
        if is_held {
            self.set(node, block, Some(self.now));
        }
        is_held
    }

    fn find(&mut self, block: BlockNo) -> Source {
        if self.server.hit(block) {
            return Source::Server;
        }
        let holder = self.blocks.get(&block).and_then(|it| it.uses.keys().next());
        holder.map_or(Source::Disk, |&holder| Source::Client(holder))
    }

    fn keep(&mut self, node: usize, block: BlockNo, source: Source) -> Option<(usize, usize)> {
        if source == Source::Disk {
            self.server.insert(block);
        }
        let heir = (!self.roomy.contains(&node))
            .then(|| self.evict(node))
            .flatten();
        self.set(node, block, Some(self.now));
        Some((node, heir?))
    }

    fn invalidate(&mut self, block: BlockNo) {
        self.server.remove(block);
        while let Some(&node) = self.blocks.get(&block).and_then(|it| it.uses.keys().next()) {
            self.set(node, block, None);
        }
    }
}
