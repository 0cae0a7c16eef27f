// SPDX-License-Identifier: GPL-2.0-only

//! The listener, and the bound on connections that have not yet proved the key.
//!
//! With [`MAX_STRANGERS`] inside, newcomers wait in TCP's queue until one leaves or the oldest has
//! had its [`GRACE`], and then take its place. So a crowd of honest nodes does not push its own
//! members out, and idle strangers can't keep anyone waiting for a whole handshake timeout.

use core::{net::SocketAddr, time::Duration};

use coopcache::{limits::MAX_STRANGERS, Instant};
use kernel::{
    impl_has_delayed_work, impl_has_work, new_delayed_work, new_mutex, new_work,
    prelude::*,
    sync::{Arc, ArcBorrow, Mutex},
    workqueue::{DelayedWork, Work, WorkItem},
};

use super::{
    delay_until,
    endpoint::SocketSource,
    link::{Link, LinkInner},
    network::Network,
};
use crate::{
    node::Node,
    sys::{
        clock,
        lock::{new_bh_lock, BhLock},
        socket::{Socket, Watcher},
        work,
    },
};

/// How long a stranger is safe from being replaced.
const GRACE: Duration = Duration::from_millis(200);
/// The connections that TCP queues for us. At worst they are all let in within 3.2 s.
const BACKLOG: i32 = 1024;
/// The pause after a failure to accept, for lack of memory.
const RETRY_DELAY: Duration = Duration::from_millis(100);

const WORK: u64 = 0;
const TIMER: u64 = 1;

/// Turns incoming connections into links.
#[pin_data]
pub(super) struct Acceptor {
    network: Arc<Network>,
    node: Arc<Node>,
    #[pin]
    listener: Mutex<Option<Socket<Acceptor>>>,
    /// Oldest first, each with the end of its grace. There is room for [`MAX_STRANGERS`].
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

    pub(super) fn node(&self) -> &Arc<Node> {
        &self.node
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

    /// Accepts a round of connections.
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
                // A connection that can't be let in is reset, and its node tries again.
                Ok(socket) => drop(self.start_link(socket)),
                Err(error) if error == EAGAIN => return,
                Err(_) => return self.resume_at(clock::now() + RETRY_DELAY),
            }
        }
        Self::input(self.as_arc_borrow());
    }

    /// When there will be a place for another stranger, unless there is one now.
    fn full_until(&self) -> Option<Instant> {
        let strangers = self.strangers.lock();
        let (_, grace) = strangers.first()?;
        (strangers.len() == MAX_STRANGERS && clock::now() < *grace).then_some(*grace)
    }

    fn resume_at(self: &Arc<Self>, time: Instant) {
        // A timer that is already set fires no more than a grace from now, which is soon enough.
        let _ = self
            .network
            .threads
            .enqueue_delayed::<_, TIMER>(self.clone(), delay_until(time));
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

/// A stranger's place, given up when this is dropped.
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
