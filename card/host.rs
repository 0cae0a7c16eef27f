// SPDX-License-Identifier: GPL-2.0-only

//! The kernel's side of [`coopcache::Host`]: locks, memory, time and reports for one disk.

use core::fmt;
use core::net::SocketAddr;

use coopcache::limits::STRIPE_BLOCKS;
use coopcache::{Config, Digest, Op, PolicyName, Trace};
use coopcache::{Counter, Dial, Event, Instant, LockClass, PageUse, Role, Wait};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Full, Relaxed};
use kernel::sync::Arc;

use crate::log::{log, Label, RateLimit};
use crate::net::{Link, Network};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::page::{Gfp, Page};
use crate::sys::{clock, counters::Counters, doorbell::Doorbell, events, request::Request};
use crate::{node::Keys, pause::LeaseGuard, pool::Pool, traffic::Traffic};
use crate::{read_slots::ReadSlots, sys::task::online_cpus};

/// One exported or attached disk. Dropping it does not sleep in softirq context.
pub(crate) type Disk = coopcache::Disk<Host>;

/// The services behind one [`Disk`].
pub(crate) struct Host {
    /// Starts each message about the disk.
    pub(crate) label: Label,
    /// What the protocol and the transport have counted.
    pub(crate) counters: Counters<{ Counter::COUNT }>,
    /// The bytes that it has exchanged, and how long its requests took.
    pub(crate) traffic: Traffic,
    /// The policy that this attachment names, in place of the export's.
    pub(crate) own_policy: Pin<KBox<BhLock<Option<PolicyName>>>>,
    /// An attachment's keys in place of the node's, or an ordinary export's beside them.
    pub(crate) own_keys: Pin<KBox<BhLock<Option<Keys>>>>,
    /// Whether the device has a revision's hash tree after its data.
    pub(crate) is_whole_file: bool,
    /// Wakes the disk thread.
    pub(crate) disk_bell: Pin<KBox<Doorbell>>,
    /// Wakes the task that adds the disk, when a join succeeds or fails and when modprobe ends.
    pub(crate) join_bell: Pin<KBox<Doorbell>>,
    /// Whether the operator has chosen the size of the cache, rather than left it to the budget.
    pub(crate) is_capped: AtomicFlag,
    /// Guards the lease against a clock that stands still.
    pub(crate) lease_guard: LeaseGuard,
    /// The free slots for reads, and the reads that wait for one.
    pub(crate) reads: Arc<ReadSlots>,
    pool: Pool,
    network: Arc<Network>,
    /// The server that the disk last joined.
    server: Pin<KBox<BhLock<Option<SocketAddr>>>>,
    /// Before the first join, a failure is reported to the waiting task, and is not logged.
    has_joined: AtomicFlag,
    terms_changed: AtomicFlag,
    has_bug: AtomicFlag,
    messages: RateLimit,
}

impl Host {
    /// Makes a disk that runs on this host. Its parts are large, so few frames may lie beneath.
    #[inline(never)]
    pub(crate) fn into_disk(self, config: &Config) -> Result<Arc<Disk>> {
        Ok(Arc::new(
            Disk::new(self, *config).ok_or(ENOMEM)?,
            GFP_KERNEL,
        )?)
    }

    /// Makes the host of a disk.
    #[inline(never)]
    pub(crate) fn new(
        label: Label,
        role: Role,
        own_keys: Option<Keys>,
        is_whole_file: bool,
        network: Arc<Network>,
        lease_guard: LeaseGuard,
    ) -> Result<Self> {
        let pool_pages = match role {
            // A reader needs a page only for a block that arrives in two parts.
            Role::Attach { write: false } => 16,
            _ => 4 * STRIPE_BLOCKS as usize,
        };
        Ok(Self {
            label,
            counters: Counters::new()?,
            traffic: Traffic::new()?,
            own_policy: KBox::pin_init(new_bh_lock!(None, "card::Host::own_policy"), GFP_KERNEL)?,
            own_keys: KBox::pin_init(new_bh_lock!(own_keys, "card::Host::own_keys"), GFP_KERNEL)?,
            is_whole_file,
            disk_bell: KBox::pin_init(Doorbell::new(), GFP_KERNEL)?,
            join_bell: KBox::pin_init(Doorbell::new(), GFP_KERNEL)?,
            is_capped: AtomicFlag::new(false),
            lease_guard,
            reads: ReadSlots::new(network.clone())?,
            pool: Pool::new(pool_pages)?,
            network,
            server: KBox::pin_init(new_bh_lock!(None, "card::Host::server"), GFP_KERNEL)?,
            has_joined: AtomicFlag::new(false),
            terms_changed: AtomicFlag::new(false),
            has_bug: AtomicFlag::new(false),
            messages: RateLimit::new(),
        })
    }

    /// Whether the disk has ever been a member.
    pub(crate) fn has_joined(&self) -> bool {
        self.has_joined.load(Relaxed)
    }

    /// Whether the size or the named policy may have changed since the last call.
    pub(crate) fn take_terms_changed(&self) -> bool {
        self.terms_changed.xchg(false, Full)
    }

    /// Logs a line about the disk, unless there have been too many.
    pub(crate) fn report(&self, message: fmt::Arguments<'_>) {
        if self.messages.allows() {
            log!(pr_notice, "{}: {message}", self.label);
        }
    }
}

impl coopcache::Host for Host {
    type Lock<T> = Lock<T>;
    type Array<T> = KVVec<T>;
    type Shared<T> = Arc<T>;
    type Page = Page;
    type Link = Link;
    type Request = Request;

    fn new_lock<T>(class: LockClass, value: T) -> Option<Lock<T>> {
        // Each use of the macro makes a lockdep class of its own.
        let (name, key) = match class {
            LockClass::Session => (c"card::Session", kernel::static_lock_class!()),
            LockClass::Streams => (c"card::Streams", kernel::static_lock_class!()),
            LockClass::Slot => (c"card::Slot", kernel::static_lock_class!()),
            LockClass::Tree => (c"card::Tree", kernel::static_lock_class!()),
            LockClass::Shard => (c"card::Shard", kernel::static_lock_class!()),
            LockClass::Origin => (c"card::Origin", kernel::static_lock_class!()),
            LockClass::Peers => (c"card::Peers", kernel::static_lock_class!()),
        };
        let lock = BhLock::new(Movable(value), name, key);
        KBox::pin_init(lock, GFP_KERNEL | __GFP_NOWARN)
            .ok()
            .map(Lock)
    }

    fn new_array<T>(
        &self,
        len: usize,
        wait: Wait,
        mut item: impl FnMut() -> Option<T>,
    ) -> Option<KVVec<T>> {
        let flags = match wait {
            Wait::Allowed => GFP_KERNEL,
            Wait::Never => GFP_NOWAIT,
        };
        let mut array = KVVec::with_capacity(len, flags | __GFP_NOWARN).ok()?;
        for _ in 0..len {
            array.push_within_capacity(item()?).ok()?;
        }
        Some(array)
    }

    #[inline]
    fn new_page(&self, purpose: PageUse) -> Option<Page> {
        match purpose {
            PageUse::Cache => Page::new(Gfp::NoWait),
            PageUse::Io => self.pool.get(),
        }
    }

    fn reuse_page(&self, page: Page) -> Option<Page> {
        page.is_unique().then_some(page)
    }

    fn digest(&self, page: &Page) -> Option<Digest> {
        Some(page.digest())
    }

    fn digest_in(&self, page: &Page, nth: usize) -> Option<Digest> {
        page.digest_at(nth)
    }

    #[inline]
    fn now(&self) -> Instant {
        clock::now()
    }

    fn time_of_day(&self) -> u64 {
        clock::time_of_day()
    }

    fn cpus(&self) -> u32 {
        online_cpus() as u32
    }

    fn dial(&self, address: SocketAddr, dial: Dial) -> Option<Link> {
        self.network.dial(address, dial)
    }

    #[inline]
    fn wake_disk_thread(&self) {
        self.disk_bell.ring();
    }

    #[inline]
    fn count(&self, counter: Counter, amount: u32) {
        if amount != 0 {
            self.counters.add(counter as usize, amount.into());
        }
    }

    fn total(&self, counter: Counter) -> u64 {
        self.counters.total(counter as usize)
    }

    /// This is no `WARN`, which would take down a machine that has `panic_on_warn`.
    #[cold]
    fn bug(&self, what: &'static str) {
        if !self.has_bug.xchg(true, Relaxed) {
            let label = self.label;
            log!(
                pr_err,
                "{label}: BUG: {what}, so I/O fails: remove the disk and add it again"
            );
        }
    }

    #[inline]
    fn has_bug(&self) -> bool {
        self.has_bug.load(Relaxed)
    }

    #[inline]
    fn time(&self, op: Op, started: Option<Instant>) {
        self.traffic.time(op, started);
    }

    #[inline]
    fn vacated(&self, slot: usize, succeeded: bool) {
        self.reads.vacate(slot, succeeded);
    }

    #[inline]
    fn is_traced(&self) -> bool {
        events::are_on()
    }

    fn trace(&self, step: Trace) {
        events::emit(self.label.name, step);
    }

    fn notify(&self, event: Event) {
        let label = self.label;
        match event {
            Event::Joined(server) => {
                let last = self.server.lock().replace(server);
                match last {
                    None => self.has_joined.store(true, Relaxed),
                    Some(last) if last != server => self.report(format_args!("moved to {server}")),
                    Some(_) => self.report(format_args!("back with the disk node {server}")),
                }
                self.terms_changed.xchg(true, Full);
                self.join_bell.ring();
            }
            Event::Refused(server, why) => {
                let last = *self.server.lock();
                if last == Some(server) {
                    let io = if why.may_pass() { "waits" } else { "fails" };
                    self.report(format_args!(
                        "lost the disk node {server}, so I/O {io}: {why}"
                    ));
                } else if last.is_some() {
                    self.report(format_args!("can't move to {server}: {why}"));
                }
                self.join_bell.ring();
            }
            Event::Corrupt(block, culprit) => {
                self.report(format_args!("block {} from {culprit} is corrupt", block.0));
            }
            Event::Blamed(block, member) => self.report(format_args!(
                "{member} has found block {} from this node corrupt",
                block.0
            )),
            Event::Resized(_) | Event::PolicyNamed(_) => {
                self.terms_changed.xchg(true, Full);
            }
            Event::WritesLost => {
                if let Some(server) = *self.server.lock() {
                    log!(
                        pr_err,
                        "{label}: the disk node {server} restarted before a flush, so writes may be lost"
                    );
                }
            }
            Event::MemberLost(member) => self.report(format_args!("lost the member {member}")),
            Event::MemberDropped(member) => self.report(format_args!(
                "dropped the member {member}, which is no longer allowed"
            )),
        }
    }
}

/// One of the protocol's locks.
pub(crate) struct Lock<T>(Pin<KBox<BhLock<Movable<T>>>>);

/// Says that only the lock is pinned, and not what it guards.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

impl<T> coopcache::Lock<T> for Lock<T> {
    #[inline]
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.0.lock().0)
    }
}
