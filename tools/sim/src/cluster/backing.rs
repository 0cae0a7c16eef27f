// SPDX-License-Identifier: GPL-2.0-only

//! The fake backing disk: sparse, with a volatile write cache, bad sectors and no order of its own.

use std::mem::take;
use std::ops::Range;

use coopcache::limits::MAX_SECTORS;
use coopcache::{DiskIo, Extent, IoError, Op};
use rangemap::RangeMap;

use super::data::Content;
use super::env::Env;
use super::{NodeNo, Pattern, DISCARDED, ORIGINAL, ZEROS};
use crate::history::{Cause, Landing};

type Runs = Vec<(Range<u64>, Pattern)>;

pub(super) struct Backing {
    node: NodeNo,
    pub(super) sectors: u64,
    media: RangeMap<u64, Pattern>,
    cache: RangeMap<u64, Pattern>,
}

/// Which operations a backing disk or a store fails.
#[derive(Clone, Copy, Default)]
pub(super) struct Defects {
    /// Every operation that touches these sectors fails.
    pub(super) bad: Extent,
    /// The chance that any other does.
    pub(super) error_rate: f32,
}

impl Defects {
    pub(super) fn refuse(self, extent: Extent) -> bool {
        extent.start.max(self.bad.start) < extent.end.min(self.bad.end)
    }
}

impl Backing {
    pub(super) fn new(env: &Env, node: NodeNo, sectors: u64) -> Self {
        let mut backing = Self {
            node,
            sectors,
            media: RangeMap::from_iter([(0..MAX_SECTORS + 1, ZEROS)]),
            cache: RangeMap::new(),
        };
        backing.land(env, Cause::Format, vec![(0..sectors, ORIGINAL)], true);
        backing
    }

    pub(super) fn pattern_at(&self, sector: u64) -> Pattern {
        let pattern = self.cache.get(&sector).or(self.media.get(&sector));
        pattern.copied().unwrap_or(ZEROS)
    }

    fn land(&mut self, env: &Env, cause: Cause, mut runs: Runs, durable: bool) {
        runs.retain(|(run, _)| !run.is_empty());
        for (run, pattern) in runs.iter().cloned() {
            if durable {
                self.cache.remove(run.clone());
                self.media.insert(run, pattern);
            } else {
                self.cache.insert(run, pattern);
            }
        }
        env.trace(self.node, format_args!("disk holds {runs:?}: {cause:?}"));
        let at = env.moment();
        let landing = Landing { at, cause, runs };
        env.history.borrow_mut().landings.push(landing);
    }

    /// Carries out `io`. `data` is what a write brings, and what a read takes away.
    pub(super) fn apply(
        &mut self,
        env: &Env,
        io: &DiskIo,
        defects: Defects,
        data: &mut Vec<Content>,
    ) -> Result<(), IoError> {
        let range = io.extent.start.0..io.extent.end.0;
        let refused = range.end > self.sectors || defects.refuse(io.extent);
        let fails = refused || env.chance(defects.error_rate);
        let mut runs = match io.op {
            Op::Read => {
                *data = Vec::from_iter(range.map(|at| Content::new(self.pattern_at(at), at)));
                Vec::new()
            }
            Op::Flush if fails => Vec::new(),
            Op::Flush => {
                self.media.extend(take(&mut self.cache));
                Vec::new()
            }
            Op::Write => runs_of(range.zip(data.iter()).map(|(at, it)| (at, it.seen_at(at)))),
            Op::Discard => vec![(range, DISCARDED)],
            Op::WriteZeroes { .. } => vec![(range, ZEROS)],
        };
        if fails {
            // A change that fails may have got some of the way.
            let Extent { start, end } = io.extent;
            let reached = env.rng.borrow_mut().u64(start.0..=end.0);
            runs.retain(|(run, _)| !refused && run.start < reached);
            runs.iter_mut()
                .for_each(|(run, _)| run.end = run.end.min(reached));
            env.trace(self.node, format_args!("disk fails {io:?}"));
            let error = (env.moment(), io.extent);
            env.history.borrow_mut().disk_errors.push(error);
        }
        if !runs.is_empty() {
            self.land(env, Cause::Io(io.op, io.extent), runs, io.fua);
        }
        if fails {
            Err(IoError::Disk)
        } else {
            Ok(())
        }
    }

    /// Each run in the volatile cache reaches the media with the chance `luck`, or is lost.
    pub(super) fn lose_power(&mut self, env: &Env, luck: f32) {
        let mut runs = Vec::new();
        for (run, pattern) in take(&mut self.cache) {
            if env.chance(luck) {
                self.media.insert(run, pattern);
                continue;
            }
            for (old, &pattern) in self.media.overlapping(&run) {
                runs.push((old.start.max(run.start)..old.end.min(run.end), pattern));
            }
        }
        self.land(env, Cause::PowerLoss, runs, true);
    }

    /// Sectors that are cut off read as zeros when they come back.
    pub(super) fn resize(&mut self, env: &Env, sectors: u64) {
        if sectors < self.sectors {
            let runs = vec![(sectors..self.sectors, ZEROS)];
            self.land(env, Cause::Shrink, runs, true);
        }
        self.sectors = sectors;
    }
}

/// Joins adjacent sectors that hold the same pattern.
fn runs_of(sectors: impl Iterator<Item = (u64, Pattern)>) -> Runs {
    let mut runs = Runs::new();
    for (sector, pattern) in sectors {
        match runs.last_mut() {
            Some((run, last)) if *last == pattern => run.end = sector + 1,
            _ => runs.push((sector..sector + 1, pattern)),
        }
    }
    runs
}
