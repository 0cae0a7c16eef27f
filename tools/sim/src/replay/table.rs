// SPDX-License-Identifier: GPL-2.0-only

//! Reports as text.

use comfy_table::{presets, CellAlignment, Table};
use coopcache::limits::DEFAULT_IO_TIMEOUT;
use indicatif::{HumanBytes, HumanCount};

use super::trace::Summary;
use super::{units, CacheSize, NodeLoad, Pace, Report};

/// A column's heading, and its cell for a row that has one.
type Column<Row> = (&'static str, fn(&Row) -> Option<String>);

const RUNS: &[Column<Report>] = &[
    ("policy", |it| {
        Some(format!(
            "{}{}",
            it.policy,
            if it.simulator_only { "*" } else { "" }
        ))
    }),
    ("nodes", |it| Some(it.nodes.to_string())),
    ("cache", |it| match it.asked {
        CacheSize::Blocks(blocks) => Some(blocks.to_string()),
        _ => Some(units::size(it.cache_blocks)),
    }),
    ("pool", |it| match it.asked {
        CacheSize::Blocks(_) => None,
        _ => Some(format!(
            "{:.0}%",
            it.pooled_blocks as f64 * 100.0 / it.trace.footprint_blocks as f64
        )),
    }),
    ("local", |it| share(it.local_hits, it.block_reads)),
    ("peer", |it| share(it.peer_hits, it.block_reads)),
    ("origin", |it| share(it.origin_reads, it.block_reads)),
    ("hits", |it| {
        (it.block_reads > 0).then(|| percent(it.hit_ratio()))
    }),
    ("disk reads", |it| Some(it.disk_reads.to_string())),
    ("÷LRU", |it| {
        against(it, it.fair_bounds()?.pooled_lru_misses)
    }),
    ("÷Belady", |it| {
        against(it, it.fair_bounds()?.belady_misses)
    }),
    ("messages", |it| Some(it.messages.to_string())),
    ("cooperation", |it| {
        (it.groups).map(|_| format!("{:.0} B", it.cooperation_bytes_per_request))
    }),
    ("crossed", |it| {
        it.groups.and(share(it.crossing_bytes, it.bytes_sent))
    }),
    ("mean", |it| time(it.mean_latency_us)),
    ("p90", |it| it.groups.and(time(it.latency_us.p90))),
    ("p99", |it| time(it.latency_us.p99)),
    ("worst", |it| time(it.worst_client?.mean_latency_us)),
    ("time", |it| time(it.elapsed_us)),
    ("each", |it| {
        time(it.mean_node_time_us).filter(|_| it.stagger_us > 0.0)
    }),
    ("origin sent", |it| times(it.origin_images_sent)),
    ("peer sent", |it| times(it.peer_images_sent)),
    ("gain", |it| times(it.gain?)),
    ("failed", |it| Some(it.failed_requests?.to_string())),
    ("read again", |it| {
        let death = it.death?;
        Some(percent(
            death.read_again as f64 / death.cached_blocks.max(1) as f64,
        ))
    }),
];

const NODES: &[Column<NodeLoad>] = &[
    ("node", |it| Some(it.node.to_string())),
    ("cache", |it| Some(units::size(it.cache_blocks))),
    ("reads", |it| Some(it.block_reads.to_string())),
    ("local", |it| share(it.local_hits, it.block_reads)),
    ("peer", |it| share(it.peer_hits, it.block_reads)),
    ("origin", |it| share(it.origin_reads, it.block_reads)),
    ("mean", |it| time(it.mean_latency_us)),
    ("evicted", |it| Some(it.evicted.to_string())),
    ("offered", |it| Some(it.offers_sent.to_string())),
    ("taken in", |it| Some(it.offers_kept.to_string())),
    ("passed on", |it| Some(it.forwarded.to_string())),
    ("fallbacks", |it| Some(it.fallbacks.to_string())),
    ("messages", |it| Some(it.messages.to_string())),
    ("sent", |it| Some(HumanBytes(it.bytes_sent).to_string())),
    ("received", |it| {
        Some(HumanBytes(it.bytes_received).to_string())
    }),
    ("link busy", |it| Some(percent(it.link_busy))),
];

/// One line on what a trace holds.
pub fn summary(trace: &Summary) -> String {
    let count = |count: u64, what: &str| {
        format!(
            "{} {what}{}",
            HumanCount(count),
            if count == 1 { "" } else { "s" }
        )
    };
    let mut parts = vec![
        count(trace.requests - trace.writes, "read"),
        count(trace.writes, "write"),
        count(trace.clients, "client"),
        format!(
            "a footprint of {} ({})",
            count(trace.footprint_blocks, "block"),
            HumanBytes(trace.footprint_bytes())
        ),
    ];
    for (rows, what) in [
        (trace.ignored_rows, "other row"),
        (trace.bad_rows, "bad row"),
    ] {
        if rows > 0 {
            parts.push(format!("{} left out", count(rows, what)));
        }
    }
    parts.join(", ")
}

/// What was played in place of these runs, if they were scaled.
pub fn scale(reports: &[Report]) -> Option<String> {
    let parts = units::short(reports.first()?.scaled?.parts);
    let crowd = reports
        .iter()
        .find(|it| has_stand_ins(it))
        .and_then(|it| it.scaled);
    let nodes = crowd.map_or(String::new(), |it| format!(" on {} nodes", it.nodes));
    Some(format!(
        "Scaled: these are estimates from 1/{parts} of the data{nodes}; --scale off plays it all"
    ))
}

/// A row for each run, and notes on them.
pub fn runs(reports: &[Report]) -> String {
    let any = |is_so: fn(&Report) -> bool| reports.iter().any(is_so);
    let mut notes = Vec::new();
    if any(|it| it.simulator_only) {
        notes.push("* simulator only: no module does this".into());
    }
    if !any(Report::has_no_policy) {
        // Under read-ahead each cache size has its own baseline, and the last is shown.
        let clusters = reports.chunk_by(|a, b| a.nodes == b.nodes);
        notes.extend(clusters.filter_map(|runs| no_policy(runs.last()?)));
    }
    if any(|it| it.everyone && it.nodes > 1 && it.stagger_us == 0.0 && it.pace == Pace::Parallel) {
        notes.push(
            "The nodes start together, which needs the least cache. To size it, add --stagger."
                .into(),
        );
    }
    if any(|it| {
        it.failed_requests.is_none() && it.latency_us.max > DEFAULT_IO_TIMEOUT.as_micros() as f64
    }) {
        let timer = DEFAULT_IO_TIMEOUT.as_secs();
        notes.push(format!(
            "Some reads outlast the driver's fail-I/O timer. To count them, add --io-timeout {timer}s."
        ));
    }
    if any(|it| {
        has_stand_ins(it)
            && it.stagger_us > 0.0
            && !it.has_no_policy()
            && it.origin_images_sent > 2.0
    }) {
        notes.push(
            "Where the disk node sends several images, the estimates tend to be too gloomy.".into(),
        );
    }
    let table = draw(RUNS, reports);
    match notes.is_empty() {
        true => table,
        false => format!("{table}\n\n{}", notes.join("\n")),
    }
}

fn has_stand_ins(run: &Report) -> bool {
    run.scaled.is_some_and(|it| it.nodes < run.nodes)
}

fn no_policy(run: &Report) -> Option<String> {
    let it = run.no_policy?;
    let each = time(it.mean_node_time_us).filter(|_| run.stagger_us > 0.0);
    let figures = [
        ("mean", time(it.mean_latency_us)),
        ("time", time(it.elapsed_us)),
        ("each", each),
        ("origin sent", times(it.origin_images_sent)),
    ];
    let figures = figures
        .into_iter()
        .filter_map(|(name, it)| Some(format!("{name} {}", it?)));
    let figures = Vec::from_iter(figures).join(", ");
    Some(format!("No policy, {} + 1 nodes: {figures}", run.nodes))
}

/// A row for each node of a run.
pub fn nodes(report: &Report) -> String {
    draw(NODES, &report.per_node)
}

/// Leaves out the columns in which no row has a cell.
fn draw<Row>(columns: &[Column<Row>], rows: &[Row]) -> String {
    let is_used = |column: &&Column<Row>| rows.iter().any(|row| column.1(row).is_some());
    let columns: Vec<_> = columns.iter().filter(is_used).collect();
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.set_header(columns.iter().map(|column| column.0));
    for row in rows {
        table.add_row(
            columns
                .iter()
                .map(|column| column.1(row).unwrap_or("-".into())),
        );
    }
    for (nth, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if nth > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

fn share(part: u64, whole: u64) -> Option<String> {
    (whole > 0).then(|| percent(part as f64 / whole as f64))
}

/// The disk reads as a multiple of a bound.
fn against(report: &Report, misses: u64) -> Option<String> {
    Some(format!("{:.3}", report.disk_reads as f64 / misses as f64))
}

fn times(factor: f64) -> Option<String> {
    Some(format!("{factor:.2}×"))
}

fn time(micros: f64) -> Option<String> {
    let (value, unit) = units::time(Some(micros).filter(|&it| it > 0.0)?);
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    Some(format!("{value:.decimals$} {unit}"))
}
