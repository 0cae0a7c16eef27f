// SPDX-License-Identifier: GPL-2.0-only

//! Dahlin et al. 1994, §4.1: how much faster each algorithm reads than the base case.

use std::path::Path;

use anyhow::Result;
use coopcache::limits::BLOCK_BYTES;
use indicatif::HumanCount;
use serde_json::json;

use super::sources::{ARC_P6, WEB_NASA};
use super::table::{or_blank, percent};
use super::{share_of, Experiment, Paper, Table, Tabulate};
use crate::replay::trace::Request;
use crate::replay::{Cost, Policy, Preset, Report, Setup, Trace};

const CLIENTS: usize = 42;
/// The server has 128 MB, and each client 16.
const SERVER_SHARES: u64 = 8;
/// The paper's trace has this many reads and writes of a block...
const ACCESSES: usize = 700_000;
/// ...of which this many warm the caches.
const WARM_UP: usize = 400_000;
/// The share of the footprint that all caches hold together. The paper does not give its own.
const MEMORY: f64 = 0.5;

/// Each policy, and the paper's speed-up and share of reads from the disk. The base case is first.
const CLAIMS: [(&str, Option<f64>, Option<f64>); 9] = [
    ("base", Some(1.0), Some(0.157)),
    ("direct", Some(1.05), None),
    ("greedy", Some(1.22), None),
    ("central", Some(1.64), Some(0.076)),
    ("nchance", Some(1.73), Some(0.077)),
    ("hdc", None, None),
    ("weighted-lru", None, None),
    ("best", None, None),
    ("adaptive", None, None),
];

const TRACES: [&str; 2] = [WEB_NASA.name, ARC_P6.name];

pub(super) fn plan(folder: &Path) -> Result<(Vec<Experiment>, Tabulate)> {
    let workloads = [
        WEB_NASA.reads(folder)?,
        side_by_side(&ARC_P6.reads(folder)?),
    ];
    let experiments = workloads.iter().map(|reads| experiment(reads));
    Ok((experiments.collect::<Result<_>>()?, Box::new(tabulate)))
}

/// Cuts one machine's reads into a stretch for each client, and lets the clients take turns.
fn side_by_side(reads: &[Request]) -> Vec<Request> {
    let stretches = reads.chunks(reads.len().div_ceil(CLIENTS));
    let mut turns = Vec::new();
    for (client, stretch) in (0..).zip(stretches) {
        turns.extend((0..).zip(stretch.iter().map(|&read| Request { client, ..read })));
    }
    turns.sort_by_key(|&(turn, _)| turn);
    turns.into_iter().map(|(_, read)| read).collect()
}

fn experiment(reads: &[Request]) -> Result<Experiment> {
    let blocks = reads.iter().flat_map(|read| {
        read.extent().blocks().map(|block| Request {
            client: read.client % CLIENTS as u64,
            offset: block * BLOCK_BYTES as u64,
            length: BLOCK_BYTES as u64,
            ..*read
        })
    });
    let trace = Trace::of(blocks.take(ACCESSES))?;
    let cache_blocks = share_of(&trace, MEMORY / (CLIENTS as u64 + SERVER_SHARES) as f64);
    // Each of our blocks stands for one of the paper's, which is twice as large.
    let cost = Preset::Dahlin.cost();
    let cost = Cost {
        copy_us: cost.copy_us * 2.0,
        link_gbit: cost.link_gbit / 2.0,
        origin_link_gbit: cost.origin_link_gbit / 2.0,
        ..cost
    };
    let setups = CLAIMS.iter().map(|&(policy, ..)| {
        // The paper grants each client of Direct Client Cooperation an idle machine.
        let idle = if policy == "direct" { CLIENTS } else { 0 };
        Ok(Setup {
            origin_cache_blocks: Some(cache_blocks * SERVER_SHARES),
            idle,
            warm_up: trace.summary().requests * WARM_UP as u64 / ACCESSES as u64,
            cost,
            ..Setup::new(Policy::named(policy)?, CLIENTS + idle, cache_blocks)
        })
    });
    let setups = setups.collect::<Result<_>>()?;
    Ok((trace, setups))
}

fn tabulate(reports: &[Vec<Report>]) -> Table {
    let mut headings = vec!["Policy".into(), "Paper: speed-up".into(), "disk".into()];
    let mut rows = Vec::from_iter(CLAIMS.iter().zip(&reports[0]).map(|(claim, run)| {
        let speed_up = or_blank(claim.1, |it| format!("{it:.2}"));
        vec![run.label(), speed_up, or_blank(claim.2, percent)]
    }));
    let (mut figures, mut captions) = (Vec::new(), Vec::new());
    for (trace, runs) in TRACES.iter().zip(reports) {
        let base = &runs[0];
        headings.extend([format!("{trace}: speed-up"), "local".into(), "disk".into()]);
        captions.push(format!(
            "{trace}: {} reads of {} blocks, {} blocks a client, {:.2} ms a read in the base case.",
            HumanCount(base.trace.requests),
            HumanCount(base.trace.footprint_blocks),
            HumanCount(base.cache_blocks),
            base.mean_latency_us / 1e3
        ));
        for ((row, claim), run) in rows.iter_mut().zip(CLAIMS).zip(runs) {
            let speed_up = base.mean_latency_us / run.mean_latency_us;
            let share = |blocks| blocks as f64 / run.block_reads as f64;
            let (local, disk) = (share(run.local_hits), share(run.disk_reads));
            row.extend([format!("{speed_up:.2}"), percent(local), percent(disk)]);
            figures.push(json!({
                "paper": Paper::Dahlin.name(),
                "trace": trace,
                "policy": run.policy,
                "simulator_only": run.simulator_only,
                "mean_latency_us": run.mean_latency_us,
                "speed_up": speed_up,
                "local_share": local,
                "disk_share": disk,
                "claimed": { "speed_up": claim.1, "disk_share": claim.2 },
            }));
        }
    }
    Table {
        paper: Paper::Dahlin,
        figures,
        caption: captions.join("\n"),
        headings,
        rows,
    }
}
