// SPDX-License-Identifier: GPL-2.0-only

//! Which blocks a node keeps.
//!
//! A new master is *on trial*. It is *proven* once it is used again sooner than the least recently
//! used proven one has been: the test of LIRS (Jiang and Zhang, 2002), which neither a scan nor a
//! loop larger than the cache can pass. The trial queue's share follows the workload as in ARC
//! (Megiddo and Modha, 2003): a miss on a block that either queue has only just lost enlarges that
//! queue. Where recency is all that counts, this ends near plain LRU.
//!
//! A copy of a block that has another home is spare, unless this node reads it again and again,
//! which shows that no page cache holds it. Then it is a *favourite*, and may displace a master.

use coopcache::policy::{Context, Queue};

use super::state::{Master, Note, Scratch};

const TRIAL: Queue = Queue::PLAIN;
const PROVEN: Queue = Queue(2);
const FAVOURITES: Queue = Queue(3);
pub(super) const QUEUES: u8 = 4;

/// A clock moves on this much for each cacheful of what it counts.
const CACHEFUL: u16 = 256;
/// Two uses this close together are one: a block read in two parts, or by a crowd.
const CORRELATED: u16 = CACHEFUL / 16;
/// A queue has only just lost a block if this much more room would have kept it.
const NEAR: u16 = CACHEFUL / 4;

/// A miss is taken to cost as much as this many trips to a home, as it does with a fast disk.
const TRIPS_IN_A_MISS: u16 = 4;
/// Favourites take at most one part in this many of a full cache.
const FAVOURITES_PART: u32 = 16;

/// No queue's share falls below this, nor that of the spare copies.
fn least_share(cx: &Context<'_>) -> u32 {
    (cx.capacity / 32).max(1)
}

/// The blocks that the two queues of masters have between them.
fn masters_share(cx: &Context<'_>) -> u32 {
    cx.capacity
        .saturating_sub(least_share(cx) + cx.state_of(FAVOURITES).len)
}

fn trial_share(cx: &Context<'_>, scratch: &Scratch) -> u32 {
    least_share(cx).saturating_add(scratch.trial_extra)
}

fn clock(cx: &Context<'_>, count: u64) -> u16 {
    let ticks = count
        .wrapping_mul(CACHEFUL.into())
        .checked_div(cx.capacity.into());
    ticks.unwrap_or(0) as u16
}

fn queue_of(note: Note) -> Queue {
    match note {
        Note::Master(Master { proven: true, .. }) => PROVEN,
        Note::Master(_) => TRIAL,
        Note::Copy {
            favourite: true, ..
        } => FAVOURITES,
        _ => Queue::SPARE,
    }
}

/// Records a use of a block whose home this is. Returns what the note is to say.
pub(super) fn touch(cx: &mut Context<'_>) -> Master {
    let mut scratch = Scratch::of(cx);
    scratch.uses = scratch.uses.wrapping_add(1);
    let now = clock(cx, scratch.uses);
    let (trial, proven) = (cx.state_of(TRIAL), cx.state_of(PROVEN));
    let horizon = age_of_oldest(cx, PROVEN, now);
    let passes = |used_at| (CORRELATED..horizon).contains(&now.wrapping_sub(used_at));

    let mut master = Master::default();
    match cx.note.into() {
        Note::Master(known) => {
            master = known;
            master.proven |= passes(known.used_at);
        }
        Note::Ghost {
            proven,
            used_at,
            left_at,
        } => {
            master.proven = passes(used_at);
            let since = clock(cx, scratch.evictions[usize::from(proven)]).wrapping_sub(left_at);
            if since < NEAR && proven {
                scratch.trial_extra = scratch.trial_extra.saturating_sub(1);
            } else if since < NEAR && now.wrapping_sub(used_at) < horizon {
                let most = masters_share(cx).saturating_sub(2 * least_share(cx));
                scratch.trial_extra = scratch.trial_extra.saturating_add(1).min(most);
            }
        }
        // While the cache fills there is nothing to prove.
        Note::None | Note::Copy { .. } => {
            master.proven = trial.len < trial_share(cx, &scratch)
                && trial.len + proven.len < masters_share(cx)
                && proven.len.saturating_add(trial_share(cx, &scratch)) < masters_share(cx);
        }
    }
    scratch.store(cx);
    master.used_at = now;
    cx.queue = Some(queue_of(Note::Master(master)));
    master
}

fn age_of_oldest(cx: &Context<'_>, queue: Queue, now: u16) -> u16 {
    match cx.state_of(queue).oldest.into() {
        Note::Master(Master { used_at, .. }) | Note::Copy { used_at, .. } => {
            now.wrapping_sub(used_at)
        }
        _ => u16::MAX,
    }
}

/// Records a use of a block that has another home.
///
/// A copy saves one trip for each read, however long, so the blocks of a long read must come back
/// that much sooner to earn their room.
pub(super) fn touch_copy(cx: &mut Context<'_>) {
    let now = clock(cx, Scratch::of(cx).uses);
    let favourite = match cx.note.into() {
        Note::Copy {
            favourite: true, ..
        } if cx.cached => true,
        Note::Copy { used_at, .. } => {
            let gap = now.wrapping_sub(used_at);
            let cost = gap.saturating_mul(cx.read_blocks.into());
            gap >= CORRELATED / TRIPS_IN_A_MISS
                && cost < age_of_oldest(cx, PROVEN, now) / TRIPS_IN_A_MISS
        }
        _ => false,
    };
    cx.note = Note::Copy {
        favourite,
        used_at: now,
    }
    .into();
    cx.queue = Some(queue_of(cx.note.into()));
}

/// Names the queue for a block that has come, and the one that makes way.
pub(super) fn place(cx: &mut Context<'_>) {
    let scratch = Scratch::of(cx);
    let (queue, now) = (queue_of(cx.note.into()), clock(cx, scratch.uses));
    let [spares, on_trial, proven, favourites] =
        [Queue::SPARE, TRIAL, PROVEN, FAVOURITES].map(|queue| cx.state_of(queue).len);
    let has_cooled = || age_of_oldest(cx, FAVOURITES, now) > age_of_oldest(cx, PROVEN, now) / 2;
    let victim = if spares + u32::from(queue == Queue::SPARE) > least_share(cx) {
        Queue::SPARE
    } else if favourites > cx.capacity / FAVOURITES_PART || (favourites > 0 && has_cooled()) {
        FAVOURITES
    } else if on_trial >= trial_share(cx, &scratch) || proven == 0 {
        TRIAL
    } else {
        PROVEN
    };
    (cx.queue, cx.victim) = (Some(queue), Some(victim));
}

/// What is worth knowing about a block that has been evicted.
pub(super) fn remember(cx: &mut Context<'_>) -> Note {
    let Note::Master(Master {
        proven, used_at, ..
    }) = cx.note.into()
    else {
        return cx.note.into();
    };
    let mut scratch = Scratch::of(cx);
    let evictions = &mut scratch.evictions[usize::from(proven)];
    *evictions = evictions.wrapping_add(1);
    let left_at = clock(cx, *evictions);
    scratch.store(cx);
    Note::Ghost {
        proven,
        used_at,
        left_at,
    }
}
