// SPDX-License-Identifier: GPL-2.0-only

//! One node's share in one export.
//!
//! Every disk is a member (`member/`). On the disk node it is the origin (`origin/`) as well, and
//! the two halves talk over a link like any others.

use core::{mem::take, net::IpAddr, net::SocketAddr};

use crate::cache::{share_of, LockedShard, Shard};
use crate::limits::MAX_CACHE_BLOCKS;
use crate::member::{Closing, Peers, Session};
use crate::optional::{Latency, Summaries};
use crate::{origin::Origin, read::Streams, read::TreeCache, request::Slot, wire::Listed};
use crate::{
    BlockNo, Config, ExportName, Host, Lock, LockClass, MemberStatus, NodeId, Role, Server, Status,
    Stripe, Wait,
};

/// What a request asks of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Read sectors.
    Read,
    /// Write sectors.
    Write,
    /// Put all acknowledged writes on stable media.
    Flush,
    /// Give sectors up. What they then hold is undefined, but the same for every reader.
    Discard,
    /// Fill sectors with zeros.
    WriteZeroes {
        /// Whether the disk may give their space up.
        unmap: bool,
    },
}

/// An exported or attached disk.
///
/// Only [`Disk::new`], [`Disk::set_policy`] and [`Disk::set_cache_blocks`] may sleep. The others may
/// be called at once from many threads and from softirq context, but not from hard interrupts.
pub struct Disk<H: Host> {
    pub(crate) session: H::Lock<Session<H>>,
    pub(crate) streams: H::Lock<Streams>,
    pub(crate) slots: H::Array<H::Lock<Slot<H>>>,
    /// A disk that checks its blocks has one.
    pub(crate) tree_cache: Option<H::Lock<TreeCache<H>>>,
    pub(crate) shards: H::Array<H::Lock<Shard<H>>>,
    origin: Option<H::Lock<Origin<H>>>,
    pub(crate) peers: H::Lock<Peers<H>>,
    pub(crate) config: Config,
    pub(crate) host: H,
}

impl<H: Host> Disk<H> {
    /// Makes a disk, or returns `None` if memory runs out. Its first tick starts it.
    pub fn new(host: H, mut config: Config) -> Option<Self> {
        config.cache_blocks = config.cache_blocks.min(MAX_CACHE_BLOCKS);
        config.sizes = config.sizes.clamped();
        let sizes = config.sizes;

        let slots = host.new_array(sizes.slots, Wait::Allowed, || {
            Self::lock(LockClass::Slot, || Some(Slot::new(config.seed)))
        })?;
        let mut numbers = 0..sizes.shards;
        let shards = host.new_array(sizes.shards, Wait::Allowed, || {
            let nth = numbers.next()?;
            let share = share_of(config.cache_blocks, nth, sizes.shards)?;
            Self::lock(LockClass::Shard, || {
                Shard::new(&host, nth, share, sizes.peers())
            })
        })?;
        let origin = match config.role {
            Role::Export(terms) => Some(Self::lock(LockClass::Origin, || {
                Origin::new(&host, &config, terms)
            })?),
            Role::Attach { .. } => None,
        };
        let tree_cache = match config.is_checked {
            true => Some(Self::lock(LockClass::Tree, || TreeCache::new(&host))?),
            false => None,
        };
        Some(Self {
            session: Self::lock(LockClass::Session, || Session::new(&host, &config))?,
            streams: Self::lock(LockClass::Streams, || Some(Streams::new()))?,
            slots,
            tree_cache,
            shards,
            origin,
            peers: Self::lock(LockClass::Peers, || Peers::new(&host, &config))?,
            config,
            host,
        })
    }

    /// Makes one part, in a stack frame of its own. All together would overflow the kernel's stack.
    #[inline(never)]
    fn lock<T>(class: LockClass, make: impl FnOnce() -> Option<T>) -> Option<H::Lock<T>> {
        H::new_lock(class, make()?)
    }

    /// The host that the disk was made with.
    pub fn host(&self) -> &H {
        &self.host
    }

    /// The settings that the disk was made with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Runs every timer. The host calls this each [`TICK`](crate::limits::TICK).
    pub fn tick(&self) {
        if self.host.has_bug() {
            return self.shutdown();
        }
        self.with_origin(Origin::tick);
        let is_joined = self.tick_session();
        let mut latency = Latency::default();
        self.each_shard(|shard| latency.add(take(&mut shard.outstanding.latency)));
        let peers_changed =
            self.with_peers(|peers, host| peers.tick(host, latency.mean(), is_joined));
        self.each_shard(|shard| {
            shard.policy.outdated |= peers_changed;
            shard.tick_optional(self);
        });
        self.dial_subflows();
        self.tick_requests();
        self.tick_read_ahead();
        self.sweep();
    }

    /// A link to the peer `id` has ended.
    pub(crate) fn lose_link(&self, id: NodeId, link: &H::Link, why: Closing) {
        if self.with_peers(|peers, host| peers.on_close(host, id, link, why)) {
            self.leave_lost_peers();
        }
    }

    /// A peer is gone, so the fetches that it had go elsewhere at once.
    pub(crate) fn leave_lost_peers(&self) {
        self.each_shard(|shard| {
            shard.policy.outdated = true;
            if !shard.outstanding.is_empty() {
                shard.run(self, self.host.now(), |shard| {
                    shard.review_outstanding(false)
                });
            }
        });
    }

    /// Leaves the export and fails every request, now and from now on.
    ///
    /// The host must still finish the disk operations that it has started.
    pub fn shutdown(&self) {
        self.end_session();
        self.with_origin(|origin, _| origin.shut_down());
        self.tick_requests();
        self.forget_tree();
        while self.sweep() {}
    }

    /// Frees a part of an emptied cache, so that no lock is held long. Returns whether more is left.
    pub(crate) fn sweep(&self) -> bool {
        let mut more = false;
        self.each_shard(|shard| more |= shard.index.sweep());
        more
    }

    /// Describes the disk.
    pub fn status(&self) -> Status {
        let mut status = self.session.with(|session| session.status());
        for shard in self.shards.iter() {
            self.lock_shard(shard, |shard| {
                let summary_bytes = shard.summaries.as_ref().map_or(0, Summaries::bytes);
                status.cached_blocks += u64::from(shard.index.cached());
                status.cache_blocks += u64::from(shard.index.limit());
                status.quota_blocks += u64::from(shard.index.capacity());
                status.index_bytes += (shard.index.bytes() + summary_bytes) as u64;
                status.pending_fetches += (shard.outstanding.len() + shard.parking.len()) as u64;
                status.class_runs = shard.policy.classes.runs() as u64;
                status.cooperating = shard.policy.members().len() as u32;
                status.leased = shard.leased();
            });
        }
        (status.members, status.suspected) = self.with_peers(|peers, _| peers.count());
        status.cooperating = status.cooperating.min(status.members);
        status.members += self.with_origin(|origin, _| origin.count_afar());
        status.writer = self.with_origin(|origin, _| origin.writer());
        status
    }

    /// The blocks in the cache.
    pub fn cached_blocks(&self) -> u64 {
        let mut blocks = 0;
        self.each_shard(|shard| blocks += u64::from(shard.index.cached()));
        blocks
    }

    /// Whether the cache holds `block`. Asking does not count as a use.
    pub fn is_cached(&self, block: BlockNo) -> bool {
        self.with_shard(block.stripe(), |shard| shard.index.page_of(block).is_some())
    }

    /// This node's id, as of its last join.
    pub fn id(&self) -> NodeId {
        self.with_shard(Stripe(0), |shard| shard.session.me)
    }

    /// Describes the first member whose id is `id` or more. A client knows only its own cell.
    pub fn member_from(&self, id: NodeId) -> Option<MemberStatus> {
        let mut member = match self.origin {
            Some(_) => self.with_origin(|origin, host| origin.member_from(host, id)),
            None => self.with_peers(|peers, _| peers.member_from(id)),
        }?;
        member.health = self.with_peers(|peers, _| peers.health(member.id));
        if member.id == self.id() {
            member.report = Some(self.session.with(|session| session.report));
        }
        // The list has the address by which the disk node knows itself.
        if member.id == NodeId::ORIGIN {
            member.address = self.server();
        }
        Some(member)
    }

    /// The server that has this node's session, or is to get the next.
    pub fn server(&self) -> SocketAddr {
        self.session.with(|session| session.servers.address())
    }

    /// The `nth` of the servers that the disk may come from.
    pub fn nth_server(&self, nth: usize) -> Option<Server> {
        self.session.with(|it| it.servers.iter().nth(nth))
    }

    /// How many other nodes are members of this node's export, or were until a moment ago.
    pub fn clients(&self) -> u32 {
        self.with_origin(|origin, _| origin.count_clients())
    }

    /// Describes the export, if this is one that `asker` may attach.
    pub(crate) fn listed_for(&self, asker: IpAddr) -> Option<Listed> {
        let (terms, members) = self.with_origin(|origin, _| origin.describe_to(asker))?;
        Some(Listed {
            name: self.config.name,
            terms,
            policy: self.session.with(|session| session.status().policy),
            members,
        })
    }

    /// The member's random name.
    pub(crate) fn instance(&self) -> u64 {
        self.config.seed
    }

    /// Scales the stripe's hash down to below the number of shards, which is at least one.
    pub(crate) fn shard_of(&self, stripe: Stripe) -> usize {
        ((u64::from(stripe.hash()) * self.shards.len() as u64) >> 32) as usize
    }

    /// Runs `f` on the shard of `stripe`.
    pub(crate) fn with_shard<R>(&self, stripe: Stripe, f: impl FnOnce(&mut Shard<H>) -> R) -> R {
        self.shards[self.shard_of(stripe)].with(f)
    }

    pub(crate) fn each_shard(&self, mut f: impl FnMut(&mut Shard<H>)) {
        self.shards.iter().for_each(|shard| shard.with(&mut f));
    }

    /// Locks `shard` for `f`, which may call the policy.
    pub(crate) fn lock_shard<R>(
        &self,
        shard: &H::Lock<Shard<H>>,
        f: impl FnOnce(&mut LockedShard<'_, H>) -> R,
    ) -> R {
        shard.with(|shard| shard.run(self, self.host.now(), f))
    }

    /// Does so with the shard of `stripe`, for a message that has taken `hops` hops.
    pub(crate) fn lock_stripe<R>(
        &self,
        stripe: Stripe,
        hops: u8,
        f: impl FnOnce(&mut LockedShard<'_, H>) -> R,
    ) -> R {
        self.lock_shard(&self.shards[self.shard_of(stripe)], |shard| {
            shard.hops = hops;
            f(shard)
        })
    }

    /// Whether this is the disk node's export of `name`.
    pub fn is_export(&self, name: ExportName) -> bool {
        self.is_origin() && self.config.name == name
    }

    /// Whether this is the disk node.
    pub(crate) fn is_origin(&self) -> bool {
        self.origin.is_some()
    }

    /// Runs `f` if this is the disk node.
    pub(crate) fn with_origin<R: Default>(&self, f: impl FnOnce(&mut Origin<H>, &H) -> R) -> R {
        match &self.origin {
            Some(origin) => origin.with(|origin| f(origin, &self.host)),
            None => R::default(),
        }
    }

    pub(crate) fn with_peers<R>(&self, f: impl FnOnce(&mut Peers<H>, &H) -> R) -> R {
        self.peers.with(|peers| f(peers, &self.host))
    }
}
