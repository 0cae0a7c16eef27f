// SPDX-License-Identifier: GPL-2.0-only

//! The experiment of §4.7 of Olaru's dissertation: one client searches a tree of files on a slow
//! disk, and then another does.

use anyhow::{ensure, Context, Result};
use qemu_tests::Lab;

use super::slow_disk;
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::race::order;
use crate::rig::{Device, NbdSettings, Rig};

pub const NODES: usize = 6;
pub const MEMORY_MIB: u32 = 160;
const CACHE_MIB: u64 = 44;
/// The sizes of the data, in hundredths of the cluster's cache. Each has a folder with the files
/// that it adds to the one before.
const SIZES: [u64; 3] = [45, 75, 107];
/// What is searched for. It ends the first file of each folder.
const NEEDLE: &str = "a needle";
/// Each connection has its own threads at the server, and a slow disk wants many.
const NBD: NbdSettings = NbdSettings {
    connections: 4,
    request_kib: 1024,
};

fn data_mib(size: u64) -> u64 {
    (NODES as u64 * CACHE_MIB * size).div_ceil(100)
}

/// Makes an ext4 image of random text.
pub fn make_image(lab: &Lab, image: &str, file_kib: u64) -> Result<()> {
    let mut script = String::new();
    let mut made_mib = 0;
    for size in SIZES {
        let mib = data_mib(size) - made_mib;
        made_mib += mib;
        script += &format!(
            "mkdir -p tree/{size}
            head -c {mib}M <(base64 /dev/urandom) | split -a 6 -d -b {file_kib}K - tree/{size}/
            truncate -s -{} tree/{size}/000000
            echo {NEEDLE} >>tree/{size}/000000\n",
            NEEDLE.len() + 1
        );
    }
    script += &format!(
        "mke2fs -q -t ext4 -b 4096 -i 8192 -O ^has_journal -d tree {image} {}M; rm -r tree",
        2 * made_mib
    );
    lab.host(&script).map(drop)
}

#[derive(Clone, Copy, PartialEq)]
enum Contestant<'a> {
    /// With this policy.
    Card(&'a str),
    Nbd,
    Nvme,
}

const HSCC: Contestant = Contestant::Card("hscc");
const HDC: Contestant = Contestant::Card("hdc");
const NO_POLICY: Contestant = Contestant::Card("none");

impl Contestant<'_> {
    fn name(self) -> String {
        match self {
            NO_POLICY => "no policy".into(),
            HSCC => "HSCC".into(),
            HDC => "HDC".into(),
            Self::Card(policy) => policy.into(),
            Self::Nbd => "nbd".into(),
            Self::Nvme => "NVMe/TCP".into(),
        }
    }

    /// Serves the slow disk, through every cache that the contestant has, to node1 and node2.
    fn set_up(self, rig: &Rig) -> Result<[Device; 2]> {
        let disk = slow_disk();
        Ok(match self {
            Self::Card(policy) => {
                let cache = format!("--cache {CACHE_MIB}M");
                rig.export("tree", &disk, &format!("--policy {policy} {cache}"))?;
                let clients = [
                    rig.attach(1, "tree", &cache)?,
                    rig.attach(2, "tree", &cache)?,
                ];
                if self != NO_POLICY {
                    rig.on(3..NODES, &format!("cardctl attach node0:tree {cache}"))?;
                    rig.await_members("tree", NODES)?;
                }
                clients
            }
            Self::Nbd => {
                rig.serve_nbd(&[("tree", &disk, "readonly = true")])?;
                [
                    rig.connect_nbd(1, "tree", NBD)?,
                    rig.connect_nbd(2, "tree", NBD)?,
                ]
            }
            Self::Nvme => {
                rig.serve_nvme(&disk, true)?;
                [rig.connect_nvme(1)?, rig.connect_nvme(2)?]
            }
        })
    }
}

/// A contestant's scans of one size.
struct Scans {
    first: Series,
    second: Series,
    /// The percentage of each second scan's blocks that did not come from the disk.
    hits: Vec<f64>,
    /// What all of CARD's stores held before each second scan.
    stored_mib: Vec<f64>,
}

/// Mounts the device and searches the data. Every client reads ahead as the disk itself does.
fn scan(rig: &Rig, device: &Device, size: u64) -> Result<Run> {
    let node = rig.node(device.node);
    let read_ahead = rig
        .node(0)
        .sh(&format!("cat {}/read_ahead_kb", slow_disk().queue()))?;
    node.sh(&format!(
        "echo {read_ahead} >{}/read_ahead_kb; mount -t ext4 -r {} /mnt; grep -V; find /mnt -quit",
        device.queue(),
        device.path
    ))?;
    let folders: Vec<_> = SIZES
        .iter()
        .filter(|&&each| each <= size)
        .map(u64::to_string)
        .collect();
    let cpu_before = rig.meter.seconds()?;
    // find fails if a grep finds nothing, so the matches are checked instead.
    let output = node.sh(&format!(
        "cd /mnt; began=${{EPOCHREALTIME/.}}
        LC_ALL=C find {} -type f -exec grep -lF '{NEEDLE}' {{}} + 2>&1 || true
        echo $((${{EPOCHREALTIME/.}} - began))",
        folders.join(" ")
    ))?;
    let cpu_seconds = rig.meter.seconds()? - cpu_before;
    let (found, microseconds) = output.rsplit_once('\n').context("the scan found nothing")?;
    let planted = folders.iter().map(|folder| format!("{folder}/000000"));
    ensure!(found.lines().eq(planted), "the scan said: {found}");
    Ok(Run {
        ios: data_mib(size),
        seconds: microseconds.parse::<f64>()? / 1e6,
        cpu_seconds,
        p99_us: None,
    })
}

/// The MiB that node0 has read from the slow disk, by its kernel's count.
fn disk_mib(rig: &Rig) -> Result<f64> {
    let sectors = rig
        .node(0)
        .sh("read -r _ _ sectors _ </sys/block/vda/stat; echo $sectors")?;
    Ok(sectors.parse::<f64>()? / 2048.0)
}

fn race<const N: usize>(rig: &Rig, size: u64, contestants: [Contestant; N]) -> Result<[Scans; N]> {
    rig.load_policy()?;
    let memory_kib: u64 = rig
        .node(0)
        .sh("read -r _ kib _ </proc/meminfo; echo $kib")?
        .parse()?;
    ensure!(
        data_mib(size) << 10 > memory_kib,
        "the data would fit in one node's {memory_kib} KiB"
    );
    let mut all = contestants.map(|contestant| {
        let series = |which| {
            Series::new(
                &contestant.name(),
                &format!("{which} scan of {} MiB", data_mib(size)),
            )
        };
        Scans {
            first: series("first"),
            second: series("second"),
            hits: Vec::new(),
            stored_mib: Vec::new(),
        }
    });
    for round in 0..rig.effort.runs {
        for index in order(N, round) {
            let (contestant, scans) = (contestants[index], &mut all[index]);
            let [first, second] = contestant.set_up(rig)?;
            scans.first.runs.push(scan(rig, &first, size)?);
            // With no policy nothing is kept, so a second scan would repeat the first.
            if contestant != NO_POLICY {
                if let Contestant::Card(_) = contestant {
                    let blocks = rig
                        .cluster
                        .each(|node| Ok(node.disk("tree")?.cached_blocks))?;
                    scans
                        .stored_mib
                        .push(blocks.iter().sum::<u64>() as f64 / 256.0);
                }
                let before = disk_mib(rig)?;
                scans.second.runs.push(scan(rig, &second, size)?);
                let missed = (disk_mib(rig)? - before) / data_mib(size) as f64;
                scans.hits.push(100.0 * (1.0 - missed).max(0.0));
            }
            rig.reset()?;
        }
    }
    Ok(all)
}

/// Adds the hit ratios and the series.
fn conclude(rows: Vec<Row>, size: u64, all: impl IntoIterator<Item = Scans>) -> Findings {
    let mut findings = Findings {
        rows,
        ..Findings::default()
    };
    for scans in all {
        let name = &scans.first.contestant;
        if !scans.hits.is_empty() {
            let title = format!("{}: {name}'s hit ratio", title(size));
            findings
                .rows
                .push(Row::new(title, Measure::Percent, Spread::of(scans.hits)));
        }
        if !scans.stored_mib.is_empty() {
            findings.notes.push(format!(
                "{}: after the first scan {name} held {:.0} MiB, of at most {}.",
                title(size),
                Spread::of(scans.stored_mib).median,
                data_mib(100)
            ));
        }
        let series = [scans.first, scans.second].into_iter();
        findings
            .series
            .extend(series.filter(|series| !series.runs.is_empty()));
    }
    findings
}

fn title(size: u64) -> String {
    format!("Scan at {:.2}", size as f64 / 100.0)
}

pub fn within_the_cache(rig: &Rig) -> Result<Findings> {
    let size = SIZES[1];
    let chosen = Contestant::Card(&rig.effort.policy);
    let all = race(
        rig,
        size,
        [
            HDC,
            chosen,
            NO_POLICY,
            HSCC,
            Contestant::Nbd,
            Contestant::Nvme,
        ],
    )?;
    let [hdc, chosen, plain, hscc, nbd, nvme] = &all;
    let (peer, title) = (nbd.second.or_better(&nvme.second), title(size));
    let mut rows = vec![
        Row::rate(format!("{title}: HSCC, second client"), &hscc.second, peer).at_least(2.0),
        Row::rate(
            format!("{title}: HSCC, second client"),
            &hscc.second,
            &plain.first,
        ),
        Row::time(format!("{title}: HSCC, cold"), &hscc.first, &plain.first).at_most(1.1),
    ];
    for Scans { first, second, .. } in [hdc, chosen] {
        let title = format!("{title}: {}", first.contestant);
        rows.push(Row::rate(format!("{title}, second client"), second, peer));
        rows.push(Row::time(format!("{title}, cold"), first, &plain.first));
    }
    Ok(conclude(rows, size, all))
}

pub fn well_within_the_cache(rig: &Rig) -> Result<Findings> {
    policies_alone(rig, SIZES[0])
}

pub fn beyond_the_cache(rig: &Rig) -> Result<Findings> {
    policies_alone(rig, SIZES[2])
}

fn policies_alone(rig: &Rig, size: u64) -> Result<Findings> {
    let all = race(rig, size, [HSCC, HDC, Contestant::Card(&rig.effort.policy)])?;
    let rows = all.iter().map(|scans| Row {
        against: Some("its cold scan".into()),
        ..Row::rate(
            format!("{}: {}, second client", title(size), scans.first.contestant),
            &scans.second,
            &scans.first,
        )
    });
    Ok(conclude(rows.collect(), size, all))
}
