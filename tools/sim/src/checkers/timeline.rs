// SPDX-License-Identifier: GPL-2.0-only

//! The contents that a block has had on the backing disk, and the requests behind them.

use std::collections::BTreeMap;
use std::ops::Range;

use coopcache::limits::BLOCK_SECTORS;
use coopcache::Op;

use crate::history::{Cause, History, Landing, Request};
use crate::{Pattern, ZEROS};

/// One content of a block.
pub(super) struct Version<'a> {
    pub(super) content: [Pattern; BLOCK_SECTORS as usize],
    /// Which of the sectors the landing touched, one bit each.
    pub(super) touched: u8,
    pub(super) landing: &'a Landing,
}

/// A block's versions, of which the first is the new disk's, and the requests that touch it.
#[derive(Default)]
pub(super) struct Timeline<'a> {
    pub(super) versions: Vec<Version<'a>>,
    pub(super) requests: Vec<(usize, &'a Request)>,
}

/// The timeline of each block that was read or written, or at which another change starts or ends.
pub(super) fn timelines(history: &History) -> BTreeMap<u64, Timeline<'_>> {
    let mut timelines = BTreeMap::<u64, Timeline<'_>>::new();
    let requests = || {
        let all = history.requests.iter().enumerate();
        let all = all.filter(|(_, request)| request.image.is_none());
        all.filter(|(_, request)| request.started.is_some() && request.io.extent.sectors() > 0)
    };
    for (_, request) in requests() {
        let blocks = request.io.extent.blocks();
        let step = match request.io.extent.within_stripe() {
            Some(_) => 1,
            None => (blocks.end - blocks.start - 1) as usize,
        };
        for block in blocks.step_by(step) {
            timelines.entry(block).or_default();
        }
    }
    for (id, request) in requests() {
        for (_, timeline) in timelines.range_mut(request.io.extent.blocks()) {
            timeline.requests.push((id, request));
        }
    }
    for landing in &history.landings {
        if landing.cause == Cause::Format {
            for timeline in timelines.values_mut() {
                timeline.begin_version(landing);
            }
        }
        for (run, pattern) in &landing.runs {
            let blocks = run.start / BLOCK_SECTORS..run.end.div_ceil(BLOCK_SECTORS);
            for (&block, timeline) in timelines.range_mut(blocks) {
                let version = timeline.begin_version(landing);
                for nth in within(block, run) {
                    version.content[nth] = *pattern;
                    version.touched |= 1 << nth;
                }
            }
        }
    }
    timelines
}

impl<'a> Timeline<'a> {
    fn begin_version(&mut self, landing: &'a Landing) -> &mut Version<'a> {
        let last = self.versions.last();
        if last.is_none_or(|last| last.landing.at != landing.at) {
            self.versions.push(Version {
                content: last.map_or([ZEROS; BLOCK_SECTORS as usize], |last| last.content),
                touched: 0,
                landing,
            });
        }
        self.versions.last_mut().expect("there is one now")
    }
}

/// Those of `sectors` that lie in `block`, counted from its start.
pub(super) fn within(block: u64, sectors: &Range<u64>) -> Range<usize> {
    let first = block * BLOCK_SECTORS;
    let clamp = |sector: u64| (sector.clamp(first, first + BLOCK_SECTORS) - first) as usize;
    clamp(sectors.start)..clamp(sectors.end)
}

/// Whether `landing` is what `request` asks for, and comes after it began.
///
/// Writes differ in their patterns. Equal discards and requests for zeros can't be told apart.
pub(super) fn stems_from(landing: &Landing, request: &Request) -> bool {
    let is_its =
        |pattern| request.io.pattern == pattern || request.earlier_patterns.contains(&pattern);
    landing.cause == Cause::Io(request.io.op, request.io.extent)
        && request.started.is_some_and(|started| started < landing.at)
        && (request.io.op != Op::Write || landing.runs.iter().all(|run| is_its(run.1)))
}

/// The place in `versions` at which a change that succeeded last landed before it was acknowledged.
pub(super) fn last_landing(versions: &[Version<'_>], request: &Request) -> Option<usize> {
    let acknowledged = request.success()?.end;
    let before = versions.partition_point(|version| version.landing.at < acknowledged);
    versions[..before]
        .iter()
        .rposition(|version| stems_from(version.landing, request))
}
