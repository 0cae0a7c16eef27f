// SPDX-License-Identifier: GPL-2.0-only

//! Follows a plain LRU cache that has all of this node's memory for masters, without listing it.
//!
//! A block's *depth* is the number of distinct blocks used since it was, and LRU holds those that
//! are at most a cache deep. Notes carry the time of their last use, by a clock that counts uses.
//! The shadow counts the exact depth of three *marks* on that clock, and interpolates between them.
//! The oldest mark lies beyond the *horizon*, which is the age at which LRU evicts.

use coopcache::policy::Context;

/// The depth of a full cache. The capacity changes often, so no state is kept in blocks.
pub(super) const CACHE: u16 = 8192;
/// The clock advances by this much in as many uses as the cache has blocks.
pub(super) const TICKS: u16 = 256;
/// So that ages don't wrap, the clock ignores repeated uses once the newest mark is this old.
const STALL: u16 = 16 * TICKS;
/// Real ages keep this many bits, so that neighbouring blocks can share a message.
const PRECISION: u32 = 5;

/// A random number that depends only on `seed` and the time.
pub(super) fn noise(cx: &Context<'_>, seed: u64) -> u32 {
    ((seed ^ cx.now.0.rotate_left(20)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// One block's part of `whole`, which stands for the cache. Rounding at random keeps sums true.
pub(super) fn per_block(cx: &Context<'_>, whole: u16) -> u16 {
    let capacity = u64::from(cx.capacity.max(1));
    let dither = (u64::from(noise(cx, cx.block.0)) * capacity) >> u32::BITS;
    scale(u64::from(whole) + dither, 1_u8, capacity) as u16
}

/// Multiplies `value` by a fraction.
pub(super) fn scale(value: impl Into<u64>, times: impl Into<u64>, over: impl Into<u64>) -> u64 {
    value.into().saturating_mul(times.into()) / over.into().max(1)
}

/// Real time, in units of 66 µs. It wraps after three days.
fn real_time(cx: &Context<'_>) -> u32 {
    (cx.now.0 >> 16) as u32
}

/// A moment on the clock.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub(super) at: u16,
    /// The distinct blocks that have been used since.
    pub(super) depth: u16,
}

/// The shadow cache of one shard.
#[derive(Clone, Copy)]
pub(super) struct Shadow {
    pub(super) now: u16,
    /// From the newest to the oldest.
    pub(super) marks: [Mark; 3],
    /// The real time of the oldest mark.
    pub(super) since: u32,
    /// The latest use of any master that the real cache has dropped. It holds all that are younger.
    pub(super) dropped_at: u16,
}

impl Shadow {
    pub(super) fn age(&self, used_at: u16) -> u16 {
        self.now.wrapping_sub(used_at)
    }

    /// The spans between the present and the marks, as the ticks and the depth at either end.
    fn spans(&self) -> impl Iterator<Item = [(u32, u32); 2]> {
        let ends = self
            .marks
            .map(|it| (u32::from(self.age(it.at)) + 1, it.depth.into()));
        [(0, 0)].into_iter().chain(ends).zip(ends).map(Into::into)
    }

    /// The depth of the blocks of that `age`, or the largest number if no mark is as old.
    pub(super) fn depth(&self, age: u16) -> u32 {
        let age = u32::from(age);
        let span = self.spans().find(|&[_, (end, _)]| age < end);
        span.map_or(u32::MAX, |[(start, near), (end, far)]| {
            // The blocks are taken to be in the middle of their tick.
            let (part, whole) = (2 * (age - start) + 1, 2 * (end - start));
            near + scale(far.saturating_sub(near), part, whole) as u32
        })
    }

    pub(super) fn is_full(&self) -> bool {
        self.marks[2].depth >= CACHE
    }

    /// The age at which LRU evicts, unless it still has room.
    pub(super) fn horizon(&self) -> Option<u16> {
        let full = u32::from(CACHE);
        let [(start, near), (end, far)] = self.spans().find(|&[_, (_, far)]| far >= full)?;
        let within = scale(end.saturating_sub(start), full - near, far - near);
        u16::try_from(u64::from(start) + within).ok()
    }

    /// The age of the oldest mark, in ticks and in real time.
    fn pace(&self, cx: &Context<'_>) -> (u32, u32) {
        let ticks = u32::from(self.age(self.marks[2].at)) + 1;
        (ticks, real_time(cx).wrapping_sub(self.since))
    }

    /// Converts an `age` to real time, in which nodes can compare it.
    pub(super) fn real_age(&self, cx: &Context<'_>, age: u16) -> u32 {
        let (ticks, real) = self.pace(cx);
        let age = scale(age, real, ticks).try_into().unwrap_or(u32::MAX);
        age & !(u32::MAX >> (age | 1).leading_zeros() >> PRECISION)
    }

    /// Undoes [`Shadow::real_age`], as far back as the oldest mark.
    pub(super) fn own_age(&self, cx: &Context<'_>, real_age: u32) -> u16 {
        let (ticks, real) = self.pace(cx);
        scale(real_age, ticks, real).min((ticks - 1).into()) as u16
    }

    /// Records a use of a block that is new, or was last used `age` ago.
    pub(super) fn count_use(&mut self, cx: &Context<'_>, age: Option<u16>) {
        let [newest, _, oldest] = self.marks;
        if oldest.depth == 0 {
            self.since = real_time(cx);
        }
        let (is_first, step) = (
            |mark_age| age.is_none_or(|age| age > mark_age),
            per_block(cx, CACHE),
        );
        self.adjust(is_first, |depth| depth.saturating_add(step));
        let stint = self.age(newest.at);
        if stint < STALL || is_first(stint) {
            self.tick(cx, per_block(cx, TICKS));
        }
    }

    /// Advances the clock, and sets a new mark once the oldest is no longer needed.
    fn tick(&mut self, cx: &Context<'_>, ticks: u16) {
        let [newest, middle, oldest] = self.marks;
        let at = self.now.wrapping_add(1);
        self.now = self.now.wrapping_add(ticks);
        let is_due = newest.depth >= CACHE / 2 && (middle.depth >= CACHE || middle.at == oldest.at);
        if ticks > 0 && (is_due || self.age(newest.at) >= 2 * STALL) {
            let (ticks, real) = self.pace(cx);
            let later = scale(middle.at.wrapping_sub(oldest.at), real, ticks);
            self.since = self.since.wrapping_add(later as u32);
            self.marks = [Mark { at, depth: 0 }, newest, middle];
        }
    }

    /// Records that the real cache has dropped a master.
    pub(super) fn count_drop(&mut self, used_at: u16) {
        if self.age(used_at) < self.age(self.dropped_at) {
            self.dropped_at = used_at;
        }
    }

    /// Adds a block of that `age`, which another node has looked after so far.
    pub(super) fn insert(&mut self, cx: &Context<'_>, age: u16) {
        let step = per_block(cx, CACHE);
        self.adjust(
            |mark_age| age <= mark_age,
            |depth| depth.saturating_add(step),
        );
    }

    /// Takes a block of that `age` out.
    pub(super) fn remove(&mut self, cx: &Context<'_>, age: u16) {
        let step = per_block(cx, CACHE);
        self.adjust(
            |mark_age| age <= mark_age,
            |depth| depth.saturating_sub(step),
        );
    }

    /// Changes the depth of each mark whose age `is_affected`.
    fn adjust(&mut self, is_affected: impl Fn(u16) -> bool, change: impl Fn(u16) -> u16) {
        for mark in &mut self.marks {
            if is_affected(self.now.wrapping_sub(mark.at)) {
                mark.depth = change(mark.depth);
            }
        }
    }
}
