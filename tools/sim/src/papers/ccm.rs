// SPDX-License-Identifier: GPL-2.0-only

//! Cuenca-Acuna and Nguyen, §5: a cooperative cache against a server that distributes requests.

use std::path::Path;

use anyhow::Result;
use indicatif::HumanCount;
use serde_json::json;

use super::sources::{twice, WEB_NASA};
use super::throughput::{BlockWork, Part, Work};
use super::{share_of, Experiment, Paper, Table, Tabulate};
use crate::replay::{Policy, Report, Setup};

/// The disk node is one of them.
const NODES: [usize; 4] = [4, 8, 16, 32];
/// The paper's least memories for a node, and the size of its NASA trace's files.
const MEMORIES_MB: [f64; 3] = [4.0, 8.0, 16.0];
const FILES_MB: f64 = 223.41;
/// The yardstick, and those that are held against it.
const IDEAL: &str = "lard";
const POLICIES: [&str; 4] = [IDEAL, "ccm-basic", "ccm", "adaptive"];

fn clusters() -> impl Iterator<Item = (f64, usize)> {
    (MEMORIES_MB.into_iter()).flat_map(|memory| NODES.map(|nodes| (memory, nodes)))
}

pub(super) fn plan(folder: &Path) -> Result<(Vec<Experiment>, Tabulate)> {
    let mut reads = WEB_NASA.reads(folder)?;
    // The nodes take the requests in turn, whoever makes them.
    reads.iter_mut().for_each(|read| read.client = 0);
    let reply_bytes = reads.iter().map(|read| read.length).sum();
    let (trace, warm_up) = twice(&reads)?;
    let mut setups = Vec::new();
    for (memory, nodes) in clusters() {
        let cache_blocks = share_of(&trace, memory / FILES_MB);
        for policy in POLICIES {
            setups.push(Setup {
                origin_is_reader: policy != IDEAL,
                warm_up,
                ..Setup::new(Policy::named(policy)?, nodes - 1, cache_blocks)
            });
        }
    }
    Ok((
        vec![(trace, setups)],
        Box::new(move |reports| tabulate(&reports[0], reply_bytes)),
    ))
}

fn tabulate(reports: &[Report], reply_bytes: u64) -> Table {
    let (mut rows, mut figures) = (Vec::new(), Vec::new());
    for ((memory, nodes), runs) in clusters().zip(reports.chunks(POLICIES.len())) {
        let throughput = |run: &Report| {
            let work = Work {
                requests: run.requests,
                reply_bytes,
                disk_chunks: run.disk_chunks.expect("the pace is serial"),
                disk_reads: run.disk_reads,
                messages: run.messages,
                bytes_sent: run.bytes_sent,
                blocks: (run.policy != IDEAL).then(|| BlockWork::of(run)),
            };
            work.throughput(nodes)
        };
        let ideal = throughput(&runs[0]).requests_per_second;
        let mut row = vec![format!("{memory} MB"), nodes.to_string()];
        for run in runs {
            let ours = throughput(run);
            let share = ours.requests_per_second / ideal;
            let figure = match run.policy {
                IDEAL => format!("{}/s", HumanCount(ideal.round() as u64)),
                _ => format!("{:.0}%", share * 100.0),
            };
            row.push(match ours.bottleneck {
                Part::Disk => figure,
                Part::Cpu => format!("(CPU) {figure}"),
                Part::Link => format!("(link) {figure}"),
            });
            figures.push(json!({
                "paper": Paper::Ccm.name(),
                "trace": WEB_NASA.name,
                "policy": run.policy,
                "simulator_only": run.simulator_only,
                "nodes": nodes,
                "memory_as_in_paper_mb": memory,
                "cache_blocks": run.cache_blocks,
                "hit_ratio": run.hit_ratio(),
                "disk_chunks": run.disk_chunks,
                "requests_per_second": ours.requests_per_second,
                "bottleneck": ours.bottleneck,
                "share_of_ideal": share,
            }));
        }
        rows.push(row);
    }
    let mut headings = vec!["A node's memory".into(), "Nodes".into()];
    headings.extend(reports[..POLICIES.len()].iter().map(Report::label));
    Table {
        paper: Paper::Ccm,
        figures,
        caption: format!(
            "{}: {} requests for {} blocks. The disks are the bottleneck unless another is named.\n\
             The paper: ccm reaches over 80% in almost all cases, and ccm-basic often about 20%.",
            WEB_NASA.name,
            HumanCount(reports[0].requests),
            HumanCount(reports[0].trace.footprint_blocks),
        ),
        headings,
        rows,
    }
}
