// SPDX-License-Identifier: GPL-2.0-only

//! Chooses homes by weighted rendezvous hashing.
//!
//! For each chunk of the disk, every member draws a time from an exponential distribution whose
//! rate is its cache's size, and the earliest is the home. So shares follow the cache sizes, and
//! when a member joins, dies or lags, only its own chunks change their home.
//!
//! A reader draws among its own group, so each group is one cache, and a hit crosses no slow link.
//! It turns to the other groups only if its own has no member that has a cache and does not lag.
//!
//! Every miss needs the disk node's link, so that is the last link to spend on hits. While clients
//! have memory to spare, a *deputy* therefore stands in for the disk node as the home of each chunk.

use coopcache::policy::{Context, NodeId, STRIPE_BLOCKS};

use super::state::LAST_HOME;

/// A chunk is a stripe, unless a cache would then hold too few chunks for the shares to even out.
const CHUNKS_IN_A_CACHE: u32 = 128;
const SMALLEST_CHUNK: u32 = 8;

/// The number of bits after the binary point in a drawn time.
const FRACTION: u32 = 26;

/// Who looks after a block.
#[derive(Clone, Copy, Default)]
pub(super) struct Homes {
    /// Its home, unless every member lags or has no cache.
    pub(super) home: Option<NodeId>,
    /// If that is the disk node, the client that would be the home without it.
    pub(super) deputy: Option<NodeId>,
}

pub(super) fn of(cx: &mut Context<'_>) -> Homes {
    // The blocks of one request come in a row and at one time, and share one draw.
    let (now, block) = (cx.now.0, cx.block.0);
    let [.., drawn_at, start, end, last] = *cx.scratch;
    if drawn_at == now && (start..end).contains(&block) {
        let id = |shift: u32| ((last >> shift) as u16).checked_sub(1).map(NodeId);
        let (home, deputy) = (id(0), id(16));
        return Homes { home, deputy };
    }
    let len = chunk_blocks(cx);
    let (start, group) = (block & !(len - 1), cx.standing(cx.me).group);
    let near = draw(cx, cx.members, start, Some(group));
    let home = near.or_else(|| draw(cx, cx.members, start, None));
    let deputy = match (near, cx.members) {
        (Some(NodeId::ORIGIN), [_, clients @ ..]) => draw(cx, clients, start, Some(group)),
        _ => None,
    };
    let number = |id: Option<NodeId>| id.map_or(0, |id| u64::from(id.0) + 1);
    let last = number(home) | number(deputy) << 16;
    cx.scratch[LAST_HOME..].copy_from_slice(&[now, start, start.saturating_add(len), last]);
    Homes { home, deputy }
}

/// The number of blocks in a chunk, which is a power of two.
fn chunk_blocks(cx: &Context<'_>) -> u64 {
    let sizes = cx.members.iter().map(|&id| cx.standing(id).cache_blocks);
    let blocks = sizes.max().unwrap_or(0) / CHUNKS_IN_A_CACHE;
    STRIPE_BLOCKS.min(1 << blocks.max(SMALLEST_CHUNK).ilog2())
}

/// Returns that of `members`, from `group` if one is given, that draws the earliest time for `chunk`.
fn draw(cx: &Context<'_>, members: &[NodeId], chunk: u64, group: Option<u16>) -> Option<NodeId> {
    let chunk = mix(chunk);
    let candidates = members.iter().filter_map(|&member| {
        let standing = cx.standing(member);
        let hash = (mix(chunk ^ u64::from(member.0)) >> 32) as u32;
        let is_near = group.is_none_or(|group| group == standing.group);
        (is_near && standing.cache_blocks > 0 && !standing.lagging)
            .then(|| (member, minus_log2(hash), u64::from(standing.cache_blocks)))
    });
    let earliest =
        candidates.min_by(|(_, a, a_rate), (_, b, b_rate)| (a * b_rate).cmp(&(b * a_rate)));
    earliest.map(|(member, ..)| member)
}

/// Approximates -log2(x / 2^32) linearly between powers of two. The result is below 2^32.
fn minus_log2(x: u32) -> u64 {
    let zeros = (x | 1).leading_zeros();
    let mantissa = ((x << zeros) << 1) >> (u32::BITS - FRACTION);
    (u64::from(zeros + 1) << FRACTION) - u64::from(mantissa)
}

/// SplitMix64's output function.
fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
