// SPDX-License-Identifier: GPL-2.0-only

//! Batches the frames of a task that submits requests one by one without waiting for them.
//!
//! A task's first frame is sent at once. A packet costs far more than a frame, so the link holds
//! the frames that the task adds before it sleeps or the link receives anything. They are sent in
//! the link's next poll run, when they fill a batch, or when the cork's thread runs. That thread
//! preempts no task: it runs at once on an idle CPU, and otherwise when the task sleeps or has used
//! up its time slice.

use coopcache::limits::BLOCK_BYTES;
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::Arc;

use super::link::Link;
use crate::sys::doorbell::Doorbell;
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::task::{set_sched_batch, CpuBurst, Thread};

/// The most links that wait for the thread. Further links send at once.
const MAX_LINKS: usize = 64;
/// The frames in a batch. Larger ones would leave the other end idle.
const BATCH_FRAMES: usize = 16;
/// The payload in a batch: about what TCP puts into one buffer.
const BATCH_BYTES: usize = 16 * BLOCK_BYTES;

/// The frames that a link holds back, and the CPU burst of the task that queued the last frame.
#[derive(Default)]
pub(super) struct HeldFrames {
    burst: Option<CpuBurst>,
    frames: usize,
    bytes: usize,
}

impl HeldFrames {
    /// Notes a frame with `bytes` of payload from the caller. Returns whether to hold it.
    #[inline]
    pub(super) fn should_hold(&mut self, bytes: usize) -> bool {
        let burst = CpuBurst::current();
        let same_burst = burst.is_some() && burst == self.burst;
        self.burst = burst;
        let (frames, bytes) = (self.frames + 1, self.bytes + bytes);
        let held = same_burst && frames < BATCH_FRAMES && bytes < BATCH_BYTES;
        (self.frames, self.bytes) = if held { (frames, bytes) } else { (0, 0) };
        held
    }
}

/// The links that hold frames back.
#[pin_data]
pub(super) struct Cork {
    /// The capacity is [`MAX_LINKS`].
    #[pin]
    links: BhLock<KVec<Link>>,
    #[pin]
    bell: Doorbell,
    /// Tells the thread to end. Ringing the bell afterwards makes the change visible.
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

    /// Starts the thread. The caller must pass it to [`Cork::stop`] later.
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
        // The closure unlocks the list before the link is locked.
        core::iter::from_fn(|| self.links.lock().remove(0).ok()).for_each(|link| link.uncork());
    }
}
