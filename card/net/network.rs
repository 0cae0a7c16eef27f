// SPDX-License-Identifier: GPL-2.0-only

//! The node's transport as a whole: its work queues, its listener and the registry of its links.

use core::net::SocketAddr;

use coopcache::{Dial, Link as _};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::Arc;
use kernel::time::delay::fsleep;
use kernel::time::Delta;

use super::endpoint::{Endpoint, SocketSource};
use super::{acceptor::Acceptor, cork::Cork, gfp_atomic, link::Link};
use crate::node::Node;
use crate::sys::compat::ESHUTDOWN;
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::{crypto, socket::Reserves, task::Thread, work::OwnedQueue};

/// How many failed connects are remembered.
const FAILURES: usize = 32;
/// How often [`Network::stop`] looks whether the links have ended.
const STOP_POLL: Delta = Delta::from_millis(2);

/// The transport. Its last drop sleeps, so the module holds a reference for longer than any link.
#[pin_data]
pub(crate) struct Network {
    pub(super) softirqs: OwnedQueue,
    pub(crate) threads: OwnedQueue,
    pub(super) cork: Arc<Cork>,
    #[pin]
    inner: BhLock<NetworkInner>,
}

struct NetworkInner {
    /// Where the node listens. It also dials from this address.
    address: SocketAddr,
    /// What exists from start to stop, with the cork's thread. Links are made only in that time.
    running: Option<(Arc<Acceptor>, Thread, Reserves)>,
    /// Every link that has an endpoint, by [`key`].
    links: RBTree<usize, Link>,
    /// Addresses whose last connect failed, oldest first. There is room for [`FAILURES`].
    failures: KVec<(SocketAddr, Error)>,
}

impl Network {
    /// Makes a network that is stopped, and will listen on `address`.
    pub(crate) fn new(address: SocketAddr) -> Result<Arc<Self>> {
        let inner = NetworkInner {
            address,
            running: None,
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

    /// Listens, and lets links be made for `node`. The network must be stopped.
    ///
    /// The caller keeps this from racing with [`Network::stop`].
    pub(crate) fn start(self: &Arc<Self>, node: Arc<Node>) -> Result {
        crypto::wait_for_entropy()?;
        let acceptor = Acceptor::new(self.clone(), node)?;
        let cork_thread = self.cork.start()?;
        let running = (acceptor.clone(), cork_thread, Reserves::open());
        self.inner.lock().running = Some(running);
        // A socket, and each that it accepts, stays under the limits and filters of the cgroup
        // that made it.
        let address = self.address();
        let listen = move || acceptor.listen(address);
        Thread::call(c"card-listen", address.port().into(), listen).inspect_err(|_| self.stop())
    }

    /// Closes the listener and all links, and sleeps until nothing of them is left or running.
    ///
    /// That takes a second if the other end of a link does not answer.
    pub(crate) fn stop(&self) {
        let Some((acceptor, cork_thread, _reserves)) = self.inner.lock().running.take() else {
            return;
        };
        acceptor.close();
        self.inner.lock().links.values().for_each(Link::close);
        while !self.inner.lock().links.is_empty() {
            fsleep(STOP_POLL);
        }
        self.cork.stop(cork_thread);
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
        let mut failures = inner.failures.iter();
        failures.find_map(|&(failed, error)| (failed == address).then_some(error))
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

    /// Registers `link` and starts it. If that fails, the protocol gets no callback for the link.
    pub(super) fn launch(&self, link: &Link, source: SocketSource) -> Result {
        let entry = RBTreeNode::new(key(link), link.clone(), gfp_atomic())?;
        let endpoint = KBox::new_uninit(gfp_atomic())?;
        let mut inner = self.inner.lock();
        let (acceptor, ..) = inner.running.as_ref().ok_or(ESHUTDOWN)?;
        let node = acceptor.node.clone();
        inner.links.insert(entry);
        drop(inner);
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
