// SPDX-License-Identifier: GPL-2.0-only

//! The services that the kernel gives a disk.

use std::cell::{Cell, RefCell};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::rc::Rc;

use coopcache::limits::BLOCK_BYTES;
use coopcache::{Counter, Dial, Digest, Event, Instant, LockClass, PageUse, Rule, Trace, Wait};

use super::data::Page;
use super::device::{Queue, Request};
use super::env::{Env, Machine, Task};
use super::lock::{assert_unlocked, Lock};
use super::net::Link;
use super::store::hash;
use super::{Image, OnBug};

/// A disk of the simulator's.
pub type Disk = coopcache::Disk<Host>;

/// The simulator's [`coopcache::Host`].
pub struct Host {
    env: Rc<Env>,
    machine: Rc<Machine>,
    pub(super) queue: Rc<RefCell<Queue>>,
    pub(super) counters: [Cell<u64>; Counter::COUNT],
    /// The bytes in the arrays that the disk was set up with.
    pub(super) table_bytes: Cell<usize>,
    /// The bytes in the arrays that it has allocated on the I/O path.
    pub(super) lazy_bytes: Cell<usize>,
    /// The most extra notes that any of the disk's policies has asked room for.
    pub(super) extra_notes: Cell<u8>,
    /// The revision that the disk is bound to, once that is known.
    pub(super) image: Cell<Option<Image>>,
    has_bug: Cell<bool>,
    pub(super) events: RefCell<Vec<Event>>,
    /// The steps of requests, while they are being followed.
    pub(super) steps: RefCell<Option<Vec<Trace>>>,
}

impl Host {
    pub(super) fn new(env: &Rc<Env>, machine: &Rc<Machine>, slots: usize) -> Self {
        Self {
            env: env.clone(),
            machine: machine.clone(),
            queue: Rc::new(Queue::new(slots).into()),
            counters: [const { Cell::new(0) }; Counter::COUNT],
            table_bytes: Cell::new(0),
            lazy_bytes: Cell::new(0),
            extra_notes: Cell::new(0),
            image: Cell::new(None),
            has_bug: Cell::new(false),
            events: RefCell::default(),
            steps: RefCell::default(),
        }
    }

    fn has_memory(&self) -> bool {
        !self.env.chance(self.machine.allocation_failures.get())
    }

    /// Allocates a page from a thread that can wait for one.
    pub(super) fn wait_for_page(&self) -> Page {
        let Machine {
            pages, peak_pages, ..
        } = &*self.machine;
        peak_pages.set(peak_pages.get().max(Rc::strong_count(pages)));
        Page::new(pages)
    }
}

impl coopcache::Host for Host {
    type Lock<T> = Lock<T>;
    type Array<T> = Box<[T]>;
    type Shared<T> = Rc<T>;
    type Page = Page;
    type Link = Link;
    type Request = Request;

    fn new_lock<T>(class: LockClass, value: T) -> Option<Lock<T>> {
        Some(Lock::new(class, value))
    }

    fn new_array<T>(
        &self,
        len: usize,
        wait: Wait,
        mut item: impl FnMut() -> Option<T>,
    ) -> Option<Box<[T]>> {
        let bytes = len * size_of::<T>();
        if wait == Wait::Never {
            assert!(bytes <= BLOCK_BYTES, "an array is too long");
            self.has_memory().then_some(())?;
            self.lazy_bytes.set(self.lazy_bytes.get() + bytes);
        } else {
            assert_unlocked("an allocation could sleep");
            self.table_bytes.set(self.table_bytes.get() + bytes);
        }
        let mut items = Vec::with_capacity(len);
        for _ in 0..len {
            items.push(item()?);
        }
        Some(items.into())
    }

    fn new_page(&self, _: PageUse) -> Option<Page> {
        self.has_memory().then(|| self.wait_for_page())
    }

    fn reuse_page(&self, page: Page) -> Option<Page> {
        page.reuse()
    }

    fn digest(&self, page: &Page) -> Option<Digest> {
        Some(hash(page.sectors().iter().map(|sector| sector.content())))
    }

    fn digest_in(&self, page: &Page, nth: usize) -> Option<Digest> {
        let known = self.env.tree_blocks.borrow();
        let block = known.get(&page.sectors()[0].content());
        block.map_or(Some(Digest::default()), |&(image, block)| {
            image.digest_in(block, nth)
        })
    }

    fn now(&self) -> Instant {
        self.machine.clock(self.env.now())
    }

    /// Each boot sets the clock anew, so this is often wrong.
    fn time_of_day(&self) -> u64 {
        self.now().0
    }

    fn dial(&self, address: SocketAddr, dial: Dial) -> Option<Link> {
        self.has_memory().then(|| {
            let mut net = self.env.net.borrow_mut();
            let socket = net.connect(&self.env, self.machine.no, address, Some(dial));
            Link::new(&self.env, &self.machine, socket)
        })
    }

    fn wake_disk_thread(&self) {
        let delay = self.env.span(&self.env.settings.latency) / 4;
        self.env
            .schedule(delay, self.machine.no, Task::WakeDiskThread);
    }

    fn count(&self, counter: Counter, amount: u32) {
        let count = &self.counters[counter as usize];
        count.set(count.get() + u64::from(amount));
    }

    fn total(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].get()
    }

    fn notify(&self, event: Event) {
        self.env
            .trace(self.machine.no, format_args!("reports {event:?}"));
        self.events.borrow_mut().push(event);
    }

    fn bug(&self, what: &'static str) {
        let (node, settings) = (self.machine.no, &self.env.settings);
        self.env.trace(node, format_args!("finds that {what}"));
        match settings.on_bug {
            OnBug::PanicUnlessWaived if settings.waived.is_some() => {}
            OnBug::PanicUnlessWaived | OnBug::Panic => panic!("{node:?} has a bug: {what}"),
            OnBug::FailDisk => self.has_bug.set(true),
        }
    }

    fn has_bug(&self) -> bool {
        self.has_bug.get()
    }

    fn is_traced(&self) -> bool {
        self.steps.borrow().is_some()
    }

    fn trace(&self, step: Trace) {
        self.steps
            .borrow_mut()
            .iter_mut()
            .for_each(|steps| steps.push(step));
    }

    fn obeys(&self, rule: Rule) -> bool {
        self.env.settings.waived != Some(rule)
    }
}

/// A key of the cluster, or of one disk.
#[derive(Clone, Copy, Default)]
pub(super) struct Key(pub(super) u64);

impl coopcache::Key for Key {
    /// Stands in for the HMAC: it depends on the key and on every byte, and is cheap.
    fn sign(&self, text: &[u8]) -> [u8; 32] {
        let mut hasher = DefaultHasher::new();
        (self.0, text).hash(&mut hasher);
        let word = hasher.finish().to_le_bytes();
        std::array::from_fn(|nth| word[nth % word.len()])
    }

    fn verify(&self, text: &[u8], proof: &[u8; 32]) -> bool {
        self.sign(text) == *proof
    }
}
