// SPDX-License-Identifier: GPL-2.0-only

//! What several connections gain on a network that limits each TCP flow.

use std::time::Duration;

use anyhow::{ensure, Context, Result};
use qemu_tests::wait_until;
use serde_json::Value;

use super::cached::BLOCKS_PER_MIB;
use crate::figures::{Findings, Row};
use crate::fio::READ_LARGE;
use crate::race::{Entry, FRESH_MIB};
use crate::rig::Rig;

const FLOWS: u64 = 4;
/// So low that even emulated guests can fill all flows.
const FLOW_MBIT: u32 = 40;
const FLOW_MIB_PER_SECOND: f64 = FLOW_MBIT as f64 * 1e6 / 8.0 / (1 << 20) as f64;

fn open_connections(rig: &Rig, name: &str) -> Result<u64> {
    let status: Value = serde_json::from_str(&rig.node(1).sh("cardctl status --json")?)?;
    let mut disks = status["disks"].as_array().into_iter().flatten();
    let disk = disks.find(|disk| disk["name"] == name);
    disk.and_then(|disk| disk["open_connections"].as_u64())
        .with_context(|| format!("the status has no open_connections for {name}"))
}

/// Gives a contestant its own disk. It reads no block twice, so its cache cannot answer.
fn contestant(rig: &Rig, name: &str, connections: u64) -> Result<Entry> {
    let disk = rig.zero_disk(name, (rig.effort.runs + 1) * FRESH_MIB)?;
    rig.export(name, &disk, &format!("--policy {}", rig.effort.policy))?;
    let option = format!("--connections {connections}");
    let device = rig.attach(1, name, &option)?;
    rig.await_members(name, 2)?;
    let what = format!("{name} to have {connections} connection(s)");
    wait_until(&what, Duration::from_secs(30), || {
        Ok(open_connections(rig, name)? == connections)
    })?;
    Ok(Entry::new(&option, READ_LARGE, &device).fresh())
}

pub fn limited(rig: &Rig) -> Result<Findings> {
    rig.load_policy()?;
    let [free] = rig.race([contestant(rig, "free", FLOWS)?])?;
    ensure!(
        free.rate() > FLOWS as f64 * FLOW_MIB_PER_SECOND,
        "the guests move only {:.1} MiB a second without a limit: run again on an idle host",
        free.rate()
    );
    rig.reset()?;

    let entries = [contestant(rig, "many", FLOWS)?, contestant(rig, "one", 1)?];
    let limit = format!("tc qdisc add dev eth0 root fq maxrate {FLOW_MBIT}mbit");
    rig.on(0..1, &limit)?;
    let raced = rig.race(entries);
    // The next case shares these guests, even if this one has failed.
    rig.on(0..1, "tc qdisc del dev eth0 root")?;
    let [many, one] = raced?;

    for (name, series, flows) in [("many", &many, FLOWS), ("one", &one, 1)] {
        let (open, hits) = (
            open_connections(rig, name)?,
            rig.counters(1, name)?.local_hits,
        );
        // The kernel reads the partition table more than once.
        ensure!(
            open == flows && hits < BLOCKS_PER_MIB / 16,
            "{name} ended with {open} of {flows} connection(s), and {hits} blocks from its own cache"
        );
        ensure!(
            series.rate() <= 1.1 * flows as f64 * FLOW_MIB_PER_SECOND,
            "{flows} flow(s) moved {:.1} MiB a second, which is more than the limit allows",
            series.rate()
        );
    }
    // A slow single flow would flatter the ratio.
    ensure!(
        one.rate() >= 0.8 * FLOW_MIB_PER_SECOND,
        "one flow moved only {:.1} of its {FLOW_MIB_PER_SECOND:.1} MiB a second",
        one.rate()
    );

    let title = format!("{FLOWS} flows of {FLOW_MBIT} Mbit/s: {}", READ_LARGE.title);
    Ok(Findings {
        rows: vec![Row::rate(&title, &many, &one).at_least(3.5)],
        notes: vec![format!(
            "{title}: without the limit, the guests moved {:.0} MiB a second.",
            free.rate()
        )],
        series: vec![many, one],
        ..Findings::default()
    })
}
