// SPDX-License-Identifier: GPL-2.0-only

//! A smaller trace that behaves like the whole: all requests for some regions of the disk.
//!
//! A block keeps all its uses, so caches that shrink alike hit as often. The regions are chosen
//! evenly from the coldest to the hottest, and laid end to end, so a stream stays a stream.

use anyhow::Result;
use coopcache::limits::STRIPE_BLOCKS;
use rustc_hash::FxHashMap;

use super::parse::Sink;
use super::spool::{Row, Spooler};
use super::{Request, Summary, Trace, BLOCK, LONGEST_PAUSE_US};

/// A region is as long as this many average requests, so that its ends cut few of them...
const REQUESTS_IN_A_REGION: u64 = 4;
/// ...but has at most this many blocks.
const MAX_REGION_BLOCKS: u64 = 4096;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Region {
    references: u64,
    footprint_blocks: u64,
    number: u64,
}

impl Trace {
    /// About one part in so many of its footprint, of its references and of its time.
    pub fn sample(&self, parts: u64) -> Result<Self> {
        let kept = choose(self.regions()?, parts);
        let region_bytes = self.region_blocks() * BLOCK;
        let place = |offset: u64| match kept.binary_search(&(offset / region_bytes)) {
            Ok(nth) => nth as u64 * region_bytes + offset % region_bytes,
            Err(next) => next as u64 * region_bytes,
        };
        let mut spooler = Spooler::new(&|| None)?;
        let (mut latest_us, mut elapsed_us) = (0, 0);
        for request in self.requests(&|_| ()) {
            let request = request?;
            elapsed_us += (request.time_us.saturating_sub(latest_us)).min(LONGEST_PAUSE_US);
            latest_us = latest_us.max(request.time_us);
            let offset = place(request.offset);
            let length = place(request.offset + request.length) - offset;
            if length > 0 {
                spooler.push(&Row::on_disk(Request {
                    time_us: elapsed_us / parts,
                    offset,
                    length,
                    ..request
                }))?;
            }
        }
        Self::survey(spooler.finish()?, Summary::default())
    }

    /// The fewest regions that its footprint can lie in.
    pub(in crate::replay) fn least_regions(&self) -> u64 {
        (self.summary.footprint_blocks).div_ceil(self.region_blocks())
    }

    fn region_blocks(&self) -> u64 {
        let mean = (self.summary.block_reads + self.summary.block_writes) / self.summary.requests;
        let blocks = (REQUESTS_IN_A_REGION * mean).next_power_of_two();
        blocks.clamp(STRIPE_BLOCKS, MAX_REGION_BLOCKS)
    }

    fn regions(&self) -> Result<Vec<Region>> {
        let len = self.region_blocks();
        let mut regions = FxHashMap::<u64, Region>::default();
        for blocks in self.footprint() {
            let number = blocks.stripe.first_block().0 / len;
            let region = regions.entry(number).or_default();
            region.number = number;
            region.footprint_blocks += u64::from(blocks.len());
        }
        for request in self.requests(&|_| ()) {
            let blocks = request?.extent().blocks();
            for number in blocks.start / len..blocks.end.div_ceil(len) {
                regions.entry(number).or_default().references +=
                    blocks.end.min((number + 1) * len) - blocks.start.max(number * len);
            }
        }
        Ok(regions.into_values().collect())
    }
}

/// Of every `parts` regions that are about equally hot, takes the one that best keeps the sample in
/// proportion. Returns their numbers in ascending order.
fn choose(mut regions: Vec<Region>, parts: u64) -> Vec<u64> {
    regions.sort_unstable_by(|a, b| b.cmp(a));
    let sizes = |it: &Region| [it.references, it.footprint_blocks].map(|size| size as f64);
    let sum =
        |regions: &[Region]| [0, 1].map(|nth| regions.iter().map(|it| sizes(it)[nth]).sum::<f64>());
    let (total, mut owed, mut kept) = (sum(&regions), [0.0; 2], Vec::new());
    for alike in regions.chunks(parts as usize) {
        let due = sum(alike);
        let rest = |it: &Region| [0, 1].map(|n| owed[n] + due[n] - sizes(it)[n] * parts as f64);
        let error = |it: &Region| (0..2).map(|n| rest(it)[n].abs() / total[n]).sum::<f64>();
        if let Some(best) = alike.iter().min_by(|a, b| error(a).total_cmp(&error(b))) {
            owed = rest(best);
            kept.push(best.number);
        }
    }
    kept.sort_unstable();
    kept
}
