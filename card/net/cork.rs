// SPDX-License-Identifier: GPL-2.0-only

//! Gathers the frames of a task that submits requests one by one without waiting for them.
//!
//! A task's first frame leaves at once. Those that it adds before it has slept or the link has
//! heard anything are held, since a packet costs far more than a frame. They leave with the link's
//! next turn, when there is a batch of them, or when the cork's thread gets to run. That thread
//! preempts nobody: it runs at once on an idle CPU, and else when the task sleeps or has used up
//! its time slice.

use coopcache::limits::BLOCK_BYTES;
use kernel::{
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc,
    },
};

use super::link::Link;
use crate::sys::{
    doorbell::Doorbell,
    lock::{new_bh_lock, BhLock},
    task::{set_sched_batch, CpuBurst, Thread},
};

/// The links that may wait for the thread. Others send at once.
const MAX_LINKS: usize = 64;
/// The frames in a batch. Larger ones would leave the other end idle.
const BATCH_FRAMES: usize = 16;
/// The payload in a batch: about what TCP puts into one buffer.
const BATCH_BYTES: usize = 16 * BLOCK_BYTES;

/// What one link knows of the task that is sending on it.
#[derive(Default)]
pub(super) struct HeldFrames {
    sender: Option<CpuBurst>,
    /// What is held.
    frames: usize,
    bytes: usize,
}

impl HeldFrames {
    /// Notes a frame with `bytes` of payload from the caller. Returns whether to hold it.
    #[inline]
    pub(super) fn should_hold(&mut self, bytes: usize) -> bool {
        let sender = CpuBurst::current();
        let goes_on = sender.is_some() && sender == self.sender;
        self.sender = sender;
        let (frames, bytes) = (self.frames + 1, self.bytes + bytes);
        let held = goes_on && frames < BATCH_FRAMES && bytes < BATCH_BYTES;
        (self.frames, self.bytes) = if held { (frames, bytes) } else { (0, 0) };
        held
    }
}

/// The links that hold frames back.
#[pin_data]
pub(super) struct Cork {
    /// There is room for [`MAX_LINKS`].
    #[pin]
    links: BhLock<KVec<Link>>,
    #[pin]
    bell: Doorbell,
    /// Tells the thread to end. The bell that follows makes it visible.
    stop: AtomicFlag,
}

impl Cork {
    /// Makes a cork that has no thread yet.
    pub(super) fn new() -> Result<Arc<Self>> {
        let links = KVec::with_capacity(MAX_LINKS, GFP_KERNEL)?;
        let cork = pin_init!(Self {
            links <- new_bh_lock!(links, "card::cork"),
            bell <- Doorbell::new(),
            stop: AtomicFlag::new(false),
        });
        Arc::pin_init(cork, GFP_KERNEL)
    }

    /// Starts the thread, which must go to [`Cork::stop`].
    pub(super) fn start(self: &Arc<Self>) -> Result<Thread> {
        self.stop.store(false, Relaxed);
        let cork = self.clone();
        Thread::spawn(c"card-send", 0, move || cork.run())
    }

    /// Ends the thread. Every link must have ended.
    pub(super) fn stop(&self, thread: Thread) {
        self.stop.store(true, Relaxed);
        self.bell.ring();
        thread.join();
        self.uncork_all();
    }

    /// Has the thread call [`Link::uncork`]. Returns whether it will.
    pub(super) fn add(&self, link: &Link) -> bool {
        let added = self.links.lock().push_within_capacity(link.clone()).is_ok();
        self.bell.ring();
        added
    }

    fn run(&self) {
        set_sched_batch();
        while !self.stop.load(Relaxed) {
            self.bell.wait_idle();
            self.uncork_all();
        }
    }

    fn uncork_all(&self) {
        // The closure lets go of the list before the link is locked.
        core::iter::from_fn(|| self.links.lock().remove(0).ok()).for_each(|link| link.uncork());
    }
}
