// SPDX-License-Identifier: GPL-2.0-only

//! How costs grow with the cache, the queue, the disk, the cluster and the CPUs.

use anyhow::{ensure, Result};

use super::cached::{check_network_was_spared, in_own_store, BLOCKS_PER_MIB};
use super::DISK_MIB;
use crate::figures::{Findings, Measure, Row, Spread};
use crate::fio::{READ_1, READ_32, READ_320, READ_LARGE};
use crate::race::Entry;
use crate::rig::Rig;

/// The growth in CPU time for each I/O that still counts as flat.
const FLAT: f64 = 1.2;

pub fn tenfold(rig: &Rig) -> Result<Findings> {
    let large_mib = 10 * DISK_MIB;
    let usual = in_own_store(rig, "usual", &rig.zero_disk("usual", DISK_MIB)?, DISK_MIB)?;
    let large = in_own_store(rig, "large", &rig.zero_disk("large", large_mib)?, large_mib)?;
    let [disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("plain", &disk, "--policy none")?;
    let plain = rig.attach(1, "plain", "")?;
    let [large, usual, deep, shallow] = rig.race([
        Entry::new(&format!("{large_mib} MiB cached"), READ_1, &large),
        Entry::new(&format!("{DISK_MIB} MiB cached"), READ_1, &usual),
        Entry::new("depth 320", READ_320, &plain),
        Entry::new("depth 32", READ_32, &plain),
    ])?;
    check_network_was_spared(rig, "usual", DISK_MIB)?;
    check_network_was_spared(rig, "large", large_mib)?;
    Ok(Findings {
        rows: vec![
            Row::cpu("Ten times the cache: own store, 4 KiB read", &large, &usual).at_most(FLAT),
            Row::cpu(
                "Ten times the queue: no policy, 4 KiB read",
                &deep,
                &shallow,
            )
            .at_most(FLAT),
        ],
        series: vec![large, usual, deep, shallow],
        ..Findings::default()
    })
}

/// The guests boot with two CPUs. Taking one offline lets the two kinds of run take turns.
pub fn cpus(rig: &Rig) -> Result<Findings> {
    let [one, two] =
        [0, 1].map(|online| format!("echo {online} >/sys/devices/system/cpu/cpu1/online"));
    let [disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("plain", &disk, "--policy none")?;
    let device = rig.attach(1, "plain", "")?;
    let [small_two, large_two, small_one, large_one] = rig.race([
        Entry::new("two CPUs", READ_32, &device).after(&two),
        Entry::new("two CPUs", READ_LARGE, &device).after(&two),
        Entry::new("one CPU", READ_32, &device).after(&one),
        Entry::new("one CPU", READ_LARGE, &device).after(&one),
    ])?;
    rig.on(0..2, &two)?;
    let mut findings = Findings::default();
    for (two, one) in [(small_two, small_one), (large_two, large_one)] {
        let title = format!("Two CPUs: {}", two.job);
        findings.rows.push(Row::rate(&title, &two, &one));
        findings
            .rows
            .push(Row::cpu(title, &two, &one).at_most(FLAT));
        findings.series.extend([two, one]);
    }
    Ok(findings)
}

/// Each member in turn reads far more than it can cache, so that the indexes also hold as many of
/// HSCC's entries for absent blocks as they will. The figure is the worst full node's.
pub fn metadata(rig: &Rig) -> Result<Findings> {
    const CACHE_MIB: u64 = 8;
    const READ_MIB: u64 = 8 * CACHE_MIB;
    let cache = format!("--cache {CACHE_MIB}M");
    let mut findings = Findings::default();
    for (nodes, disk_gib) in [(2, 1), (5, 1), (5, 16 << 10)] {
        let disk = rig.zero_disk("churned", disk_gib << 10)?;
        rig.export("churned", &disk, &format!("--policy hscc {cache}"))?;
        let devices = (1..nodes).map(|node| rig.attach(node, "churned", &cache));
        let devices = devices.collect::<Result<Vec<_>>>()?;
        rig.await_members("churned", nodes)?;
        for device in devices {
            let skip_mib = (disk_gib << 10) / nodes as u64 * device.node as u64;
            rig.node(device.node).sh(&format!(
                "dd if={} of=/dev/null bs=1M skip={skip_mib} count={READ_MIB} iflag=direct status=none",
                device.path
            ))?;
        }
        let mut worst = 0f64;
        for node in 0..nodes {
            let disk = rig.node(node).disk("churned")?;
            ensure!(
                disk.cached_blocks * 10 >= CACHE_MIB * BLOCKS_PER_MIB * 9,
                "node{node}'s cache did not fill: it has {} blocks",
                disk.cached_blocks
            );
            worst = worst.max(disk.index_bytes as f64 / disk.cached_blocks as f64);
        }
        let title = format!("Metadata for a block: {nodes} nodes, {disk_gib} GiB disk");
        findings
            .rows
            .push(Row::new(title, Measure::Bytes, Spread::of([worst])).at_most(128.0));
        rig.reset()?;
    }
    Ok(findings)
}
