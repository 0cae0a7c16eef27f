// SPDX-License-Identifier: GPL-2.0-only

//! Sealed images: what they cost a reader, and how long it waits when its disk node is lost.

use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure, Context, Result};
use qemu_tests::{wait_until, Node};

use super::DISK_MIB;
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::fio::{self, READ_1, READ_32, READ_LARGE, READ_TIMED};
use crate::race::{order, Entry};
use crate::rig::{Device, Rig};

const STORE: &str = "/var/lib/card";
/// The file that is published. It lies beside the store, on the same file system.
const FILE: &str = "/var/lib/card/original";
const READER: usize = 1;
const MIRROR: usize = 2;
const PATIENCE: Duration = Duration::from_secs(30);

/// Runs `case` with node0's store on a RAM disk, and then removes `images` and the store.
fn with_store(
    rig: &Rig,
    images: &[&str],
    case: impl FnOnce() -> Result<Findings>,
) -> Result<Findings> {
    let mib = (images.len() as u64 + 3) * DISK_MIB;
    let [disk] = rig.ram_disks(0, mib)?;
    rig.node(0).sh(&format!(
        "modprobe dm-mod; dmsetup create store --table '0 {} linear {} 0'; dmsetup mknodes
        mke2fs -q -t ext4 -b 4096 -E nodiscard,lazy_itable_init=0 /dev/mapper/store
        mkdir -p {STORE}; mount -o noatime /dev/mapper/store {STORE}
        head -c {DISK_MIB}M /dev/urandom >{FILE}; sync",
        mib * 2048,
        disk.path
    ))?;
    let findings = case();

    // The next case shares these guests, even if this one has failed.
    for node in rig.cluster.nodes() {
        for disk in node.status()?.disks {
            if disk.role != "export" {
                node.sh(&format!("cardctl detach --force {}", disk.device))?;
            }
        }
    }
    rig.cluster.on_all(&format!(
        "for name in {}; do
            cardctl unpublish --force $name || cardctl unexport --force $name || true
        done",
        images.join(" ")
    ))?;
    rig.node(0).sh(&format!(
        "for try in {{1..50}}; do umount {STORE} && break; sleep 0.1; done; dmsetup remove store"
    ))?;
    findings
}

/// Publishes [`FILE`], and returns its hash.
fn publish(rig: &Rig, name: &str, options: &str) -> Result<String> {
    let line = rig
        .node(0)
        .sh(&format!("cardctl publish {name} {FILE} {options}"))?;
    let (_, hash) = line.split_once(' ').context("publish printed no hash")?;
    Ok(hash.into())
}

pub fn checking(rig: &Rig) -> Result<Findings> {
    let settings = [
        ("from the disk node", "none", ["remote", "remote-pinned"]),
        ("from its own cache", "hscc", ["cached", "cached-pinned"]),
    ];
    let images = settings.map(|(_, _, names)| names);
    with_store(rig, images.as_flattened(), || {
        let mut findings = Findings::default();
        for (place, policy, [plain, pinned]) in settings {
            let options = format!("--policy {policy}");
            let cache = format!("--cache {}M", 2 * DISK_MIB);
            publish(rig, plain, &options)?;
            let hash = publish(rig, pinned, &options)?;
            let devices = [
                rig.attach(READER, &format!("{pinned}@{hash}"), &cache)?,
                rig.attach(READER, plain, &cache)?,
            ];
            devices
                .iter()
                .try_for_each(|device| rig.read_through(device))?;
            let before = rig.counters(READER, pinned)?;

            for job in [READ_LARGE, READ_1] {
                let [checked, unchecked] = rig.race([
                    Entry::new(&format!("pinned, {place}"), job, &devices[0]),
                    Entry::new(&format!("unpinned, {place}"), job, &devices[1]),
                ])?;
                let title = format!("Checking, {place}: {}", job.title);
                findings.rows.push(Row::rate(title, &checked, &unchecked));
                findings.series.extend([checked, unchecked]);
            }
            let read = rig.counters(READER, pinned)? - before;
            ensure!(
                read.checked > 0 && rig.counters(READER, plain)?.checked == 0,
                "the wrong attachment checked its blocks"
            );
            ensure!(
                (read.local_hits > read.origin_reads) == (policy != "none"),
                "the blocks did not come {place}: {read:?}"
            );
        }
        Ok(findings)
    })
}

pub fn against_an_export(rig: &Rig) -> Result<Findings> {
    with_store(rig, &["published", "exported"], || {
        publish(rig, "published", "--policy none")?;
        let file = Device {
            node: 0,
            path: FILE.into(),
        };
        rig.export("exported", &file, "--policy none")?;
        let published = rig.attach(READER, "published", "")?;
        let exported = rig.attach(READER, "exported", "")?;

        let mut findings = Findings::default();
        for job in [READ_1, READ_32, READ_LARGE] {
            let [ours, theirs] = rig.race([
                Entry::new("published", job, &published),
                Entry::new("exported file", job, &exported),
            ])?;
            let title = format!("A published image, no policy: {}", job.title);
            findings.rows.push(Row::rate(title, &ours, &theirs));
            findings.series.extend([ours, theirs]);
        }
        Ok(findings)
    })
}

pub fn publishing(rig: &Rig) -> Result<Findings> {
    let contestants = [
        ("cardctl publish", format!("cardctl publish data {FILE}")),
        (
            "cp, sync and sha256sum",
            format!("cp {FILE} {STORE}/copy; sync {STORE}/copy; sha256sum {STORE}/copy"),
        ),
    ];
    with_store(rig, &["data"], || {
        rig.load_policy()?;
        let mut all = contestants
            .each_ref()
            .map(|(name, _)| Series::new(name, "publishing"));
        for round in 0..rig.effort.runs {
            for index in order(all.len(), round) {
                let (cpu, began) = (rig.meter.seconds()?, Instant::now());
                rig.node(0).sh(&contestants[index].1)?;
                all[index].runs.push(Run {
                    ios: DISK_MIB,
                    seconds: began.elapsed().as_secs_f64(),
                    cpu_seconds: rig.meter.seconds()? - cpu,
                    p99_us: None,
                });
            }
            rig.node(0).sh(&format!(
                "cardctl unpublish --force data; rm {STORE}/copy; sync"
            ))?;
        }
        Ok(Findings {
            rows: vec![Row::time("Publishing, on two CPUs", &all[0], &all[1])],
            series: all.into(),
            ..Findings::default()
        })
    })
}

/// What befalls the disk node, and what undoes it.
struct Fault {
    title: &'static str,
    strike: fn(Node) -> Result<()>,
    undo: fn(Node) -> Result<()>,
}

/// A node that is killed is as silent as one that is cut off, and would have to boot for each run.
const FAULTS: [Fault; 3] = [
    Fault {
        title: "the disk node is cut off",
        strike: |node| node.cut(),
        undo: |node| node.heal(),
    },
    Fault {
        title: "the disk node is frozen",
        strike: |node| node.freeze(),
        undo: |node| node.thaw(),
    },
    Fault {
        title: "its disk hangs",
        strike: |node| node.sh("dmsetup suspend --nolockfs store").map(drop),
        undo: |node| node.sh("dmsetup resume store").map(drop),
    },
];

pub fn fail_over(rig: &Rig) -> Result<Findings> {
    with_store(rig, &["data"], || {
        rig.load_policy()?;
        let options = format!("--policy {} --cache 0", rig.effort.policy);
        publish(rig, "data", &options)?;
        rig.node(MIRROR)
            .sh(&format!("cardctl mirror node0:data {options}"))?;

        let mut stalls = FAULTS.map(|_| Vec::new());
        for round in 0..rig.effort.runs {
            for index in order(FAULTS.len(), round) {
                stalls[index].push(longest_read(rig, &FAULTS[index])?);
            }
        }
        let rows = FAULTS.iter().zip(stalls).map(|(fault, stalls)| {
            let title = format!("The longest read when {}", fault.title);
            Row::new(title, Measure::Seconds, Spread::of(stalls)).at_most(3.0)
        });
        Ok(Findings {
            rows: rows.collect(),
            ..Findings::default()
        })
    })
}

/// Has `fault` strike while a new attachment reads, and returns its longest read in seconds.
fn longest_read(rig: &Rig, fault: &Fault) -> Result<f64> {
    let device = rig.attach_source(READER, &format!("node0,node{MIRROR}:data"), "--cache 0")?;
    let job = format!(
        "{}filename={}\nruntime=4\n",
        READ_TIMED.options(),
        device.path
    );
    let before = rig.counters(READER, "data")?;
    let since = || rig.counters(READER, "data").map(|now| now - before);

    let work = std::thread::scope(|scope| {
        let reader = rig.node(READER);
        let reading = scope.spawn(move || fio::run(reader, &[job]));
        wait_until("fio to read", PATIENCE, || Ok(since()?.origin_reads > 0))?;
        ensure!(since()?.failovers == 0, "the reader moved before the fault");
        (fault.strike)(rig.node(0))?;
        reading
            .join()
            .map_err(|_| anyhow!("fio's thread panicked"))?
    });
    (fault.undo)(rig.node(0))?;
    let (work, read) = (work?, since()?);
    ensure!(
        read.failovers == 1 && read.io_errors == 0,
        "when {}, the reader counted {read:?}",
        fault.title
    );

    rig.node(READER).sh("cardctl detach data")?;
    wait_until("the disk node to drop the reader", PATIENCE, || {
        Ok(rig.node(0).disk("data")?.members == 1)
    })?;
    Ok(work[0].longest_ns as f64 / 1e9)
}
