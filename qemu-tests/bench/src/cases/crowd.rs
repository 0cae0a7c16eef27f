// SPDX-License-Identifier: GPL-2.0-only

//! What a policy does for a crowd of clients: a boot storm, and one slow member.

use std::time::Instant;

use anyhow::{ensure, Context, Result};

use super::DISK_MIB;
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::fio::READ_TIMED;
use crate::race::{order, Entry};
use crate::rig::{Device, NbdSettings, Rig};

pub const STORM_NODES: usize = 5;
const IMAGE_MIB: u64 = 16;
/// Far below what even emulated guests can move, so that the link is the limit.
const LINK_MBIT: u32 = 100;

pub const SLOW_PEER_NODES: usize = 4;
const SLOW_NODE: usize = SLOW_PEER_NODES - 1;
const DELAY_MS: u32 = 100;

/// A contestant's storms, and how many images' worth of bytes left the disk node in each.
struct Storms {
    series: Series,
    images: Vec<f64>,
}

/// The bytes that node0 has sent, headers and all, by its network driver's count.
pub(super) fn bytes_sent(rig: &Rig) -> Result<u64> {
    let count = "echo $(</sys/class/net/eth0/statistics/tx_bytes)";
    Ok(rig.node(0).sh(count)?.parse()?)
}

/// Has all clients read the image through their page caches, and waits for the last.
fn read_at_once(rig: &Rig, device: &str, storms: &mut Storms) -> Result<()> {
    let (sent, cpu) = (bytes_sent(rig)?, rig.meter.seconds()?);
    let began = Instant::now();
    rig.on(
        1..STORM_NODES,
        &format!("dd if={device} of=/dev/null bs=1M status=none"),
    )?;
    storms.series.runs.push(Run {
        ios: IMAGE_MIB * (STORM_NODES as u64 - 1),
        seconds: began.elapsed().as_secs_f64(),
        cpu_seconds: rig.meter.seconds()? - cpu,
        p99_us: None,
    });
    let sent = bytes_sent(rig)? - sent;
    storms.images.push(sent as f64 / (IMAGE_MIB << 20) as f64);
    Ok(())
}

/// Races the policy and nbd. Every storm starts with empty caches at the clients.
fn race_storms(rig: &Rig, job: &str, rounds: u64, disks: &[Device; 2]) -> Result<[Storms; 2]> {
    let policy = &rig.effort.policy;
    let mut all = [policy, "nbd"].map(|contestant| Storms {
        series: Series::new(contestant, job),
        images: Vec::new(),
    });
    for round in 0..rounds {
        for index in order(all.len(), round) {
            if index == 1 {
                rig.on(1..STORM_NODES, "blockdev --flushbufs /dev/nbd0")?;
                read_at_once(rig, "/dev/nbd0", &mut all[index])?;
                continue;
            }
            rig.export("image", &disks[0], &format!("--policy {policy}"))?;
            rig.on(1..STORM_NODES, "cardctl attach node0:image")?;
            rig.await_members("image", STORM_NODES)?;
            read_at_once(rig, "/dev/card0", &mut all[index])?;
            rig.on(1..STORM_NODES, "cardctl detach --force image")?;
            rig.on(0..1, "cardctl unexport --force image")?;
        }
    }
    Ok(all)
}

pub fn storm(rig: &Rig) -> Result<Findings> {
    rig.load_policy()?;
    let disks = rig.ram_disks(0, IMAGE_MIB)?;
    rig.serve_nbd(&[("image", &disks[1], "readonly = true")])?;
    for node in 1..STORM_NODES {
        rig.connect_nbd(node, "image", NbdSettings::PLAIN)?;
    }
    // On a free link only bytes are counted, and that round also warms the guests up.
    let free = race_storms(rig, "storm", 1, &disks)?;
    rig.on(
        0..1,
        &format!("tc qdisc add dev eth0 root tbf rate {LINK_MBIT}mbit burst 128k limit 16m"),
    )?;
    let shaped = race_storms(
        rig,
        &format!("storm at {LINK_MBIT} Mbit/s"),
        rig.effort.runs,
        &disks,
    )?;
    rig.on(0..1, "tc qdisc del dev eth0 root")?;

    let sent = |storms: &Storms| {
        let Series {
            contestant, job, ..
        } = &storms.series;
        let title = format!("Boot {job}: {contestant}'s disk node sends");
        Row::new(title, Measure::Images, Spread::of(storms.images.clone()))
    };
    let title = format!("Boot storm at {LINK_MBIT} Mbit/s: {}", rig.effort.policy);
    Ok(Findings {
        rows: vec![
            sent(&free[0]).at_most(1.2),
            sent(&shaped[0]).at_most(1.2),
            sent(&free[1]),
            Row::rate(title, &shaped[0].series, &shaped[1].series).at_least(2.5),
        ],
        series: Vec::from_iter(free.into_iter().chain(shaped).map(|storms| storms.series)),
        ..Findings::default()
    })
}

/// Exports `disk`, has two members read it, and gives node1 a device with no cache of its own.
fn spread_over_members(rig: &Rig, policy: &str, disk: &Device) -> Result<Device> {
    rig.export(policy, disk, &format!("--policy {policy}"))?;
    let reader = rig.attach(1, policy, "--cache 0")?;
    let members = (2..SLOW_PEER_NODES).map(|node| rig.attach(node, policy, ""));
    let members = members.collect::<Result<Vec<_>>>()?;
    rig.await_members(policy, SLOW_PEER_NODES)?;
    for member in &members {
        rig.read_through(member)?;
    }

    // The test is empty unless the reader depends on the member that will be slow.
    let before = rig.counters(SLOW_NODE, policy)?;
    rig.read_through(&reader)?;
    let since = rig.counters(SLOW_NODE, policy)? - before;
    let handled = since.served_in_softirq + since.served_in_thread + since.forwarded;
    let blocks = DISK_MIB * super::cached::BLOCKS_PER_MIB;
    ensure!(
        handled * 20 >= blocks,
        "under {policy}, node{SLOW_NODE} handles only {handled} of the reader's {blocks} blocks"
    );
    Ok(reader)
}

pub fn slow_peer(rig: &Rig) -> Result<Findings> {
    rig.load_policy()?;
    let policy = &rig.effort.policy;
    let [shared_disk, plain_disk] = rig.ram_disks(0, DISK_MIB)?;
    let shared = spread_over_members(rig, policy, &shared_disk)?;
    rig.export("plain", &plain_disk, "--policy none")?;
    let plain = rig.attach(1, "plain", "")?;

    let slow = rig.node(SLOW_NODE);
    slow.sh(&format!(
        "tc qdisc add dev eth0 root netem delay {DELAY_MS}ms"
    ))?;
    let entries = [
        Entry::new(policy, READ_TIMED, &shared),
        Entry::new("no policy", READ_TIMED, &plain),
    ];
    // A percentile needs more reads than a mean does.
    let series = rig.race_for(&entries, rig.effort.runs, 2 * rig.effort.seconds)?;
    let (ours, plain) = (&series[0], &series[1]);
    slow.sh("tc qdisc del dev eth0 root")?;
    let title = format!("A peer {DELAY_MS} ms slow: {policy}");
    Ok(Findings {
        rows: vec![
            Row::tail(&title, ours, plain)
                .context("fio gave no percentile")?
                .at_most(2.0),
            Row::rate(title, ours, plain),
        ],
        series,
        ..Findings::default()
    })
}
