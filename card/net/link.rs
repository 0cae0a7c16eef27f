// SPDX-License-Identifier: GPL-2.0-only

//! A link as the protocol sees it, and the scheduling of its poll runs.
//!
//! Senders, the socket's callbacks and the timer only record an event under the link's lock and, if
//! the link is idle, queue one work item. That item takes the link's [`Endpoint`] out, processes
//! the events, and puts it back under the same lock once none is left. So the endpoint has one user
//! at a time, no event is lost, and a link that is being polled queues no further work.

use core::{iter, mem, net::IpAddr};

use coopcache::{Instant, Pages, PayloadKind, Subflows};
use kernel::prelude::*;
use kernel::sync::{Arc, ArcBorrow};
use kernel::workqueue::{DelayedWork, Work, WorkItem};
use kernel::{impl_has_delayed_work, impl_has_work, new_delayed_work, new_work};

use super::endpoint::{Endpoint, Progress};
use super::poll_run::{Events, ExecContext, PollRun};
use super::send_queue::{Batches, Priority, SendQueue};
use super::{cork::HeldFrames, delay_until, gfp_atomic, network::Network};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::{clock, page::Page, socket::Watcher, switches, work};

const SOFTIRQ: u64 = 0;
const THREAD: u64 = 1;
const TIMER: u64 = 2;

/// A counted reference to a connection. None of its methods sleeps, and nor does its last drop.
#[derive(Clone)]
pub(crate) struct Link(pub(super) Arc<LinkInner>);

/// What a link's users share.
#[pin_data]
pub(super) struct LinkInner {
    pub(super) network: Arc<Network>,
    remote: IpAddr,
    #[pin]
    state: BhLock<LinkState>,
    #[pin]
    softirq: Work<LinkInner, SOFTIRQ>,
    #[pin]
    thread: Work<LinkInner, THREAD>,
    #[pin]
    timer: DelayedWork<LinkInner, TIMER>,
}

struct LinkState {
    /// This is `None` before the link starts, during a poll run and after the link has ended.
    endpoint: Option<KBox<Endpoint>>,
    /// Whether an event must queue work: the link is alive, and no poll run is queued or running.
    idle: bool,
    events: Events,
    send_queue: SendQueue,
    /// Whether the sender is waiting for TCP. If so, it takes new frames without an event.
    stalled: bool,
    /// Whether the link drops new frames.
    closed: bool,
    heard_at: Instant,
    held: HeldFrames,
    /// Whether the link is on the cork's list.
    corked: bool,
    subflows: Subflows<Link>,
}

impl Link {
    /// Makes a link that collects frames and events until [`Link::start`].
    pub(super) fn new(network: Arc<Network>, remote: IpAddr) -> Result<Self> {
        let state = LinkState {
            endpoint: None,
            idle: false,
            events: Events::START,
            send_queue: SendQueue::default(),
            stalled: false,
            closed: false,
            heard_at: clock::now(),
            held: HeldFrames::default(),
            corked: false,
            subflows: Subflows::default(),
        };
        let link = pin_init!(LinkInner {
            network,
            remote,
            state <- new_bh_lock!(state, "card::link"),
            softirq <- new_work!("card::link::softirq"),
            thread <- new_work!("card::link::thread"),
            timer <- new_delayed_work!("card::link::timer"),
        });
        Arc::pin_init(link, gfp_atomic()).map(Self)
    }

    /// Gives the link its endpoint, and schedules its first poll run.
    pub(super) fn start(&self, endpoint: KBox<Endpoint>) {
        self.0.state.lock().endpoint = Some(endpoint);
        self.0.as_arc_borrow().schedule_poll(ExecContext::Thread);
    }

    /// Closes the link without a last flush, and resets the connection.
    pub(super) fn abort(&self) {
        self.end(Events::ABORT);
    }

    /// Sets the timer to raise [`Events::TIMER`] at `deadline`, and cancels its earlier setting.
    pub(super) fn set_timer(&self, deadline: Instant) {
        work::cancel_delayed::<_, TIMER>(&self.0);
        if deadline != Instant::NEVER {
            let threads = &self.0.network.threads;
            // Only the endpoint's holder sets the timer, so it is not pending now.
            let _ = threads.enqueue_delayed::<_, TIMER>(self.0.clone(), delay_until(deadline));
        }
    }

    fn end(&self, how: Events) {
        let mut state = self.0.state.lock();
        state.closed = true;
        self.0.as_arc_borrow().raise(&mut state, how);
    }

    fn queue(
        &self,
        priority: Priority,
        head: &[u8],
        pages: impl Iterator<Item = Page>,
        len: usize,
        kind: PayloadKind,
    ) {
        let mut state = self.0.state.lock();
        if state.closed {
            return;
        }
        let pushed = state.send_queue.push(priority, head, pages, len, kind);
        if pushed.is_err() {
            state.closed = true;
            self.0.as_arc_borrow().raise(&mut state, Events::ABORT);
        } else if !(state.held.should_hold(len) && state.idle && self.cork(&mut state)) {
            self.0.as_arc_borrow().raise_output(&mut state);
        }
    }

    /// Asks the cork's thread to call [`Link::uncork`]. Returns whether it will.
    fn cork(&self, state: &mut LinkState) -> bool {
        state.corked = state.corked || self.0.network.cork.add(self);
        state.corked
    }

    /// Sends the frames that were held, if they are still here.
    pub(super) fn uncork(&self) {
        let mut state = self.0.state.lock();
        state.corked = false;
        self.0.as_arc_borrow().raise_output(&mut state);
    }

    /// Processes events until the link is idle or has ended, or leaves the rest to a thread.
    fn poll(&self, context: ExecContext) {
        let mut run = PollRun::new(context);
        let mut state = self.0.state.lock();
        let Some(mut endpoint) = state.endpoint.take() else {
            return;
        };
        while state.events != Events::NONE && run.start_round(state.events) {
            let events = mem::take(&mut state.events);
            drop(state);
            let Progress::Pending(left) = endpoint.process(self, events, &mut run) else {
                return self.destroy(endpoint);
            };
            state = self.0.state.lock();
            let done = mem::take(&mut endpoint.sender.done);
            state.send_queue.recycle(done);
            state.stalled = endpoint.sender.is_stalled();
            if left != Events::NONE {
                state.events |= left;
                break;
            }
        }
        state.endpoint = Some(endpoint);
        state.idle = state.events == Events::NONE;
        if !state.idle {
            self.0.as_arc_borrow().schedule_poll(ExecContext::Thread);
        }
    }

    /// Frees all that a link holds. It never becomes idle again, so it queues no more work.
    fn destroy(&self, endpoint: KBox<Endpoint>) {
        self.set_timer(Instant::NEVER);
        drop(endpoint);
        let send_queue = mem::take(&mut self.0.state.lock().send_queue);
        drop(send_queue);
        self.0.network.unregister(self);
    }
}

impl LinkInner {
    /// Takes the frames that may leave: see [`SendQueue::take`].
    pub(super) fn take_frames(&self) -> [Batches; 2] {
        let mut state = self.state.lock();
        state.events = state.events.without(Events::OUTPUT);
        state.stalled = false;
        state.send_queue.take()
    }

    /// Lets the send queue take the emergency reserves.
    pub(super) fn use_reserves(&self) {
        self.state.lock().send_queue.use_reserves();
    }

    /// Refuses frames from now on.
    pub(super) fn refuse_frames(&self) {
        self.state.lock().closed = true;
    }

    /// Records `event`. Softirq work that this queues runs once the CPU has dropped its last lock.
    fn raise(self: ArcBorrow<'_, Self>, state: &mut LinkState, event: Events) {
        state.events |= event;
        if mem::take(&mut state.idle) {
            self.schedule_poll(match &state.endpoint {
                Some(endpoint) if endpoint.bursts.are_recent() => ExecContext::Thread,
                _ => event.context(),
            });
        }
    }

    fn raise_output(self: ArcBorrow<'_, Self>, state: &mut LinkState) {
        if !state.stalled && state.send_queue.is_ready() {
            self.raise(state, Events::OUTPUT);
        }
    }

    fn schedule_poll(self: ArcBorrow<'_, Self>, context: ExecContext) {
        // A link has one poll run at a time, so neither item is pending.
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
        let priority = Priority::Handshake;
        self.queue(priority, head, iter::empty(), 0, PayloadKind::Other);
    }

    fn open(&self) {
        let mut state = self.0.state.lock();
        state.send_queue.open();
        self.0.as_arc_borrow().raise_output(&mut state);
    }

    fn close(&self) {
        self.end(Events::CLOSE);
    }

    fn backlog(&self) -> usize {
        self.0.state.lock().send_queue.backlog()
    }

    fn heard_at(&self) -> Instant {
        self.0.state.lock().heard_at
    }

    fn remote(&self) -> IpAddr {
        self.0.remote
    }

    #[inline]
    fn with_subflows<R>(&self, f: impl FnOnce(&mut Subflows<Self>) -> R) -> Option<R> {
        Some(f(&mut self.0.state.lock().subflows))
    }
}

impl Watcher for LinkInner {
    fn input(this: ArcBorrow<'_, Self>) {
        let mut state = this.state.lock();
        state.heard_at = clock::now();
        state.held = HeldFrames::default();
        this.raise(&mut state, Events::INPUT);
    }

    fn write_space(this: ArcBorrow<'_, Self>) {
        this.raise(&mut this.state.lock(), Events::WRITE_SPACE);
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
            .raise(&mut this.state.lock(), Events::TIMER);
    }
}
