// SPDX-License-Identifier: GPL-2.0-only

//! Checking: a reader that has pinned a revision's digest trusts no copy, not even its own.
//!
//! Each block is hashed just before it is copied into a request, and compared with its digest in the
//! tree. So a read first walks down the tree, from the lowest block that has been checked lately.
//! To all other code, each of those steps is a read of one ordinary block.

use crate::cache::{Displaced, HookOutput};
use crate::limits::{BLOCK_BYTES, BLOCK_SECTORS, TREE_BLOCKS};
use crate::policy::PolicyId;
use crate::request::{Inflight, RequestState};
use crate::{BlockNo, Blocks, Counter, Digest, Disk, Extent, Host, IoError, Lock, Rule};
use crate::{Selector, Tree, Wait};

/// A block of the tree that has passed its check.
#[derive(Clone)]
struct Trusted<Page> {
    block: BlockNo,
    digest: Digest,
    page: Page,
}

/// The blocks of the tree that have been checked lately. Each has one place that it can be in.
pub(crate) struct TreeCache<H: Host> {
    /// The layout, once the node has joined.
    pub(crate) tree: Option<Tree>,
    places: H::Array<Option<Trusted<H::Page>>>,
}

impl<H: Host> TreeCache<H> {
    pub(crate) fn new(host: &H) -> Option<Self> {
        let places = host.new_array(TREE_BLOCKS, Wait::Allowed, || Some(None))?;
        Some(Self { tree: None, places })
    }

    fn place(&mut self, block: BlockNo) -> &mut Option<Trusted<H::Page>> {
        &mut self.places[(block.0 % TREE_BLOCKS as u64) as usize]
    }

    /// The first step of a walk down to the block `data`.
    fn walk_to(&mut self, data: BlockNo) -> Option<Walk<H::Page>> {
        let tree = self.tree?;
        let lowest = (0..tree.top()).find_map(|level| {
            let above = tree.ancestor(level + 1, data);
            Some((
                level,
                self.place(above).clone().filter(|it| it.block == above)?,
            ))
        });
        let (level, parent) = lowest.unzip();
        Some(Walk {
            tree,
            level: level.unwrap_or(tree.top()),
            parent,
            arrived: None,
        })
    }
}

/// A checked read's way down the tree.
pub(crate) struct Walk<Page> {
    tree: Tree,
    /// The level that is being read.
    level: u32,
    /// The block that has its digests. The top level has the revision's digest instead.
    parent: Option<Trusted<Page>>,
    /// The block of this level, once it is here, unless that is the data.
    arrived: Option<Trusted<Page>>,
}

/// One block in a cache or in a reply.
pub(crate) trait Candidate<H: Host> {
    fn digest(&self, host: &H) -> Option<Digest>;

    /// The block in a page of its own, unless memory is short.
    fn page(&self, host: &H) -> Option<H::Page>;

    /// Copies `len` bytes, starting at `from`, to byte `to` of `request`.
    fn copy(&self, from: usize, request: &mut H::Request, to: usize, len: usize);
}

impl<H: Host> Inflight<H> {
    /// Whether the read is fetching a block of the tree.
    pub(crate) fn is_in_tree(&self) -> bool {
        self.walk.as_ref().is_some_and(|walk| walk.level > 0)
    }

    /// Whether the read takes `block` up to its last byte.
    pub(crate) fn uses_up(&self, block: BlockNo) -> bool {
        let (from, _, len) = self.part_of(block);
        self.is_in_tree() || from + len == BLOCK_BYTES
    }

    /// Makes the blocks of the walk's level those that the read lacks.
    fn aim(&mut self) {
        let data = self.extent.start.block();
        self.missing = match &self.walk {
            Some(walk) if walk.level > 0 => Blocks::of(walk.tree.ancestor(walk.level, data)),
            _ => self.extent.blocks_in(data.stripe()),
        };
        (self.state, self.searched_at) = (RequestState::Waiting, None);
        self.repair.start_try();
    }
}

impl<H: Host> Disk<H> {
    /// Starts `read` on its way down the tree, if this node checks.
    #[inline]
    pub(crate) fn start_walk(&self, read: &mut Inflight<H>) -> Result<(), IoError> {
        let Some(cache) = &self.tree_cache else {
            return Ok(());
        };
        let walk = cache.with(|cache| cache.walk_to(read.extent.start.block()));
        let walk = read.walk.insert(walk.ok_or(IoError::Offline)?);
        if read.extent.blocks().end > walk.tree.blocks_at(0) {
            return Err(IoError::OutOfRange);
        }
        read.aim();
        Ok(())
    }

    /// Takes `read` one level down, if what it has just got is a block of the tree.
    #[inline]
    pub(crate) fn descend(&self, read: &mut Inflight<H>) -> Option<()> {
        let walk = read.walk.as_mut()?;
        let arrived = walk.arrived.take()?;
        let cache = self.tree_cache.as_ref()?;
        cache.with(|cache| *cache.place(arrived.block) = Some(arrived.clone()));
        self.keep_path(walk, &arrived, read.extent.start.block());
        (walk.level, walk.parent) = (walk.level.checked_sub(1)?, Some(arrived));
        read.aim();
        read.retag();
        Some(())
    }

    /// Caches the block of the tree that has `arrived` on the way to `data`, and renews those above.
    ///
    /// A policy would let them age, since checked reads seldom come back for them. But while every
    /// server is down, no peer could check the data without them.
    #[inline(never)]
    fn keep_path(&self, walk: &Walk<H::Page>, arrived: &Trusted<H::Page>, data: BlockNo) {
        for level in walk.level..=walk.tree.top() {
            let block = walk.tree.ancestor(level, data);
            self.lock_stripe(block.stripe(), 0, |shard| {
                let has_room = shard.policy.id() != PolicyId::NONE && shard.index.tree_share() > 0;
                if !has_room {
                    return;
                }
                let (stamp, page) = (shard.session.stamp, |_| Some(arrived.page.clone()));
                let is_absent = block == arrived.block && shard.index.page_of(block).is_none();
                if is_absent && shard.is_fresh(block.stripe(), stamp) {
                    shard.keep(
                        block,
                        stamp,
                        HookOutput::default(),
                        Displaced::IsDropped,
                        page,
                    );
                }
                shard.index.file_under_tree(block);
            });
        }
    }

    /// Gives `block` to `read`, and returns true, unless it is corrupt.
    #[inline(always)]
    pub(crate) fn deliver(
        &self,
        read: &mut Inflight<H>,
        block: BlockNo,
        candidate: &impl Candidate<H>,
    ) -> bool {
        if read.walk.is_some() {
            let Some(digest) = self.check_block(read, block, candidate) else {
                return false;
            };
            if let Some(walk) = read.walk.as_mut().filter(|walk| walk.level > 0) {
                walk.arrived = (candidate.page(&self.host)).map(|page| Trusted {
                    block,
                    digest,
                    page,
                });
                match walk.arrived {
                    Some(_) => read.missing = read.missing.none(),
                    None => read.state = RequestState::Waiting,
                }
                return true;
            }
        }
        let (from, to, len) = read.part_of(block);
        candidate.copy(from, &mut read.request, to, len);
        read.missing = read.missing.without(Blocks::of(block));
        true
    }

    /// The digest of `candidate`, if it is the one that the tree has for `block`.
    #[inline(never)]
    fn check_block(
        &self,
        read: &Inflight<H>,
        block: BlockNo,
        candidate: &impl Candidate<H>,
    ) -> Option<Digest> {
        let (host, walk) = (&self.host, read.walk.as_ref()?);
        let data = match walk.level {
            0 => block,
            _ => read.extent.start.block(),
        };
        let expected = match (&walk.parent, self.config.revision) {
            (Some(it), _) => host.digest_in(&it.page, Tree::place_in_parent(walk.level, data)),
            (None, Selector::Digest(root)) => Some(root),
            (None, _) => None,
        };
        host.count(Counter::Checked, 1);
        let digest = candidate.digest(host)?;
        (Some(digest) == expected || !host.obeys(Rule::PinnedBlocksAreChecked)).then_some(digest)
    }

    /// The block of the tree that `read` checks against, if that has gone bad in this node's memory.
    pub(crate) fn corrupt_parent(&self, read: &Inflight<H>) -> Option<BlockNo> {
        let parent = read.walk.as_ref()?.parent.as_ref()?;
        (self.host.digest(&parent.page) != Some(parent.digest)).then_some(parent.block)
    }

    /// Drops the checked blocks of the tree.
    pub(crate) fn forget_tree(&self) {
        if let Some(cache) = &self.tree_cache {
            cache.with(|cache| cache.places.fill(None));
        }
    }

    /// The blocks of the tree that have the digests of `data`, if this node checks.
    pub(super) fn leaves_over(&self, data: Extent) -> Option<Extent> {
        let tree = (self.tree_cache.as_ref()?).with(|it| it.tree.filter(|it| it.top() > 0))?;
        let (first, end) = (
            data.blocks().start,
            data.blocks().end.min(tree.blocks_at(0)),
        );
        let last = (first < end).then(|| end - 1)?;
        let [first, last] = [first, last].map(|block| tree.ancestor(1, BlockNo(block)));
        let sectors = (last.0 - first.0 + 1) * BLOCK_SECTORS;
        Some(Extent::new(first.sector(), sectors))
    }
}
