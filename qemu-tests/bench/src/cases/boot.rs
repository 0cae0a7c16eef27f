// SPDX-License-Identifier: GPL-2.0-only

//! Diskless nodes boot Debian, from CARD and from nbd, from power-on to multi-user.target.

use std::time::Instant;

use anyhow::{ensure, Context, Result};
use buildroot::{target_dir, write_atomically};
use qemu_tests::{Initramfs, Netboot, Node, FIRST_DISKLESS};

use super::crowd::bytes_sent;
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::race::order;
use crate::rig::{Device, Rig};

pub const STORM_NODES: usize = FIRST_DISKLESS + 4;
pub const COLD_NODES: usize = FIRST_DISKLESS + 1;
/// So slow that four emulated guests on two cores spend much of their boot waiting for it.
const LINK_MBIT: u32 = 10;
const IMAGE: &str = "/var/lib/card/root.img";

/// Each contestant, and its kernel arguments. CARD names no mirror, so all comes from node0.
const CONTESTANTS: [(&str, &str); 2] = [
    ("CARD", "root=card:node0:root"),
    (
        "nbd",
        "root=/dev/nbd0 nbdroot=192.0.2.100,root,nbd0 rootfstype=erofs",
    ),
];

/// A contestant's rounds.
struct Boots {
    /// Until the last node is up.
    whole: Series,
    /// The nodes' mean time in which all their tasks waited for I/O.
    waiting: Series,
    sent_bytes: Vec<u64>,
}

pub fn storm(rig: &Rig) -> Result<Findings> {
    let one_boot = prepare(rig)?;
    let shape =
        format!("tc qdisc add dev eth0 root tbf rate {LINK_MBIT}mbit burst 128k latency 100ms");
    rig.node(0).sh(&shape)?;
    let title = format!("Four Debian boots at {LINK_MBIT} Mbit/s");
    let [card, nbd] = race(rig, &title)?;

    let sent = |boots: &Boots| {
        let title = format!("{title}: {}'s disk node sends", boots.whole.contestant);
        let images = boots
            .sent_bytes
            .iter()
            .map(|&it| it as f64 / one_boot as f64);
        Row::new(title, Measure::Images, Spread::of(images))
    };
    let rows = [sent(&card).at_most(1.2), sent(&nbd)];
    let mut findings = compare(&title, [card, nbd], 1.0 / 3.0);
    findings.rows.extend(rows);
    Ok(findings)
}

pub fn cold(rig: &Rig) -> Result<Findings> {
    prepare(rig)?;
    let title = "One Debian boot from a cold 12 ms disk";
    Ok(compare(title, race(rig, title)?, 0.5))
}

fn compare(title: &str, [card, nbd]: [Boots; 2], bound: f64) -> Findings {
    Findings {
        rows: vec![
            Row::time(
                format!("{title}: waiting for the root"),
                &card.waiting,
                &nbd.waiting,
            )
            .at_most(bound),
            Row::time(format!("{title}: the whole boot"), &card.whole, &nbd.whole),
        ],
        series: vec![card.waiting, nbd.waiting, card.whole, nbd.whole],
        ..Findings::default()
    }
}

/// Starts nbd's server, and publishes the profile of a boot. Returns the bytes that it has read.
fn prepare(rig: &Rig) -> Result<u64> {
    let (server, recorder) = (rig.node(0), rig.node(FIRST_DISKLESS));
    let path = IMAGE.into();
    rig.serve_nbd(&[("root", &Device { node: 0, path }, "readonly = true")])?;
    recorder.set_netboot(&Netboot::with(Initramfs::Tools, "card.record"))?;
    recorder.boot()?;
    let profile = recorder.sh("until cat /run/card/boot.profile; do sleep 1; done")?;
    recorder.kill()?;
    write_atomically(&target_dir().join("boot.profile"), &profile)?;
    server.write("/tmp/boot.profile", &profile)?;
    server.sh(&format!(
        "cardctl publish root {IMAGE} --profile /tmp/boot.profile"
    ))?;
    let counts = profile.lines().filter_map(|line| line.split_once(' '));
    let counts = counts.filter(|(first, _)| first.parse::<u64>().is_ok());
    Ok(counts
        .filter_map(|(_, count)| count.parse::<u64>().ok())
        .sum::<u64>()
        * 4096)
}

/// The server's caches are empty at the start of each run.
fn race(rig: &Rig, job: &str) -> Result<[Boots; 2]> {
    let mut all = CONTESTANTS.map(|(contestant, _)| Boots {
        whole: Series::new(contestant, job),
        waiting: Series::new(contestant, &format!("{job}, waiting")),
        sent_bytes: Vec::new(),
    });
    for round in 0..rig.effort.runs {
        for index in order(all.len(), round) {
            rig.node(0)
                .sh("cardctl stop --force; echo 3 >/proc/sys/vm/drop_caches; cardctl apply")?;
            let (sent, cpu, began) = (bytes_sent(rig)?, rig.meter.seconds()?, Instant::now());
            let boots = rig.cluster.each(|node| match node.is_on() {
                true => Ok(None),
                false => boot(node, CONTESTANTS[index].1, began).map(Some),
            })?;
            let (ups, waits): (Vec<_>, Vec<_>) = boots.into_iter().flatten().unzip();
            let cpu_seconds = rig.meter.seconds()? - cpu;
            let run = |seconds| Run {
                ios: ups.len() as u64,
                seconds,
                cpu_seconds,
                p99_us: None,
            };
            let boots = &mut all[index];
            boots.whole.runs.push(run(Spread::of(ups.clone()).max));
            boots
                .waiting
                .runs
                .push(run(waits.iter().sum::<f64>() / waits.len() as f64));
            boots.sent_bytes.push(bytes_sent(rig)? - sent);
            eprintln!(
                "{}: up after {ups:.0?} s, waiting for {waits:.1?} s",
                CONTESTANTS[index].0
            );
            for node in rig.cluster.nodes().skip(FIRST_DISKLESS) {
                node.interim_verdict()?;
                node.kill()?;
            }
        }
    }
    Ok(all)
}

/// Returns the seconds since `began` at which the node was up, and those for which it had waited.
fn boot(node: Node, arguments: &str, began: Instant) -> Result<(f64, f64)> {
    node.set_netboot(&Netboot::with(Initramfs::Tools, arguments))?;
    node.within(None).boot()?;
    let up = began.elapsed().as_secs_f64();
    let state = node.sh("systemctl is-system-running --wait || systemctl --failed")?;
    ensure!(state == "running", "{node} is {state}");
    let pressure = node.sh("grep ^full /run/io")?;
    let (_, micros) = pressure
        .rsplit_once("total=")
        .context("no pressure is recorded")?;
    Ok((up, micros.parse::<f64>()? / 1e6))
}
