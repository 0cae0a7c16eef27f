// SPDX-License-Identifier: GPL-2.0-only

//! Hands a link's frames to TCP, and counts how the blocks among them left.

use core::{mem, time::Duration};

use coopcache::{Counter, Host as _, Instant};
use kernel::prelude::*;

use super::{
    link::LinkInner,
    poll_run::{Budget, Events, ExecContext},
    send_queue::{Batches, SentBatches},
};
use crate::{
    host::Host,
    sys::{
        clock,
        locked_socket::{LockedSocket, Taken},
    },
};

/// The pause before another try when TCP is short of memory.
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Why TCP takes no more bytes.
#[derive(Clone, Copy)]
enum Stall {
    /// The socket will say when it has room.
    Full,
    /// Memory is short. The next try is at this time.
    NoMemory(Instant),
}

/// The frames that have left the send queue and that TCP has not yet taken.
#[derive(Default)]
pub(super) struct Sender {
    batches: Batches,
    done: SentBatches,
    stall: Option<Stall>,
    /// The bytes that TCP has taken since [`Sender::take_sent`].
    sent: usize,
}

impl Sender {
    /// Sends what is here and then what is in `link`'s send queue, until TCP takes no more.
    ///
    /// Returns whether `budget` sufficed for that. `host` keeps the counters.
    pub(super) fn flush(
        &mut self,
        stream: &mut LockedSocket<'_>,
        link: &LinkInner,
        host: Option<&Host>,
        context: ExecContext,
        budget: &mut Budget,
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
            if budget.is_spent() {
                return Ok(false);
            }
            let (first, bytes) = (batch.segments.sent(), batch.segments.bytes());
            match stream.send(&mut batch.segments, more) {
                Ok(taken) => {
                    let sent = bytes - batch.segments.bytes();
                    budget.spend(1, sent);
                    self.sent += sent;
                    if let Some(host) = host {
                        count(
                            host,
                            context,
                            taken,
                            batch.reply_blocks(first..batch.segments.sent()),
                        );
                    }
                    if batch.segments.bytes() == 0 {
                        if let Some(batch) = self.batches.pop() {
                            self.done.add(batch);
                        }
                    }
                }
                Err(error) if error != EAGAIN => return Err(error),
                Err(_) if stream.has_room() => {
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

    /// The bytes that TCP has taken since the last call.
    pub(super) fn take_sent(&mut self) -> usize {
        mem::take(&mut self.sent)
    }

    /// Takes the account of what was sent since the last call.
    pub(super) fn take_done(&mut self) -> SentBatches {
        mem::take(&mut self.done)
    }
}

fn count(host: &Host, context: ExecContext, taken: Taken, (replies, cached): (u32, u32)) {
    if cached > 0 {
        match context {
            ExecContext::Softirq => host.count(Counter::ServedInSoftirq, cached),
            ExecContext::Thread => host.count(Counter::ServedInThread, cached),
        }
    }
    if taken == Taken::Copied {
        host.count(Counter::SentCopied, replies);
    }
}
