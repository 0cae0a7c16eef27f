// SPDX-License-Identifier: GPL-2.0-only

//! The services that the kernel gives a disk, at the least cost: a page is nothing at all.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use coopcache::{
    Counter, Dial, Event, Extent, Fault, Instant, IoError, KeyId, LockClass, Op, PageUse, Pages,
    PayloadKind, Sector, Wait,
};

use super::net::{Frame, Net, SocketId, Task};
use crate::NodeNo;

pub(super) type Disk = coopcache::Disk<Host>;

pub(super) struct Host {
    net: Rc<RefCell<Net>>,
    node: usize,
    counters: [Cell<u64>; Counter::COUNT],
}

impl Host {
    pub(super) fn new(net: &Rc<RefCell<Net>>, node: usize) -> Self {
        Self {
            net: net.clone(),
            node,
            counters: [const { Cell::new(0) }; Counter::COUNT],
        }
    }

    pub(super) fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].get()
    }

    pub(super) fn count_afresh(&self) {
        self.counters.iter().for_each(|counter| counter.set(0));
    }

    pub(super) fn request(&self, slot: usize, piece: Piece) -> Request {
        Request {
            net: self.net.clone(),
            node: self.node as u16,
            slot: slot as u16,
            piece,
        }
    }
}

impl coopcache::Host for Host {
    type Lock<T> = Lock<T>;
    type Array<T> = Box<[T]>;
    type Shared<T> = Rc<T>;
    type Page = ();
    type Link = Link;
    type Request = Request;

    fn new_lock<T>(_: LockClass, value: T) -> Option<Lock<T>> {
        Some(Lock(value.into()))
    }

    fn new_array<T>(
        &self,
        len: usize,
        _: Wait,
        mut item: impl FnMut() -> Option<T>,
    ) -> Option<Box<[T]>> {
        let mut items = Vec::new();
        items.try_reserve_exact(len).ok()?;
        for _ in 0..len {
            items.push(item()?);
        }
        Some(items.into())
    }

    fn new_page(&self, _: PageUse) -> Option<()> {
        Some(())
    }

    fn now(&self) -> Instant {
        Instant(self.net.borrow().now)
    }

    fn dial(&self, address: SocketAddr, dial: Dial) -> Option<Link> {
        let to = NodeNo::at(address)?.0;
        let socket = self.net.borrow_mut().connect(self.node, to, dial);
        Some(Link::new(&self.net, socket))
    }

    fn wake_disk_thread(&self) {
        let mut net = self.net.borrow_mut();
        let now = net.now;
        net.schedule(now, Task::WakeDiskThread);
    }

    fn count(&self, counter: Counter, amount: u32) {
        self.counters[counter as usize].set(self.counter(counter) + u64::from(amount));
    }

    fn notify(&self, _: Event) {}

    fn bug(&self, what: &'static str) {
        panic!("node {} has a bug: {what}", self.node);
    }

    fn has_bug(&self) -> bool {
        false
    }
}

pub(super) struct Lock<T>(RefCell<T>);

impl<T> coopcache::Lock<T> for Lock<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.0.borrow_mut())
    }
}

/// The part of a trace's request that lies in one stripe.
#[derive(Clone, Copy)]
pub(in crate::replay) struct Piece {
    pub(in crate::replay) op: Op,
    pub(in crate::replay) extent: Extent,
}

pub(super) struct Request {
    net: Rc<RefCell<Net>>,
    node: u16,
    slot: u16,
    piece: Piece,
}

impl coopcache::BlockRequest<()> for Request {
    fn op(&self) -> Op {
        self.piece.op
    }

    fn fua(&self) -> bool {
        false
    }

    fn sector(&self) -> Sector {
        self.piece.extent.start
    }

    fn sectors(&self) -> u32 {
        self.piece.extent.sectors() as u32
    }

    fn copy_from_page(&mut self, _: usize, (): &(), _: usize, _: usize) {}

    fn copy_to_page(&mut self, _: usize, (): &mut (), _: usize) {}

    fn complete(self, result: Result<(), IoError>) {
        let mut net = self.net.borrow_mut();
        let copy = net.cost.copy_time(self.piece.extent);
        let end = net.copy(self.node.into(), copy);
        net.schedule(end, Task::End(self.node, self.slot, result));
    }
}

#[derive(Clone)]
pub(super) struct Link {
    net: Rc<RefCell<Net>>,
    socket: SocketId,
}

impl Link {
    pub(super) fn new(net: &Rc<RefCell<Net>>, socket: SocketId) -> Self {
        let net = net.clone();
        Self { net, socket }
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.socket == other.socket
    }
}

impl coopcache::Link<()> for Link {
    fn send(&self, head: &[u8]) {
        self.net.borrow_mut().send(self.socket, head, 0, false);
    }

    fn send_with(&self, head: &[u8], pages: &mut Pages<()>, len: usize, _: PayloadKind) {
        pages.clear();
        self.net.borrow_mut().send(self.socket, head, len, false);
    }

    fn send_handshake(&self, head: &[u8]) {
        self.net.borrow_mut().send(self.socket, head, 0, true);
    }

    fn open(&self) {
        self.net.borrow_mut().open(self.socket);
    }

    fn close(&self) {
        self.net.borrow_mut().close(self.socket);
    }

    fn backlog(&self) -> usize {
        self.net.borrow().backlog(self.socket)
    }

    fn heard_at(&self) -> Instant {
        Instant(self.net.borrow().heard_at(self.socket))
    }

    fn remote(&self) -> IpAddr {
        NodeNo(self.net.borrow().remote(self.socket)).address().ip()
    }
}

impl coopcache::Input<Host> for Frame {
    fn size(&self) -> usize {
        self.bytes()
    }

    fn read(&self, from: usize, to: &mut [u8]) {
        to.copy_from_slice(&self.head()[from..][..to.len()]);
    }

    fn copy_to_page(&self, _: usize, (): &mut (), _: usize, _: usize) {}

    fn copy_to_request(&self, _: usize, _: &mut Request, _: usize, _: usize) {}
}

/// A machine with its one disk. All have the same key.
pub(super) struct Node {
    pub(super) disk: Rc<Disk>,
    /// Why it has closed a connection. Nothing in this world should give it cause.
    pub(super) fault: Cell<Option<Fault>>,
}

impl Node {
    pub(super) fn new(disk: Disk) -> Self {
        Self {
            disk: disk.into(),
            fault: Cell::default(),
        }
    }
}

impl coopcache::Node<Host> for Node {
    type DiskRef = Rc<Disk>;

    fn nonce(&self) -> [u8; 32] {
        [0; 32]
    }

    fn sign(&self, _: Dial, _: &[u8]) -> [u8; 32] {
        [0; 32]
    }

    fn verify(&self, _: Dial, _: &[u8], proof: &[u8; 32]) -> bool {
        *proof == [0; 32]
    }

    fn countersign(&self, _: &[u8], proof: &[u8; 32], _: &[u8]) -> Option<(KeyId, [u8; 32])> {
        (*proof == [0; 32]).then(Default::default)
    }

    fn find_disk(&self, wanted: impl Fn(&Disk) -> bool) -> Option<Rc<Disk>> {
        wanted(&self.disk).then(|| self.disk.clone())
    }

    fn report(&self, _: IpAddr, fault: Fault) {
        self.fault.set(Some(fault));
    }
}
