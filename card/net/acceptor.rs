// SPDX-License-Identifier: GPL-2.0-only

//! The listener, and the limit on strangers: connections that have not yet proved the key.
//!
//! While there are [`MAX_STRANGERS`], new connections wait in TCP's backlog until a stranger
//! finishes or the oldest has had its [`GRACE`] and can be dropped. So many honest nodes that
//! connect at once do not evict each other, and idle strangers can't delay them for a handshake
//! timeout.

use core::{net::SocketAddr, time::Duration};

use coopcache::{limits::MAX_STRANGERS, Instant};
use kernel::prelude::*;
use kernel::sync::{Arc, ArcBorrow, Mutex};
use kernel::workqueue::{DelayedWork, Work, WorkItem};
use kernel::{impl_has_delayed_work, impl_has_work, new_delayed_work, new_mutex, new_work};

use super::link::{Link, LinkInner};
use super::{delay_until, endpoint::SocketSource, network::Network};
use crate::node::Node;
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::socket::{Socket, Watcher};
use crate::sys::{clock, work};

/// How long a stranger is safe from being replaced.
const GRACE: Duration = Duration::from_millis(200);
/// The length of TCP's backlog. At worst, accepting all of it takes 3.2 s.
const BACKLOG: i32 = 1024;
/// The pause after a failure to accept, for lack of memory.
const RETRY_DELAY: Duration = Duration::from_millis(100);

const WORK: u64 = 0;
const TIMER: u64 = 1;

/// Turns incoming connections into links.
#[pin_data]
pub(super) struct Acceptor {
    network: Arc<Network>,
    pub(super) node: Arc<Node>,
    #[pin]
    listener: Mutex<Option<Socket<Acceptor>>>,
    /// The strangers, oldest first, each with the end of its grace. The capacity is
    /// [`MAX_STRANGERS`].
    #[pin]
    strangers: BhLock<KVec<(Link, Instant)>>,
    #[pin]
    work: Work<Acceptor, WORK>,
    #[pin]
    timer: DelayedWork<Acceptor, TIMER>,
}

impl Acceptor {
    /// Makes an acceptor that does not listen yet.
    pub(super) fn new(network: Arc<Network>, node: Arc<Node>) -> Result<Arc<Self>> {
        let strangers = KVec::with_capacity(MAX_STRANGERS, GFP_KERNEL)?;
        let acceptor = pin_init!(Self {
            network,
            node,
            listener <- new_mutex!(None, "card::listener"),
            strangers <- new_bh_lock!(strangers, "card::strangers"),
            work <- new_work!("card::acceptor"),
            timer <- new_delayed_work!("card::acceptor::timer"),
        });
        Arc::pin_init(acceptor, GFP_KERNEL)
    }

    /// Listens on `address` until [`Acceptor::close`].
    pub(super) fn listen(self: &Arc<Self>, address: SocketAddr) -> Result {
        let listener = Socket::listen(address, BACKLOG, self.clone())?;
        *self.listener.lock() = Some(listener);
        Self::input(self.as_arc_borrow());
        Ok(())
    }

    /// Closes the listener. Work that is still queued will do nothing.
    pub(super) fn close(self: &Arc<Self>) {
        let listener = self.listener.lock().take();
        drop(listener);
        work::cancel_delayed::<_, TIMER>(self);
    }

    /// Accepts up to [`MAX_STRANGERS`] connections, and queues itself again if more may wait.
    fn accept(self: &Arc<Self>) {
        let mut listener = self.listener.lock();
        let Some(listener) = &mut *listener else {
            return;
        };
        for _ in 0..MAX_STRANGERS {
            if let Some(grace) = self.full_until() {
                return self.resume_at(grace);
            }
            match listener.accept() {
                // If the link can't be started, the connection is reset and its node tries again.
                Ok(socket) => drop(self.start_link(socket)),
                Err(error) if error == EAGAIN => return,
                Err(_) => return self.resume_at(clock::now() + RETRY_DELAY),
            }
        }
        Self::input(self.as_arc_borrow());
    }

    /// When another stranger can be accepted, or `None` if one can be now.
    fn full_until(&self) -> Option<Instant> {
        let strangers = self.strangers.lock();
        let (_, grace) = strangers.first()?;
        (strangers.len() == MAX_STRANGERS && clock::now() < *grace).then_some(*grace)
    }

    fn resume_at(self: &Arc<Self>, time: Instant) {
        // If the timer is already set, it fires within [`GRACE`], which is soon enough.
        let threads = &self.network.threads;
        let _ = threads.enqueue_delayed::<_, TIMER>(self.clone(), delay_until(time));
    }

    fn start_link(self: &Arc<Self>, socket: Socket<LinkInner>) -> Result {
        let link = Link::new(self.network.clone(), socket.remote()?)?;
        let permit = self.issue_permit(&link)?;
        self.network
            .launch(&link, SocketSource::Accepted(socket, permit))
    }

    fn issue_permit(self: &Arc<Self>, link: &Link) -> Result<Permit> {
        let mut strangers = self.strangers.lock();
        if strangers.len() == MAX_STRANGERS {
            let (oldest, _) = strangers.remove(0)?;
            oldest.abort();
            self.node.count_stranger_dropped();
        }
        strangers.push_within_capacity((link.clone(), clock::now() + GRACE))?;
        Ok(Permit {
            acceptor: self.clone(),
            link: link.clone(),
        })
    }
}

/// Counts a link as a stranger until it is dropped.
pub(super) struct Permit {
    acceptor: Arc<Acceptor>,
    link: Link,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut strangers = self.acceptor.strangers.lock();
        if strangers.len() == MAX_STRANGERS {
            Acceptor::input(self.acceptor.as_arc_borrow());
        }
        strangers.retain(|(link, _)| *link != self.link);
    }
}

impl Watcher for Acceptor {
    fn input(this: ArcBorrow<'_, Self>) {
        // Work that is already queued will see this connection too.
        let _ = this.network.threads.enqueue::<_, WORK>(Arc::from(this));
    }
}

impl_has_work! {
    impl HasWork<Self, WORK> for Acceptor { self.work }
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self, TIMER> for Acceptor { self.timer }
}

impl WorkItem<WORK> for Acceptor {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        work::without_io(|| this.accept());
    }
}

impl WorkItem<TIMER> for Acceptor {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        work::without_io(|| this.accept());
    }
}
