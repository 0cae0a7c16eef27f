// SPDX-License-Identifier: GPL-2.0-only

//! A power loss takes no change that was promised to survive it.
//!
//! That promise comes with the acknowledgement, unless the export is write-back. Then it comes
//! with FUA, or with a later flush: anybody's before the power loss, or the writer's at any time.

use coopcache::limits::BLOCK_SECTORS;
use coopcache::Op;

use super::timeline::{last_landing, timelines, Version};
use super::{require, Verdict};
use crate::history::{Cause, History, Moment, Request};

/// Checks every power loss in the history.
pub fn check(history: &History) -> Verdict {
    let mut landings = history.landings.iter();
    if !landings.any(|it| it.cause == Cause::PowerLoss && !it.runs.is_empty()) {
        return Ok(());
    }
    for (block, timeline) in timelines(history) {
        let versions = &timeline.versions;
        for &(id, request) in &timeline.requests {
            let lost_at = last_landing(versions, request).and_then(|nth| loss(&versions[nth..]));
            require!(
                Durability,
                lost_at.is_none_or(|lost_at| !is_promised(history, request, lost_at)),
                "at {:?}, block {block} lost request {id} on {:?} ({:?})",
                lost_at.map(|at| at.time).unwrap_or_default(),
                request.node,
                request.io
            );
        }
    }
    Ok(())
}

/// When a sector of the first of `versions` went back to something that none of them had written.
fn loss(versions: &[Version<'_>]) -> Option<Moment> {
    let touched = |version: &Version<'_>, sector: usize| version.touched & 1 << sector != 0;
    let sectors = (0..BLOCK_SECTORS as usize).filter(|&sector| touched(&versions[0], sector));
    let is_undone = |nth: usize| {
        let is_rollback = |version: &Version<'_>| version.landing.cause == Cause::PowerLoss;
        let is_older = |sector: usize| {
            let survivor = versions[nth].content[sector];
            versions[..nth]
                .iter()
                .all(|it| it.content[sector] != survivor)
        };
        is_rollback(&versions[nth]) && sectors.clone().any(is_older)
    };
    let nth = (1..versions.len()).find(|&nth| is_undone(nth))?;
    Some(versions[nth].landing.at)
}

fn is_promised(history: &History, change: &Request, lost_at: Moment) -> bool {
    let covers = |flush: &Request| match (change.success(), flush.success()) {
        (Some(written), Some(flushed)) if written.end < flushed.start => {
            flush.attachment == change.attachment || flushed.end < lost_at
        }
        _ => false,
    };
    let mut flushes = history.requests.iter().filter(|it| it.io.op == Op::Flush);
    !history.write_back || change.io.fua || flushes.any(covers)
}
