// SPDX-License-Identifier: GPL-2.0-only

//! What `card-sim replay` predicts, against what the driver does.

use std::fs;

use anyhow::Context;
use buildroot::{cargo, CommandExt};
use qemu_tests::{Lab, Result};
use serde::Deserialize;

use super::stage::*;
use crate::kit::*;

const FOOTPRINT: u64 = 8 * MIB;
const CACHE_BLOCKS: u64 = 192;
/// The two clients take turns, each of this many requests, so that the trace's order holds.
const TURN: usize = 300;
const TURNS: usize = 4;
/// How far the two may differ, in percent of the blocks read.
const TOLERANCE: f64 = 5.0;
/// The same for `adaptive`'s split between local and peer hits. It draws on the clock to decide
/// which copies to keep, so the split moves by six points from one run to the next.
const SPLIT_TOLERANCE: f64 = 12.0;

/// Who served the reads.
#[derive(Deserialize)]
struct Served {
    local_hits: u64,
    peer_hits: u64,
    origin_reads: u64,
    disk_reads: u64,
}

impl Served {
    fn blocks(&self) -> u64 {
        self.local_hits + self.peer_hits + self.origin_reads
    }

    /// The hit ratios of the reader's cache, of its peer's, and of all caches, in percent.
    fn hit_ratios(&self) -> [f64; 3] {
        let all = self.blocks().saturating_sub(self.disk_reads);
        [self.local_hits, self.peer_hits, all]
            .map(|hits| 100.0 * hits as f64 / self.blocks() as f64)
    }
}

pub fn the_simulator_predicts_the_hit_ratios(lab: &Lab) -> Result<()> {
    let logs = generate(lab)?;
    for policy in ["hscc", "hdc", "adaptive"] {
        let simulated = simulate(lab, &["--policy", policy, "trace.csv"])?;

        let cache = format!("--cache {}K", CACHE_BLOCKS * BLOCK / KIB);
        let devices = share(lab, policy, &format!("{} {cache}", ROOMY.device), &cache)?;
        let [own, clients @ ..] = &devices;
        let counters = || {
            devices
                .iter()
                .map(Device::counters)
                .collect::<Result<Vec<_>>>()
        };
        let before = counters()?;
        for (log, client) in logs.iter().zip(clients.iter().cycle()) {
            client.node.write("/tmp/iolog", log)?;
            client.sh(&format!(
                "{FIO} --name=replay --direct=1 --read_iolog=/tmp/iolog --replay_redirect={client}"
            ))?;
        }
        let each = counters()?.into_iter().zip(before);
        let added: Vec<_> = each.map(|(after, before)| after - before).collect();
        let real = Served {
            local_hits: added.iter().map(|it| it.local_hits).sum(),
            peer_hits: added.iter().map(|it| it.peer_hits).sum(),
            origin_reads: added.iter().map(|it| it.origin_reads).sum(),
            disk_reads: added[own.node.index()].disk_reads,
        };

        let (ours, predicted) = (real.hit_ratios(), simulated.hit_ratios());
        let both = format!("{policy}: {ours:.1?}% hits, {predicted:.1?}% simulated");
        eprintln!("{both}");
        assert_eq!(real.blocks(), simulated.blocks(), "{both}");
        let split = match policy {
            "adaptive" => SPLIT_TOLERANCE,
            _ => TOLERANCE,
        };
        for (nth, tolerance) in [split, split, TOLERANCE].into_iter().enumerate() {
            assert!(
                ours[nth] > 0.0 && (ours[nth] - predicted[nth]).abs() <= tolerance,
                "{both}"
            );
        }
        unload_all(lab)?;
    }
    Ok(())
}

/// Runs `card-sim replay` in the scenario's folder, for a cluster like the stage.
fn simulate(lab: &Lab, arguments: &[&str]) -> Result<Served> {
    let json = cargo()
        .args([
            "run",
            "--quiet",
            "--release",
            "--bin",
            "card-sim",
            "--manifest-path",
        ])
        .arg(buildroot::checkout().join("Cargo.toml"))
        .args(["--", "replay", "--json", "--nodes", "2"])
        .args(["--cache-blocks", &CACHE_BLOCKS.to_string()])
        .args(arguments)
        .current_dir(lab.path(""))
        .read()?;
    Ok(serde_json::from_str(&json)?)
}

/// Writes `trace.csv`, and returns its turns as logs for fio.
fn generate(lab: &Lab) -> Result<Vec<String>> {
    let zipf = format!("zipf:size={FOOTPRINT},requests={}", TURN * TURNS);
    simulate(
        lab,
        &["--policy", "none", "--save-trace", "zipf.csv", &zipf],
    )?;
    let generated = fs::read_to_string(lab.path("zipf.csv"))?;

    let mut trace = String::from("client,op,offset,length\n");
    let mut logs = vec![String::from("fio version 2 iolog\ndisk add\ndisk open\n"); TURNS];
    for (row, line) in generated.lines().skip(1).enumerate() {
        let (_, extent) = line.split_once(",R,").context("a row is no read")?;
        let turn = row / TURN;
        trace += &format!("{},R,{extent}\n", turn % 2);
        logs[turn] += &format!("disk read {}\n", extent.replace(',', " "));
    }
    fs::write(lab.path("trace.csv"), trace)?;
    Ok(logs)
}
