// SPDX-License-Identifier: GPL-2.0-only

//! The experiment of §4.7 of Olaru's dissertation: one client searches a tree of files on a slow
//! disk, and then another does.

use anyhow::{ensure, Context, Result};
use qemu_tests::Lab;

use super::slow_disk;
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::race::order;
use crate::rig::{Device, NbdSettings, Rig};

pub const MEMORY_MIB: u32 = 160;
/// Just more than the kernel of such a guest has to give out.
const DATA_MIB: u64 = 114;
/// What is searched for. It ends the first file.
const NEEDLE: &str = "a needle";
/// Each connection has its own threads at the server, and a slow disk wants many.
const NBD: NbdSettings = NbdSettings {
    connections: 4,
    request_kib: 1024,
};

/// A cluster's cache. The data stays the same, and each node gives about a third of its memory.
#[derive(Clone, Copy)]
pub struct Pool {
    pub nodes: usize,
    /// The data's size, in hundredths of the cache's.
    load: u64,
}

pub const AMPLE: Pool = Pool { nodes: 6, load: 45 };
pub const ENOUGH: Pool = Pool { nodes: 4, load: 75 };
pub const SHORT: Pool = Pool {
    nodes: 3,
    load: 107,
};

impl Pool {
    fn mib(self) -> u64 {
        DATA_MIB * 100 / self.load
    }

    fn share_kib(self) -> u64 {
        (DATA_MIB << 10) * 100 / self.load / self.nodes as u64
    }

    fn title(self) -> String {
        format!("Scan at {:.2}", self.load as f64 / 100.0)
    }
}

/// Makes an ext4 image of random text.
pub fn make_image(lab: &Lab, image: &str, file_kib: u64) -> Result<()> {
    lab.host(&format!(
        "mkdir -p tree/data
        head -c {DATA_MIB}M <(base64 /dev/urandom) | split -a 6 -d -b {file_kib}K - tree/data/
        truncate -s -{} tree/data/000000
        echo {NEEDLE} >>tree/data/000000
        mke2fs -q -t ext4 -b 4096 -i 8192 -O ^has_journal -d tree {image} {}M; rm -r tree",
        NEEDLE.len() + 1,
        2 * DATA_MIB
    ))
    .map(drop)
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
    fn set_up(self, rig: &Rig, pool: Pool) -> Result<[Device; 2]> {
        let disk = slow_disk();
        Ok(match self {
            Self::Card(policy) => {
                let cache = format!("--cache {}K", pool.share_kib());
                rig.export("tree", &disk, &format!("--policy {policy} {cache}"))?;
                let clients = [
                    rig.attach(1, "tree", &cache)?,
                    rig.attach(2, "tree", &cache)?,
                ];
                if self != NO_POLICY {
                    rig.on(3..pool.nodes, &format!("cardctl attach node0:tree {cache}"))?;
                    rig.await_members("tree", pool.nodes)?;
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
fn scan(rig: &Rig, device: &Device) -> Result<Run> {
    let node = rig.node(device.node);
    let read_ahead = rig
        .node(0)
        .sh(&format!("cat {}/read_ahead_kb", slow_disk().queue()))?;
    node.sh(&format!(
        "echo {read_ahead} >{}/read_ahead_kb; mount -t ext4 -r {} /mnt; grep -V; find /mnt -quit",
        device.queue(),
        device.path
    ))?;
    let cpu_before = rig.meter.seconds()?;
    // find fails if a grep finds nothing, so the matches are checked instead.
    let output = node.sh(&format!(
        "cd /mnt; began=${{EPOCHREALTIME/.}}
        LC_ALL=C find data -type f -exec grep -lF '{NEEDLE}' {{}} + 2>&1 || true
        echo $((${{EPOCHREALTIME/.}} - began))"
    ))?;
    let cpu_seconds = rig.meter.seconds()? - cpu_before;
    let (found, microseconds) = output.rsplit_once('\n').context("the scan found nothing")?;
    ensure!(found == "data/000000", "the scan said: {found}");
    Ok(Run {
        ios: DATA_MIB,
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

fn race<const N: usize>(
    rig: &Rig,
    pool: Pool,
    rounds: u64,
    contestants: [Contestant; N],
) -> Result<[Scans; N]> {
    rig.load_policy()?;
    let memory_kib: u64 = rig
        .node(0)
        .sh("read -r _ kib _ </proc/meminfo; echo $kib")?
        .parse()?;
    ensure!(
        DATA_MIB << 10 > memory_kib,
        "the data would fit in one node's {memory_kib} KiB"
    );
    let mut all = contestants.map(|contestant| {
        let series = |which| {
            Series::new(
                &contestant.name(),
                &format!("{which} scan at {:.2}", pool.load as f64 / 100.0),
            )
        };
        Scans {
            first: series("first"),
            second: series("second"),
            hits: Vec::new(),
            stored_mib: Vec::new(),
        }
    });
    for round in 0..rounds {
        for index in order(N, round) {
            let (contestant, scans) = (contestants[index], &mut all[index]);
            let [first, second] = contestant.set_up(rig, pool)?;
            scans.first.runs.push(scan(rig, &first)?);
            // With no policy nothing is kept, so a second scan would repeat the first.
            if contestant != NO_POLICY {
                if let Contestant::Card(_) = contestant {
                    let blocks = rig.cluster.each(|node| {
                        let disks = node.status()?.disks;
                        Ok(disks.iter().map(|disk| disk.cached_blocks).sum::<u64>())
                    })?;
                    scans
                        .stored_mib
                        .push(blocks.iter().sum::<u64>() as f64 / 256.0);
                }
                let before = disk_mib(rig)?;
                scans.second.runs.push(scan(rig, &second)?);
                let missed = (disk_mib(rig)? - before) / DATA_MIB as f64;
                scans.hits.push(100.0 * (1.0 - missed).max(0.0));
            }
            let latest = [&scans.first, &scans.second]
                .into_iter()
                .filter_map(|series| series.runs.last());
            let times: Vec<_> = latest.map(|run| format!("{:.1} s", run.seconds)).collect();
            eprintln!(
                "  round {}, {}: {}",
                round + 1,
                contestant.name(),
                times.join(", then ")
            );
            rig.reset()?;
        }
    }
    Ok(all)
}

/// Adds the hit ratios and the series.
fn conclude(rows: Vec<Row>, pool: Pool, all: impl IntoIterator<Item = Scans>) -> Findings {
    let mut findings = Findings {
        rows,
        ..Findings::default()
    };
    for scans in all {
        let name = &scans.first.contestant;
        if !scans.hits.is_empty() {
            let title = format!("{}: {name}'s hit ratio", pool.title());
            findings
                .rows
                .push(Row::new(title, Measure::Percent, Spread::of(scans.hits)));
        }
        if !scans.stored_mib.is_empty() {
            findings.notes.push(format!(
                "{}: after the first scan {name} held {:.0} MiB, of at most {}.",
                pool.title(),
                Spread::of(scans.stored_mib).median,
                pool.mib()
            ));
        }
        let series = [scans.first, scans.second].into_iter();
        findings
            .series
            .extend(series.filter(|series| !series.runs.is_empty()));
    }
    findings
}

pub fn against_peers(rig: &Rig) -> Result<Findings> {
    let chosen = Contestant::Card(&rig.effort.policy);
    let contestants = [chosen, NO_POLICY, HSCC, Contestant::Nbd, Contestant::Nvme];
    let all = race(rig, ENOUGH, rig.effort.runs, contestants)?;
    let [chosen, plain, hscc, nbd, nvme] = &all;
    let peer = nbd.second.or_better(&nvme.second);
    let [[second, over_plain, cold], others] = [hscc, chosen].map(|scans| {
        let title = format!("{}: {}", ENOUGH.title(), scans.first.contestant);
        [
            Row::rate(format!("{title}, second client"), &scans.second, peer),
            Row::rate(
                format!("{title}, second client"),
                &scans.second,
                &plain.first,
            ),
            Row::time(format!("{title}, cold"), &scans.first, &plain.first),
        ]
    });
    let mut rows = vec![second.at_least(2.0), over_plain, cold.at_most(1.1)];
    rows.extend(others);
    Ok(conclude(rows, ENOUGH, all))
}

/// Hit ratios are counts, not timings, so each policy runs once.
pub fn hit_ratios(rig: &Rig, pool: Pool) -> Result<Findings> {
    let all = race(
        rig,
        pool,
        1,
        [HSCC, HDC, Contestant::Card(&rig.effort.policy)],
    )?;
    Ok(conclude(Vec::new(), pool, all))
}

/// The one policy that [`against_peers`] leaves out.
pub fn hdc_hit_ratio(rig: &Rig) -> Result<Findings> {
    Ok(conclude(Vec::new(), ENOUGH, race(rig, ENOUGH, 1, [HDC])?))
}
