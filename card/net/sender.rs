// SPDX-License-Identifier: GPL-2.0-only

//! Hands a link's frames to TCP, and counts the bytes and blocks that it has sent.

use core::{mem, time::Duration};

use coopcache::{Counter, Host as _, Instant};
use kernel::prelude::*;

use super::link::LinkInner;
use super::poll_run::{Events, ExecContext, PollRun};
use super::send_queue::{Batches, SentBatches};
use crate::sys::{clock, locked_socket::LockedSocket};
use crate::{host::Host, traffic::Traffic};

/// The pause before another try when TCP is short of memory.
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Why TCP takes no more bytes.
#[derive(Clone, Copy)]
enum Stall {
    /// The send buffer is full. The socket reports when it has space again.
    Full,
    /// Memory is short. The next try is at this time.
    NoMemory(Instant),
}

/// The frames that have left the send queue and that TCP has not yet taken.
#[derive(Default)]
pub(super) struct Sender {
    batches: Batches,
    /// The link takes these back to its send queue after each round.
    pub(super) done: SentBatches,
    stall: Option<Stall>,
}

impl Sender {
    /// Sends what is here and then what is in `link`'s send queue, until TCP takes no more.
    ///
    /// Returns whether the budget of `run` sufficed. `host` counts blocks, and `traffic` bytes.
    pub(super) fn flush(
        &mut self,
        locked: &mut LockedSocket<'_>,
        link: &LinkInner,
        host: Option<&Host>,
        traffic: Option<&Traffic>,
        run: &mut PollRun,
    ) -> Result<bool> {
        let mut fetched = false;
        while self.stall.is_none() {
            let Some((batch, more)) = self.batches.top() else {
                if mem::replace(&mut fetched, true) {
                    break;
                }
                for priority in link.take_frames() {
                    priority.reverse_onto(&mut self.batches);
                }
                continue;
            };
            if run.sending.is_spent() {
                return Ok(false);
            }
            let (first, bytes) = (batch.segments.sent(), batch.segments.bytes());
            match locked.send(&mut batch.segments, more) {
                Ok(copied) => {
                    let sent = bytes - batch.segments.bytes();
                    run.sending.spend(1, sent);
                    if let Some(traffic) = traffic {
                        traffic.count_sent(sent);
                    }
                    if let Some(host) = host {
                        let blocks = batch.reply_blocks(first..batch.segments.sent());
                        count(host, run.context, copied, blocks);
                    }
                    if batch.segments.bytes() == 0 {
                        if let Some(batch) = self.batches.pop() {
                            self.done.add(batch);
                        }
                    }
                }
                Err(error) if error != EAGAIN => return Err(error),
                Err(_) if locked.has_room() => {
                    self.stall = Some(Stall::NoMemory(clock::now() + RETRY_DELAY));
                }
                Err(_) => self.stall = Some(Stall::Full),
            }
        }
        Ok(true)
    }

    /// Ends a stall if `events` give reason to try again.
    pub(super) fn wake(&mut self, events: Events) {
        let awaited = match self.stall {
            None => return,
            Some(Stall::Full) => Events::WRITE_SPACE,
            // TCP reports room even when it has just failed to allocate.
            Some(Stall::NoMemory(_)) => Events::TIMER,
        };
        if events.any(awaited | Events::CLOSE) {
            self.stall = None;
        }
    }

    /// Whether more frames would only wait behind those that TCP has refused.
    pub(super) fn is_stalled(&self) -> bool {
        self.stall.is_some()
    }

    /// When the sender needs [`Events::TIMER`].
    pub(super) fn deadline(&self) -> Instant {
        match self.stall {
            Some(Stall::NoMemory(retry)) => retry,
            _ => Instant::NEVER,
        }
    }
}

fn count(host: &Host, context: ExecContext, copied: bool, (replies, cached): (u32, u32)) {
    match context {
        ExecContext::Softirq => host.count(Counter::ServedInSoftirq, cached),
        ExecContext::Thread => host.count(Counter::ServedInThread, cached),
    }
    if copied {
        host.count(Counter::SentCopied, replies);
    }
}
