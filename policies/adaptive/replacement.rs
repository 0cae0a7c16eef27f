// SPDX-License-Identifier: GPL-2.0-only

//! Decides which blocks a node keeps.
//!
//! A new master is on *probation*. It becomes *protected* if its reuse distance is less than the
//! age of the oldest protected block. This is the test of LIRS (Jiang and Zhang, 2002), which
//! neither a scan nor a loop larger than the cache can pass. The oldest master is evicted, as under
//! LRU, unless the ledger (`ledger.rs`) lets a younger one on probation go in its place.
//!
//! A copy of a block that has another home is spare, unless this node reads it again and again,
//! which shows that no page cache holds it. Then the copy is *hot*. Either kind displaces a master
//! only as far as the ledger allows.

use coopcache::policy::{Context, Queue};

use super::ledger::Reuse;
use super::queues::{self, Tails, DEPUTY, GUESTS, HOT, PROBATION, PROTECTED};
use super::scratch::State;
use super::shadow::{noise, TICKS};
use super::state::{Master, Note};

/// Two uses this close together count as one: a block read in two parts, or in one burst.
const CORRELATED: u16 = TICKS / 16;
/// A miss is taken to cost as much as this many trips to a home, as it does with a fast disk.
const TRIPS_IN_A_MISS: u16 = 4;
/// Hot copies take at most one part in this many of a full cache.
const HOT_PART: u32 = 16;
/// One in this many spare copies leaves a note. More would crowd out the masters' ghosts.
const REMEMBERED_COPIES: u32 = 4;

/// The fewest blocks on probation, and the most spare copies in a full cache.
fn small_share(cx: &Context<'_>) -> u32 {
    (cx.capacity / 32).max(1)
}

/// The age of the block's last use as a master, and how the ledger sees that.
fn last_use(cx: &Context<'_>, state: &State) -> Option<(u16, Reuse)> {
    let (Note::Master(Master {
        used_at, protected, ..
    })
    | Note::Ghost { used_at, protected }) = cx.note.into()
    else {
        return None;
    };
    let (shadow, age) = (&state.shadow, state.shadow.age(used_at));
    let depth = Tails::of(cx, shadow).depth(cx, shadow, age);
    Some((age, Reuse { depth, protected }))
}

/// Records a use of a block whose home is this node. The caller stores the result in the note.
pub(super) fn touch(cx: &mut Context<'_>, as_deputy: bool) -> Master {
    let (mut state, note) = (State::of(cx), cx.note.into());
    let (age, reuse) = last_use(cx, &state).unzip();
    let limit = queues::tail(cx, &state.shadow, PROTECTED).unwrap_or(u16::MAX);
    let passes = age.is_some_and(|age| (CORRELATED..limit).contains(&age));
    let taken = queues::len(cx, [PROTECTED, HOT]).saturating_add(2 * small_share(cx));
    let has_room = taken < cx.capacity;

    let mut master = Master::default();
    match note {
        Note::Master(known) => {
            master = Master {
                protected: known.protected || passes,
                ..known
            }
        }
        Note::Ghost { .. } => {
            master.protected = passes || (has_room && state.ledger.is_promising())
        }
        // Until anything is known, the blocks wait in one queue, which can be kept if a loop shows.
        _ => {
            let is_filling = queues::len(cx, [PROBATION]) < small_share(cx);
            master.protected = has_room && (is_filling || state.ledger.is_blank());
        }
    }
    (master.used_at, master.is_deputy) = (state.shadow.now, as_deputy || master.is_foreign);
    if !master.is_deputy {
        let hit = matches!(note, Note::Master(_));
        state.ledger.settle(cx, reuse, hit, state.shadow.is_full());
        state.shadow.count_use(cx, age);
        state.store(cx);
    }
    cx.queue = Some(queues::of(Note::Master(master)));
    master
}

/// The block has come from another cell, which keeps it. So here it takes only spare memory.
pub(super) fn mark_foreign(cx: &mut Context<'_>, mut master: Master) {
    if !master.is_deputy {
        forget(cx, false);
    }
    (master.is_deputy, master.is_foreign) = (true, true);
    cx.note = Note::Master(master).into();
}

/// Drops the note on a block that has been written, or that goes back to its home.
pub(super) fn forget(cx: &mut Context<'_>, is_missed: bool) {
    let mut state = State::of(cx);
    if let Some((age, reuse)) = last_use(cx, &state) {
        if is_missed && reuse.is_lru_hit() {
            state.ledger.settle(cx, Some(reuse), false, true);
        }
        state.shadow.remove(cx, age);
        state.store(cx);
    }
    cx.note = Note::None.into();
}

/// Records a use of a block that has another home.
///
/// A copy saves one trip for each read, however long, so the blocks of a long read must come back
/// that much sooner to be worth their memory.
pub(super) fn touch_copy(cx: &mut Context<'_>) {
    let shadow = State::of(cx).shadow;
    let hot = match cx.note.into() {
        Note::Copy { hot: true, .. } if cx.cached => true,
        Note::Copy { used_at, .. } => {
            let gap = shadow.age(used_at);
            let cost = gap.saturating_mul(cx.read_blocks.into());
            let limit = queues::tail(cx, &shadow, PROTECTED).unwrap_or(u16::MAX);
            gap >= CORRELATED / TRIPS_IN_A_MISS && cost < limit / TRIPS_IN_A_MISS
        }
        _ => false,
    };
    let note = Note::Copy {
        hot,
        used_at: shadow.now,
    };
    (cx.note, cx.queue) = (note.into(), Some(queues::of(note)));
}

/// Names the queue to evict from for a block that joins `queue`. Returns whether to cache it.
pub(super) fn place(cx: &mut Context<'_>, queue: Queue) -> bool {
    let State { shadow, ledger, .. } = State::of(cx);
    let tail = |queue| queues::tail(cx, &shadow, queue);
    let [spares, hot] = [Queue::SPARE, HOT].map(|it| cx.state_of(it).len + u32::from(it == queue));
    let (tails, for_copies) = (Tails::of(cx, &shadow), ledger.room_for_copies(cx));
    let has_cooled = || tail(HOT) > Some(tails.protected.unwrap_or(u16::MAX) / 2);
    let may_go_early = |age| {
        queues::len(cx, [PROBATION, GUESTS]) >= small_share(cx)
            && ledger.may_evict_at(shadow.depth(age))
    };
    let victim = if spares > small_share(cx).min(for_copies / 2) {
        Queue::SPARE
    } else if cx.state_of(DEPUTY).len > 0 {
        DEPUTY
    } else if hot > (cx.capacity / HOT_PART).min(for_copies - spares) || has_cooled() {
        HOT
    } else if tails.probation < tails.protected && !tails.probation.is_some_and(may_go_early) {
        PROTECTED
    } else if tail(GUESTS) >= tail(PROBATION) {
        GUESTS
    } else {
        PROBATION
    };
    (cx.queue, cx.victim) = (Some(queue), Some(victim));
    let is_own_victim = victim == queue && cx.state_of(queue).len == 0;
    cx.capacity > 0 && (cx.has_room || !is_own_victim)
}

/// Returns the note for a block that is not to be cached any more. A master leaves a *ghost*.
pub(super) fn remember(cx: &mut Context<'_>) -> Note {
    // The blocks of one read share their luck.
    let is_unlucky = || noise(cx, cx.block.stripe().0) > u32::MAX / REMEMBERED_COPIES;
    match cx.note.into() {
        Note::Master(master) if master.is_deputy => Note::None,
        Note::Master(Master {
            protected, used_at, ..
        }) => {
            let mut state = State::of(cx);
            state.shadow.count_drop(used_at);
            state.store(cx);
            Note::Ghost { protected, used_at }
        }
        Note::Copy { hot: false, .. } if is_unlucky() => Note::None,
        other => other,
    }
}
