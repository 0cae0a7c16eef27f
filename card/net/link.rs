// SPDX-License-Identifier: GPL-2.0-only

//! A link as the protocol sees it, and the taking of turns at serving it.
//!
//! Senders, the socket's callbacks and the timer only note an event under the link's lock and, if
//! the link is idle, queue one work item. That item takes the link's [`Endpoint`] out, serves it, and
//! puts it back under the same lock once no event is left. So the endpoint has one user at a time, no
//! event is lost, and a link that is being served queues no further work.

use core::{iter, mem, net::IpAddr};

use coopcache::{Instant, Pages, PayloadKind};
use kernel::{
    impl_has_delayed_work, impl_has_work, new_delayed_work, new_work,
    prelude::*,
    sync::{Arc, ArcBorrow},
    workqueue::{DelayedWork, Work, WorkItem},
};

use super::{
    atomic,
    cork::HeldFrames,
    delay_until,
    endpoint::{Endpoint, Progress},
    network::Network,
    poll_run::{Events, ExecContext, PollRun},
    send_queue::{Batches, Priority, SendQueue},
};
use crate::sys::{
    clock,
    lock::{new_bh_lock, BhLock},
    page::Page,
    socket::Watcher,
    switches, work,
};

const SOFTIRQ: u64 = 0;
const THREAD: u64 = 1;
const TIMER: u64 = 2;

/// A counted reference to a connection. Nothing about it sleeps, not even its last drop.
#[derive(Clone)]
pub(crate) struct Link(pub(super) Arc<LinkInner>);

/// What a link's users share.
#[pin_data]
pub(super) struct LinkInner {
    pub(super) network: Arc<Network>,
    remote: IpAddr,
    #[pin]
    inner: BhLock<LinkState>,
    #[pin]
    softirq: Work<LinkInner, SOFTIRQ>,
    #[pin]
    thread: Work<LinkInner, THREAD>,
    #[pin]
    timer: DelayedWork<LinkInner, TIMER>,
}

struct LinkState {
    /// Absent before the start, during a turn and after the end.
    endpoint: Option<KBox<Endpoint>>,
    /// Whether an event has to queue work: no turn is queued or running, and the link lives.
    idle: bool,
    events: Events,
    send_queue: SendQueue,
    /// The sender waits for TCP, and will come for the send queue unasked.
    stalled: bool,
    /// No more frames are queued.
    closed: bool,
    heard_at: Instant,
    held: HeldFrames,
    /// The link is on the cork's list.
    corked: bool,
}

impl Link {
    /// Makes a link that collects frames and events until [`Link::start`].
    pub(super) fn new(network: Arc<Network>, remote: IpAddr) -> Result<Self> {
        let inner = LinkState {
            endpoint: None,
            idle: false,
            events: Events::START,
            send_queue: SendQueue::default(),
            stalled: false,
            closed: false,
            heard_at: clock::now(),
            held: HeldFrames::default(),
            corked: false,
        };
        let link = pin_init!(LinkInner {
            network,
            remote,
            inner <- new_bh_lock!(inner, "card::link"),
            softirq <- new_work!("card::link::softirq"),
            thread <- new_work!("card::link::thread"),
            timer <- new_delayed_work!("card::link::timer"),
        });
        Arc::pin_init(link, atomic()).map(Self)
    }

    /// Gives the link its endpoint and its first turn.
    pub(super) fn start(&self, endpoint: KBox<Endpoint>) {
        self.0.inner.lock().endpoint = Some(endpoint);
        self.0.as_arc_borrow().schedule_poll(ExecContext::Thread);
    }

    /// Closes the link without a last flush, and resets the connection.
    pub(super) fn abort(&self) {
        self.end(Events::ABORT);
    }

    /// Arranges for [`Events::TIMER`] at `deadline`, in place of any earlier arrangement.
    pub(super) fn set_timer(&self, deadline: Instant) {
        work::cancel_delayed::<_, TIMER>(&self.0);
        if deadline != Instant::NEVER {
            let threads = &self.0.network.threads;
            // Only the endpoint's holder sets the timer, so it is not pending now.
            let _ = threads.enqueue_delayed::<_, TIMER>(self.0.clone(), delay_until(deadline));
        }
    }

    fn end(&self, how: Events) {
        let mut inner = self.0.inner.lock();
        inner.closed = true;
        self.0.as_arc_borrow().raise(&mut inner, how);
    }

    fn queue(
        &self,
        priority: Priority,
        head: &[u8],
        pages: impl Iterator<Item = Page>,
        len: usize,
        kind: PayloadKind,
    ) {
        let mut inner = self.0.inner.lock();
        if inner.closed {
            return;
        }
        if inner
            .send_queue
            .push(priority, head, pages, len, kind)
            .is_err()
        {
            inner.closed = true;
            self.0.as_arc_borrow().raise(&mut inner, Events::ABORT);
        } else if !(inner.held.should_hold(len) && inner.idle && self.cork(&mut inner)) {
            self.0.as_arc_borrow().raise_output(&mut inner);
        }
    }

    /// Arranges for [`Link::uncork`]. Returns whether that will follow.
    fn cork(&self, inner: &mut LinkState) -> bool {
        inner.corked = inner.corked || self.0.network.cork.add(self);
        inner.corked
    }

    /// Sends the frames that were held, if they are still here.
    pub(super) fn uncork(&self) {
        let mut inner = self.0.inner.lock();
        inner.corked = false;
        self.0.as_arc_borrow().raise_output(&mut inner);
    }

    /// Serves the link until it is idle or over, or leaves the rest to a thread.
    fn poll(&self, context: ExecContext) {
        let mut run = PollRun::new(context);
        let mut inner = self.0.inner.lock();
        let Some(mut endpoint) = inner.endpoint.take() else {
            return;
        };
        while inner.events != Events::NONE && run.start_round(inner.events) {
            let events = mem::take(&mut inner.events);
            drop(inner);
            let Progress::Pending(left) = endpoint.serve(self, events, &mut run) else {
                return self.destroy(endpoint);
            };
            inner = self.0.inner.lock();
            inner.send_queue.recycle(endpoint.sender.take_done());
            inner.stalled = endpoint.sender.is_stalled();
            if left != Events::NONE {
                inner.events |= left;
                break;
            }
        }
        inner.endpoint = Some(endpoint);
        inner.idle = inner.events == Events::NONE;
        if !inner.idle {
            self.0.as_arc_borrow().schedule_poll(ExecContext::Thread);
        }
    }

    /// Frees all that a link holds. It never becomes idle again, so it queues no more work.
    fn destroy(&self, endpoint: KBox<Endpoint>) {
        self.set_timer(Instant::NEVER);
        drop(endpoint);
        let send_queue = mem::take(&mut self.0.inner.lock().send_queue);
        drop(send_queue);
        self.0.network.unregister(self);
    }
}

impl LinkInner {
    /// Takes the frames that may leave: see [`SendQueue::take`].
    pub(super) fn take_frames(&self) -> [Batches; 2] {
        let mut inner = self.inner.lock();
        inner.events = inner.events.without(Events::OUTPUT);
        inner.stalled = false;
        inner.send_queue.take()
    }

    /// Refuses frames from now on.
    pub(super) fn refuse_frames(&self) {
        self.inner.lock().closed = true;
    }

    /// Notes `event`. Softirq work that this queues runs as soon as the CPU's last lock is dropped.
    fn raise(self: ArcBorrow<'_, Self>, inner: &mut LinkState, event: Events) {
        inner.events |= event;
        if mem::take(&mut inner.idle) {
            self.schedule_poll(event.context());
        }
    }

    fn raise_output(self: ArcBorrow<'_, Self>, inner: &mut LinkState) {
        if !inner.stalled && inner.send_queue.is_ready() {
            self.raise(inner, Events::OUTPUT);
        }
    }

    fn schedule_poll(self: ArcBorrow<'_, Self>, context: ExecContext) {
        // A link has one turn at a time, so neither item is pending.
        let _ = match context {
            ExecContext::Softirq if switches::softirq() => {
                self.network.softirqs.enqueue::<_, SOFTIRQ>(Arc::from(self))
            }
            _ => self.network.threads.enqueue::<_, THREAD>(Arc::from(self)),
        };
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl coopcache::Link<Page> for Link {
    fn send(&self, head: &[u8]) {
        self.queue(Priority::Normal, head, iter::empty(), 0, PayloadKind::Other);
    }

    fn send_with(&self, head: &[u8], pages: &mut Pages<Page>, len: usize, kind: PayloadKind) {
        let mut pages = pages.drain();
        self.queue(Priority::Normal, head, &mut pages, len, kind);
        pages.for_each(drop);
    }

    fn send_handshake(&self, head: &[u8]) {
        self.queue(
            Priority::Handshake,
            head,
            iter::empty(),
            0,
            PayloadKind::Other,
        );
    }

    fn open(&self) {
        let mut inner = self.0.inner.lock();
        inner.send_queue.open();
        self.0.as_arc_borrow().raise_output(&mut inner);
    }

    fn close(&self) {
        self.end(Events::CLOSE);
    }

    fn backlog(&self) -> usize {
        self.0.inner.lock().send_queue.backlog()
    }

    fn heard_at(&self) -> Instant {
        self.0.inner.lock().heard_at
    }

    fn remote(&self) -> IpAddr {
        self.0.remote
    }
}

impl Watcher for LinkInner {
    fn input(this: ArcBorrow<'_, Self>) {
        let mut inner = this.inner.lock();
        inner.heard_at = clock::now();
        inner.held = HeldFrames::default();
        this.raise(&mut inner, Events::INPUT);
    }

    fn write_space(this: ArcBorrow<'_, Self>) {
        this.raise(&mut this.inner.lock(), Events::WRITE_SPACE);
    }
}

impl_has_work! {
    impl HasWork<Self, SOFTIRQ> for LinkInner { self.softirq }
    impl HasWork<Self, THREAD> for LinkInner { self.thread }
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self, TIMER> for LinkInner { self.timer }
}

impl WorkItem<SOFTIRQ> for LinkInner {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        Link(this).poll(ExecContext::Softirq);
    }
}

impl WorkItem<THREAD> for LinkInner {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        work::without_io(|| Link(this).poll(ExecContext::Thread));
    }
}

impl WorkItem<TIMER> for LinkInner {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.as_arc_borrow()
            .raise(&mut this.inner.lock(), Events::TIMER);
    }
}
