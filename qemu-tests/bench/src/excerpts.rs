// SPDX-License-Identifier: GPL-2.0-only

//! The short tables that quote chosen figures of a record: the README's, the comparison with the
//! dissertation, and the web servers' latencies.

use crate::figures::Row;
use crate::record::Record;
use crate::table::{median, number, table};

/// What a cell says if the record lacks its figure, because the case did not run.
pub const NOT_MEASURED: &str = "not measured";

/// The README's name for each of its figures, and the title of the row that has it. Where two rows
/// share a title, the first compares CARD with the better of nbd and NVMe/TCP.
#[rustfmt::skip]
const HEADLINES: [(&str, &str); 12] = [
    ("Uncached 4 KiB reads, depth 1", "No policy: 4 KiB read, depth 1"),
    ("Uncached 1 MiB reads", "No policy: 1 MiB read, depth 4"),
    ("4 KiB writes, depth 32", "No policy: 4 KiB write, depth 32"),
    ("Reads from the disk node's cache", "The disk node's cache: 4 KiB read, depth 1"),
    ("Four clients read one image over a slow link (`adaptive`)", "Boot storm at 100 Mbit/s: adaptive"),
    ("A recorded start-up on a slow disk (`adaptive`)", "Scattered start-up: adaptive, with a profile"),
    ("A second client scans a slow disk (`adaptive`)", "Scan at 0.75: adaptive, second client"),
    ("The same scan in disk order (`adaptive`)", "Scan in disk order at 0.75: adaptive, second client"),
    ("A cold scan in disk order (`adaptive`)", "Scan in disk order at 0.75: adaptive, cold"),
    ("Reads from another client's cache (`adaptive`)", "A third node's cache, adaptive: 4 KiB read, depth 1"),
    ("The same under `hscc`", "A third node's cache: 4 KiB read, depth 1"),
    ("A cold mapped file, larger than the RAM (`adaptive`)", "Mapped file at 0.75: adaptive, cold"),
];

/// Returns the README's figures, each marked as a win or a loss.
pub fn headlines(record: &Record) -> String {
    let mut table = table(&["Workload", "CARD's rate"]);
    table.add_rows(HEADLINES.map(|(workload, title)| {
        let verdict = find(record, title).map(|row| {
            let (ratio, rival) = (
                row.figure.median,
                row.against.as_deref().unwrap_or_default(),
            );
            let verdict = if ratio < 1.0 { "**Slower**" } else { "Faster" };
            let is_single = row.figure.min == row.figure.max;
            let caveat = if is_single { " (one run)" } else { "" };
            format!("{verdict}: {}× {rival}{caveat}", number(ratio))
        });
        [workload.into(), or_absent(verdict)]
    }));
    table.to_string()
}

/// Returns the figures that the text of Olaru's dissertation states, beside CARD's.
pub fn dissertation(record: &Record) -> String {
    let quote = |title| find(record, title).map(median);
    let hits = |load, policy| find(record, &format!("Scan at {load}: {policy}'s hit ratio"));
    let hits_over = |load, ours, theirs| {
        Some(hits(load, ours)?.figure.median / hits(load, theirs)?.figure.median)
    };
    let second_scan = record.rows.iter().find(|row| {
        row.title == "Scan at 0.75: HSCC, second client"
            && row.against.as_deref() == Some("no policy")
    });
    let claims = [
        (
            "Cold remote read against local",
            "1.025× the time",
            quote("12 ms disk: cold remote read"),
        ),
        (
            "Cached remote read against local",
            "40× the rate",
            quote("12 ms disk: remote cached read (paper: 40)"),
        ),
        (
            "HSCC's second scan against no policy",
            "At best 1.54× the rate, at 0.45",
            second_scan.map(|row| median(row) + ", at 0.75"),
        ),
        (
            "HSCC's cold scan against no policy",
            "A negligible slowdown",
            quote("Scan at 0.75: HSCC, cold"),
        ),
        (
            "HDC's hits against HSCC's, at 0.45",
            "About 0.85×",
            hits_over("0.45", "HDC", "HSCC").map(|ratio| format!("{ratio:.2}×")),
        ),
        (
            "HSCC's hit ratio at 1.07",
            "Above 50%",
            hits("1.07", "HSCC").map(median),
        ),
        (
            "HSCC's hits against HDC's, at 1.07",
            "About 2.7×",
            hits_over("1.07", "HSCC", "HDC").map(|ratio| format!("{ratio:.1}×")),
        ),
    ];
    let mut table = table(&["Figure", "Dissertation", "CARD"]);
    table.add_rows(claims.map(|(name, claim, ours)| [name.into(), claim.into(), or_absent(ours)]));
    table.to_string()
}

/// Returns the web servers' 99th percentiles, and their disk reads, which are in their notes.
pub fn web_servers(record: &Record) -> String {
    let is_web = |case: &str| case.starts_with("web");
    let medians = Vec::from_iter(record.medians.iter().filter(|each| is_web(&each.case)));
    // Both cases race the same contestants in the same order.
    let jobs = Vec::from_iter(medians.chunk_by(|a, b| a.case == b.case));
    let Some(contestants) = jobs.first() else {
        return format!("The web servers were {NOT_MEASURED}.");
    };
    let mut header = vec!["p99 in ms"];
    header.extend(jobs.iter().map(|job| job[0].job.as_str()));
    let mut table = table(&header);
    for (index, first) in contestants.iter().enumerate() {
        let p99s = jobs.iter().map(|job| job.get(index)?.p99_us);
        let cells = p99s.map(|p99| or_absent(p99.map(|us| number(us / 1e3))));
        table.add_row(Vec::from_iter(
            [first.contestant.clone()].into_iter().chain(cells),
        ));
    }
    let notes = record.notes.iter().filter(|note| is_web(&note.case));
    notes.fold(format!("{table}\n"), |text, note| {
        text + "\n- " + &note.text
    })
}

fn find<'a>(record: &'a Record, title: &str) -> Option<&'a Row> {
    record.rows.iter().find(|row| row.title == title)
}

fn or_absent(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| NOT_MEASURED.into())
}
