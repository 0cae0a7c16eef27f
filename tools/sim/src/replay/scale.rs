// SPDX-License-Identifier: GPL-2.0-only

//! Stands a small run in for a large one, and estimates the large one's figures from it.
//!
//! The small run plays a [sample](Trace::sample) on caches that are smaller in proportion. For a
//! crowd that is not enough: its caches would hold a few requests each before the run was short.
//! So a few of its nodes stand for all, and share the sample among caches of a realistic size. The
//! disk node bears the load of the whole crowd (`world/echo.rs`).

use anyhow::{ensure, Result};
use serde::Serialize;

use super::trace::Summary;
use super::world::ORIGIN;
use super::{NodeCache, NodeCaches, NodeLoad, Pace, Report, Setup, Trace};

/// The clients that stand for a crowd.
pub(super) const STAND_INS: usize = 32;
/// The largest crowd that they stand for.
const MAX_CROWD: usize = 256;

/// Runs are large if they take more [`Setup::work`] than this, which is a minute or two of one core...
const LARGE_WORK: u64 = 100_000_000;
/// ...and their footprint has more blocks than this.
const LARGE_FOOTPRINT: u64 = 1 << 17;
/// The work that large runs are cut to, as far as the next two allow.
const SCALED_WORK: u64 = 30_000_000;
/// A smaller cache would distort the figures.
const MIN_CACHE_BLOCKS: u64 = 256;
/// So would a sample of fewer regions.
const MIN_REGIONS: u64 = 64;

/// How much of a trace to play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// All of it, unless the runs [are large](are_large).
    Auto,
    /// All of it, on all nodes.
    Off,
    /// One part in so many.
    Parts(u64),
}

/// What was played in place of a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Scaled {
    /// The trace's footprint over the sample's.
    pub parts: f64,
    /// The client nodes. Only they are in `per_node`.
    pub nodes: usize,
}

/// Whether it would take minutes or more to make these runs in full.
pub fn are_large(trace: &Summary, setups: &[Setup]) -> bool {
    let works = setups.iter().map(|it| it.work(trace, it.copies()));
    trace.footprint_blocks > LARGE_FOOTPRINT && works.fold(0, u64::saturating_add) > LARGE_WORK
}

/// The clients that a scaled run has.
///
/// Stand-ins need readers that all do the same. And each has a larger share of the pool than a real
/// node, which would flatter a trace in which a node reads much of its data again.
fn played_nodes(trace: &Summary, setup: &Setup) -> usize {
    let is_storm = (setup.everyone && setup.pace == Pace::Parallel && setup.warm_up == 0)
        && (trace.writes == 0 && trace.block_reads <= trace.footprint_blocks * 5 / 4);
    let is_even = (setup.idle == 0 && !setup.origin_is_reader)
        && (setup.groups.is_none() && setup.kill.is_none() && setup.slow.is_none());
    match is_storm && is_even && setup.nodes <= MAX_CROWD {
        true => setup.nodes.min(STAND_INS),
        false => setup.nodes,
    }
}

impl Scale {
    /// Into how many parts to divide the trace, unless it is to be played in full.
    fn parts(self, trace: &Trace, setups: &[Setup]) -> Option<u64> {
        let summary = trace.summary();
        match self {
            Self::Parts(parts) => return Some(parts),
            Self::Auto if are_large(summary, setups) => {}
            Self::Auto | Self::Off => return None,
        }
        let (mut total, mut least, mut most) = (0u64, 1, u64::MAX);
        for setup in setups {
            let played = played_nodes(summary, setup);
            total = total.saturating_add(setup.work(summary, setup.copies().min(played)));
            // With so many parts, a stand-in's cache is as large as a real one.
            let cohort = setup.nodes.div_ceil(played) as u64;
            least = least.max(cohort);
            most = most.min(cohort.max(cohort * setup.cache_blocks / MIN_CACHE_BLOCKS));
        }
        let parts = total.div_ceil(SCALED_WORK).max(least).min(most);
        Some(parts.min(trace.least_regions() / MIN_REGIONS)).filter(|&it| it > 1)
    }
}

/// A trace and its sample.
pub(super) struct Model {
    whole: Summary,
    pub(super) sample: Trace,
    parts: f64,
}

impl Model {
    /// Returns none if the runs are to be made in full.
    pub(super) fn new(trace: &Trace, setups: &[Setup], scale: Scale) -> Result<Option<Self>> {
        let Some(parts) = scale.parts(trace, setups) else {
            return Ok(None);
        };
        let most = trace.least_regions();
        ensure!(
            (1..=most).contains(&parts),
            "the trace is too small for {parts} parts; give a scale of at most {most}, or off"
        );
        let (whole, sample) = (*trace.summary(), trace.sample(parts)?);
        Ok(Some(Self {
            parts: whole.footprint_blocks as f64 / sample.summary().footprint_blocks as f64,
            whole,
            sample,
        }))
    }

    /// The run of the sample that stands for `setup`.
    pub(super) fn shrink(&self, setup: &Setup) -> Result<Setup> {
        let nodes = played_nodes(&self.whole, setup);
        let shrink = |blocks: u64| (blocks as f64 / self.parts).round() as u64;
        let stand_in = |node| NodeCache {
            first: node,
            last: node,
            cache_blocks: shrink(
                cohort(setup, nodes, node)
                    .map(|it| setup.cache_of(it))
                    .sum(),
            ),
        };
        let same_nodes = |it: NodeCache| NodeCache {
            cache_blocks: shrink(it.cache_blocks),
            ..it
        };
        let node_caches: Vec<_> = match nodes < setup.nodes {
            true => (1..=nodes).map(stand_in).collect(),
            false => setup.node_caches.iter().map(same_nodes).collect(),
        };
        let cache_blocks = shrink(setup.cache_blocks * setup.nodes as u64 / nodes as u64);
        ensure!(
            cache_blocks > 0,
            "at that scale a cache would hold no block; give a lower scale, or off"
        );
        let stands_for = stands_for(setup, nodes);
        let share = self.sample.summary().requests as f64 / self.whole.requests as f64;
        Ok(Setup {
            nodes,
            cache_blocks,
            origin_cache_blocks: Some(shrink(setup.cache_of(ORIGIN))),
            node_caches: NodeCaches::new(&node_caches)?,
            warm_up: (setup.warm_up as f64 * share) as u64,
            stagger: setup.stagger.mul_f64(stands_for / self.parts),
            stands_for,
            ..*setup
        })
    }

    /// Turns the report of that run into an estimate for `setup`.
    pub(super) fn enlarge(&self, setup: &Setup, mut report: Report) -> Report {
        let (parts, nodes) = (self.parts, report.nodes);
        let crowd = setup.nodes as f64 / nodes as f64;
        let times = |count: &mut u64, by: f64| *count = (*count as f64 * by).round() as u64;
        // A crowd needs each block `once`, and what it needs beyond that grows with its size.
        let beyond = |count: &mut u64, once: u64| {
            let again = count.saturating_sub(once) as f64 * stands_for(setup, nodes);
            *count = (((*count).min(once) as f64 + again) * parts).round() as u64;
        };
        let sample = self.sample.summary();

        for load in report.per_node.iter_mut().chain(&mut report.worst_client) {
            if load.node == ORIGIN {
                let mut bytes_sent = load.bytes_sent;
                beyond(&mut bytes_sent, sample.footprint_bytes());
                counts(load)
                    .into_iter()
                    .for_each(|it| times(it, parts * crowd));
                load.bytes_sent = bytes_sent;
            } else {
                counts(load).into_iter().for_each(|it| times(it, parts));
                load.node = *cohort(setup, nodes, load.node).start();
            }
            load.cache_blocks = setup.cache_of(load.node);
        }
        let cooperation = &mut report.cooperation;
        let totals = [
            &mut report.requests,
            &mut report.block_reads,
            &mut report.block_writes,
            &mut report.messages,
            &mut report.upkeep_messages,
            &mut report.bytes_sent,
            &mut report.crossing_bytes,
            &mut cooperation.notice_bytes,
            &mut cooperation.forward_bytes,
            &mut cooperation.offer_bytes,
            &mut cooperation.crossing_bytes,
        ];
        (totals.into_iter())
            .chain(&mut report.failed_requests)
            .chain(&mut report.disk_chunks)
            .for_each(|count| times(count, parts * crowd));
        for count in [
            &mut report.local_hits,
            &mut report.origin_reads,
            &mut report.disk_reads,
        ] {
            beyond(count, sample.footprint_blocks);
        }
        if let Some(bounds) = &mut report.bounds {
            bounds.cache_blocks = setup.pooled_blocks();
            times(&mut bounds.references, parts * crowd);
            beyond(&mut bounds.pooled_lru_misses, sample.footprint_blocks);
            beyond(&mut bounds.belady_misses, sample.footprint_blocks);
        }
        if let Some(death) = &mut report.death {
            times(&mut death.cached_blocks, parts);
            times(&mut death.lost_blocks, parts);
            death.read_again = (death.read_again as f64 * parts) as i64;
        }
        // Nodes that had no peer's help must not get any by rounding.
        let rest = report.block_reads.saturating_sub(report.local_hits);
        if report.failed_requests.unwrap_or(0) > 0 {
            times(&mut report.peer_hits, parts * crowd);
        } else if report.peer_hits == 0 {
            report.origin_reads = rest;
        } else {
            report.origin_reads = report.origin_reads.min(rest);
            report.peer_hits = rest - report.origin_reads;
        }
        Report {
            scaled: Some(Scaled { parts, nodes }),
            nodes: setup.nodes,
            cache_blocks: setup.cache_blocks,
            origin_cache_blocks: setup.cache_of(ORIGIN),
            node_caches: setup.node_caches.iter().collect(),
            pooled_blocks: setup.pooled_blocks(),
            origin_images_sent: self.whole.images(report.per_node[ORIGIN].bytes_sent),
            mean_node_time_us: report.mean_node_time_us * parts,
            elapsed_us: report.elapsed_us * parts,
            trace: self.whole,
            warm_up: setup.warm_up,
            stagger_us: setup.stagger.as_secs_f64() * 1e6,
            ..report
        }
    }
}

/// The first of `nodes` stand-ins stands for the first reader, and each other for so many.
fn stands_for(setup: &Setup, nodes: usize) -> f64 {
    match nodes < setup.nodes {
        true => (setup.nodes - 1) as f64 / (nodes - 1) as f64,
        false => 1.0,
    }
}

/// The clients whose caches one of `nodes` stand-ins has.
fn cohort(setup: &Setup, nodes: usize, node: usize) -> std::ops::RangeInclusive<usize> {
    (node - 1) * setup.nodes / nodes + 1..=node * setup.nodes / nodes
}

fn counts(load: &mut NodeLoad) -> [&mut u64; 13] {
    [
        &mut load.block_reads,
        &mut load.local_hits,
        &mut load.peer_hits,
        &mut load.origin_reads,
        &mut load.evicted,
        &mut load.offers_sent,
        &mut load.offers_kept,
        &mut load.forwarded,
        &mut load.fallbacks,
        &mut load.unwanted,
        &mut load.messages,
        &mut load.bytes_sent,
        &mut load.bytes_received,
    ]
}
