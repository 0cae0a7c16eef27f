// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask bench`: CARD beside nbd and NVMe/TCP. The method is in docs/performance.md.

mod cases;
mod chart;
mod excerpts;
mod figures;
mod fio;
mod meter;
mod publish;
mod race;
mod record;
mod rig;
mod site;
mod table;
mod tuning;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use buildroot::{target_dir, write_atomically};
use clap::{value_parser, Args, Parser};
use qemu_tests::{build_static, Guest, GuestOptions, Lab};

use cases::{Case, Guests};
use figures::{Findings, Outcome};
use meter::Meter;
use record::Record;
use rig::Rig;

/// Measures CARD beside nbd and NVMe/TCP. A missed target is reported, and is not an error.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Run only the cases whose names start like this
    #[arg(value_name = "NAME")]
    names: Vec<String>,

    /// Print JSON instead of the tables
    #[arg(long)]
    json: bool,

    /// List the cases
    #[arg(long)]
    list: bool,

    /// Run nothing, and report what earlier runs have saved
    #[arg(long)]
    saved: bool,

    /// Replace these cases among the published results in docs/performance.json, and rewrite the docs from them
    #[arg(long, conflicts_with = "quick")]
    publish: bool,

    /// Run nothing, and rewrite the docs from the results that are already published
    #[arg(long, conflicts_with_all = ["names", "json", "list", "saved", "publish", "quick"])]
    republish: bool,

    /// Save results here instead of in target/bench
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    effort: Effort,

    #[command(flatten)]
    guest: GuestOptions,
}

#[derive(Args)]
struct Effort {
    /// How often each contestant runs
    #[arg(long, value_name = "N", default_value_t = 5, default_value_if("quick", "true", "3"), value_parser = value_parser!(u64).range(1..=25))]
    runs: u64,

    /// How long a run of fio lasts
    #[arg(long, default_value = "1", default_value_if("quick", "true", "0.5"), value_parser = parse_seconds)]
    seconds: Duration,

    /// The size of the files that are scanned
    #[arg(long, value_name = "KIB", default_value_t = 128, value_parser = value_parser!(u64).range(8..=16384))]
    file_kib: u64,

    /// The policy for the cases that are not about a particular one. It also scans beside HSCC and HDC
    #[arg(long, value_name = "NAME", default_value = "adaptive")]
    policy: String,

    /// A web server's trace for the case web-trace, in a format that card-sim replay reads
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Get rough figures soon: three runs of half a second, and no search for nbd's settings
    #[arg(long)]
    quick: bool,
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.5..=60.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .context("give a number from 0.5 to 60")
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    if options.republish {
        return publish::publish(&publish::published()?);
    }
    let mut cases = select(&options.names)?;
    if options.list {
        let lines = cases
            .iter()
            .map(|case| format!("{:10} {}", case.name, case.about));
        return print(&Vec::from_iter(lines).join("\n"));
    }
    let dir = options
        .out
        .clone()
        .unwrap_or_else(|| target_dir().join("bench"));
    if options.saved {
        cases.retain(|case| saved(&dir, case).exists());
        ensure!(
            !cases.is_empty(),
            "no results are saved in {dir:?}: run without --saved"
        );
    } else {
        if options.effort.trace.is_none() && cases.iter().any(|case| case.needs_trace()) {
            cases.retain(|case| !case.needs_trace());
            ensure!(
                !cases.is_empty(),
                "web-trace needs a trace: name one with --trace"
            );
            eprintln!("Leaving web-trace out, since --trace names no trace");
        }
        fs::create_dir_all(dir.join("cases")).with_context(|| format!("cannot make {dir:?}"))?;
        measure(&cases, options, &dir)?;
    }

    let load = |case: &&Case| -> Result<Outcome> {
        let file = saved(&dir, case);
        let json = fs::read(&file).with_context(|| format!("cannot read {file:?}"))?;
        serde_json::from_slice(&json).with_context(|| format!("cannot parse {file:?}"))
    };
    let outcomes = cases.iter().map(load).collect::<Result<Vec<_>>>()?;
    let json = serde_json::to_string_pretty(&outcomes)?;
    let record = Record::of(outcomes);
    let tables = [table::ratios(&record), table::rates(&record)].join("\n\n");
    write_atomically(&dir.join("results.json"), &json)?;
    write_atomically(&dir.join("results.md"), &tables)?;
    write_atomically(&dir.join("results.svg"), &chart::draw(&record)?)?;
    eprintln!("Wrote results.json, results.md and results.svg in {dir:?}");
    if options.publish {
        let names = Vec::from_iter(cases::ALL.iter().map(|case| case.name));
        publish::publish(&record.completed_from(publish::published()?, &names))?;
    }
    print(if options.json { &json } else { &tables })
}

fn select(names: &[String]) -> Result<Vec<&'static Case>> {
    for name in names {
        ensure!(
            cases::ALL.iter().any(|case| case.name.starts_with(name)),
            "no case is named {name:?}: --list shows them"
        );
    }
    let wanted =
        |case: &&Case| names.is_empty() || names.iter().any(|name| case.name.starts_with(name));
    Ok(cases::ALL.iter().filter(wanted).collect())
}

fn saved(dir: &Path, case: &Case) -> PathBuf {
    dir.join(format!("cases/{}.json", case.name))
}

/// Runs the cases, and saves each as soon as the guests' kernels have passed it. One that
/// fails does not stop the rest.
fn measure(cases: &[&Case], options: &Options, dir: &Path) -> Result<()> {
    let guest = Guest::prepare(&options.guest)?;
    let (echo, tuning) = (
        build_static("card-echo", guest.kernel().arch())?,
        OnceLock::new(),
    );
    let caveat = if options.effort.quick {
        " (a quick run: nbd is not tuned)"
    } else {
        ""
    };
    let machine = format!("{guest}, on {}{caveat}", host()?);
    let mut failed = Vec::new();
    for group in cases.chunk_by(|a, b| a.guests == b.guests) {
        let nodes = group.iter().map(|case| case.nodes).max().unwrap_or(1);
        Lab::run(&guest, "bench", 1, |lab| {
            eprintln!("Booting {nodes} guests");
            let cluster = group[0].guests.boot(lab, nodes, &options.effort)?;
            let running = cluster.nodes().filter(|node| node.is_on()).count();
            let rig = Rig {
                cluster,
                meter: Meter::find(&lab.path("cluster"), running)?,
                effort: &options.effort,
                tuning: &tuning,
                echo: &echo,
            };
            for case in group {
                let began = Instant::now();
                eprintln!("{}: {}", case.name, case.about);
                let findings = run_case(case, &rig).inspect_err(|error| {
                    eprintln!("{}: failed: {error:#}", case.name);
                    failed.push(case.name);
                });
                if !matches!(case.guests, Guests::Diskless(_)) {
                    rig.reset()?;
                }
                cluster.each(|node| node.interim_verdict())?;
                let Ok(findings) = findings else { continue };
                let outcome = Outcome {
                    case: case.name.into(),
                    machine: machine.clone(),
                    emulated: guest.is_emulated(),
                    findings,
                };
                write_atomically(&saved(dir, case), &serde_json::to_string_pretty(&outcome)?)?;
                eprintln!("{}: saved after {} s", case.name, began.elapsed().as_secs());
            }
            Ok(())
        })?;
    }
    ensure!(
        failed.is_empty(),
        "{} failed, as shown above; --saved reports the rest",
        failed.join(", ")
    );
    Ok(())
}

/// Guests time their own work, so a case counts only if their clocks kept pace with the host's.
fn run_case(case: &Case, rig: &Rig) -> Result<Findings> {
    let lags = || {
        rig.cluster.each(|node| match node.is_on() {
            true => race::clock_lag(node),
            false => Ok(0.0),
        })
    };
    let (began, before) = (Instant::now(), lags()?);
    let findings = (case.run)(rig)?;
    let after = lags()?;
    let tolerance = 0.25 + 0.01 * began.elapsed().as_secs_f64();
    for (node, (before, after)) in before.iter().zip(after).enumerate() {
        let drift = (after - before).abs();
        ensure!(
            drift <= tolerance,
            "node{node}'s clock drifted by {drift:.1} s: run again on an idle host"
        );
    }
    Ok(findings)
}

fn host() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name\t: "));
    let count = std::thread::available_parallelism()?;
    Ok(format!(
        "{count} CPUs of {}",
        model.unwrap_or("an unknown kind").trim()
    ))
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
