// SPDX-License-Identifier: GPL-2.0-only

//! Reads that a cache answers. Each case checks by the counters that the right one did.

use anyhow::{ensure, Result};

use super::DISK_MIB;
use crate::figures::{Findings, Row, Series};
use crate::fio::{READ_1, READ_32, READ_LARGE};
use crate::race::{Entry, FRESH_MIB};
use crate::rig::{Device, Rig};
use crate::tuning::SYNCED;

pub const BLOCKS_PER_MIB: u64 = 256;

/// Exports `disk` with all of it in the disk node's cache. node1's device has no cache.
pub fn at_disk_node(rig: &Rig, disk: &Device) -> Result<Device> {
    rig.export("warm", disk, "--policy hdc")?;
    let device = rig.attach(1, "warm", "--cache 0")?;
    rig.await_members("warm", 2)?;
    rig.read_through(&device)?;
    Ok(device)
}

/// Checks that the disk of [`at_disk_node`] has been read only once.
pub fn check_disk_was_spared(rig: &Rig) -> Result<()> {
    let blocks = rig.node(0).disk("warm")?.cached_blocks;
    let (reads, own) = (
        rig.counters(0, "warm")?.disk_reads,
        rig.counters(1, "warm")?.local_hits,
    );
    ensure!(
        reads == blocks && own == 0,
        "the disk node caches {blocks} blocks, but read {reads}; the reader had {own} itself"
    );
    Ok(())
}

/// Exports `disk`, of `mib`, with all of it in node1's own store.
pub fn in_own_store(rig: &Rig, name: &str, disk: &Device, mib: u64) -> Result<Device> {
    rig.export(name, disk, "--policy hscc")?;
    // The shards don't fill quite evenly.
    let device = rig.attach(1, name, &format!("--cache {}M", mib + mib / 4))?;
    rig.await_members(name, 2)?;
    rig.read_through(&device)?;
    Ok(device)
}

/// Checks that the disk of [`in_own_store`] has been fetched only once.
pub fn check_network_was_spared(rig: &Rig, name: &str, mib: u64) -> Result<()> {
    let (fetched, blocks) = (rig.counters(1, name)?.origin_reads, mib * BLOCKS_PER_MIB);
    ensure!(
        fetched == blocks,
        "{fetched} blocks were fetched of a disk of {blocks}"
    );
    Ok(())
}

pub fn from_another_node(rig: &Rig) -> Result<Findings> {
    let settings = rig.tune_nbd()?.best(READ_1);
    let [card_disk, nbd_disk, nvme_disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.serve_nbd_both_ways(&nbd_disk)?;
    rig.serve_nvme(&nvme_disk, false)?;
    rig.start_echo()?;
    let (nbd, nvme) = (rig.connect_nbd(1, SYNCED, settings)?, rig.connect_nvme(1)?);
    rig.read_through(&nbd)?;
    let from_disk_node = at_disk_node(rig, &card_disk)?;

    // node2 has read everything; node1 keeps what it reads, and so never asks twice.
    let mib = (rig.effort.runs + 1) * FRESH_MIB;
    let cache = format!("--cache {}M", 2 * mib);
    rig.export("shared", &rig.zero_disk("shared", mib)?, "--policy hscc")?;
    let (from_member, holder) = (
        rig.attach(1, "shared", &cache)?,
        rig.attach(2, "shared", &cache)?,
    );
    rig.await_members("shared", 3)?;
    rig.read_through(&holder)?;

    // Only node2 has a cache, so it is the home of every block.
    let policy = &rig.effort.policy;
    rig.load_policy()?;
    let options = format!("--policy {policy} --cache 0");
    rig.export("pooled", &rig.zero_disk("pooled", DISK_MIB)?, &options)?;
    let from_home = rig.attach(1, "pooled", "--cache 0")?;
    let home = rig.attach(2, "pooled", &format!("--cache {}M", 2 * DISK_MIB))?;
    rig.await_members("pooled", 3)?;
    rig.read_through(&home)?;

    let [direct, member, pooled, nbd, nvme, bare] = rig.race([
        Entry::new("CARD, disk node's cache", READ_1, &from_disk_node),
        Entry::new("CARD, a member's cache", READ_1, &from_member).fresh(),
        Entry::new(
            &format!("CARD, a member's cache, {policy}"),
            READ_1,
            &from_home,
        ),
        Entry::new("nbd", READ_1, &nbd),
        Entry::new("NVMe/TCP", READ_1, &nvme),
        Entry::bare(),
    ])?;
    check_disk_was_spared(rig)?;
    for name in ["shared", "pooled"] {
        let counters = rig.counters(1, name)?;
        ensure!(
            (counters.local_hits + counters.origin_reads) * 100 <= counters.peer_hits,
            "the member's cache supplied less than 99% of the reads of {name}: {counters:?}"
        );
    }

    let mut rows = Vec::new();
    for (whose, ours) in [("The disk node's", &direct), ("A third node's", &member)] {
        let title = format!("{whose} cache: {}", READ_1.title);
        rows.push(Row::rate(&title, ours, nbd.or_better(&nvme)).at_least(1.3));
        rows.push(Row::rate(title, ours, &bare));
    }
    let title = format!("A third node's cache, {policy}: {}", READ_1.title);
    rows.push(Row::rate(title, &pooled, nbd.or_better(&nvme)).at_least(1.2));
    Ok(Findings {
        rows,
        series: vec![direct, member, pooled, nbd, nvme, bare],
        ..Findings::default()
    })
}

pub fn from_own_store(rig: &Rig) -> Result<Findings> {
    let ([disk], [brd]) = (rig.ram_disks(0, DISK_MIB)?, rig.ram_disks(1, DISK_MIB)?);
    let card = in_own_store(rig, "own", &disk, DISK_MIB)?;
    let mut findings = Findings::default();
    for job in [READ_1, READ_LARGE] {
        let [ours, brd] =
            rig.race([Entry::new("CARD", job, &card), Entry::new("brd", job, &brd)])?;
        let row = Row::rate(format!("Own store: {}", job.title), &ours, &brd);
        findings.rows.push(row.at_least(0.7));
        findings.series.extend([ours, brd]);
    }
    check_network_was_spared(rig, "own", DISK_MIB)?;
    Ok(findings)
}

pub fn switches(rig: &Rig) -> Result<Findings> {
    let set = |softirq: u8, single_copy: u8| {
        format!("cd /sys/module/card/parameters; echo {softirq} >softirq; echo {single_copy} >single_copy")
    };
    let (both, no_softirq, no_single_copy) = (set(1, 1), set(0, 1), set(1, 0));
    let [disk] = rig.ram_disks(0, DISK_MIB)?;
    let device = at_disk_node(rig, &disk)?;
    let [thread_1, thread_32, on_1, on_32, on_large, copied] = rig.race([
        Entry::new("softirq=0", READ_1, &device).after(&no_softirq),
        Entry::new("softirq=0", READ_32, &device).after(&no_softirq),
        Entry::new("CARD", READ_1, &device).after(&both),
        Entry::new("CARD", READ_32, &device).after(&both),
        Entry::new("CARD", READ_LARGE, &device).after(&both),
        Entry::new("single_copy=0", READ_LARGE, &device).after(&no_single_copy),
    ])?;
    rig.on(0..2, &both)?;
    check_disk_was_spared(rig)?;
    let counters = rig.counters(0, "warm")?;
    ensure!(
        counters.served_in_thread >= thread_1.ios() + thread_32.ios()
            && counters.served_in_softirq >= on_1.ios() / 2
            && counters.sent_copied >= copied.ios() * BLOCKS_PER_MIB,
        "a switch had no effect: {counters:?}"
    );

    let row = |feature, on: &Series, off| Row::rate(format!("{feature}: {}", on.job), on, off);
    Ok(Findings {
        rows: vec![
            row("Softirq service", &on_1, &thread_1),
            row("Softirq service", &on_32, &thread_32).at_least(1.0),
            row("Single copy", &on_large, &copied),
        ],
        series: vec![on_1, thread_1, on_32, thread_32, on_large, copied],
        ..Findings::default()
    })
}
