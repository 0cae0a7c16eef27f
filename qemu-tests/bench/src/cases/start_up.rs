// SPDX-License-Identifier: GPL-2.0-only

//! A program's cold start from a slow disk: small scattered reads, each of which waits for the last.
//! CARD has a profile of them, and pays for warming it.

use std::time::Duration;

use anyhow::{ensure, Result};
use qemu_tests::wait_until;

use super::{large_slow_disk, DISK_LATENCY};
use crate::figures::{Findings, Row, Run, Series, Spread};
use crate::fio::{READ_1, START_UP};
use crate::race::order;
use crate::rig::{Device, Rig};

pub const NODES: usize = 3;
const READER: usize = 1;
const RECORDER: usize = 2;
const NAME: &str = "start";
const PROFILE: &str = "/tmp/start.profile";
const PATIENCE: Duration = Duration::from_secs(30);

/// Exports the disk afresh, and attaches it on `node` alone.
fn share(rig: &Rig, node: usize) -> Result<Device> {
    let options = format!("--policy {}", rig.effort.policy);
    rig.export(NAME, &large_slow_disk(), &options)?;
    let device = rig.attach(node, NAME, "")?;
    wait_until("the members to cooperate", PATIENCE, || {
        Ok(rig.node(node).disk(NAME)?.cooperating == 2)
    })?;
    Ok(device)
}

/// Runs the start-up, and returns with it how much of what it asked for the disk read meanwhile.
fn start(rig: &Rig, device: &Device) -> Result<(Run, f64)> {
    let disk = large_slow_disk();
    rig.copy_read_ahead(&disk, device)?;
    let before = rig.mib_read(&disk)?;
    let run = rig.run_once(device.node, START_UP, &device.path)?;
    let asked_mib = (run.ios * START_UP.request_kib()?) as f64 / 1024.0;
    Ok((run, (rig.mib_read(&disk)? - before) / asked_mib))
}

/// Records a start-up on one node, and gives the profile to the reader.
fn record(rig: &Rig) -> Result<()> {
    let (device, node) = (share(rig, RECORDER)?, rig.node(RECORDER));
    let pid = node.sh(&format!(
        "rm -f {PROFILE}; : >/tmp/record.log
        cardctl record {NAME} --output {PROFILE} --for 2m >/tmp/record.log 2>&1 &
        echo $!"
    ))?;
    let await_log = |word: &str| {
        wait_until(&format!("cardctl to say {word:?}"), PATIENCE, || {
            let log = node.sh("cat /tmp/record.log")?;
            ensure!(
                !log.contains("warning") && !log.contains("cannot"),
                "the recording failed: {log}"
            );
            Ok(log.contains(word))
        })
    };
    await_log("recording")?;
    start(rig, &device)?;
    node.sh(&format!("kill {pid}"))?;
    await_log("Recorded")?;
    let profile = node.sh(&format!("cat {PROFILE}"))?;
    rig.node(READER).write(PROFILE, profile + "\n")?;
    rig.reset()
}

/// Warms the profile and then starts. Returns the two together, and the seconds of the warm alone.
fn start_with_profile(rig: &Rig) -> Result<(Run, f64)> {
    let (disk, device) = (large_slow_disk(), share(rig, READER)?);
    let (before, cpu_before) = (rig.mib_read(&disk)?, rig.meter.seconds()?);
    let microseconds = rig.node(READER).sh(&format!(
        "began=${{EPOCHREALTIME/.}}
        cardctl warm {NAME} --profile {PROFILE} >&2
        echo $((${{EPOCHREALTIME/.}} - began))"
    ))?;
    let cpu_seconds = rig.meter.seconds()? - cpu_before;
    let seconds = microseconds.parse::<f64>()? / 1e6;
    let warmed_kib = 1024.0 * (rig.mib_read(&disk)? - before);

    let (mut run, from_disk) = start(rig, &device)?;
    let asked_kib = (run.ios * START_UP.request_kib()?) as f64;
    ensure!(
        warmed_kib >= 0.95 * asked_kib,
        "the warm read only {warmed_kib} KiB from the disk, for a start-up of {asked_kib}"
    );
    ensure!(
        from_disk <= 0.1,
        "the profile does not fit: {:.0}% of the start-up still came from the disk",
        100.0 * from_disk
    );
    run.seconds += seconds;
    run.cpu_seconds += cpu_seconds;
    Ok((run, seconds))
}

fn start_without_profile(rig: &Rig, device: &Device) -> Result<Run> {
    let (run, from_disk) = start(rig, device)?;
    ensure!(
        from_disk >= 0.95 && run.seconds >= 0.9 * run.ios as f64 * DISK_LATENCY.as_secs_f64(),
        "the reads of {} did not each wait for the disk: {} took {:.1} s",
        device.path,
        run.ios,
        run.seconds
    );
    Ok(run)
}

pub fn against_peers(rig: &Rig) -> Result<Findings> {
    let settings = rig.tune_nbd()?.best(READ_1);
    let (policy, disk) = (rig.effort.policy.as_str(), large_slow_disk());
    rig.load_policy()?;
    record(rig)?;

    let mut all = [policy, "nbd", "NVMe/TCP"].map(|name| Series::new(name, START_UP.title));
    let mut warms = Vec::new();
    for round in 0..rig.effort.runs {
        for index in order(all.len(), round) {
            let run = match index {
                0 => {
                    let (run, warm) = start_with_profile(rig)?;
                    warms.push(warm);
                    run
                }
                1 => {
                    rig.serve_nbd(&[(NAME, &disk, "readonly = true")])?;
                    start_without_profile(rig, &rig.connect_nbd(READER, NAME, settings)?)?
                }
                _ => {
                    rig.serve_nvme(&disk, false)?;
                    start_without_profile(rig, &rig.connect_nvme(READER)?)?
                }
            };
            eprintln!("  {}: {:.2} s", all[index].contestant, run.seconds);
            all[index].runs.push(run);
            rig.reset()?;
        }
    }

    let [ours, nbd, nvme] = &all;
    let title = format!("Scattered start-up: {policy}, with a profile");
    Ok(Findings {
        rows: vec![Row::rate(&title, ours, nbd.or_better(nvme)).at_least(3.0)],
        notes: vec![format!(
            "{title}: the warm took {:.2} s of {:.2} s.",
            Spread::of(warms).median,
            Spread::of(ours.runs.iter().map(|run| run.seconds)).median
        )],
        series: all.into(),
        ..Findings::default()
    })
}
