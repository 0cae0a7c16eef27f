// SPDX-License-Identifier: GPL-2.0-only

//! Lancellotti et al., §5: the hits, the overhead and the latency of each way to look a block up.

use std::path::Path;

use anyhow::Result;
use indicatif::HumanCount;
use serde_json::json;

use super::sources::{twice, WEB_NASA};
use super::table::{or_blank, percent};
use super::{share_of, Experiment, Paper, Table, Tabulate};
use crate::replay::{Cost, Groups, Pace, Policy, Preset, Report, Setup};

const NODES: usize = 30;
/// Five nodes each, as in the paper's test over a wide area.
const GROUPS: usize = 6;
/// The clients that keep each node busy.
const DEPTH: usize = 5;
/// The share of the footprint that each node can cache.
const MEMORY: f64 = 0.02;
/// Between groups, in light traffic and in heavy.
const ROUND_TRIPS_MS: [f64; 2] = [50.0, 300.0];
/// What the origin takes over a miss. The paper's take seconds, but a read that has asked a peer
/// asks again after one.
const ORIGIN_MS: f64 = 250.0;

/// The scheme in which the nodes are not told their groups.
const ONE_CACHE: &str = "One cache for all";

/// A scheme, and what the paper has measured.
struct Claim {
    scheme: &'static str,
    policy: &'static str,
    /// On 30 nodes: the hit ratio, and the overhead in bytes for each request.
    lookup: Option<(f64, f64)>,
    /// On 10 nodes: the 90th percentile of the response time, in seconds, at each round trip.
    p90_s: Option<[f64; 2]>,
}

const CLAIMS: [Claim; 8] = [
    Claim {
        scheme: "No cooperation",
        policy: "base",
        lookup: Some((0.4545, 0.0)),
        p90_s: None,
    },
    Claim {
        scheme: "Flat queries",
        policy: "tiered-icp",
        lookup: Some((0.6762, 2977.0)),
        p90_s: Some([3.7, 6.2]),
    },
    Claim {
        scheme: "Flat digests",
        policy: "tiered-digest",
        lookup: Some((0.378, 5.48)),
        p90_s: Some([3.6, 7.3]),
    },
    Claim {
        scheme: "Summary-Query",
        policy: "tiered",
        lookup: None,
        p90_s: None,
    },
    Claim {
        scheme: "SummaryMaster-Query",
        policy: "tiered-smq",
        lookup: Some((0.6406, 281.2)),
        p90_s: Some([3.6, 4.4]),
    },
    Claim {
        scheme: "Query-Summary",
        policy: "tiered-qs",
        lookup: Some((0.5438, 451.86)),
        p90_s: Some([3.2, 5.6]),
    },
    Claim {
        scheme: ONE_CACHE,
        policy: "adaptive",
        lookup: None,
        p90_s: None,
    },
    Claim {
        scheme: "A cache for each group",
        policy: "adaptive",
        lookup: None,
        p90_s: None,
    },
];

pub(super) fn plan(folder: &Path) -> Result<(Vec<Experiment>, Tabulate)> {
    let (trace, warm_up) = twice(&WEB_NASA.reads(folder)?)?;
    let cost = Cost {
        disk_us: ORIGIN_MS * 1e3,
        sequential_us: ORIGIN_MS * 1e3,
        queues: false,
        ..Preset::Nvme.cost()
    };
    let mut setups = Vec::new();
    for Claim { scheme, policy, .. } in CLAIMS {
        let cluster = Setup::new(Policy::named(policy)?, NODES, share_of(&trace, MEMORY));
        setups.extend(ROUND_TRIPS_MS.map(|round_trip| Setup {
            origin_cache_blocks: Some(0),
            // A dedicated master takes no requests.
            idle: usize::from(policy == "tiered-smq"),
            warm_up,
            pace: Pace::Parallel,
            depth: DEPTH,
            cost,
            groups: Some(Groups {
                count: GROUPS,
                origin_apart: true,
                hidden: scheme == ONE_CACHE,
                hop_us: round_trip * 1e3 / 2.0,
                gbit: cost.link_gbit,
            }),
            ..cluster
        }));
    }
    Ok((
        vec![(trace, setups)],
        Box::new(|reports| tabulate(&reports[0])),
    ))
}

fn tabulate(reports: &[Report]) -> Table {
    let (mut rows, mut figures) = (Vec::new(), Vec::new());
    for (claim, runs) in CLAIMS.iter().zip(reports.chunks(ROUND_TRIPS_MS.len())) {
        let (hit_ratio, overhead) = claim.lookup.unzip();
        let (light, bytes) = (&runs[0], |bytes: f64| format!("{bytes:.0}"));
        let crossing = |run: &Report| run.cooperation.crossing_bytes as f64 / run.requests as f64;
        let mut row = vec![
            format!("{}: {}", claim.scheme, light.label()),
            or_blank(hit_ratio, percent),
            percent(light.hit_ratio()),
            or_blank(overhead, bytes),
            bytes(light.cooperation_bytes_per_request),
            bytes(crossing(light)),
        ];
        for (nth, run) in runs.iter().enumerate() {
            let p90_s = claim.p90_s.map(|times| times[nth]);
            row.push(or_blank(p90_s, |seconds| format!("{seconds:.1} s")));
            row.push(format!("{:.0} ms", run.latency_us.p90 / 1e3));
            row.push(format!("{:.0} ms", run.mean_latency_us / 1e3));
            figures.push(json!({
                "paper": Paper::Lancellotti.name(),
                "trace": WEB_NASA.name,
                "scheme": claim.scheme,
                "policy": run.policy,
                "simulator_only": run.simulator_only,
                "round_trip_ms": ROUND_TRIPS_MS[nth],
                "hit_ratio": run.hit_ratio(),
                "cooperation_bytes_per_request": run.cooperation_bytes_per_request,
                "of_which_between_groups": crossing(run),
                "mean_latency_us": run.mean_latency_us,
                "p90_us": run.latency_us.p90,
                "claimed": {
                    "hit_ratio": hit_ratio,
                    "cooperation_bytes_per_request": overhead,
                    "p90_us": p90_s.map(|seconds| seconds * 1e6),
                },
            }));
        }
        rows.push(row);
    }
    let lookup = [
        "Scheme",
        "Hits: paper",
        "ours",
        "Bytes: paper",
        "ours",
        "between groups",
    ];
    let times = ROUND_TRIPS_MS.map(|ms| {
        [
            format!("p90 at {ms} ms: paper"),
            "ours".into(),
            "mean".into(),
        ]
    });
    Table {
        paper: Paper::Lancellotti,
        figures,
        caption: format!(
            "{}: {} requests for {} blocks, {} blocks a node.",
            WEB_NASA.name,
            HumanCount(reports[0].requests),
            HumanCount(reports[0].trace.footprint_blocks),
            HumanCount(reports[0].cache_blocks),
        ),
        headings: [lookup.map(String::from).to_vec(), times.concat()].concat(),
        rows,
    }
}
