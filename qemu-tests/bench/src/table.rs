// SPDX-License-Identifier: GPL-2.0-only

//! The results as text, which is also Markdown.

use std::collections::BTreeSet;

use comfy_table::presets::ASCII_MARKDOWN;
use comfy_table::Table;

use crate::figures::{Measure, Outcome, Row, Spread, Target};

/// What the figures were taken on, and whether under emulation.
pub fn conditions(outcomes: &[Outcome]) -> String {
    let machines: BTreeSet<_> = outcomes.iter().map(|each| each.machine.as_str()).collect();
    Vec::from_iter(machines).join(" / ")
}

/// The conditions, and each figure beside its target.
pub fn ratios(outcomes: &[Outcome]) -> String {
    let mut table = table(&["Case", "Median", "Range", "Against", "Target", "Result"]);
    let rows = outcomes.iter().flat_map(|outcome| &outcome.findings.rows);
    table.add_rows(rows.map(cells));
    format!("{}.\n\n{table}", conditions(outcomes))
}

/// What each contestant did, and the cases' notes.
pub fn rates(outcomes: &[Outcome]) -> String {
    let mut table = table(&[
        "Case",
        "Job",
        "Contestant",
        "Runs",
        "I/O a second",
        "CPU µs an I/O",
        "p99 µs",
    ]);
    let mut notes = String::new();
    for Outcome { case, findings, .. } in outcomes {
        table.add_rows(findings.series.iter().map(|series| {
            [
                case.clone(),
                series.job.clone(),
                series.contestant.clone(),
                series.runs.len().to_string(),
                number(series.rate()),
                number(series.cpu_us_per_io()),
                series.p99_us().map(number).unwrap_or_default(),
            ]
        }));
        notes.extend(findings.notes.iter().map(|note| format!("- {note}\n")));
    }
    format!("{table}\n\n{notes}").trim_end().to_owned()
}

fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table.load_preset(ASCII_MARKDOWN).set_header(header);
    table
}

fn cells(row: &Row) -> [String; 6] {
    let Spread { median, min, max } = row.figure;
    let unit = match row.measure {
        Measure::Rate => "× the rate",
        Measure::Time => "× the time",
        Measure::Cpu => "× the CPU",
        Measure::Tail => "× the p99",
        Measure::Images => " images",
        Measure::Percent => "%",
        Measure::Bytes => " bytes",
    };
    [
        row.title.clone(),
        number(median) + unit,
        match min < max {
            true => format!("{}–{}", number(min), number(max)),
            false => String::new(),
        },
        row.against.clone().unwrap_or_default(),
        match row.target {
            Some(Target::AtLeast(bound)) => format!("≥ {bound}"),
            Some(Target::AtMost(bound)) => format!("≤ {bound}"),
            None => String::new(),
        },
        row.met
            .map_or("", |met| if met { "met" } else { "MISSED" })
            .into(),
    ]
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}
