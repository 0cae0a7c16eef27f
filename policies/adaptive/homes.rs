// SPDX-License-Identifier: GPL-2.0-only

//! Homes by weighted rendezvous hashing.
//!
//! For each piece of the disk, every member draws a time from an exponential distribution whose
//! rate is its cache's size, and the earliest is the home. So shares follow donated memory, and a
//! member that joins, dies or lags moves no piece but its own.
//!
//! A reader draws among its own group, so each group is one cache, and a hit crosses no slow link.
//! It turns to the other groups only if its own has no cache that keeps up.

use coopcache::policy::{Context, NodeId, STRIPE_BLOCKS};

use super::state::Scratch;

/// A piece is a stripe, unless a cache would then hold too few for the shares to even out.
const PIECES_IN_A_CACHE: u32 = 128;
const SMALLEST_PIECE: u32 = 8;

/// The bits after the point in a time.
const FRACTION: u32 = 26;

/// The block's home, unless no member both has a cache and keeps up.
pub(super) fn home(cx: &mut Context<'_>) -> Option<NodeId> {
    // The blocks of one request come in a row and at one time, and share one draw.
    let (now, block) = (cx.now.0, cx.block.0);
    let mut scratch = Scratch::of(cx);
    if scratch.drawn_at != now || !(scratch.piece_start..scratch.piece_end).contains(&block) {
        let len = piece_blocks(cx);
        scratch.drawn_at = now;
        scratch.piece_start = block & !(len - 1);
        scratch.piece_end = scratch.piece_start.saturating_add(len);
        let (piece, group) = (scratch.piece_start, cx.standing(cx.me).group);
        scratch.home = draw(cx, piece, Some(group)).or_else(|| draw(cx, piece, None));
        scratch.store(cx);
    }
    scratch.home
}

/// A power of two.
fn piece_blocks(cx: &Context<'_>) -> u64 {
    let sizes = cx
        .members
        .iter()
        .map(|&member| cx.standing(member).cache_blocks);
    let blocks = sizes.max().unwrap_or(0) / PIECES_IN_A_CACHE;
    STRIPE_BLOCKS.min(1 << blocks.max(SMALLEST_PIECE).ilog2())
}

fn draw(cx: &Context<'_>, piece: u64, group: Option<u16>) -> Option<NodeId> {
    let piece = mix(piece);
    let entrants = cx.members.iter().filter_map(|&member| {
        let standing = cx.standing(member);
        let luck = (mix(piece ^ u64::from(member.0)) >> 32) as u32;
        let is_near = group.is_none_or(|group| group == standing.group);
        (is_near && standing.cache_blocks > 0 && !standing.lagging)
            .then(|| (member, minus_log2(luck), u64::from(standing.cache_blocks)))
    });
    let earliest =
        entrants.min_by(|(_, a, a_rate), (_, b, b_rate)| (a * b_rate).cmp(&(b * a_rate)));
    earliest.map(|(member, ..)| member)
}

/// For `x` as a fraction of one, with straight lines between the powers of two. Below 2^32.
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
