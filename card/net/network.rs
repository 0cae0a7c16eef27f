// SPDX-License-Identifier: GPL-2.0-only

//! The node's transport as a whole: its work queues, its listener and the registry of its links.

use core::net::SocketAddr;

use coopcache::{Dial, Link as _};
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
    sync::Arc,
    time::{delay::fsleep, Delta},
};

use super::{
    acceptor::Acceptor,
    atomic,
    cork::Cork,
    endpoint::{Endpoint, SocketSource},
    link::Link,
};
use crate::sys::errno::ESHUTDOWN;
use crate::{
    node::Node,
    sys::{
        crypto,
        lock::{new_bh_lock, BhLock},
        task::Thread,
        work::OwnedQueue,
    },
};

/// The addresses whose failed connects are remembered.
const FAILURES: usize = 32;
/// How often [`Network::stop`] looks whether the links have ended.
const STOP_POLL: Delta = Delta::from_millis(2);

/// The transport. Its last drop sleeps, so the module holds a reference for longer than any link.
#[pin_data]
pub(crate) struct Network {
    pub(super) softirqs: OwnedQueue,
    pub(super) threads: OwnedQueue,
    pub(super) cork: Arc<Cork>,
    #[pin]
    inner: BhLock<NetworkInner>,
}

struct NetworkInner {
    /// Where the node listens, and so whence it dials.
    address: SocketAddr,
    /// Present from start to stop. Without it no link is made.
    acceptor: Option<Arc<Acceptor>>,
    /// Present from start to stop.
    cork_thread: Option<Thread>,
    /// Every link that has a endpoint, by [`key`].
    links: RBTree<usize, Link>,
    /// Addresses whose last connect failed, oldest first. There is room for [`FAILURES`].
    failures: KVec<(SocketAddr, Error)>,
}

impl Network {
    /// Makes a network that is stopped, and will listen on `address`.
    pub(crate) fn new(address: SocketAddr) -> Result<Arc<Self>> {
        let inner = NetworkInner {
            address,
            acceptor: None,
            cork_thread: None,
            links: RBTree::new(),
            failures: KVec::with_capacity(FAILURES, GFP_KERNEL)?,
        };
        let network = try_pin_init!(Self {
            softirqs: OwnedQueue::softirq(c"card_net_bh")?,
            threads: OwnedQueue::threaded(c"card_net")?,
            cork: Cork::new()?,
            inner <- new_bh_lock!(inner, "card::network"),
        });
        Arc::pin_init(network, GFP_KERNEL)
    }

    /// Where the node listens while the network runs.
    pub(crate) fn address(&self) -> SocketAddr {
        self.inner.lock().address
    }

    /// Moves the listener of a network that is stopped.
    pub(crate) fn set_address(&self, address: SocketAddr) {
        self.inner.lock().address = address;
    }

    /// Listens, and lets links be made for `node`. Must not race with [`Network::stop`].
    pub(crate) fn start(self: &Arc<Self>, node: Arc<Node>) -> Result {
        if self.inner.lock().acceptor.is_some() {
            return Err(EBUSY);
        }
        crypto::wait_for_entropy()?;
        let acceptor = Acceptor::new(self.clone(), node)?;
        let cork_thread = self.cork.start()?;
        self.inner.lock().cork_thread = Some(cork_thread);
        self.inner.lock().acceptor = Some(acceptor.clone());
        acceptor.listen(self.address()).inspect_err(|_| self.stop())
    }

    /// Closes the listener and all links, and sleeps until nothing of them is left or running.
    ///
    /// That takes a second if the other end of a link does not answer.
    pub(crate) fn stop(&self) {
        let Some(acceptor) = self.inner.lock().acceptor.take() else {
            return;
        };
        acceptor.close();
        self.inner.lock().links.values().for_each(Link::close);
        while !self.inner.lock().links.is_empty() {
            fsleep(STOP_POLL);
        }
        let cork_thread = self.inner.lock().cork_thread.take();
        if let Some(thread) = cork_thread {
            self.cork.stop(thread);
        }
        self.softirqs.flush();
        self.threads.flush();
        self.inner.lock().failures.clear();
    }

    /// Starts to connect to `address`, without sleeping. Fails if stopped or out of memory.
    pub(crate) fn dial(self: &Arc<Self>, address: SocketAddr, dial: Dial) -> Option<Link> {
        let link = Link::new(self.clone(), address.ip().to_canonical()).ok()?;
        self.launch(&link, SocketSource::Dial(address, dial)).ok()?;
        Some(link)
    }

    /// Why the last connect to `address` failed, if it did so recently.
    pub(crate) fn connect_error(&self, address: SocketAddr) -> Option<Error> {
        let inner = self.inner.lock();
        let (_, error) = inner
            .failures
            .iter()
            .find(|(failed, _)| *failed == address)?;
        Some(*error)
    }

    /// Records how a connect to `address` has ended.
    pub(super) fn note_connect(&self, address: SocketAddr, result: Result) {
        let mut inner = self.inner.lock();
        let failures = &mut inner.failures;
        failures.retain(|(failed, _)| *failed != address);
        if let Err(error) = result {
            if failures.len() == FAILURES {
                let _ = failures.remove(0);
            }
            let _ = failures.push_within_capacity((address, error));
        }
    }

    /// Registers `link` and starts it. After a failure the protocol never hears of it.
    pub(super) fn launch(&self, link: &Link, source: SocketSource) -> Result {
        let entry = RBTreeNode::new(key(link), link.clone(), atomic())?;
        let endpoint = KBox::new_uninit(atomic())?;
        let node = {
            let mut inner = self.inner.lock();
            let node = inner.acceptor.as_ref().ok_or(ESHUTDOWN)?.node().clone();
            inner.links.insert(entry);
            node
        };
        link.start(KBox::write(endpoint, Endpoint::new(node, source)));
        Ok(())
    }

    /// Removes a link that has ended.
    pub(super) fn unregister(&self, link: &Link) {
        self.inner.lock().links.remove(&key(link));
    }
}

fn key(link: &Link) -> usize {
    Arc::as_ptr(&link.0).addr()
}
