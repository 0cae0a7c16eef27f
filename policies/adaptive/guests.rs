// SPDX-License-Identifier: GPL-2.0-only

//! Evens out the homes' loads, so that all evict at about the same age, as one cache would.
//!
//! Hashing gives some homes more of the working set than they can hold, while others keep blocks
//! that nobody wants. So a home that evicts now and then tells a random member of its group its
//! horizon, and that member answers if its own is clearly longer. The home remembers the best
//! answer. While it holds, evicted masters move to that *host*, where they keep their age, and the
//! home's note sends readers after them. A *guest* moves only once, and its next miss is at home.
//!
//! A member of the first release answers no notice, and so never becomes a host.

use coopcache::policy::{Context, NodeId};

use super::queues::{self, Tails, GUESTS};
use super::scratch::State;
use super::shadow::{noise, scale};
use super::state::{Hint, Master, Note};
use super::{homes, replacement};

/// A home asks for room this many times while it evicts a cache's worth of masters...
const ENQUIRIES: u32 = 128;
/// ...but in a small cache only once for this many.
const LEAST_INTERVAL: u32 = 4;
/// A move must lengthen a block's life by one part in this many.
const MARGIN: u32 = 7;
/// A host's horizon is trusted less each time, by one part in this many.
const DECAY: u32 = 32;

/// The member with the longest horizon that this node knows of.
#[derive(Clone, Copy)]
pub(super) struct Host {
    pub(super) id: NodeId,
    pub(super) horizon: u32,
}

/// Whether `member` is a peer in this node's group that has a cache and keeps up.
pub(super) fn can_host(cx: &Context<'_>, member: NodeId) -> bool {
    let (ours, theirs) = (cx.standing(cx.me), cx.standing(member));
    cx.is_peer(member) && theirs.group == ours.group && theirs.cache_blocks > 0 && !theirs.lagging
}

fn is_clearly_longer(horizon: u32, other: u32) -> bool {
    horizon > other.saturating_add(other / MARGIN)
}

/// For how long LRU would keep an unused master here, in real time, unless there is room.
fn horizon(cx: &Context<'_>, state: &State) -> Option<u32> {
    let age = state.shadow.horizon().filter(|_| !queues::is_roomy(cx))?;
    let at_least = Tails::of(cx, &state.shadow).younger();
    Some(state.shadow.real_age(cx, age.max(at_least)))
}

/// The horizon that a guest can expect here.
fn offered_horizon(cx: &Context<'_>, state: &State) -> u32 {
    let cached: u32 = cx.queues.iter().map(|queue| queue.len).sum();
    // Blocks that are read ahead are in no queue, and may take a quarter.
    let is_short_of_memory = cx.capacity == 0 || (!cx.has_room && cached < cx.capacity / 4 * 3);
    match is_short_of_memory {
        true => 0,
        false => horizon(cx, state).unwrap_or(u32::MAX),
    }
}

/// Returns the host for an evicted `master` and the hint for the offer, if it is worth moving.
pub(super) fn send(cx: &mut Context<'_>, master: Master) -> Option<(NodeId, Hint)> {
    let mut state = State::of(cx);
    let (host, ticks) = (state.host, state.shadow.age(master.used_at));
    let age = state.shadow.real_age(cx, ticks);
    let ours = horizon(cx, &state).unwrap_or(age);
    if let Some(peer) = peer_to_ask(cx) {
        cx.tell(peer, Hint::Full { horizon: ours });
        state.host.horizon -= host.horizon / DECAY;
    }
    let moves = is_clearly_longer(host.horizon, ours.max(age))
        && can_host(cx, host.id)
        && homes::of(cx).home == Some(cx.me);
    if moves {
        state.shadow.remove(cx, ticks);
    }
    state.store(cx);
    moves.then_some((host.id, Hint::Guest { home: cx.me, age }))
}

fn peer_to_ask(cx: &Context<'_>) -> Option<NodeId> {
    let interval = (cx.capacity / ENQUIRIES).max(LEAST_INTERVAL);
    // One draw from that many times the members says both whether to ask, and whom.
    let choices = u64::from(interval) * cx.members.len() as u64;
    let nth = scale(noise(cx, !cx.block.0), choices, 1_u64 << u32::BITS);
    let peer = *cx.members.get(usize::try_from(nth).ok()?)?;
    can_host(cx, peer).then_some(peer)
}

/// Notes the horizon of `member`, and answers if it `is_asking` and this node would be a good host.
pub(super) fn learn(cx: &mut Context<'_>, member: NodeId, horizon: u32, is_asking: bool) {
    let mut state = State::of(cx);
    let ours = offered_horizon(cx, &state);
    if is_asking && is_clearly_longer(ours, horizon) {
        cx.tell(member, Hint::Room { horizon: ours });
    }
    let Host { id, horizon: best } = state.host;
    if member == id || horizon > best || !can_host(cx, id) {
        state.host = Host {
            id: member,
            horizon,
        };
        state.store(cx);
    }
}

/// Says whether to cache a guest of that real `age`, and tells its `home` how much room is left.
pub(super) fn receive(cx: &mut Context<'_>, home: NodeId, age: u32) -> bool {
    let mut state = State::of(cx);
    let horizon = offered_horizon(cx, &state);
    cx.tell(home, Hint::Room { horizon });
    if age >= horizon {
        return false;
    }
    let ticks = state.shadow.own_age(cx, age);
    state.shadow.insert(cx, ticks);
    state.store(cx);
    let used_at = state.shadow.now.wrapping_sub(ticks);
    cx.note = Note::Master(Master {
        used_at,
        ..Master::default()
    })
    .into();
    replacement::place(cx, GUESTS)
}
