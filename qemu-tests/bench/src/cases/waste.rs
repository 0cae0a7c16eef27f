// SPDX-License-Identifier: GPL-2.0-only

//! What CARD's read-ahead costs the disk when the reads are random, so that it cannot help.

use anyhow::{ensure, Result};

use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::fio::{Job, RANDOM_LARGE, RANDOM_SMALL};
use crate::race::order;
use crate::rig::{Device, Rig};

/// So large that hardly a block that is fetched ahead is read later by chance.
const DISK_MIB: u64 = 16 << 10;
const BLOCK_KIB: u64 = 4;
const NAME: &str = "random";

fn set_read_ahead(rig: &Rig, is_on: bool) -> Result<()> {
    let value = u8::from(is_on);
    let script = format!("echo {value} >/sys/module/card/parameters/read_ahead");
    rig.on(0..2, &script)
}

/// Runs `job` on a fresh export of `disk`, and returns with it the blocks that the disk read.
fn read_at_random(rig: &Rig, disk: &Device, job: Job, is_on: bool) -> Result<(Run, u64)> {
    set_read_ahead(rig, is_on)?;
    rig.export(NAME, disk, &format!("--policy {}", rig.effort.policy))?;
    let device = rig.attach(1, NAME, "")?;
    rig.await_members(NAME, 2)?;

    let before = rig.counters(0, NAME)?;
    let run = rig.run_once(1, job, &device.path)?;
    // The disk node may hold read-ahead back for half a second.
    rig.on(0..1, "sleep 0.6")?;
    let read = (rig.counters(0, NAME)? - before).disk_reads;
    let asked = run.ios * job.request_kib()? / BLOCK_KIB;
    ensure!(
        read * 100 >= asked * 99,
        "the disk read only {read} of the {asked} blocks that fio asked for"
    );

    // Random reads may show nothing either way, so a stream has to prove the switch.
    rig.node(1).sh(&format!(
        "dd if={} of=/dev/null bs=256K count=64 iflag=direct status=none",
        device.path
    ))?;
    let ahead = rig.counters(1, NAME)?.read_ahead;
    ensure!(
        (ahead > 0) == is_on,
        "with read_ahead={}, {ahead} blocks were read ahead",
        u8::from(is_on)
    );
    rig.on(1..2, &format!("cardctl detach --force {NAME}"))?;
    rig.on(0..1, &format!("cardctl unexport --force {NAME}"))?;
    Ok((run, read))
}

fn compare(rig: &Rig) -> Result<Findings> {
    let disk = rig.zero_disk(NAME, DISK_MIB)?;
    let mut findings = Findings::default();
    for job in [RANDOM_SMALL, RANDOM_LARGE] {
        let mut all = ["read_ahead=1", "read_ahead=0"].map(|name| Series::new(name, job.title));
        let mut ratios = Vec::new();
        for round in 0..rig.effort.runs {
            let mut blocks = [0; 2];
            for index in order(all.len(), round) {
                let (run, read) = read_at_random(rig, &disk, job, index == 0)?;
                all[index].runs.push(run);
                blocks[index] = read;
            }
            ratios.push(blocks[0] as f64 / blocks[1] as f64);
        }
        let title = format!("Read-ahead's waste: {}", job.title);
        let row = Row {
            against: Some(all[1].contestant.clone()),
            ..Row::new(title, Measure::DiskReads, Spread::of(ratios))
        };
        findings.rows.push(row.at_most(1.05));
        findings.series.extend(all);
    }
    Ok(findings)
}

pub fn of_read_ahead(rig: &Rig) -> Result<Findings> {
    rig.load_policy()?;
    let findings = compare(rig);
    // The next case shares these guests, even if this one has failed.
    set_read_ahead(rig, true)?;
    findings
}
