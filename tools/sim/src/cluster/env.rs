// SPDX-License-Identifier: GPL-2.0-only

//! What the protocol can reach from inside a call: time, chance, the network and the history.
//!
//! Nothing here owns a disk or a connection, and nothing here calls back into the protocol.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use coopcache::{BlockNo, Fault, Features, Instant, Keys};
use fastrand::Rng;

use super::data::{Content, Ram};
use super::host::Key;
use super::net::{Net, SocketId};
use super::{Image, NodeNo, Settings};
use crate::history::{History, Moment, RequestId};

/// The rate of a clock that keeps true time.
pub const TRUE_RATE: u32 = 1024;

/// Something that is to happen on a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Tick,
    /// A request reaches the block layer.
    Queue(RequestId),
    /// A slot has become free.
    Dispatch,
    Deliver(SocketId),
    WakeDiskThread,
    /// An operation takes effect on the backing disk.
    ApplyIo(u64),
    FinishIo(u64),
    /// The revision with this number becomes a disk.
    Open(u32),
}

/// A node's hardware.
pub(super) struct Machine {
    pub(super) no: NodeNo,
    pub(super) powered: Cell<bool>,
    pub(super) frozen: Cell<bool>,
    /// The true time and the clock's reading when it was last set.
    pub(super) clock_set: Cell<(Duration, Instant)>,
    pub(super) clock_rate: Cell<u32>,
    pub(super) keys: Cell<Keys<Key>>,
    /// A key that opens only what the node serves, and only for reading.
    pub(super) own_key: Cell<Option<Key>>,
    pub(super) features: Cell<Features>,
    /// The chance that an allocation on the I/O path fails.
    pub(super) allocation_failures: Cell<f32>,
    pub(super) pages: Rc<Ram>,
    pub(super) peak_pages: Cell<usize>,
    /// Each reference to a link holds one.
    pub(super) links: Rc<()>,
    pub(super) faults: RefCell<Vec<(IpAddr, Fault)>>,
}

impl Machine {
    pub(super) fn new(no: NodeNo) -> Self {
        Self {
            no,
            powered: false.into(),
            frozen: false.into(),
            clock_set: Cell::default(),
            clock_rate: TRUE_RATE.into(),
            keys: Cell::default(),
            own_key: Cell::default(),
            features: Features::ALL.into(),
            allocation_failures: 0.0.into(),
            pages: Rc::default(),
            peak_pages: 0.into(),
            links: Rc::default(),
            faults: RefCell::default(),
        }
    }

    /// What the clock shows at the true time `now`.
    pub(super) fn clock(&self, now: Duration) -> Instant {
        let (set_at, reading) = self.clock_set.get();
        let ticks = (now - set_at).as_nanos() * u128::from(self.clock_rate.get());
        Instant(reading.0 + (ticks / u128::from(TRUE_RATE)) as u64)
    }
}

pub(super) struct Env {
    pub(super) settings: Settings,
    pub(super) machines: RefCell<Vec<Rc<Machine>>>,
    pub(super) net: RefCell<Net>,
    pub(super) history: RefCell<History>,
    pub(super) rng: RefCell<Rng>,
    /// All that has been published.
    pub(super) images: RefCell<BTreeSet<Image>>,
    /// The blocks of hash trees that have been read, by their first sectors.
    pub(super) tree_blocks: RefCell<HashMap<Content, (Image, BlockNo)>>,
    now: Cell<Duration>,
    serial: Cell<u64>,
    agenda: RefCell<BinaryHeap<Reverse<(Moment, NodeNo, Task)>>>,
    /// The tasks on the agenda that are not ticks.
    work: Cell<usize>,
}

impl Env {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            rng: Rng::with_seed(settings.seed).into(),
            settings,
            machines: RefCell::default(),
            net: RefCell::default(),
            history: RefCell::default(),
            images: RefCell::default(),
            tree_blocks: RefCell::default(),
            now: Cell::default(),
            serial: Cell::default(),
            agenda: RefCell::default(),
            work: Cell::default(),
        }
    }

    pub(super) fn machine(&self, node: NodeNo) -> Rc<Machine> {
        self.machines.borrow()[node.0].clone()
    }

    pub(super) fn now(&self) -> Duration {
        self.now.get()
    }

    /// A number that is higher than all before.
    pub(super) fn serial(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1)
    }

    pub(super) fn moment(&self) -> Moment {
        Moment {
            time: self.now(),
            order: self.serial(),
        }
    }

    pub(super) fn chance(&self, chance: f32) -> bool {
        chance > 0.0 && self.rng.borrow_mut().f32() < chance
    }

    pub(super) fn span(&self, range: &RangeInclusive<Duration>) -> Duration {
        let nanos = range.start().as_nanos() as u64..=range.end().as_nanos() as u64;
        Duration::from_nanos(self.rng.borrow_mut().u64(nanos))
    }

    pub(super) fn schedule(&self, delay: Duration, node: NodeNo, task: Task) {
        let mut due = self.moment();
        due.time += delay;
        self.agenda.borrow_mut().push(Reverse((due, node, task)));
        self.work
            .set(self.work.get() + usize::from(task != Task::Tick));
    }

    /// Moves the time on to the next task and returns it, or else moves it to `deadline`.
    pub(super) fn next_task(&self, deadline: Duration) -> Option<(NodeNo, Task)> {
        let mut agenda = self.agenda.borrow_mut();
        if agenda.peek().is_none_or(|next| next.0 .0.time > deadline) {
            self.now.set(self.now().max(deadline));
            return None;
        }
        let Reverse((due, node, task)) = agenda.pop()?;
        self.now.set(due.time);
        self.work
            .set(self.work.get() - usize::from(task != Task::Tick));
        Some((node, task))
    }

    /// Whether nothing but ticks is on the agenda.
    pub(super) fn is_quiet(&self) -> bool {
        self.work.get() == 0
    }

    pub(super) fn trace(&self, node: NodeNo, line: fmt::Arguments<'_>) {
        if self.settings.trace {
            println!("{:11.6} {node:?} {line}", self.now().as_secs_f64());
        }
    }
}
