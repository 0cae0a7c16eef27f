// SPDX-License-Identifier: GPL-2.0-only

//! Decides which blocks a node keeps.
//!
//! A new master is on *probation*. It becomes *protected* if its reuse distance is less than the
//! age of the oldest protected block. This is the test of LIRS (Jiang and Zhang, 2002), which
//! neither a scan nor a loop larger than the cache can pass. The probation queue's share follows
//! the workload as in ARC (Megiddo and Modha, 2003): a miss on a block that either queue has only
//! just lost enlarges that queue. Where only recency counts, the result is close to plain LRU.
//!
//! A copy of a block that has another home is spare, unless this node reads it again and again,
//! which shows that no page cache holds it. Then the copy is *hot*, and may displace a master.

use coopcache::policy::{Context, NodeId, Queue};

use super::state::{Master, Note, EVICTIONS, PROBATION_EXTRA, USES};

const PROBATION: Queue = Queue::PLAIN;
const PROTECTED: Queue = Queue(2);
const HOT: Queue = Queue(3);
const DEPUTY: Queue = Queue(4);
pub(super) const QUEUES: u8 = 5;

/// A clock advances by this much when it has counted as many events as the cache has blocks.
const PER_CACHE: u16 = 256;
/// A clock is stored with this many bits after the point, so it wraps when its reading does.
const FRACTION_BITS: u32 = u64::BITS - u16::BITS;
/// Two uses this close together count as one: a block read in two parts, or in one burst.
const CORRELATED: u16 = PER_CACHE / 16;
/// A queue has only just lost a block if this much more room would have kept it.
const NEAR: u16 = PER_CACHE / 4;

/// A miss is taken to cost as much as this many trips to a home, as it does with a fast disk.
const TRIPS_IN_A_MISS: u16 = 4;
/// Hot copies take at most one part in this many of a full cache.
const HOT_PART: u32 = 16;

/// The fewest blocks that a queue, including that of the spare copies, is entitled to.
fn least_share(cx: &Context<'_>) -> u32 {
    (cx.capacity / 32).max(1)
}

/// The blocks that the two queues of masters have between them.
fn masters_share(cx: &Context<'_>) -> u32 {
    let reserved = least_share(cx) + cx.state_of(HOT).len;
    cx.capacity.saturating_sub(reserved)
}

/// Whether masters leave enough of the cache for deputies' copies. All nodes fill at about one pace.
pub(super) fn is_roomy(cx: &Context<'_>) -> bool {
    let masters = [PROBATION, PROTECTED, HOT].map(|queue| cx.state_of(queue).len);
    masters.iter().sum::<u32>() <= cx.capacity - cx.capacity / 8
}

fn probation_share(cx: &Context<'_>) -> u32 {
    least_share(cx).saturating_add(cx.scratch[PROBATION_EXTRA] as u32)
}

/// Reads the clock that is at `index` in the scratch space.
fn clock(cx: &Context<'_>, index: usize) -> u16 {
    (cx.scratch[index] >> FRACTION_BITS) as u16
}

/// Counts an event on that clock. The capacity changes often, so each step is scaled as it is taken.
fn advance(cx: &mut Context<'_>, index: usize) -> u16 {
    let step = (u64::from(PER_CACHE) << FRACTION_BITS).div_ceil(cx.capacity.max(1).into());
    cx.scratch[index] = cx.scratch[index].wrapping_add(step);
    clock(cx, index)
}

fn queue_of(note: Note) -> Queue {
    match note {
        Note::Master(master) if master.is_deputy => DEPUTY,
        Note::Master(master) if master.protected => PROTECTED,
        Note::Master(_) => PROBATION,
        Note::Copy { hot: true, .. } => HOT,
        _ => Queue::SPARE,
    }
}

/// Records a use of a block whose home is this node. The caller stores the result in the note.
pub(super) fn touch(cx: &mut Context<'_>, as_deputy: bool) -> Master {
    let now = advance(cx, USES);
    let (probation, protected) = (cx.state_of(PROBATION), cx.state_of(PROTECTED));
    let horizon = age_of_oldest(cx, PROTECTED, now);
    let passes = |used_at| (CORRELATED..horizon).contains(&now.wrapping_sub(used_at));

    let mut master = Master::default();
    match cx.note.into() {
        Note::Master(known) => {
            master = known;
            master.protected |= passes(known.used_at);
        }
        Note::Ghost {
            protected,
            used_at,
            left_at,
        } => {
            master.protected = passes(used_at);
            let since = clock(cx, EVICTIONS + usize::from(protected)).wrapping_sub(left_at);
            let extra = cx.scratch[PROBATION_EXTRA];
            if since < NEAR && protected {
                cx.scratch[PROBATION_EXTRA] = extra.saturating_sub(1);
            } else if since < NEAR && now.wrapping_sub(used_at) < horizon {
                let most = masters_share(cx).saturating_sub(2 * least_share(cx));
                cx.scratch[PROBATION_EXTRA] = extra.saturating_add(1).min(most.into());
            }
        }
        // While the cache fills, new masters are protected at once.
        Note::None | Note::Copy { .. } => {
            let (share, total) = (probation_share(cx), masters_share(cx));
            // What the disk node has read for deputies is on probation, and has not filled it.
            let is_filling = probation.len < share || cx.me == NodeId::ORIGIN;
            master.protected = is_filling && protected.len.saturating_add(share) < total;
        }
    }
    (master.used_at, master.is_deputy) = (now, as_deputy);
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
/// that much sooner to be worth their memory.
pub(super) fn touch_copy(cx: &mut Context<'_>) {
    let now = clock(cx, USES);
    let hot = match cx.note.into() {
        Note::Copy { hot: true, .. } if cx.cached => true,
        Note::Copy { used_at, .. } => {
            let gap = now.wrapping_sub(used_at);
            let cost = gap.saturating_mul(cx.read_blocks.into());
            gap >= CORRELATED / TRIPS_IN_A_MISS
                && cost < age_of_oldest(cx, PROTECTED, now) / TRIPS_IN_A_MISS
        }
        _ => false,
    };
    let note = Note::Copy { hot, used_at: now };
    (cx.note, cx.queue) = (note.into(), Some(queue_of(note)));
}

/// Names the queue for a block that has arrived, and the queue to evict from.
pub(super) fn place(cx: &mut Context<'_>) {
    let (queue, now) = (queue_of(cx.note.into()), clock(cx, USES));
    let [spares, probation, protected, hot] =
        [Queue::SPARE, PROBATION, PROTECTED, HOT].map(|queue| cx.state_of(queue).len);
    let has_cooled = || age_of_oldest(cx, HOT, now) > age_of_oldest(cx, PROTECTED, now) / 2;
    let victim = if spares + u32::from(queue == Queue::SPARE) > least_share(cx) {
        Queue::SPARE
    } else if cx.state_of(DEPUTY).len > 0 {
        DEPUTY
    } else if hot > cx.capacity / HOT_PART || (hot > 0 && has_cooled()) {
        HOT
    } else if probation >= probation_share(cx) || protected == 0 {
        PROBATION
    } else {
        PROTECTED
    };
    (cx.queue, cx.victim) = (Some(queue), Some(victim));
}

/// Returns the note for a block that has been evicted. A master leaves a ghost entry, as in ARC.
pub(super) fn remember(cx: &mut Context<'_>) -> Note {
    let master = match cx.note.into() {
        Note::Master(master) if master.is_deputy => return Note::None,
        Note::Master(master) => master,
        other => return other,
    };
    Note::Ghost {
        protected: master.protected,
        used_at: master.used_at,
        left_at: advance(cx, EVICTIONS + usize::from(master.protected)),
    }
}
