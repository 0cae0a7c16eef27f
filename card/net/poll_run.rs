// SPDX-License-Identifier: GPL-2.0-only

//! One run of a link's work item: its context, its events and its budget, as in a NAPI poll.

use core::ops::{BitOr, BitOrAssign};

/// Where a poll run executes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ExecContext {
    /// It runs right after the interrupt or the unlock that raised its event, and can't sleep.
    Softirq,
    /// It runs in a worker, which competes with the node's other tasks.
    Thread,
}

/// What has happened to a link since its last poll run.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Events(u8);

impl Events {
    pub(super) const NONE: Self = Self(0);
    /// The socket has bytes, an error or a new state.
    pub(super) const INPUT: Self = Self(1 << 0);
    /// The send queue has frames.
    pub(super) const OUTPUT: Self = Self(1 << 1);
    /// The link is new.
    pub(super) const START: Self = Self(1 << 2);
    /// The socket is no longer full.
    pub(super) const WRITE_SPACE: Self = Self(1 << 3);
    /// The link's timer has fired.
    pub(super) const TIMER: Self = Self(1 << 4);
    /// The link is to close after a last flush.
    pub(super) const CLOSE: Self = Self(1 << 5);
    /// The link is to close at once.
    pub(super) const ABORT: Self = Self(1 << 6);

    /// Whether any of `events` has happened.
    pub(super) fn any(self, events: Self) -> bool {
        self.0 & events.0 != 0
    }

    /// These events less `events`.
    pub(super) fn without(self, events: Self) -> Self {
        Self(self.0 & !events.0)
    }

    /// The cheapest context that can process these events.
    pub(super) fn context(self) -> ExecContext {
        match self.without(Self::INPUT | Self::OUTPUT) {
            Self::NONE => ExecContext::Softirq,
            _ => ExecContext::Thread,
        }
    }
}

impl BitOr for Events {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Events {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

/// The work that a run may still do in one direction, measured in bytes.
pub(super) struct Budget(usize);

impl Budget {
    /// The budget of a new run, which is a few hundred microseconds of copying.
    const BYTES: usize = 1 << 20;
    /// The cost of a step, however few bytes it moves, so that tiny frames are not free.
    const STEP_BYTES: usize = 1 << 10;

    /// A budget that never runs out, for work that is bounded by other means.
    pub(super) const UNLIMITED: Self = Self(usize::MAX);

    /// Pays for `steps` steps that moved `bytes` bytes in all.
    pub(super) fn spend(&mut self, steps: usize, bytes: usize) {
        let cost = steps.saturating_mul(Self::STEP_BYTES).saturating_add(bytes);
        self.0 = self.0.saturating_sub(cost);
    }

    pub(super) fn is_spent(&self) -> bool {
        self.0 == 0
    }
}

/// One run of a link's work item. Work beyond its budget is left for the next run, in a thread.
pub(super) struct PollRun {
    pub(super) context: ExecContext,
    pub(super) receiving: Budget,
    /// This is separate from `receiving`, so that a flood of input does not hold back its replies.
    pub(super) sending: Budget,
    rounds: u8,
}

impl PollRun {
    /// How many rounds of events one run processes.
    const ROUNDS: u8 = 8;

    pub(super) fn new(context: ExecContext) -> Self {
        Self {
            context,
            receiving: Budget(Budget::BYTES),
            sending: Budget(Budget::BYTES),
            rounds: Self::ROUNDS,
        }
    }

    /// Starts a round for `events`. Returns false if this run can't process them.
    pub(super) fn start_round(&mut self, events: Events) -> bool {
        let fits = self.context == ExecContext::Thread || events.context() == ExecContext::Softirq;
        if !fits || self.rounds == 0 {
            return false;
        }
        self.rounds -= 1;
        true
    }
}

/// Whether a link's reads come in bursts, as they do from a deep queue.
///
/// Softirq service saves a wake-up, which pays when one request waits. But it answers each packet by
/// itself, where a thread lets requests gather and sends far fewer. So it gives way during bursts.
#[derive(Default)]
pub(super) struct Bursts {
    /// How many more inputs must come without a burst until softirq service returns.
    calm_needed: u8,
}

impl Bursts {
    /// The frames in one input from which it is a burst.
    const FRAMES: u32 = 4;
    /// The inputs for which one burst counts.
    const INPUTS: u8 = 32;

    pub(super) fn note_input(&mut self, frames: u32) {
        self.calm_needed = match frames {
            Self::FRAMES.. => Self::INPUTS,
            _ => self.calm_needed.saturating_sub(1),
        };
    }

    pub(super) fn are_recent(&self) -> bool {
        self.calm_needed > 0
    }
}
