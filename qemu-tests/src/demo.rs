// SPDX-License-Identifier: GPL-2.0-only

//! The demo: two clients, one after the other, search a slow disk's files under a few policies.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context};
use qemu_tests::{quote, wait_until, Config, Disk, Guest, GuestOptions, Lab, Node, Result};

use crate::kit::*;

const LATENCY: Duration = Duration::from_millis(8);
/// The folders of the kernel's source that make up the default image.
const FOLDERS: &str = "block kernel mm";
/// How much of a large image is scanned, so that it fits the guests' memory and a few minutes.
const MAX_BYTES: u64 = 32 * MIB;
const MAX_FILES: usize = 1500;
const SHOWN: [&str; 4] = ["none", "hscc", "hdc", "adaptive"];
const WORD: &str = "spin_lock";

/// Mounts `$device`, even if its journal cannot be replayed.
const MOUNT: &str = "mount -r $device /mnt || mount -r -o norecovery $device /mnt";

#[derive(clap::Args)]
pub struct Options {
    /// Export this raw or qcow2 image, which is only read, instead of one of kernel source
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,

    #[command(flatten)]
    guest: GuestOptions,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let given = options.image.as_deref().map(open).transpose()?;
    let guest = Guest::prepare(&options.guest)?;
    Lab::run(&guest, "demo", 1, |lab| {
        let disk = given.map_or_else(|| make_image(lab), Ok)?.read_only();
        println!("Booting 3 nodes: {guest}");
        // The second is the same disk without the delay, from which the right answers come.
        lab.cluster(
            Config::nodes(3)
                .disk(disk.clone().latency(LATENCY))
                .disk(disk),
        )?;
        demonstrate(lab)
    })?;
    Ok(ExitCode::SUCCESS)
}

fn open(image: &Path) -> Result<Disk> {
    let mut start = Vec::new();
    File::open(image)
        .and_then(|file| file.take(512).read_to_end(&mut start))
        .with_context(|| format!("cannot read the image {image:?}"))?;
    ensure!(
        start.len() == 512,
        "the image {image:?} is shorter than a sector: give a disk image, or none for the default"
    );
    Ok(match start.starts_with(b"QFI\xfb") {
        true => Disk::qcow2(image),
        false => Disk::new(image),
    })
}

fn make_image(lab: &Lab) -> Result<Disk> {
    lab.host(&format!(
        "mkdir files; for folder in {FOLDERS}; do cp -r /cache/linux/$folder files; done
        mke2fs -q -t ext4 -b 4096 -d files source.img 64M"
    ))?;
    Ok(Disk::new(lab.path("source.img")))
}

/// What the clients read.
struct Scan {
    /// The partition's number or nothing, if there is a file system with files to scan.
    partition: Option<String>,
    /// What it is, in words.
    subject: String,
    bytes: u64,
    /// The commands that search it and that digest it, given `$device`.
    search: String,
    digest: String,
}

impl Scan {
    /// Takes the largest file system on `disk` that has files, and else the start of the disk.
    fn choose(node: Node, disk: &str) -> Result<Self> {
        let parts = node.sh(&format!("lsblk -bnrpo NAME -x SIZE {disk}"))?;
        for part in parts.lines().rev() {
            if node.output(&format!("device={part}; {MOUNT}"))?.status != 0 {
                continue;
            }
            if let Some(scan) = Self::of_files(node, &part[disk.len()..])? {
                return Ok(scan);
            }
            node.sh("umount /mnt")?;
        }
        let size: u64 = node.sh(&format!("blockdev --getsize64 {disk}"))?.parse()?;
        let bytes = size.min(MAX_BYTES);
        let read = format!("head -c {bytes} $device");
        Ok(Self {
            partition: None,
            subject: "raw data, for want of a file system with files to scan".into(),
            bytes,
            search: format!("{read} | grep -ac {WORD} || true"),
            digest: format!("{read} | md5sum"),
        })
    }

    /// Takes as many of the files under `/mnt` as the limits allow.
    fn of_files(node: Node, partition: &str) -> Result<Option<Self>> {
        let find = format!("find /mnt -type f -size +0 -size -{MAX_BYTES}c");
        let list = format!(
            "({find} -printf '%s\\n' || true) | head -n {}",
            MAX_FILES + 1
        );
        let sizes = node.sh(&list)?;
        let (mut files, mut bytes) = (0, 0);
        for size in sizes.lines().take(MAX_FILES) {
            let size = size.parse::<u64>()?.next_multiple_of(BLOCK);
            if bytes + size > MAX_BYTES {
                break;
            }
            (files, bytes) = (files + 1, bytes + size);
        }
        let kind = node.sh("findmnt -no FSTYPE /mnt")?;
        let which = if files < sizes.lines().count() {
            "the first "
        } else {
            ""
        };
        let place = match partition {
            "" => String::new(),
            number => format!(" on partition {number}"),
        };
        let each = format!("({find} -print0 || true) | head -zn {files} | xargs -0");
        Ok((files > 0).then(|| Self {
            partition: Some(partition.into()),
            subject: format!("{which}{files} files of {kind}{place}"),
            bytes,
            search: format!("({each} grep -Hac {WORD} || true) | md5sum"),
            digest: format!("{each} md5sum | md5sum"),
        }))
    }
}

fn demonstrate(lab: &Lab) -> Result<()> {
    let (cluster, [server, first, second]) = (lab.booted(), lab.nodes());
    let scan = Scan::choose(server, "/dev/vdb")?;
    let on = |node: Node, device: &str, command: &str| {
        node.sh(&format!("device={}; {command}", quote(device)))
    };
    let found = on(server, "/dev/vdb", &scan.search)?;
    let digest = on(server, "/dev/vdb", &scan.digest)?;

    // One cache holds two thirds of the scan, and so the three together hold all of it.
    let cache_mib = (scan.bytes * 2 / 3).div_ceil(MIB);
    let cache = format!("--cache {cache_mib}M");
    cluster.on_all("modprobe card")?;
    let own = Device::export(server, "data", &format!("/dev/vda {cache}"))?;
    let first = Device::attach(first, "node0:data", &cache)?;
    let second = Device::attach(second, "node0:data", &cache)?;
    for client in [&first, &second] {
        match scan.partition.as_deref() {
            Some("") => on(client.node, &client.to_string(), MOUNT)?,
            Some(number) => on(client.node, &format!("{client}p{number}"), MOUNT)?,
            // A device's page cache lasts only as long as it is open.
            None => client.sh(&format!("sleep infinity <{client} &"))?,
        };
    }
    println!(
        "node0 exports a disk that takes {LATENCY:?} a read. Each node has {cache_mib} MiB of cache.\n\
         node1, then node2, runs find and grep over {:.1} MiB in {}.\n",
        scan.bytes as f64 / MIB as f64,
        scan.subject
    );

    println!("                          4 KiB blocks read from");
    println!("policy    client    time   local    peer  disk node    disk");
    let all = [&own, &first, &second];
    for policy in SHOWN {
        // Caches outlast a swap, so they are emptied while there is no policy to save their blocks.
        cluster.each(|node| {
            node.sh(UNLOAD_POLICIES)?;
            wait_until("an empty cache", PATIENCE, || {
                node.sh(DROP_CACHES)?;
                Ok(node.disk("data")?.cached_blocks == 0)
            })
        })?;
        cluster.on_all(&modprobe(policy))?;
        cooperate(&all, policy)?;

        for client in [&first, &second] {
            let (node, device) = (client.node, client.to_string());
            // The tools come from the guest's system disk, which is no part of the race.
            node.sh("find /dev/null -print0 | head -z | xargs -0 grep -c x | md5sum || true")?;
            let (before, on_disk) = (client.counters()?, own.counters()?.disk_reads);
            let began = Instant::now();
            let result = on(node, &device, &scan.search)?;
            let seconds = began.elapsed().as_secs_f64();
            let read = client.counters()? - before;
            println!(
                "{policy:<9} {node}  {seconds:>5.1} s {:>7} {:>7} {:>10} {:>7}",
                read.local_hits,
                read.peer_hits,
                read.origin_reads,
                own.counters()?.disk_reads - on_disk
            );
            ensure!(result == found, "{node}'s search went wrong under {policy}");
        }
        // The page caches still hold what the scans read.
        for client in [&first, &second] {
            let node = client.node;
            let read = on(node, &client.to_string(), &scan.digest)?;
            ensure!(read == digest, "{node} read wrong bytes under {policy}");
        }
    }
    println!("\nEvery scan read the same bytes as the disk itself holds.");
    Ok(())
}
