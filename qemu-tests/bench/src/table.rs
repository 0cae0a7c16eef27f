// SPDX-License-Identifier: GPL-2.0-only

//! The results as text, which is also Markdown.

use comfy_table::presets::ASCII_MARKDOWN;
use comfy_table::Table;

use crate::figures::{Measure, Row, Spread, Target};
use crate::record::Record;

/// Returns the machine, and each figure beside its target.
pub fn ratios(record: &Record) -> String {
    let mut table = table(&["Case", "Median (range)", "Against", "Target"]);
    table.add_rows(record.rows.iter().map(cells));
    format!("{}.\n\n{table}", record.machine)
}

/// Returns each contestant's medians, and the cases' notes.
pub fn rates(record: &Record) -> String {
    let mut table = table(&[
        "Case",
        "Job",
        "Contestant",
        "Runs",
        "I/O a second",
        "CPU µs an I/O",
        "p99 µs",
    ]);
    table.add_rows(record.medians.iter().map(|medians| {
        [
            medians.case.clone(),
            medians.job.clone(),
            medians.contestant.clone(),
            medians.runs.to_string(),
            number(medians.ios_per_second),
            number(medians.cpu_us_per_io),
            medians.p99_us.map(number).unwrap_or_default(),
        ]
    }));
    let notes = record.notes.iter();
    notes.fold(format!("{table}\n"), |text, note| {
        text + "\n- " + &note.text
    })
}

pub fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table.load_preset(ASCII_MARKDOWN).set_header(header);
    table
}

fn cells(row: &Row) -> [String; 4] {
    let Spread { min, max, .. } = row.figure;
    let range = match min < max {
        true => format!(" ({}–{})", number(min), number(max)),
        false => String::new(),
    };
    let result = if row.met == Some(true) {
        "met"
    } else {
        "MISSED"
    };
    let rounded = |bound: f64| (bound * 1e3).round() / 1e3;
    [
        row.title.clone(),
        median(row) + &range,
        row.against.clone().unwrap_or_default(),
        match row.target {
            Some(Target::AtLeast(bound)) => format!("≥{}: {result}", rounded(bound)),
            Some(Target::AtMost(bound)) => format!("≤{}: {result}", rounded(bound)),
            None => String::new(),
        },
    ]
}

/// Returns the row's median with its unit.
pub fn median(row: &Row) -> String {
    let unit = match row.measure {
        Measure::Rate => "× the rate",
        Measure::Time => "× the time",
        Measure::Cpu => "× the CPU",
        Measure::Tail => "× the p99",
        Measure::DiskReads => "× the bytes",
        Measure::Images => " images",
        Measure::Percent => "%",
        Measure::Bytes => " bytes",
        Measure::Seconds => " s",
    };
    number(row.figure.median) + unit
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}
