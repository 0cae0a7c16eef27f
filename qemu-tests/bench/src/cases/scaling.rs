// SPDX-License-Identifier: GPL-2.0-only

//! How costs grow with the cache, the queue, the disk, the cluster and the CPUs.

use anyhow::{ensure, Result};

use super::cached::{check_network_was_spared, in_own_store, BLOCKS_PER_MIB};
use super::DISK_MIB;
use crate::figures::{Findings, Measure, Row, Spread};
use crate::fio::{READ_1, READ_32, READ_320};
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
    // A RAM disk shows what the larger working set costs by itself.
    let [brd] = rig.ram_disks(1, large_mib)?;
    let [large, usual, large_brd, usual_brd, deep, shallow] = rig.race([
        Entry::new(&format!("{large_mib} MiB cached"), READ_1, &large),
        Entry::new(&format!("{DISK_MIB} MiB cached"), READ_1, &usual),
        Entry::new(&format!("brd, {large_mib} MiB"), READ_1, &brd),
        Entry::new(&format!("brd, {DISK_MIB} MiB"), READ_1, &brd).within(DISK_MIB),
        Entry::new("depth 320", READ_320, &plain),
        Entry::new("depth 32", READ_32, &plain),
    ])?;
    check_network_was_spared(rig, "usual", DISK_MIB)?;
    check_network_was_spared(rig, "large", large_mib)?;
    Ok(Findings {
        rows: vec![
            Row::cpu("Ten times the cache: own store, 4 KiB read", &large, &usual).at_most(FLAT),
            Row::cpu(
                "Ten times the size: brd, 4 KiB read",
                &large_brd,
                &usual_brd,
            ),
            Row::cpu(
                "Ten times the queue: no policy, 4 KiB read",
                &deep,
                &shallow,
            )
            .at_most(FLAT),
        ],
        series: vec![large, usual, large_brd, usual_brd, deep, shallow],
        ..Findings::default()
    })
}

/// The guests boot with two CPUs. Taking one offline lets the two kinds of run take turns.
pub fn cpus(rig: &Rig) -> Result<Findings> {
    let [one, two] =
        [0, 1].map(|online| format!("echo {online} >/sys/devices/system/cpu/cpu1/online"));
    let [card_disk, nvme_disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("plain", &card_disk, "--policy none")?;
    rig.serve_nvme(&nvme_disk, false)?;
    let (card, nvme) = (rig.attach(1, "plain", "")?, rig.connect_nvme(1)?);
    let [card_two, nvme_two, nvme_one, card_one] = rig.race([
        Entry::new("CARD, two CPUs", READ_32, &card).after(&two),
        Entry::new("NVMe/TCP, two CPUs", READ_32, &nvme).after(&two),
        Entry::new("NVMe/TCP, one CPU", READ_32, &nvme).after(&one),
        Entry::new("CARD, one CPU", READ_32, &card).after(&one),
    ])?;
    rig.on(0..2, &two)?;
    let title = format!("Two CPUs: {}", READ_32.title);
    Ok(Findings {
        rows: vec![
            Row::cpu(&title, &card_two, &card_one).at_most(FLAT),
            Row::rate(&title, &card_two, &nvme_two),
            Row::cpu("Two CPUs: NVMe/TCP, the same job", &nvme_two, &nvme_one),
        ],
        series: vec![card_two, card_one, nvme_two, nvme_one],
        ..Findings::default()
    })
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
