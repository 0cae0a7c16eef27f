// SPDX-License-Identifier: GPL-2.0-only

//! Each block behaves like one register: no read returns less than was known when it began.
//!
//! The order of a block's versions on the backing disk is taken as the order of its writes, so no
//! search is needed. A version becomes known when its write is acknowledged or a read returns it.
//!
//! A write may land more than once before it is acknowledged, but must change nothing afterwards.
//! One that fails may land at any later time, though not on top of a later one of its member's.
//! What a power loss rolls back is for [`durability`](super::durability) to judge.

use coopcache::limits::BLOCK_SECTORS;
use coopcache::Op;

use super::timeline::{last_landing, stems_from, timelines, within, Timeline};
use super::{require, Verdict};
use crate::history::{Cause, History, Moment, Request};

/// Checks every block that the history touches.
pub fn check(history: &History) -> Verdict {
    timelines(history)
        .iter()
        .try_for_each(|(&block, timeline)| {
            check_landings(block, timeline)?;
            check_requests(block, timeline)
        })
}

/// Every change to the block was asked for, and came in time.
fn check_landings(block: u64, timeline: &Timeline<'_>) -> Verdict {
    let authors = |nth: usize| {
        let landing = timeline.versions[nth].landing;
        let requests = timeline.requests.iter().map(|&(_, request)| request);
        requests.filter(move |request| stems_from(landing, request))
    };
    for (nth, version) in timeline.versions.iter().enumerate().skip(1) {
        let landing = version.landing;
        let changes = version.content != timeline.versions[nth - 1].content;
        if !changes || !matches!(landing.cause, Cause::Io(..)) {
            continue;
        }
        let is_overtaken = |failed: &Request, ended: Moment| {
            let is_successor = |other: &Request| {
                other.attachment == failed.attachment
                    && other.io.op == Op::Write
                    && other.started > Some(ended)
            };
            (1..nth).any(|earlier| authors(earlier).any(is_successor))
        };
        let is_in_time = |request: &Request| match request.ended {
            Some((ended, result)) if ended < landing.at => {
                result.is_err() && !is_overtaken(request, ended)
            }
            _ => true,
        };
        require!(
            Linearizability,
            authors(nth).any(is_in_time),
            "at {:?}, block {block} became {:?} through {:?}, which came too late or unasked",
            landing.at.time,
            version.content,
            landing.cause
        );
    }
    Ok(())
}

/// Gives each request that succeeded a version, in the order in which they ended.
fn check_requests(block: u64, timeline: &Timeline<'_>) -> Verdict {
    let versions = &timeline.versions[..];
    let successes = timeline.requests.iter();
    let mut successes =
        Vec::from_iter(successes.filter_map(|&(id, it)| Some((it.success()?, id, it))));
    successes.sort_by_key(|(span, ..)| span.end);

    // The newest version that was known from each moment on.
    let mut known: Vec<(Moment, usize)> = Vec::new();
    for (span, id, request) in successes {
        let earlier = known.partition_point(|&(since, _)| since < span.start);
        let floor = known[..earlier].last().map_or(0, |&(_, nth)| nth);
        let Request { node, io, .. } = request;
        let nth = if io.op == Op::Read {
            let sectors = within(block, &(io.extent.start.0..io.extent.end.0));
            let skipped = (block * BLOCK_SECTORS).saturating_sub(io.extent.start.0) as usize;
            let data = &request.data[skipped..][..sectors.len()];
            let nth = (floor..versions.len())
                .take_while(|&nth| versions[nth].landing.at < span.end)
                .find(|&nth| versions[nth].content[sectors.clone()] == *data);
            require!(
                Linearizability,
                nth.is_some(),
                "at {:?}, request {id} on {node:?} ({io:?}) got {data:?} from block {block}, \
                 which was known to have reached {:?}",
                span.end.time,
                versions.get(floor).map(|it| &it.content[sectors.clone()])
            );
            nth
        } else {
            let nth = last_landing(versions, request);
            require!(
                Linearizability,
                nth.is_some(),
                "at {:?}, request {id} on {node:?} ({io:?}) succeeded without reaching block {block}",
                span.end.time
            );
            nth
        };
        // After a rollback, a member may serve the lost data for as long as its old lease runs.
        let is_rollback = |nth: &usize| versions[*nth].landing.cause == Cause::PowerLoss;
        let nth = (0..=nth.unwrap_or(0)).rfind(|nth| !is_rollback(nth));
        if nth > known.last().map(|&(_, nth)| nth) {
            known.extend(nth.map(|nth| (span.end, nth)));
        }
    }
    Ok(())
}
