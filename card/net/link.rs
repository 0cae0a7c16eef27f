// SPDX-License-Identifier: GPL-2.0-only

//! A link as the protocol sees it, and the taking of turns at serving it.
//!
//! Senders, the socket's callbacks and the timer only note an event under the link's lock and, if
//! the link is idle, queue one work item. That item takes the link's [`Wire`] out, serves it, and
//! puts it back under the same lock once no event is left. So the wire has one user at a time, no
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
    cork::Burst,
    delay_until,
    network::Network,
    outbox::{Batches, Lane, Outbox},
    turn::{Context, Events, Turn},
    wire::{Progress, Wire},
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
pub(crate) struct Link(pub(super) Arc<Channel>);

/// What a link's users share.
#[pin_data]
pub(super) struct Channel {
    pub(super) network: Arc<Network>,
    remote: IpAddr,
    #[pin]
    inner: BhLock<ChannelInner>,
    #[pin]
    softirq: Work<Channel, SOFTIRQ>,
    #[pin]
    thread: Work<Channel, THREAD>,
    #[pin]
    timer: DelayedWork<Channel, TIMER>,
}

struct ChannelInner {
    /// Absent before the start, during a turn and after the end.
    wire: Option<KBox<Wire>>,
    /// Whether an event has to queue work: no turn is queued or running, and the link lives.
    idle: bool,
    events: Events,
    outbox: Outbox,
    /// The sender waits for TCP, and will come for the outbox unasked.
    stalled: bool,
    /// No more frames are queued.
    closed: bool,
    heard_at: Instant,
    burst: Burst,
    /// The link is on the cork's list.
    corked: bool,
}

impl Link {
    /// Makes a link that collects frames and events until [`Link::start`].
    pub(super) fn new(network: Arc<Network>, remote: IpAddr) -> Result<Self> {
        let inner = ChannelInner {
            wire: None,
            idle: false,
            events: Events::START,
            outbox: Outbox::default(),
            stalled: false,
            closed: false,
            heard_at: clock::now(),
            burst: Burst::default(),
            corked: false,
        };
        let channel = pin_init!(Channel {
            network,
            remote,
            inner <- new_bh_lock!(inner, "card::link"),
            softirq <- new_work!("card::link::softirq"),
            thread <- new_work!("card::link::thread"),
            timer <- new_delayed_work!("card::link::timer"),
        });
        Arc::pin_init(channel, atomic()).map(Self)
    }

    /// Gives the link its wire and its first turn.
    pub(super) fn start(&self, wire: KBox<Wire>) {
        self.0.inner.lock().wire = Some(wire);
        self.0.as_arc_borrow().queue_turn(Context::Thread);
    }

    /// Closes the link without a last flush, and resets the connection.
    pub(super) fn abort(&self) {
        self.end(Events::ABORT);
    }

    /// Arranges for [`Events::ALARM`] at `deadline`, in place of any earlier arrangement.
    pub(super) fn set_alarm(&self, deadline: Instant) {
        work::cancel_delayed::<_, TIMER>(&self.0);
        if deadline != Instant::NEVER {
            let threads = &self.0.network.threads;
            // Only the wire's holder sets the alarm, so it is not pending now.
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
        lane: Lane,
        head: &[u8],
        pages: impl Iterator<Item = Page>,
        len: usize,
        kind: PayloadKind,
    ) {
        let mut inner = self.0.inner.lock();
        if inner.closed {
            return;
        }
        if inner.outbox.push(lane, head, pages, len, kind).is_err() {
            inner.closed = true;
            self.0.as_arc_borrow().raise(&mut inner, Events::ABORT);
        } else if !(inner.burst.holds(len) && inner.idle && self.cork(&mut inner)) {
            self.0.as_arc_borrow().raise_output(&mut inner);
        }
    }

    /// Arranges for [`Link::uncork`]. Returns whether that will follow.
    fn cork(&self, inner: &mut ChannelInner) -> bool {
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
    fn take_turn(&self, context: Context) {
        let mut turn = Turn::new(context);
        let mut inner = self.0.inner.lock();
        let Some(mut wire) = inner.wire.take() else {
            return;
        };
        while inner.events != Events::NONE && turn.admits(inner.events) {
            let events = mem::take(&mut inner.events);
            drop(inner);
            let Progress::Left(left) = wire.serve(self, events, &mut turn) else {
                return self.retire(wire);
            };
            inner = self.0.inner.lock();
            inner.outbox.settle(wire.sender.take_receipt());
            inner.stalled = wire.sender.is_stalled();
            if left != Events::NONE {
                inner.events |= left;
                break;
            }
        }
        inner.wire = Some(wire);
        inner.idle = inner.events == Events::NONE;
        if !inner.idle {
            self.0.as_arc_borrow().queue_turn(Context::Thread);
        }
    }

    /// Frees all that a link holds. It never becomes idle again, so it queues no more work.
    fn retire(&self, wire: KBox<Wire>) {
        self.set_alarm(Instant::NEVER);
        drop(wire);
        let outbox = mem::take(&mut self.0.inner.lock().outbox);
        drop(outbox);
        self.0.network.forget(self);
    }
}

impl Channel {
    /// Takes the frames that may leave: see [`Outbox::take`].
    pub(super) fn take_frames(&self) -> [Batches; 2] {
        let mut inner = self.inner.lock();
        inner.events = inner.events.without(Events::OUTPUT);
        inner.stalled = false;
        inner.outbox.take()
    }

    /// Refuses frames from now on.
    pub(super) fn seal(&self) {
        self.inner.lock().closed = true;
    }

    /// Notes `event`. Softirq work that this queues runs as soon as the CPU's last lock is dropped.
    fn raise(self: ArcBorrow<'_, Self>, inner: &mut ChannelInner, event: Events) {
        inner.events |= event;
        if mem::take(&mut inner.idle) {
            self.queue_turn(event.context());
        }
    }

    fn raise_output(self: ArcBorrow<'_, Self>, inner: &mut ChannelInner) {
        if !inner.stalled && inner.outbox.is_ready() {
            self.raise(inner, Events::OUTPUT);
        }
    }

    fn queue_turn(self: ArcBorrow<'_, Self>, context: Context) {
        // A link has one turn at a time, so neither item is pending.
        let _ = match context {
            Context::Softirq if switches::softirq() => {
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
        self.queue(Lane::Frames, head, iter::empty(), 0, PayloadKind::Other);
    }

    fn send_with(&self, head: &[u8], pages: &mut Pages<Page>, len: usize, kind: PayloadKind) {
        let mut pages = pages.drain();
        self.queue(Lane::Frames, head, &mut pages, len, kind);
        pages.for_each(drop);
    }

    fn send_handshake(&self, head: &[u8]) {
        self.queue(Lane::Handshake, head, iter::empty(), 0, PayloadKind::Other);
    }

    fn open(&self) {
        let mut inner = self.0.inner.lock();
        inner.outbox.open();
        self.0.as_arc_borrow().raise_output(&mut inner);
    }

    fn close(&self) {
        self.end(Events::CLOSE);
    }

    fn backlog(&self) -> usize {
        self.0.inner.lock().outbox.backlog()
    }

    fn heard_at(&self) -> Instant {
        self.0.inner.lock().heard_at
    }

    fn remote(&self) -> IpAddr {
        self.0.remote
    }
}

impl Watcher for Channel {
    fn input(this: ArcBorrow<'_, Self>) {
        let mut inner = this.inner.lock();
        inner.heard_at = clock::now();
        inner.burst = Burst::default();
        this.raise(&mut inner, Events::INPUT);
    }

    fn room(this: ArcBorrow<'_, Self>) {
        this.raise(&mut this.inner.lock(), Events::ROOM);
    }
}

impl_has_work! {
    impl HasWork<Self, SOFTIRQ> for Channel { self.softirq }
    impl HasWork<Self, THREAD> for Channel { self.thread }
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self, TIMER> for Channel { self.timer }
}

impl WorkItem<SOFTIRQ> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        Link(this).take_turn(Context::Softirq);
    }
}

impl WorkItem<THREAD> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        work::without_io(|| Link(this).take_turn(Context::Thread));
    }
}

impl WorkItem<TIMER> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.as_arc_borrow()
            .raise(&mut this.inner.lock(), Events::ALARM);
    }
}
