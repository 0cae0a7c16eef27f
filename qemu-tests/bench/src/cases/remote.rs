// SPDX-License-Identifier: GPL-2.0-only

//! CARD as a plain network disk.

use anyhow::{ensure, Result};

use super::DISK_MIB;
use crate::figures::{Findings, Row, Series};
use crate::fio::{READ_1, READ_128, READ_32, READ_LARGE, READ_TIMED, WRITE_32};
use crate::race::Entry;
use crate::rig::{NbdSettings, Rig};
use crate::tuning::{CONNECTIONS, SYNCED, UNSYNCED};

pub fn against_peers(rig: &Rig) -> Result<Findings> {
    let tuning = rig.tune_nbd()?;
    let [card_disk, nbd_disk, nvme_disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("plain", &card_disk, "--read-write --policy none")?;
    rig.serve_nbd_both_ways(&nbd_disk)?;
    rig.serve_nvme(&nvme_disk, false)?;
    let card = rig.attach(1, "plain", "--read-write")?;
    let nvme = rig.connect_nvme(1)?;

    let mut findings = Findings::default();
    for job in [READ_1, READ_32, READ_LARGE, WRITE_32] {
        let settings = tuning.best(job);
        let nbd = rig.connect_nbd(1, SYNCED, settings)?;
        rig.read_through(&nbd)?;
        let mut entries = vec![
            Entry::new("CARD", job, &card),
            Entry::new("nbd", job, &nbd),
            Entry::new("NVMe/TCP", job, &nvme),
        ];
        if job == WRITE_32 {
            let unsynced = rig.connect_nbd(1, UNSYNCED, settings)?;
            entries.push(Entry::new("nbd, unsynced", job, &unsynced));
        }
        let series = rig.race_for(&entries, rig.effort.runs, rig.effort.seconds)?;
        let (ours, title) = (&series[0], format!("No policy: {}", job.title));
        let row = Row::rate(&title, ours, series[1].or_better(&series[2]));
        findings.rows.push(row.at_least(1.1));
        findings.rows.extend(
            series
                .get(3)
                .map(|unsynced| Row::rate(title, ours, unsynced)),
        );
        findings.series.extend(series);
        findings.notes.push(format!(
            "{}: nbd ran with {} connection(s) and requests of up to {} KiB.",
            job.title, settings.connections, settings.request_kib
        ));
    }
    check_no_cache_answered(rig)?;
    findings.search = tuning.trials().cloned().collect();
    Ok(findings)
}

fn check_no_cache_answered(rig: &Rig) -> Result<()> {
    let (client, server) = (rig.counters(1, "plain")?, rig.counters(0, "plain")?);
    ensure!(
        client.local_hits == 0 && server.served_in_softirq + server.served_in_thread == 0,
        "a cache served reads although there is no policy"
    );
    Ok(())
}

/// The search for nbd's settings holds for one CPU, so here every count of connections races.
pub fn deep_queue(rig: &Rig) -> Result<Findings> {
    let [card_disk, nbd_disk, nvme_disk] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("plain", &card_disk, "--policy none")?;
    rig.serve_nbd_both_ways(&nbd_disk)?;
    rig.serve_nvme(&nvme_disk, false)?;
    let mut entries = vec![
        Entry::new("CARD", READ_128, &rig.attach(1, "plain", "")?),
        Entry::new("NVMe/TCP", READ_128, &rig.connect_nvme(1)?),
    ];
    for connections in CONNECTIONS {
        let settings = NbdSettings {
            connections,
            ..NbdSettings::PLAIN
        };
        let nbd = rig.connect_nbd(1, SYNCED, settings)?;
        rig.read_through(&nbd)?;
        entries.push(Entry::new(&settings.name(), READ_128, &nbd));
    }
    let series = rig.race_for(&entries, rig.effort.runs, rig.effort.seconds)?;
    check_no_cache_answered(rig)?;
    let best = series[2..].iter().fold(&series[1], Series::or_better);
    let title = format!("Two CPUs, no policy: {}", READ_128.title);
    Ok(Findings {
        rows: vec![Row::rate(title, &series[0], best)],
        series,
        ..Findings::default()
    })
}

pub fn slow_disk(rig: &Rig) -> Result<Findings> {
    let disk = super::slow_disk();
    rig.export("cold", &disk, "--policy none")?;
    let remote = rig.attach(1, "cold", "")?;
    // The export holds the disk, but others may still read it.
    let [cold, local] = rig.race([
        Entry::new("CARD, cold", READ_TIMED, &remote),
        Entry::new("local disk", READ_TIMED, &disk),
    ])?;
    ensure!(
        rig.counters(0, "cold")?.disk_reads >= cold.ios(),
        "a cold read missed out the disk"
    );
    rig.reset()?;

    let cached = super::cached::at_disk_node(rig, &disk)?;
    let [warm, uncached] = rig.race([
        Entry::new("CARD, cached", READ_TIMED, &cached),
        Entry::new("local disk", READ_TIMED, &disk),
    ])?;
    super::cached::check_disk_was_spared(rig)?;
    Ok(Findings {
        rows: vec![
            Row::time("12 ms disk: cold remote read", &cold, &local).at_most(1.15),
            Row::rate(
                "12 ms disk: remote cached read (paper: 40)",
                &warm,
                &uncached,
            ),
        ],
        series: vec![cold, local, warm, uncached],
        ..Findings::default()
    })
}

pub fn idle_members(rig: &Rig) -> Result<Findings> {
    let [first, second] = rig.ram_disks(0, DISK_MIB)?;
    rig.export("alone", &first, "--read-write --policy hscc")?;
    rig.export("watched", &second, "--read-write --policy hscc")?;
    let alone = rig.attach(1, "alone", "--read-write")?;
    let watched = rig.attach(1, "watched", "--read-write")?;
    rig.on(2..5, "cardctl attach node0:watched")?;
    rig.await_members("watched", 5)?;
    let [watched, alone] = rig.race([
        Entry::new("three idle members", WRITE_32, &watched),
        Entry::new("no idle member", WRITE_32, &alone),
    ])?;
    Ok(Findings {
        rows: vec![Row::rate(
            "Three idle members: 4 KiB write, depth 32",
            &watched,
            &alone,
        )
        .at_least(0.9)],
        series: vec![watched, alone],
        ..Findings::default()
    })
}
