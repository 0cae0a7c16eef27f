// SPDX-License-Identifier: GPL-2.0-only

//! What the protocol needs from the world that runs it.
//!
//! The kernel implements these traits with sockets, pages and spinlocks, the simulator with a
//! fake network, disk and clock. Any method here may be called with the protocol's locks held,
//! so unless it says otherwise it must neither sleep nor call back into the protocol.

use core::net::{IpAddr, SocketAddr};
use core::ops::{Deref, DerefMut};

use crate::wire::{Listed, Revision};
use crate::{
    Applicant, Digest, ExportName, Grant, KeyId, Refusal, Sector, Subflows, Trace, Wanted,
};
use crate::{Counter, Dial, Disk, Event, Fault, Features, Instant, IoError, Op, Pages, Rule};

/// The services behind one [`Disk`].
pub trait Host: Sized {
    /// A lock that may be taken in softirq context.
    type Lock<T>: Lock<T>;
    /// A heap array whose length never changes.
    type Array<T>: DerefMut<Target = [T]>;
    /// A counted reference to a value that never changes.
    type Shared<T>: Clone + Deref<Target = T>;
    /// A counted reference to one block's worth of memory.
    ///
    /// The protocol writes to a page only between allocating it and first cloning it.
    type Page: Clone;
    /// A counted reference to a connection. Equal references name the same connection.
    type Link: Link<Self::Page>;
    /// A request from the local block device.
    type Request: BlockRequest<Self::Page>;

    /// Makes a lock. Called only by [`Disk::new`], and may sleep.
    fn new_lock<T>(class: LockClass, value: T) -> Option<Self::Lock<T>>;

    /// Makes an array of `len` items. `None` if the allocation or any `item` call fails.
    fn new_array<T>(
        &self,
        len: usize,
        wait: Wait,
        item: impl FnMut() -> Option<T>,
    ) -> Option<Self::Array<T>>;

    /// Allocates a page. The protocol never reads or sends a byte that it has not written.
    fn new_page(&self, purpose: PageUse) -> Option<Self::Page>;

    /// Returns `page` as if it were newly allocated, provided that nothing else refers to it.
    fn reuse_page(&self, _page: Self::Page) -> Option<Self::Page> {
        None
    }

    /// Hashes a block. A host that can't do so must have no disk that checks.
    fn digest(&self, _page: &Self::Page) -> Option<Digest> {
        None
    }

    /// The `nth` of the digests that a block of a hash tree holds.
    fn digest_in(&self, _page: &Self::Page, _nth: usize) -> Option<Digest> {
        None
    }

    /// Reads a clock that keeps running while the node is suspended.
    fn now(&self) -> Instant;

    /// The nanoseconds since 1970. It may be wrong, and only orders the claims of different boots.
    fn time_of_day(&self) -> u64 {
        0
    }

    /// How many CPUs can take blocks in at once.
    fn cpus(&self) -> u32 {
        1
    }

    /// Starts to connect to `address`.
    ///
    /// The host pairs the link with [`Connection::outbound`](crate::Connection::outbound).
    fn dial(&self, address: SocketAddr, dial: Dial) -> Option<Self::Link>;

    /// Asks for [`Disk::next_io`] to be called, from a thread, until it returns `None`.
    fn wake_disk_thread(&self);

    /// Adds to a counter.
    fn count(&self, counter: Counter, amount: u32);

    /// Reads a counter, if the host keeps them.
    fn total(&self, _counter: Counter) -> u64 {
        0
    }

    /// Reports a change that the operator or the block device should hear of.
    fn notify(&self, event: Event);

    /// Reports a broken invariant. No input from a peer or a policy can cause this.
    ///
    /// The simulator panics. The kernel logs it, and from then on says that it [`Host::has_bug`].
    fn bug(&self, what: &'static str);

    /// Whether the disk is to fail. From then on it neither uses its cache nor starts disk
    /// operations. It shuts down on its next tick, when it holds no lock.
    fn has_bug(&self) -> bool;

    /// Checks that an invariant `holds`. Returns whether the caller may go on.
    #[inline(always)]
    fn check(&self, holds: bool, otherwise: &'static str) -> bool {
        if !holds {
            self.bug(otherwise);
        }
        holds || !self.has_bug()
    }

    /// A request has succeeded. `started` is absent if it did so within [`Disk::submit`].
    #[inline(always)]
    fn time(&self, _op: Op, _started: Option<Instant>) {}

    /// The request in `slot` has ended, and is about to be completed. No lock is held.
    #[inline(always)]
    fn vacated(&self, _slot: usize, _succeeded: bool) {}

    /// Whether anybody listens to [`Host::trace`]. This is asked at every step of a request.
    #[inline(always)]
    fn is_traced(&self) -> bool {
        false
    }

    /// Reports one step of a request.
    fn trace(&self, _step: Trace) {}

    /// Whether to keep a safety rule. Only the simulator says no, to prove that its checkers work.
    #[inline(always)]
    fn obeys(&self, _rule: Rule) -> bool {
        true
    }
}

/// Whether an allocation may sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The disk is being set up, resized or given a policy; the array may be large.
    Allowed,
    /// This is the I/O path; the array is at most a page long, and failing is cheap.
    Never,
}

/// What a page is for, and so how hard the allocator should try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageUse {
    /// A cached copy, which is not worth any pressure on memory.
    Cache,
    /// Data on its way to or from the disk. Writeback may be waiting for it.
    Io,
}

/// The protocol's locks, in the order in which they nest. No two of a class are held at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockClass {
    /// A member's standing with the disk node.
    Session,
    /// The streams that are read ahead of.
    Streams,
    /// One request of the local block device.
    Slot,
    /// The checked blocks of the hash tree.
    Tree,
    /// One part of the cache.
    Shard,
    /// The disk node's members and queue of disk operations.
    Origin,
    /// The links to other members.
    Peers,
}

/// Mutual exclusion.
pub trait Lock<T> {
    /// Runs `f` with the lock held.
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R;
}

/// The transport: a reliable, ordered byte stream to another node.
pub trait Link<Page>: Clone + PartialEq {
    /// Queues a frame without a payload. Nothing queued leaves before [`Link::open`].
    ///
    /// A link never skips a frame: if it cannot queue one, for lack of memory or because
    /// [`MAX_BACKLOG_BYTES`](crate::limits::MAX_BACKLOG_BYTES) are waiting, it closes.
    fn send(&self, head: &[u8]);

    /// Like [`Link::send`], with a payload: the first `len` bytes of `pages`, which it drains.
    fn send_with(&self, head: &[u8], pages: &mut Pages<Page>, len: usize, kind: PayloadKind);

    /// Sends a handshake frame, ahead of all that waits for [`Link::open`].
    fn send_handshake(&self, head: &[u8]);

    /// Ends the handshake and lets the queued frames go.
    fn open(&self);

    /// Closes the link after one last try, without waiting, to send what is queued.
    ///
    /// [`Connection::closed`](crate::Connection::closed) follows later. Closing twice is harmless.
    fn close(&self);

    /// The bytes that are queued and not yet sent.
    fn backlog(&self) -> usize;

    /// When bytes last arrived, or else when the link was made.
    fn heard_at(&self) -> Instant;

    /// The other end's address. An IPv4 address is given as one, not mapped into IPv6.
    fn remote(&self) -> IpAddr;

    /// Runs `f` on the link's subflows, under a lock, unless the host has no room for any.
    ///
    /// `f` neither calls a link nor drops one.
    fn with_subflows<R>(&self, _f: impl FnOnce(&mut Subflows<Self>) -> R) -> Option<R> {
        None
    }
}

/// What a payload is, for the counters that only the transport can keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadKind {
    /// A reply from the cache: counts as served in softirq or in a thread, and if copied.
    CachedReply,
    /// A reply from the disk: counts if copied.
    DiskReply,
    /// A write or an evicted block.
    Other,
}

/// A request from the local block device. It is completed exactly once.
pub trait BlockRequest<Page> {
    /// What is asked.
    fn op(&self) -> Op;

    /// Whether a write must be on stable media before it completes.
    fn fua(&self) -> bool;

    /// The first sector.
    fn sector(&self) -> Sector;

    /// The length in sectors. A read or a write never crosses a stripe boundary.
    fn sectors(&self) -> u32;

    /// Copies `len` bytes from `page`, starting at `from`, to the request's byte `to`.
    fn copy_from_page(&mut self, to: usize, page: &Page, from: usize, len: usize);

    /// Copies `len` bytes, starting at the request's byte `from`, to the start of `page`.
    fn copy_to_page(&mut self, from: usize, page: &mut Page, len: usize);

    /// Ends the request. Called with none of the protocol's locks held.
    fn complete(self, result: Result<(), IoError>);
}

/// Bytes that have arrived on a link. The protocol reads only below [`Input::size`].
pub trait Input<H: Host> {
    /// How many bytes there are.
    fn size(&self) -> usize;

    /// Fills `to` with the bytes that start at `from`.
    fn read(&self, from: usize, to: &mut [u8]);

    /// Copies `len` bytes, starting at `from`, to byte `to` of `page`.
    fn copy_to_page(&self, from: usize, page: &mut H::Page, to: usize, len: usize);

    /// Copies `len` bytes, starting at `from`, to byte `to` of `request`.
    fn copy_to_request(&self, from: usize, request: &mut H::Request, to: usize, len: usize);

    /// Like [`Host::digest`], for the block that starts at `from`.
    fn digest(&self, _from: usize) -> Option<Digest> {
        None
    }
}

/// What a [`Connection`](crate::Connection) needs from the node as a whole.
///
/// These are called with none of the protocol's locks held, and not on the I/O path.
pub trait Node<H: Host> {
    /// A counted reference to one of the node's disks.
    type DiskRef: Deref<Target = Disk<H>>;

    /// Returns bytes that nobody can predict.
    fn nonce(&self) -> [u8; 32];

    /// The features that the node offers. Only the simulator offers fewer, to play older releases.
    fn features(&self) -> Features {
        Features::ALL
    }

    /// Computes the HMAC-SHA256 of `transcript` under the key with which the node makes `dial`.
    fn sign(&self, dial: Dial, transcript: &[u8]) -> [u8; 32];

    /// Checks, in constant time, that `proof` signs `transcript` under a key that is good for `dial`.
    fn verify(&self, dial: Dial, transcript: &[u8], proof: &[u8; 32]) -> bool;

    /// If `proof` signs `theirs` under any key of the node or its disks, names that key and signs
    /// `ours` under it.
    fn countersign(
        &self,
        theirs: &[u8],
        proof: &[u8; 32],
        ours: &[u8],
    ) -> Option<(KeyId, [u8; 32])>;

    /// What the holders of `key` may do with `disk`.
    fn grant(&self, _key: KeyId, _disk: &Disk<H>) -> Option<Grant> {
        Some(Grant::All)
    }

    /// Starts to open a revision that is no disk yet. Returns what to tell the member meanwhile.
    fn open_revision(&self, _by: Applicant, _name: ExportName, _wanted: Wanted) -> Refusal {
        Refusal::UnknownExport
    }

    /// Describes the current revision of each image that `to` may attach.
    fn each_image(&self, _to: Applicant, _describe: impl FnMut(Listed)) {}

    /// Describes each revision of the image `name`, if `to` may attach it.
    fn each_revision(
        &self,
        _to: Applicant,
        _name: ExportName,
        _describe: impl FnMut(Revision),
    ) -> Result<(), Refusal> {
        Err(Refusal::UnknownExport)
    }

    /// Finds the first disk that is `wanted`. The predicate may take the disk's locks.
    fn find_disk(&self, wanted: impl Fn(&Disk<H>) -> bool) -> Option<Self::DiskRef>;

    /// Records that a connection with `remote` is being closed for `fault`.
    fn report(&self, remote: IpAddr, fault: Fault);

    /// Like [`Node::report`], for a connection that serves `disk` or was dialled for it.
    fn report_on(&self, _disk: &Disk<H>, remote: IpAddr, fault: Fault) {
        self.report(remote, fault);
    }
}
