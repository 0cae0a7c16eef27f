// SPDX-License-Identifier: GPL-2.0-only

//! A node without disks, on which a connection costs far less than in the simulator.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use coopcache::{Counter, Dial, Disk, Event, Fault, Host, Instant, IoError, LockClass, Op};
use coopcache::{KeyId, PageUse, Pages, PayloadKind, Sector, Wait};

pub(super) const NONCE: [u8; 32] = [9; 32];

/// Stands in for the HMAC. It depends on every byte.
pub(super) fn sign(text: &[u8]) -> [u8; 32] {
    let mut proof = [0u8; 32];
    for part in text.chunks(32) {
        for (sum, byte) in proof.iter_mut().zip(part) {
            *sum = sum.rotate_left(3) ^ byte;
        }
    }
    proof
}

pub(super) struct Bare;

/// What only a disk has: a page or a request.
#[derive(Clone)]
pub(super) enum Never {}

pub(super) struct Lock<T>(RefCell<T>);

#[derive(Clone, Default, PartialEq)]
pub(super) struct Link(Rc<Cell<bool>>);

pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl Link {
    pub(super) fn is_open(&self) -> bool {
        self.0.get()
    }
}

#[rustfmt::skip]
impl coopcache::Link<Never> for Link {
    fn send(&self, _: &[u8]) { assert!(self.is_open(), "a stranger gets only the handshake") }
    fn send_with(&self, _: &[u8], _: &mut Pages<Never>, _: usize, _: PayloadKind) { unreachable!() }
    fn send_handshake(&self, _: &[u8]) { assert!(!self.is_open()) }
    fn open(&self) { self.0.set(true) }
    fn close(&self) {}
    fn backlog(&self) -> usize { 0 }
    fn heard_at(&self) -> Instant { Instant(0) }
    fn remote(&self) -> IpAddr { [192, 0, 2, 1].into() }
}

#[rustfmt::skip]
impl coopcache::Input<Bare> for Input<'_> {
    fn size(&self) -> usize { self.0.len() }
    fn read(&self, from: usize, to: &mut [u8]) { to.copy_from_slice(&self.0[from..][..to.len()]) }
    fn copy_to_page(&self, _: usize, page: &mut Never, _: usize, _: usize) { match *page {} }
    fn copy_to_request(&self, _: usize, request: &mut Never, _: usize, _: usize) { match *request {} }
}

#[rustfmt::skip]
impl coopcache::Node<Self> for Bare {
    type DiskRef = Rc<Disk<Self>>;

    fn nonce(&self) -> [u8; 32] { NONCE }
    fn sign(&self, _: Dial, text: &[u8]) -> [u8; 32] { sign(text) }
    fn verify(&self, _: Dial, text: &[u8], proof: &[u8; 32]) -> bool { sign(text) == *proof }
    fn countersign(&self, theirs: &[u8], proof: &[u8; 32], ours: &[u8]) -> Option<(KeyId, [u8; 32])> {
        (sign(theirs) == *proof).then(|| (KeyId::default(), sign(ours)))
    }
    fn find_disk(&self, _: impl Fn(&Disk<Self>) -> bool) -> Option<Self::DiskRef> { None }
    fn report(&self, _: IpAddr, _: Fault) {}
}

#[rustfmt::skip]
impl Host for Bare {
    type Lock<T> = Lock<T>;
    type Array<T> = Vec<T>;
    type Shared<T> = Rc<T>;
    type Page = Never;
    type Link = Link;
    type Request = Never;

    fn new_lock<T>(_: LockClass, value: T) -> Option<Lock<T>> { Some(Lock(value.into())) }
    fn new_array<T>(&self, _: usize, _: Wait, _: impl FnMut() -> Option<T>) -> Option<Vec<T>> { None }
    fn new_page(&self, _: PageUse) -> Option<Never> { None }
    fn now(&self) -> Instant { Instant(0) }
    fn dial(&self, _: SocketAddr, _: Dial) -> Option<Link> { None }
    fn wake_disk_thread(&self) {}
    fn count(&self, _: Counter, _: u32) {}
    fn notify(&self, _: Event) {}
    fn bug(&self, what: &'static str) { panic!("{what}") }
    fn has_bug(&self) -> bool { false }
}

#[rustfmt::skip]
impl<T> coopcache::Lock<T> for Lock<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R { f(&mut self.0.borrow_mut()) }
}

#[rustfmt::skip]
impl coopcache::BlockRequest<Self> for Never {
    fn op(&self) -> Op { match *self {} }
    fn fua(&self) -> bool { match *self {} }
    fn sector(&self) -> Sector { match *self {} }
    fn sectors(&self) -> u32 { match *self {} }
    fn copy_from_page(&mut self, _: usize, _: &Self, _: usize, _: usize) { match *self {} }
    fn copy_to_page(&mut self, _: usize, _: &mut Self, _: usize) { match *self {} }
    fn complete(self, _: Result<(), IoError>) { match self {} }
}
