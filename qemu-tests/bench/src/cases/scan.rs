// SPDX-License-Identifier: GPL-2.0-only

//! The experiment of §4.7 of Olaru's dissertation: one client searches a tree of files on a slow
//! disk, and then another does. A variant has them map one large file instead.

use anyhow::{ensure, Context, Result};
use qemu_tests::Lab;

use super::cached::BLOCKS_PER_MIB;
use super::{mapped, mapped_disk, slow_disk};
use crate::figures::{Findings, Measure, Row, Run, Series, Spread};
use crate::race::order;
use crate::rig::{Device, NbdSettings, Rig};

pub const MEMORY_MIB: u32 = 160;
/// Just more than the kernel of such a guest has to give out.
pub const DATA_MIB: u64 = 114;
/// What is searched for. It ends the first file.
const NEEDLE: &str = "a needle";
/// Each connection has its own threads at the server, and a slow disk wants many.
const NBD: NbdSettings = NbdSettings {
    connections: 4,
    request_kib: 1024,
};

/// How a client reads the data.
#[derive(Clone, Copy)]
enum Reading {
    /// File by file, as their folder lists them.
    HashOrder,
    /// File by file, as they lie on the disk.
    DiskOrder,
    /// As one file, through mmap.
    Mapped,
}

/// A cluster's cache. The data stays the same, and each node gives about a third of its memory.
#[derive(Clone, Copy)]
pub struct Pool {
    pub nodes: usize,
    /// The data's size, in hundredths of the cache's.
    load: u64,
    reading: Reading,
}

pub const AMPLE: Pool = Pool::new(6, 45);
pub const ENOUGH: Pool = Pool::new(4, 75);
pub const SHORT: Pool = Pool::new(3, 107);

impl Pool {
    const fn new(nodes: usize, load: u64) -> Self {
        Self {
            nodes,
            load,
            reading: Reading::HashOrder,
        }
    }
    fn mib(self) -> u64 {
        DATA_MIB * 100 / self.load
    }

    /// Each node's part, in whole blocks.
    fn share_kib(self) -> u64 {
        4 * (DATA_MIB * BLOCKS_PER_MIB * 100 / self.load / self.nodes as u64)
    }

    fn title(self) -> String {
        let name = match self.reading {
            Reading::HashOrder => "Scan",
            Reading::DiskOrder => "Scan in disk order",
            Reading::Mapped => "Mapped file",
        };
        format!("{name} at {:.2}", self.load as f64 / 100.0)
    }
}

/// Makes an ext4 image of random text, whose folder is indexed as the kernel would have done.
pub fn make_image(lab: &Lab, image: &str, file_kib: u64) -> Result<()> {
    lab.host(&format!(
        "mkdir -p tree/data
        head -c {DATA_MIB}M <(base64 /dev/urandom) | split -a 6 -d -b {file_kib}K - tree/data/
        truncate -s -{} tree/data/000000
        echo {NEEDLE} >>tree/data/000000
        mke2fs -q -t ext4 -b 4096 -i 8192 -O ^has_journal -d tree {image} {}M; rm -r tree
        e2fsck -fyD {image} || [ $? = 1 ]",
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

    fn is_card(self) -> bool {
        matches!(self, Self::Card(_))
    }

    /// Serves `disk` through every cache that the contestant has.
    fn serve(self, rig: &Rig, pool: Pool, disk: &Device) -> Result<()> {
        match self {
            Self::Card(policy) => {
                let cache = format!("--cache {}K", pool.share_kib());
                rig.export("tree", disk, &format!("--policy {policy} {cache}"))?;
                rig.on(1..pool.nodes, &format!("cardctl attach node0:tree {cache}"))?;
                match self {
                    NO_POLICY => Ok(()),
                    _ => rig.await_members("tree", pool.nodes),
                }
            }
            Self::Nbd => rig.serve_nbd(&[("tree", disk, "readonly = true")]),
            Self::Nvme => rig.serve_nvme(disk, true),
        }
    }

    fn device(self, rig: &Rig, node: usize) -> Result<Device> {
        match self {
            Self::Card(_) => Ok(Device {
                node,
                path: "/dev/card0".into(),
            }),
            Self::Nbd => rig.connect_nbd(node, "tree", NBD),
            Self::Nvme => rig.connect_nvme(node),
        }
    }
}

/// A contestant's scans of one size.
struct Scans {
    pool: Pool,
    first: Series,
    second: Series,
    /// The percentage of each second scan's blocks that did not come from the disk.
    hits: Vec<f64>,
    /// What all of CARD's stores held before each second scan.
    stored_mib: Vec<f64>,
}

/// Mounts the device and reads the data. Every client reads ahead as the disk itself does.
fn scan(rig: &Rig, pool: Pool, disk: &Device, device: &Device) -> Result<Run> {
    rig.copy_read_ahead(disk, device)?;
    let mount = format!("mount -t ext4 -r {} /mnt", device.path);
    rig.node(device.node).sh(&mount)?;
    match pool.reading {
        Reading::HashOrder => search(rig, device.node, ""),
        Reading::DiskOrder => search(rig, device.node, "| sort"),
        Reading::Mapped => mapped::load(rig, device.node),
    }
}

/// Searches the mounted tree. The list of its files passes through `sort`.
fn search(rig: &Rig, node: usize, sort: &str) -> Result<Run> {
    let node = rig.node(node);
    node.sh("grep -V; find /mnt -quit")?;
    let cpu_before = rig.meter.seconds()?;
    // xargs fails if a grep finds nothing, so the matches are checked instead.
    let output = node.sh(&format!(
        "cd /mnt; began=${{EPOCHREALTIME/.}}
        export LC_ALL=C; find data -type f {sort} | xargs grep -lF '{NEEDLE}' 2>&1 || true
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

fn stored_mib(rig: &Rig) -> Result<f64> {
    let blocks = rig.cluster.each(|node| {
        let disks = node.status()?.disks;
        Ok(disks.iter().map(|disk| disk.cached_blocks).sum::<u64>())
    })?;
    Ok(blocks.iter().sum::<u64>() as f64 / BLOCKS_PER_MIB as f64)
}

impl Scans {
    fn new(contestant: Contestant, pool: Pool) -> Self {
        let series = |which| Series::new(&contestant.name(), &format!("{}, {which}", pool.title()));
        Self {
            pool,
            first: series("cold"),
            second: series("second client"),
            hits: Vec::new(),
            stored_mib: Vec::new(),
        }
    }

    fn scan_cold(&mut self, rig: &Rig, disk: &Device, device: &Device) -> Result<()> {
        let before = rig.mib_read(disk)?;
        let run = scan(rig, self.pool, disk, device)?;
        let read = rig.mib_read(disk)? - before;
        ensure!(
            read >= 0.99 * DATA_MIB as f64,
            "{}'s cold scan read only {read:.0} of {DATA_MIB} MiB from the disk",
            self.first.contestant
        );
        eprintln!("  {}, cold: {:.1} s", self.first.contestant, run.seconds);
        self.first.runs.push(run);
        Ok(())
    }

    fn scan_again(&mut self, rig: &Rig, disk: &Device, device: &Device) -> Result<()> {
        let before = rig.mib_read(disk)?;
        let run = scan(rig, self.pool, disk, device)?;
        let read = rig.mib_read(disk)? - before;
        let hits = 100.0 * (1.0 - read / DATA_MIB as f64).max(0.0);
        eprintln!(
            "  {}, second client: {:.1} s, {read:.0} MiB from the disk",
            self.second.contestant, run.seconds
        );
        self.second.runs.push(run);
        self.hits.push(hits);
        Ok(())
    }
}

/// Whether nbd and NVMe/TCP each make a cold scan, or only the first of them in a round.
#[derive(PartialEq)]
enum Peers {
    EachCold,
    OneCold,
}

/// Runs each contestant for the number of rounds that comes with it.
fn race<const N: usize>(
    rig: &Rig,
    pool: Pool,
    disk: &Device,
    contestants: [(Contestant, u64); N],
    peers: Peers,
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
    let mut all = contestants.map(|(contestant, _)| Scans::new(contestant, pool));
    for round in 0..rig.effort.runs {
        let turns: Vec<_> = order(N, round)
            .filter(|&index| round < contestants[index].1)
            .collect();
        // nbd and nvmet keep their one cache in the same place, the server's page cache. So when
        // one follows the other it is warm already, and only a fresh client is needed.
        let is_peer = |index: &usize| !contestants[*index].0.is_card();
        for together in turns.chunk_by(|a, b| peers == Peers::OneCold && is_peer(a) && is_peer(b)) {
            for (place, &index) in together.iter().enumerate() {
                let (contestant, scans) = (contestants[index].0, &mut all[index]);
                contestant.serve(rig, pool, disk)?;
                if place == 0 {
                    scans.scan_cold(rig, disk, &contestant.device(rig, 1)?)?;
                }
                // With no policy nothing is kept, so a second scan would repeat the first.
                if contestant == NO_POLICY {
                    continue;
                }
                if contestant.is_card() {
                    scans.stored_mib.push(stored_mib(rig)?);
                }
                scans.scan_again(rig, disk, &contestant.device(rig, 2 + place)?)?;
            }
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

/// Only those that a target is about run in every round, since scans take long.
pub fn against_peers(rig: &Rig) -> Result<Findings> {
    let runs = rig.effort.runs;
    let contestants = [
        (Contestant::Nbd, runs),
        (Contestant::Nvme, runs),
        (NO_POLICY, runs),
        (HSCC, runs),
        (HDC, 1),
        (Contestant::Card(&rig.effort.policy), runs),
    ];
    let all = race(rig, ENOUGH, &slow_disk(), contestants, Peers::OneCold)?;
    let [nbd, nvme, plain, hscc, hdc, chosen] = &all;
    let peer = nbd.second.or_better(&nvme.second);
    let title =
        |scans: &Scans, which| format!("{}: {}, {which}", ENOUGH.title(), scans.first.contestant);
    let warm =
        |scans: &Scans, theirs| Row::rate(title(scans, "second client"), &scans.second, theirs);
    let cold = |scans: &Scans| Row::time(title(scans, "cold"), &scans.first, &plain.first);
    let rows = vec![
        warm(hscc, peer).at_least(2.0),
        warm(hscc, &plain.first),
        cold(hscc).at_most(1.1),
        warm(hdc, peer),
        cold(hdc),
        warm(chosen, peer).at_least(2.5),
        cold(chosen).at_most(1.1),
    ];
    Ok(conclude(rows, ENOUGH, all))
}

/// The order that suits a server's read-ahead best.
pub fn in_disk_order(rig: &Rig) -> Result<Findings> {
    let contestants = [
        Contestant::Nbd,
        Contestant::Nvme,
        Contestant::Card(&rig.effort.policy),
    ];
    in_sequence(rig, Reading::DiskOrder, &slow_disk(), contestants, 1.1)
}

/// NVMe/TCP stays out. In such small guests it is much slower than nbd, and some of its reads fail.
pub fn through_mmap(rig: &Rig) -> Result<Findings> {
    let contestants = [Contestant::Nbd, Contestant::Card(&rig.effort.policy)];
    in_sequence(rig, Reading::Mapped, &mapped_disk(), contestants, 1.2)
}

/// Races the last contestant against the best of the others, cold and with a second client.
fn in_sequence<const N: usize>(
    rig: &Rig,
    reading: Reading,
    disk: &Device,
    contestants: [Contestant; N],
    cold_target: f64,
) -> Result<Findings> {
    let pool = Pool { reading, ..ENOUGH };
    let rounds = contestants.map(|it| (it, rig.effort.runs));
    let all = race(rig, pool, disk, rounds, Peers::EachCold)?;
    let (ours, peers) = all.split_last().context("the race has no contestant")?;
    let row = |which: &str, series: fn(&Scans) -> &Series| {
        let title = format!("{}: {}, {which}", pool.title(), rig.effort.policy);
        let best = peers.iter().map(series).reduce(Series::or_better);
        let best = best.context("the race has no peer")?;
        anyhow::Ok(Row::rate(title, series(ours), best))
    };
    let rows = vec![
        row("second client", |it| &it.second)?.at_least(2.0),
        row("cold", |it| &it.first)?.at_least(cold_target),
    ];
    Ok(conclude(rows, pool, all))
}

/// Hit ratios are counts, not timings, so each policy runs once, and on the disk without a delay.
pub fn hit_ratios(rig: &Rig, pool: Pool) -> Result<Findings> {
    let disk = Device {
        node: 0,
        path: "/dev/vdb".into(),
    };
    let policies = [HSCC, HDC, Contestant::Card(&rig.effort.policy)];
    let all = race(
        rig,
        pool,
        &disk,
        policies.map(|policy| (policy, 1)),
        Peers::OneCold,
    )?;
    Ok(Findings {
        series: Vec::new(),
        ..conclude(Vec::new(), pool, all)
    })
}
