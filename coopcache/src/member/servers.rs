// SPDX-License-Identifier: GPL-2.0-only

//! The nodes that a member may get its disk from, and which of them to dial when.
//!
//! A member goes round the list, so all who lose one server move to the same next one. It stays
//! wherever it is admitted, because a move back would part it from the members that remain.

use core::{net::SocketAddr, time::Duration};

use crate::limits::{DIAL_PATIENCE, KEEPALIVE_TIMEOUT, MAX_SERVERS, OPENING_TRIES};
use crate::limits::{REDIAL_DELAY, SERVER_PENALTY, TICK};
use crate::{Config, Instant, Refusal, Server};

pub(crate) struct Servers {
    /// Each server, and when it last failed. The first `len` are in use.
    all: [(Server, Instant); MAX_SERVERS],
    len: usize,
    /// The one that has the session, or is to get the next.
    present: usize,
    /// Since the last join, the whole rounds in which every dial has failed, and the dials after those.
    rounds: u8,
    misses: usize,
    /// How often in a row the present server has said that it is opening the revision.
    waits: u8,
}

impl Servers {
    pub(crate) fn new(config: &Config) -> Self {
        let untried = |address| {
            let refusal = None;
            (Server { address, refusal }, Instant(0))
        };
        let (mut all, mut len) = ([untried(config.server); MAX_SERVERS], 1);
        for (place, &mirror) in all[1..].iter_mut().zip(config.mirrors.iter().flatten()) {
            (*place, len) = (untried(mirror), len + 1);
        }
        Self {
            all,
            len,
            present: 0,
            rounds: 0,
            misses: 0,
            waits: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Server> + '_ {
        self.all.iter().take(self.len).map(|&(server, _)| server)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.all[self.present].0.address
    }

    /// Whether every server has turned the member down for a reason that will not pass.
    pub(super) fn have_all_refused(&self) -> bool {
        (self.iter()).all(|server| server.refusal.is_some_and(|it| !it.may_pass()))
    }

    /// Whether there is another server that has not failed lately.
    pub(super) fn has_spare(&self, now: Instant) -> bool {
        let mut all = self.all.iter().take(self.len).enumerate();
        all.any(|(nth, (server, failed_at))| {
            nth != self.present && (server.refusal.is_none() || now >= *failed_at + SERVER_PENALTY)
        })
    }

    /// How long a dial may take before the next server gets its turn. It doubles with each round.
    pub(super) fn patience(&self) -> Duration {
        match self.len {
            1 => Duration::MAX,
            _ => Self::patience_in(self.rounds),
        }
    }

    fn patience_in(round: u8) -> Duration {
        KEEPALIVE_TIMEOUT.min(DIAL_PATIENCE * (1 << round.min(4)))
    }

    /// How long a peer that has lost its server together with this node may take to try all.
    pub(super) fn longest_round(&self) -> Duration {
        let dial = Self::patience_in(self.rounds.saturating_add(1)).max(self.patience());
        (dial.min(KEEPALIVE_TIMEOUT) + TICK) * self.len as u32 + REDIAL_DELAY
    }

    /// The present server has admitted the member. Only a sealed image may come from another later.
    pub(super) fn on_join(&mut self, is_sealed: bool) {
        self.all[self.present].0.refusal = None;
        (self.rounds, self.misses, self.waits) = (0, 0, 0);
        if !is_sealed {
            (self.all[0], self.present, self.len) = (self.all[self.present], 0, 1);
        }
    }

    /// Records why the present server is not in use. Returns whether that is news.
    pub(super) fn blame(&mut self, reason: Refusal, now: Instant) -> bool {
        let (server, failed_at) = &mut self.all[self.present];
        *failed_at = now;
        server.refusal.replace(reason) != Some(reason)
    }

    pub(super) fn move_on(&mut self) {
        let next = Some(self.present + 1).filter(|&next| next < self.len);
        (self.present, self.waits) = (next.unwrap_or(0), 0);
    }

    /// Whether to try the present server again at once, since it is opening the revision.
    pub(super) fn awaits_opening(&mut self) -> bool {
        self.waits = self.waits.saturating_add(1);
        self.waits <= OPENING_TRIES
    }

    /// A dial has failed. Returns the pause before the next, which follows each round.
    pub(super) fn on_miss(&mut self) -> Duration {
        self.move_on();
        self.misses += 1;
        if self.misses < self.len {
            return Duration::ZERO;
        }
        (self.rounds, self.misses) = (self.rounds.saturating_add(1), 0);
        REDIAL_DELAY
    }
}
