// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim papers` on small stand-ins for its traces, and the throughput model.

use std::fs::{self, File};
use std::process::{Command, Output};

use card_sim::papers::throughput::{BlockWork, Part, Work};
use serde_json::Value;
use tempfile::TempDir;

use crate::generate;

#[test]
fn the_busiest_part_sets_the_throughput() {
    let check = |work: Work, millis_a_request: f64, bottleneck| {
        let found = work.throughput(4);
        assert_eq!(found.bottleneck, bottleneck);
        let error = found.requests_per_second - 4000.0 / millis_a_request;
        assert!(error.abs() < 1e-6, "{found:?}");
    };
    // Each reply takes a CPU 0.2 ms, and 1 ms for its bytes.
    let hits = Work {
        requests: 100,
        reply_bytes: 100 * 11_500,
        ..Work::default()
    };
    check(hits, 1.2, Part::Cpu);

    let blocks = Some(BlockWork {
        read: 300,
        fetched: 200,
        forwarded: 100,
        offered: 50,
    });
    check(
        Work { blocks, ..hits },
        1.2 + 0.003 + 0.03 + 0.034 + 0.007 + 0.08,
        Part::Cpu,
    );

    // A miss of three blocks takes a disk 18.8 + 4.096 ms, so five leave it time and six don't.
    let misses = |count: u64| Work {
        disk_chunks: count,
        disk_reads: 3 * count,
        ..hits
    };
    check(misses(5), 1.2, Part::Cpu);
    check(misses(6), 0.06 * 22.896, Part::Disk);

    let chatter = Work {
        messages: 900,
        bytes_sent: 100 * (256_000 - 11_500),
        ..hits
    };
    check(chatter, 0.03 + 2.0, Part::Link);
}

const PAGE: &str = "Ours.\n<!-- dahlin -->old<!-- /dahlin -->\n<!-- lancellotti -->\n\
                    <!-- /lancellotti -->\n<!-- ccm -->old<!-- /ccm -->\nThe end.\n";

/// A folder with `page.md` and these traces.
fn folder(traces: &[&str]) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("page.md"), PAGE).unwrap();
    for name in traces {
        let trace = generate("zipf:size=1M,io=8K,requests=150,clients=50");
        trace
            .write_csv(File::create(folder.path().join(name)).unwrap())
            .unwrap();
    }
    folder
}

fn papers(folder: &TempDir, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_card-sim"));
    command.arg("papers").args(arguments.split(' '));
    command.current_dir(folder).output().unwrap()
}

fn page(folder: &TempDir) -> String {
    fs::read_to_string(folder.path().join("page.md")).unwrap()
}

#[test]
fn one_command_fills_the_page_and_does_so_again() {
    let folder = folder(&["web-nasa.csv", "arc-p6.csv"]);
    let output = papers(&folder, "--traces . --publish page.md --json");
    assert!(output.status.success(), "{output:?}");
    let lines = String::from_utf8(output.stdout).unwrap();
    let runs = Vec::from_iter(lines.lines().map(|line| line.parse::<Value>().unwrap()));
    let of = |paper| runs.iter().filter(move |run| run["paper"] == paper);
    assert_eq!(
        ["dahlin", "lancellotti", "ccm"].map(|it| of(it).count()),
        [2 * 9, 2 * 8, 12 * 4]
    );

    let first = page(&folder);
    assert!(first.starts_with("Ours.\n<!-- dahlin -->\n| Policy") && !first.contains("old"));
    assert!(first.ends_with("\n<!-- /ccm -->\nThe end.\n"));
    let best = of("dahlin").find(|run| run["policy"] == "best").unwrap();
    let row = first
        .lines()
        .find(|line| line.starts_with("| best (simulator only)"));
    let speed_up = best["speed_up"].as_f64().unwrap();
    assert!(speed_up > 1.0 && row.unwrap().contains(&format!(" {speed_up:.2} |")));

    assert!(
        papers(&folder, "lancellotti --traces . --publish page.md -j 1")
            .status
            .success()
    );
    assert_eq!(page(&folder), first);
}

#[test]
fn what_is_missing_is_named_with_its_remedy() {
    let cases: [(&[&str], _, _); 6] = [
        (
            &[],
            "--traces .",
            "no file web-nasa.*; get NASA_access_log_Aug95.gz from http",
        ),
        (&[], "--traces nowhere", "no folder nowhere; make it, get "),
        (
            &["web-nasa.csv"],
            "--traces . --publish page.md",
            "no file arc-p6.*; get arc/P6",
        ),
        (&["web-nasa.a", "web-nasa.b"], "ccm --traces .", "keep one"),
        (
            &["notes"],
            "--traces . --publish notes",
            "add <!-- dahlin --> and then",
        ),
        (
            &[],
            "--traces . --publish absent.md",
            "can't write absent.md",
        ),
    ];
    for (traces, arguments, reason) in cases {
        let folder = folder(traces);
        let output = papers(&folder, arguments);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            error.contains(reason) && error.lines().count() == 1,
            "{error}"
        );
        assert!(!output.status.success() && output.stdout.is_empty());
        assert_eq!(page(&folder), PAGE);
    }
}
